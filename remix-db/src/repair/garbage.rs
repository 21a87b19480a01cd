//! Counting and collecting the garbage of a store that need not be open.

use std::path::Path;

use remix_store::Store;
use remix_store_fs::FsStore;

use crate::files::{FileKind, FileName};
use crate::instance::Handle;
use crate::stats::Garbage;
use crate::storage::{self, Protocol};
use crate::{Error, Options, Result};

impl Options {
    /// Counts the files that a store holds and does not need. It changes nothing, and works beside
    /// a writer.
    ///
    /// A folder has none but what a writer is about to delete or commit, or what a crash has left.
    /// All of that counts as [held](Garbage::held_bytes).
    ///
    /// ```
    /// use remix_db::{Db, Options};
    ///
    /// # let folder = tempfile::tempdir().unwrap();
    /// # Db::open(&folder)?.close()?;
    /// assert_eq!(Options::new().garbage(&folder)?.bytes, 0);
    /// # Ok::<(), remix_db::Error>(())
    /// ```
    pub fn garbage(&self, path: impl AsRef<Path>) -> Result<Garbage> {
        self.garbage_store(FsStore::new(path))
    }

    /// As [`garbage`](Self::garbage), in any backend. In a bucket it lists every object, and tells
    /// what is due by this machine's clock and the stored grace period.
    pub fn garbage_store(&self, store: impl Store) -> Result<Garbage> {
        let is_bucket = store.objects().is_some();
        let storage = self.storage(store)?;
        if is_bucket {
            return storage::bucket_garbage(storage.folder(), false);
        }
        let bytes = unused_files(&*storage)?.into_iter().sum();
        Ok(Garbage { bytes, held_bytes: bytes, ..Garbage::default() })
    }

    /// Deletes the garbage that is due, and counts the rest. It never stops a writer. In a folder
    /// that has none, it deletes what a crash has left.
    pub fn collect_garbage(&self, path: impl AsRef<Path>) -> Result<Garbage> {
        self.collect_garbage_store(FsStore::new(path))
    }

    /// As [`collect_garbage`](Self::collect_garbage), in any backend. In a bucket it goes by the
    /// server's clock. If an object cannot be deleted it fails, but deletes the others first.
    ///
    /// A [`grace_period`](Self::grace_period) other than the stored one is stored first. Only a
    /// writer can do that, so it fails with [`Error::NotClosed`] if the last has not closed.
    pub fn collect_garbage_store(&self, store: impl Store + Clone) -> Result<Garbage> {
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        let storage = self.storage(store.clone())?;
        if store.objects().is_some() {
            let stored_period = || storage::bucket_grace_period(storage.folder());
            let visited_bytes = match self.grace_period {
                Some(period) if period != stored_period()? => self.open_and_close(store)?,
                _ => 0,
            };
            let left = storage::bucket_garbage(storage.folder(), true)?;
            return Ok(Garbage { collected_bytes: left.collected_bytes + visited_bytes, ..left });
        }
        let unused = unused_files(&*storage)?;
        // An opening deletes them, once it has made sure that the manifest is on disk.
        let is_collected = match unused.is_empty() {
            true => false,
            false => match self.open_and_close(store.clone()) {
                Err(Error::Locked { .. }) => false,
                outcome => outcome.map(|_| true)?,
            },
        };
        let left = self.garbage_store(store)?;
        let before = if is_collected { unused.into_iter().sum() } else { 0_u64 };
        Ok(Garbage { collected_bytes: before.saturating_sub(left.bytes), ..left })
    }

    /// Returns how much garbage the writer deleted.
    fn open_and_close(&self, store: impl Store) -> Result<u64> {
        let options = self.clone().create(false).take_over(false).background_threads(0);
        let handle = Handle::open(&options, store)?;
        handle.close().map(|()| crate::instance::stats(&handle).collected_bytes)
    }
}

/// The size of each log, table, index and value file of a folder that its catalog does not name.
fn unused_files(storage: &dyn Protocol) -> Result<Vec<u64>> {
    let (listing, folder) = (storage.list()?, storage.folder());
    // A follower gets past the commits of a running writer.
    let needed = storage.follower().catch_up(&Default::default())?.0.names();
    let is_unused = |name: &&FileName| name.kind >= FileKind::Log && !needed.contains(*name);
    let size = |&name: &FileName| match folder.open(name) {
        Err(error) if error.is_not_found() => None,
        file => Some(file.map(|file| file.len())),
    };
    listing.ours.iter().filter(is_unused).filter_map(size).collect()
}
