//! What can be asked of a place that holds a store, or is to hold one.

use std::sync::Arc;

use remix_store::Lock;

use super::{Batches, Follower, Recovered};
use crate::catalog::Catalog;
use crate::files::{FileName, Folder, Listing};
use crate::log::{Ending, LogFile};
use crate::{Error, Options, Result};

pub(crate) trait Protocol: Send + Sync {
    fn folder(&self) -> &Arc<Folder>;

    /// Becomes the store's one writer, and recovers or creates the store.
    fn recover(&self, options: &Options) -> Result<Recovered>;

    /// A reader that has yet to read anything.
    fn follower(&self) -> Box<dyn Follower>;

    /// Takes the lock of a place that must be new or empty, to make `purpose` there.
    fn lock_empty(&self, purpose: &str) -> Result<Lock>;

    /// As [`lock_empty`](Self::lock_empty), but the place may hold an unfinished checkpoint.
    fn lock_for_checkpoint(&self, purpose: &str) -> Result<Lock>;

    /// Makes a store of a catalog from elsewhere, with `batches` as its log and a new store id. The
    /// lock must be held. `digest` must differ between checkpoints whose data does. It may copy
    /// files on so many `threads`.
    fn write_checkpoint(
        &self,
        catalog: Catalog,
        batches: Batches<'_>,
        digest: u64,
        threads: usize,
    ) -> Result<()>;

    // The rest serves verify and salvage, which must get past damage.

    /// Every file. It fails with [`Error::NotAStore`] if there is no folder.
    fn list(&self) -> Result<Listing>;

    /// The newest catalog, with no log read. `None` if nothing has been stored.
    fn find_catalog(&self) -> Result<Option<Arc<Catalog>>>;

    /// The logs to replay over `catalog`, in order, whether or not they can be read.
    fn list_logs(&self, catalog: &Catalog) -> Result<Vec<(LogFile, Ending)>>;

    fn read_log(&self, name: FileName) -> Result<Vec<u8>>;
}

/// `place` is the word for a folder or a prefix.
pub(super) fn not_empty(folder: &Folder, purpose: &str, place: &str) -> Error {
    let reason = format!("{} is not empty; {purpose} needs a new {place}", folder.path());
    Error::InvalidArgument { reason }
}

/// The error for a place that has the marker of an unfinished checkpoint, and no store.
pub(super) fn unfinished(folder: &Folder) -> Error {
    folder.no_store(
        "a checkpoint or restore into it is unfinished; if that was cut off, run it again",
    )
}
