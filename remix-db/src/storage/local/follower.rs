//! Reading a folder beside its writer, which deletes files as it goes.

use std::io::Read;
use std::sync::Arc;

use super::scan::{Scanned, scan};
use super::{list, manifests};
use crate::Result;
use crate::catalog::Catalog;
use crate::files::{Folder, Listing};
use crate::storage::{ATTEMPTS, Follower, Replay, overtaken};

pub(super) struct FolderFollower {
    folder: Arc<Folder>,
}

/// One state of the store, all of whose files are open, so that the writer cannot take them away.
struct Pinned {
    catalog: Arc<Catalog>,
    logs: Vec<(Scanned, Box<dyn Read + Send>)>,
    /// Whether there is no reason to try again: no commit came before the logs were scanned, and
    /// every partition opened. One that did not fails the reads that reach it.
    is_settled: bool,
}

impl FolderFollower {
    pub(super) fn new(folder: Arc<Folder>) -> Self {
        Self { folder }
    }

    /// A failure counts only if no commit has come meanwhile.
    fn pin(&self) -> Result<Pinned> {
        let mut listing = list(&self.folder)?;
        for _ in 0..ATTEMPTS {
            let outcome = self.try_pin(&listing);
            if matches!(outcome, Ok(Pinned { is_settled: true, .. })) {
                return outcome;
            }
            let earlier = std::mem::replace(&mut listing, list(&self.folder)?);
            if manifests::is_unchanged(&earlier, &listing) {
                return outcome;
            }
        }
        Err(overtaken(&self.folder))
    }

    /// The logs are only scanned here. To replay them would give a commit far longer to intervene.
    fn try_pin(&self, listing: &Listing) -> Result<Pinned> {
        let folder = &self.folder;
        let stored = manifests::find(folder, listing)?;
        let catalog = stored.ok_or_else(|| folder.no_store("the folder is empty"))?.catalog;
        let streams = catalog.logs.files().iter().map(|log| folder.stream(log.name()));
        let streams = streams.collect::<Result<Vec<_>>>()?;
        let scanned = scan(folder, &catalog, &mut |_, _| Ok(()))?;
        // After a commit, the logs could hold writes that followed an ingest which the catalog lacks.
        let is_current = manifests::is_unchanged(listing, &list(folder)?);
        let failures = catalog.partitions().filter(|partition| partition.view().is_err()).count();
        let logs = scanned.into_iter().zip(streams).collect();
        Ok(Pinned { catalog, logs, is_settled: is_current && failures == 0 })
    }
}

impl Follower for FolderFollower {
    fn catch_up(&mut self) -> Result<(Arc<Catalog>, Replay)> {
        let (Pinned { catalog, logs, .. }, folder) = (self.pin()?, &self.folder);
        let mut replay = Replay::default();
        for (log, stream) in logs.into_iter().filter(|(log, _)| !log.batches.is_empty()) {
            let apply =
                &mut |name, batch: (u64, &[u8])| replay.apply(folder, &catalog, name, batch);
            log.revisit(folder, catalog.store_id, stream, apply)?;
        }
        Ok((catalog, replay))
    }

    fn has_grace_period(&self) -> bool {
        false
    }
}
