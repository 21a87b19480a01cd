//! The chain of manifests that a writer extends.

use std::sync::Arc;

use crate::catalog::manifest::{Chain, Close};
use crate::catalog::{Catalog, VersionEdit};
use crate::files::Folder;
use crate::log::LogExtent;
use crate::storage::ManifestStore;
use crate::{Result, error};

/// Writes each commit as an edit, and now and then as a snapshot.
pub(crate) struct ManifestWriter {
    folder: Arc<Folder>,
    store: Box<dyn ManifestStore>,
    chain: Chain,
}

impl ManifestWriter {
    pub(crate) fn new(folder: Arc<Folder>, store: Box<dyn ManifestStore>, chain: Chain) -> Self {
        Self { folder, store, chain }
    }

    pub(crate) fn chain(&self) -> &Chain {
        &self.chain
    }

    /// See [`ManifestStore::close_mark`].
    pub(crate) fn close_mark(&self, logs: &LogExtent) -> Option<Close> {
        self.store.close_mark(logs)
    }

    /// See [`ManifestStore::has_successor`].
    pub(crate) fn has_successor(&self) -> Result<bool> {
        self.store.has_successor(&self.chain)
    }

    /// Commits the edit that makes one catalog into the other, and returns the size of its manifest.
    /// After a failure it may or may not have landed, and nothing more must be committed.
    ///
    /// Edits take more space with each commit, so on a full disk the caller `wants_snapshot`.
    pub(crate) fn commit(
        &mut self,
        change @ (_, _, new): (&Catalog, &VersionEdit, &Catalog),
        has_new_files: bool,
        wants_snapshot: bool,
        close: Option<Close>,
    ) -> Result<u64> {
        let number = self.store.next_number(&self.chain);
        let (chain, bytes) = match close {
            Some(close) => self.chain.close(&self.folder, number, change, close)?,
            None if wants_snapshot => self.chain.restart(&self.folder, number, new)?,
            None => self.chain.extend(&self.folder, number, change)?,
        };
        let size = bytes.len() as u64;
        error::catch_panic(|| self.store.commit(&self.chain, &chain, bytes, has_new_files))?;
        tracing::debug!(manifest = number, is_edit = chain.ends_in_edit(), "committed");
        self.chain = chain;
        Ok(size)
    }
}
