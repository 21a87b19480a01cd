//! Reading a folder beside its writer, which deletes files as it goes.
//!
//! All that has been read is kept, from one refresh to the next and when a commit gets in the way.

use std::sync::Arc;

use super::log_tail::LogTail;
use super::manifest_tail::{Advance, ManifestTail};
use crate::Result;
use crate::catalog::Catalog;
use crate::files::Folder;
use crate::functions::Definitions;
use crate::storage::{ATTEMPTS, Follower, Replay, overtaken};

pub(super) struct FolderFollower {
    folder: Arc<Folder>,
    /// `None` until a manifest has been read.
    position: Option<Position>,
}

/// How far the store has been read.
struct Position {
    manifests: ManifestTail,
    logs: LogTail,
    /// Whether every file is open, so that the writer cannot take it away. One that
    /// does not open fails the reads that reach it.
    is_pinned: bool,
}

impl FolderFollower {
    pub(super) fn new(folder: Arc<Folder>) -> Self {
        Self { folder, position: None }
    }
}

impl Follower for FolderFollower {
    fn catch_up(&mut self, definitions: &Definitions) -> Result<(&Arc<Catalog>, &Replay)> {
        let folder = &self.folder;
        let position = match &mut self.position {
            Some(position) => position.advance(folder).map(|_| position)?,
            none => none.insert(Position::open(folder)?),
        };
        position.catch_up(folder, definitions)?;
        Ok((position.manifests.catalog(), position.logs.replay()))
    }

    fn has_grace_period(&self) -> bool {
        false
    }
}

impl Position {
    fn open(folder: &Arc<Folder>) -> Result<Self> {
        let (manifests, mut logs) = (ManifestTail::open(folder)?, LogTail::default());
        logs.adopt(manifests.catalog());
        Ok(Self { manifests, logs, is_pinned: false })
    }

    /// Takes in any new commits, and returns whether there were any.
    fn advance(&mut self, folder: &Arc<Folder>) -> Result<bool> {
        match self.manifests.advance(folder)? {
            Advance::Unchanged => return Ok(false),
            Advance::Committed => self.logs.adopt(self.manifests.catalog()),
            Advance::Diverged => self.forget_logs(),
        }
        self.is_pinned = false;
        Ok(true)
    }

    fn forget_logs(&mut self) {
        self.logs = LogTail::default();
        self.logs.adopt(self.manifests.catalog());
    }

    /// What a scan finds, or fails on, counts only if no commit has come meanwhile. After one, the
    /// logs could hold writes that followed an ingest which the catalog lacks.
    fn catch_up(&mut self, folder: &Arc<Folder>, definitions: &Definitions) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let catalog = Arc::clone(self.manifests.catalog());
            if !self.is_pinned {
                let failures = catalog.partitions().filter(|partition| partition.view().is_err());
                let lost_values = catalog.value_files().filter(|it| it.file.reader().is_err());
                self.is_pinned = failures.count() + lost_values.count() == 0;
            }
            let scanned = self.logs.scan(folder, catalog.store_id);
            if !self.advance(folder)? {
                let applied = self.logs.apply(folder, (&catalog, definitions), scanned?);
                return applied.inspect_err(|_| self.forget_logs());
            }
        }
        Err(overtaken(folder))
    }
}
