//! Deleting a folder's unused files. A reader in another process keeps those that it has open.

use std::sync::Arc;
use std::time::Duration;

use crate::Result;
use crate::files::{FileName, Folder};
use crate::storage::{Collector, Commit, Tally};

/// How long files wait after a failure to delete them.
const RETRY_PAUSE: Duration = Duration::from_secs(30);

pub(super) struct FileCollector {
    folder: Arc<Folder>,
    /// The files to delete, with their sizes.
    left: Vec<(FileName, u64)>,
    is_failing: bool,
    collected_bytes: u64,
}

impl FileCollector {
    pub(super) fn new(folder: Arc<Folder>) -> Self {
        Self { folder, left: Vec::new(), is_failing: false, collected_bytes: 0 }
    }
}

impl Collector for FileCollector {
    fn is_remote(&self) -> bool {
        false
    }

    /// A commit deletes the manifests that it replaces, and its logs come as files.
    fn add(&mut self, mut unused: Vec<(FileName, u64)>, _: Option<Commit>) {
        self.left.append(&mut unused);
    }

    fn collect(&mut self) -> Result<bool> {
        let mut outcome = Ok(!self.left.is_empty());
        self.left.retain(|&(name, bytes)| {
            let deleted = self.folder.delete(name).map(|()| self.collected_bytes += bytes);
            deleted.map_err(|error| outcome = Err(error)).is_err()
        });
        self.is_failing = outcome.is_err();
        outcome
    }

    fn next_due(&self) -> Option<Duration> {
        self.is_failing.then_some(RETRY_PAUSE)
    }

    fn is_failing(&self) -> bool {
        self.is_failing
    }

    fn tally(&self) -> Tally {
        let waiting_bytes = self.left.iter().map(|(_, bytes)| bytes).sum();
        Tally { waiting_bytes, collected_bytes: self.collected_bytes }
    }
}
