//! Finding damage, mending indexes, saving what is left of a store, and collecting its garbage.

mod check;
mod copy;
mod garbage;
mod lost;
mod open;
mod problems;
mod salvage;
mod values;
mod verify;

use std::path::Path;
use std::sync::Arc;

use remix_store::Store;
use remix_store_fs::FsStore;

pub use lost::LostRange;
pub use salvage::Salvage;
pub use verify::Verification;

use crate::storage::{self, Protocol};
use crate::{Error, Options, Result};

impl Options {
    /// Reads all of a store, and checks every checksum, the order of keys, and each index against
    /// its tables. It changes nothing, and works beside a writer.
    ///
    /// Damage is listed in the result; an `Err` means that the store could not be examined. On a
    /// disk that may fail a read, set [`access`](Self::access) to `Pread` for this and for repairs.
    ///
    /// ```
    /// use remix_db::{Db, Options};
    ///
    /// # let folder = tempfile::tempdir().unwrap();
    /// # Db::open(&folder)?.close()?;
    /// let found = Options::new().verify(&folder)?;
    /// assert!(found.problems.is_empty());
    /// # Ok::<(), remix_db::Error>(())
    /// ```
    pub fn verify(&self, path: impl AsRef<Path>) -> Result<Verification> {
        self.verify_store(FsStore::new(path))
    }

    /// As [`verify`](Self::verify), in any backend.
    pub fn verify_store(&self, store: impl Store) -> Result<Verification> {
        verify::verify(&*self.storage(store)?)
    }

    /// Verifies a store, and rebuilds its lost or damaged indexes from their tables, with no loss.
    /// Returns what was wrong before.
    ///
    /// If anything else is damaged, [`is_repairable`](Verification::is_repairable) is `false`,
    /// and the store is left as it is: use [`salvage`](Self::salvage).
    pub fn repair(&self, path: impl AsRef<Path>) -> Result<Verification> {
        self.repair_store(FsStore::new(path))
    }

    /// As [`repair`](Self::repair), in any backend.
    pub fn repair_store(&self, store: impl Store + Clone) -> Result<Verification> {
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        let found = self.verify_store(store.clone())?;
        if !found.problems.is_empty() && found.is_repairable() {
            verify::rebuild_indexes(self, store, &found)?;
        }
        Ok(found)
    }

    /// Copies all that can be read of a damaged store into a new one, in a folder that is new or
    /// empty, and reports the ranges of keys that were lost. The original is left as it is, and
    /// a folder is locked meanwhile. If this is cut off, `verify` says so of the new store.
    pub fn salvage(&self, path: impl AsRef<Path>, new_path: impl AsRef<Path>) -> Result<Salvage> {
        self.salvage_store(FsStore::new(path), FsStore::new(new_path))
    }

    /// As [`salvage`](Self::salvage), between any backends.
    pub fn salvage_store(
        &self,
        store: impl Store,
        new_store: impl Store + Clone,
    ) -> Result<Salvage> {
        salvage::salvage(self, &*self.storage(store)?, new_store)
    }

    fn storage(&self, store: impl Store) -> Result<Box<dyn Protocol>> {
        self.check()?;
        Ok(storage::open(store, self, Arc::default()))
    }
}
