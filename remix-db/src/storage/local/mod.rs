//! The protocol in a folder, which has a lock, appends and syncs. `docs/store-format.md` describes
//! it, and says why it is safe.

mod collector;
mod follower;
mod log;
mod log_tail;
mod manifest_tail;
mod manifests;
mod recovery;
mod scan;

use std::sync::Arc;

use remix_store::{Lock, Store};

use super::protocol::not_empty;
use super::reserve::RESERVE;
use super::{Batches, Follower, Protocol, Recovered};
use crate::catalog::Catalog;
use crate::catalog::manifest::Chain;
use crate::files::{FileAccess, FileName, Folder, Listing, copy_checked};
use crate::log::{Ending, LogFile};
use crate::parallel::map_in_parallel;
use crate::scheduler::TaskQueue;
use crate::storage::Log;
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

    fn fill(&self, mut catalog: Catalog, batches: Batches<'_>, threads: usize) -> Result<()> {
        let files = Vec::from_iter(catalog.contents());
        // Local files are linked, or copied at the speed of the disk, so threads would gain nothing.
        let has_round_trips = catalog.levels().any(|level| level.totals().has_round_trips);
        let threads = if has_round_trips { threads } else { 0 };
        map_in_parallel(&files, threads, |(file, contents)| {
            copy_checked(file, contents, &self.folder)
        })?;
        let (log, _) =
            log::FileLog::create(&self.folder, catalog.store_id, Default::default(), batches)?;
        catalog.logs = log.extent(false);
        let (chain, bytes) = Chain::start(&self.folder, 1, &catalog)?;
        self.folder.sync()?;
        manifests::commit(&self.folder, &[], &chain, &bytes)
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

    fn write_checkpoint(
        &self,
        catalog: Catalog,
        batches: Batches<'_>,
        threads: usize,
    ) -> Result<()> {
        self.fill(catalog, batches, threads).inspect_err(|_| {
            // The folder was empty, so all of this is ours. The manifest is listed first.
            let written = self.list().map(|listing| listing.ours).unwrap_or_default();
            let _ = written.into_iter().try_for_each(|name| self.folder.delete(name));
        })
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
