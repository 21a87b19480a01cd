//! Naming the fault of a prefix into which a later checkpoint has been copied over an earlier one.
//!
//! Its log seems to lack objects, since each checkpoint numbers its own by the time.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::client::Client;
use super::remote::RemoteReader;
use crate::catalog::Catalog;
use crate::files::FileKind;
use crate::functions::Definitions;
use crate::storage::{Follower, Replay};
use crate::{Error, Result};

/// Only a checkpoint's log has numbers this high: the microseconds up to the year 2001.
const LEAST_CHECKPOINT_LOG: u64 = 1_000_000_000_000_000;

/// A smaller gap is taken for lost objects.
const LEAST_GAP: u64 = 100;

/// Adds the likely cause to the failure of an opening, if that has missed a log object in such a gap.
pub(super) fn explain(client: &Client, failure: Error) -> Error {
    let Error::Io { action, file, error } = &failure else { return failure };
    let path_of = |number| client.folder.path_of(FileKind::Log.numbered(number));
    let is_in_log = file.rsplit('/').nth(1) == Some(FileKind::Log.word());
    if !failure.is_not_found() || !is_in_log {
        return failure;
    }
    let listed = client.list_from(FileKind::Log, 0).unwrap_or_default();
    let is_mixed = listed.array_windows().any(|[last, next]| {
        next.number >= LEAST_CHECKPOINT_LOG.max(last.number + LEAST_GAP)
            && path_of(last.number + 1) == *file
    });
    if !is_mixed {
        return failure;
    }
    let reason = format!(
        "{error}: the prefix seems to mix two copies, since its log goes on with that of a later \
         checkpoint; copy a checkpoint only into an empty prefix"
    );
    Error::io(action, file.clone(), io::Error::new(ErrorKind::NotFound, reason))
}

/// A reader whose failures are [explained](explain).
pub(super) struct Explained {
    pub(super) reader: RemoteReader,
    pub(super) client: Client,
}

impl Follower for Explained {
    fn catch_up(&mut self, definitions: &Definitions) -> Result<(&Arc<Catalog>, &Replay)> {
        self.reader.catch_up(definitions).map_err(|error| explain(&self.client, error))
    }

    fn has_grace_period(&self) -> bool {
        self.reader.has_grace_period()
    }
}
