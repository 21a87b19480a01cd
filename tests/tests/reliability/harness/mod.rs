//! What the tests share: seeded scripts, a model of what is promised, and the checks of a crash.

pub(crate) mod crash;
pub(crate) mod deadline;
pub(crate) mod episode;
pub(crate) mod events;
pub(crate) mod load;
pub(crate) mod model;
pub(crate) mod rules;
pub(crate) mod run;
pub(crate) mod script;
pub(crate) mod small_disk;

use std::io::ErrorKind;

use remix_db::Error;
pub(crate) use remix_tests::{Outcome, changes_disk};

macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+).into());
        }
    };
}
pub(crate) use require;

/// `manifest`, `commit`, `log`, `table`, `index`, `values` or `reserve`; `folder` for the empty name.
pub(crate) fn kind_of(name: &str) -> &'static str {
    let kinds = ["manifest", "commit", "log", "table", "index", "values", "reserve"];
    kinds.into_iter().find(|kind| name.starts_with(kind)).unwrap_or("folder")
}

pub(crate) fn is_out_of_room(error: &Error) -> bool {
    match error {
        Error::Io { error, .. } => error.kind() == ErrorKind::StorageFull,
        Error::WritesRefused { cause, .. } => is_out_of_room(cause),
        _ => false,
    }
}
