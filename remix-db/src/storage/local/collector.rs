//! Deleting a folder's unused files. A reader in another process keeps those that it has open.

use std::sync::Arc;
use std::time::Duration;

use crate::Result;
use crate::files::{FileName, Folder};
use crate::storage::{Collector, RETRY_PAUSE};

pub(super) struct FileCollector {
    folder: Arc<Folder>,
    /// The files that it has failed to delete.
    left: Vec<FileName>,
}

impl FileCollector {
    pub(super) fn new(folder: Arc<Folder>) -> Self {
        Self { folder, left: Vec::new() }
    }
}

impl Collector for FileCollector {
    fn collect(&mut self, mut unused: Vec<FileName>) -> Result<bool> {
        self.left.append(&mut unused);
        let mut outcome = Ok(!self.left.is_empty());
        self.left.retain(|&name| self.folder.delete(name).map_err(|it| outcome = Err(it)).is_err());
        outcome
    }

    fn next_due(&self) -> Option<Duration> {
        self.is_failing().then_some(RETRY_PAUSE)
    }

    fn is_failing(&self) -> bool {
        !self.left.is_empty()
    }
}
