//! Telling damage from other failures.

use std::io::ErrorKind::{
    ConnectionAborted, InvalidInput, NotConnected, OutOfMemory, PermissionDenied, ResourceBusy,
    TimedOut, Unsupported,
};

use crate::{Error, Result};

/// These have no `ErrorKind`, and the same numbers on every Unix.
const ENFILE: i32 = 23;
const EMFILE: i32 = 24;

/// The damage found so far. Each file's first is enough to report.
#[derive(Default)]
pub(super) struct Problems(pub(super) Vec<Error>);

impl Problems {
    /// Notes damage, and gives `None` for it. Any other failure, such as a refused permission,
    /// says nothing of the data and ends the work.
    pub(super) fn note<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        let error = match outcome {
            Ok(value) => return Ok(Some(value)),
            Err(error) => error,
        };
        let Some(file) = damaged_file(&error) else { return Err(error) };
        if self.0.iter().rev().all(|known| damaged_file(known) != Some(file)) {
            self.0.push(error);
        }
        Ok(None)
    }
}

fn damaged_file(error: &Error) -> Option<&str> {
    match error {
        Error::Corruption { file, .. } => Some(file),
        Error::Io { action: "open" | "read", file, error } => {
            let is_out_of_descriptors =
                cfg!(unix) && matches!(error.raw_os_error(), Some(ENFILE | EMFILE));
            let kind = error.kind();
            let is_refusal =
                matches!(kind, PermissionDenied | OutOfMemory | InvalidInput | Unsupported);
            let is_outage =
                matches!(kind, NotConnected | ConnectionAborted | TimedOut | ResourceBusy);
            (!is_out_of_descriptors && !is_refusal && !is_outage).then_some(file)
        }
        _ => None,
    }
}
