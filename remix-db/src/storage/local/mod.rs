//! The protocol in a folder, which has a lock, appends and syncs. `docs/store-format.md` describes
//! it, and says why it is safe.

mod checkpoint;
mod collector;
mod follower;
mod log;
mod log_tail;
mod manifest_tail;
mod manifests;
mod markers;
mod recovery;
mod scan;

use std::sync::Arc;

use remix_store::{Lock, Store};

use super::protocol::not_empty;
use super::reserve::RESERVE;
use super::{Batches, Follower, Protocol, Recovered};
use crate::catalog::Catalog;
use crate::files::{FileAccess, FileName, Folder, Listing};
use crate::log::{Ending, LogFile};
use crate::scheduler::TaskQueue;
use crate::{Options, Result};

pub(super) struct LocalStorage {
    folder: Arc<Folder>,
}

struct PlainFiles;

impl FileAccess for PlainFiles {}

impl LocalStorage {
    pub(super) fn new(store: impl Store, options: &Options, queue: Arc<TaskQueue>) -> Self {
        Self { folder: Folder::new(store, PlainFiles, options, queue) }
    }
}

impl Protocol for LocalStorage {
    fn folder(&self) -> &Arc<Folder> {
        &self.folder
    }

    fn recover(&self, options: &Options) -> Result<Recovered> {
        if !options.create {
            // Taking the lock would create the folder.
            self.list()?;
        }
        recovery::recover(&self.folder, options, self.folder.lock()?)
    }

    fn follower(&self) -> Box<dyn Follower> {
        Box::new(follower::FolderFollower::new(Arc::clone(&self.folder)))
    }

    fn lock_empty(&self, purpose: &str) -> Result<Lock> {
        let lock = self.folder.lock()?;
        let is_empty = self.list()?.is_empty();
        if is_empty { Ok(lock) } else { Err(not_empty(&self.folder, purpose, "folder")) }
    }

    fn lock_for_checkpoint(&self, purpose: &str) -> Result<Lock> {
        let lock = self.folder.lock()?;
        let is_free = checkpoint::is_free(&self.folder, &self.list()?)?;
        if is_free { Ok(lock) } else { Err(not_empty(&self.folder, purpose, "folder")) }
    }

    fn write_checkpoint(
        &self,
        catalog: Catalog,
        batches: Batches<'_>,
        digest: u64,
        threads: usize,
    ) -> Result<()> {
        checkpoint::write(&self.folder, catalog, batches, digest, threads)
    }

    fn list(&self) -> Result<Listing> {
        list(&self.folder)
    }

    fn find_catalog(&self) -> Result<Option<Arc<Catalog>>> {
        Ok(manifests::find(&self.folder, &self.list()?)?.map(|stored| stored.catalog))
    }

    fn list_logs(&self, catalog: &Catalog) -> Result<Vec<(LogFile, Ending)>> {
        Ok(scan::logs_of(catalog))
    }

    fn read_log(&self, name: FileName) -> Result<Vec<u8>> {
        self.folder.read(name, u64::MAX)
    }
}

fn list(folder: &Folder) -> Result<Listing> {
    match folder.names() {
        // The root of a fresh file system counts as empty, and the reserve holds no data.
        Ok(names) => Ok(Listing::of(names, FileName::parse, &["lost+found", RESERVE])),
        Err(error) if error.is_not_found() => Err(folder.no_store("there is no such folder")),
        Err(error) => Err(error),
    }
}

/// Deletes a file that nothing needs. If that fails, the next opening tries again.
fn discard(folder: &Folder, name: FileName) {
    if let Err(error) = folder.delete(name) {
        tracing::warn!(%error, "an unused file stays until the store is reopened");
    }
}
