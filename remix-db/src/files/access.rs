//! The ways in which a storage protocol's files differ from those of a plain folder.

use std::io;
use std::sync::Arc;

use remix_store::{Access, Cache, File, Requests, Store};

use super::FileName;
use crate::Result;

/// How tables, indexes and value files are named, created and opened.
/// The defaults are those of a folder.
pub(crate) trait FileAccess: Send + Sync {
    /// The file's name in the [`Store`].
    fn spell(&self, name: FileName) -> String {
        name.to_string()
    }

    /// The store is open, and has this id.
    fn identify(&self, _store: &dyn Store, _store_id: u64) {}

    /// Fails if this writer may not create a file of this name.
    fn check_new(&self, _name: FileName) -> Result<()> {
        Ok(())
    }

    /// Whether a new file can be opened before it is synced.
    fn shows_unsynced_files(&self) -> bool {
        true
    }

    /// Opens a file that should have `len` bytes. Every read needs those from `index_start` on.
    fn open(
        &self,
        (store, mode, cache): (&dyn Store, Access, &Cache),
        name: FileName,
        _len: u64,
        _index_start: u64,
    ) -> io::Result<Arc<File>> {
        store.open(&name.to_string(), mode, cache).map(Arc::new)
    }

    /// The file, if an earlier catalog has it open and it is costly to open again.
    fn already_open(&self, _name: FileName, _len: u64) -> Option<Arc<File>> {
        None
    }

    /// Adds advice to a failure to read a table or an index.
    fn explain(&self, error: io::Error) -> io::Error {
        error
    }

    /// Whether each read is a round trip, so that a reader should ask for many blocks at once.
    fn has_round_trips(&self) -> bool {
        false
    }

    /// The requests that have been sent since the opening.
    fn requests(&self, _store: &dyn Store) -> Requests {
        Requests::default()
    }
}
