//! The current version, and the manifests that hold its catalog.

use std::sync::{Arc, Weak};

use super::{Layers, Memtables, Version};
use crate::catalog::manifest::Chain;
use crate::catalog::{Catalog, VersionEdit};
use crate::files::Folder;
use crate::memtable::{Memtable, Sequence};
use crate::storage::ManifestStore;
use crate::sync::{ArcSwap, Mutex};
use crate::{Result, error};

pub(crate) struct VersionSet {
    /// Readers load it, and take no lock.
    pub(crate) current: ArcSwap<Version>,
    /// Memtables that have left the store, in case a reader still holds them.
    retired: Mutex<Vec<Weak<Memtable>>>,
}

impl VersionSet {
    pub(crate) fn new(version: Version) -> Self {
        Self { current: ArcSwap::new(Arc::new(version)), retired: Mutex::default() }
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        Arc::clone(&self.current.load().catalog)
    }

    /// Makes a successor of `old` current, and returns it. `memtables` gives each keyspace's
    /// memtables from its old layers. The caller must keep out all writes and other installs.
    pub(crate) fn install(
        &self,
        old: &Version,
        catalog: Arc<Catalog>,
        visible: Sequence,
        memtables: impl Fn(&Layers) -> Memtables,
    ) -> Arc<Version> {
        let of = |id| old.layers(id).map_or_else(Memtables::default, |layers| memtables(layers));
        self.replace(old, Version::new(catalog, visible, of))
    }

    /// As [`install`](Self::install), for a version that is already made.
    pub(crate) fn replace(&self, old: &Version, new: Version) -> Arc<Version> {
        let (new, mut retired) = (Arc::new(new), self.retired.lock());
        retired.retain(|memtable| memtable.strong_count() > 0);
        for (keyspace, layers) in old.keyspaces() {
            let kept = || new.layers(keyspace.id).into_iter().flat_map(|it| it.memtables());
            let gone = layers.memtables().filter(|old| !kept().any(|new| Arc::ptr_eq(old, new)));
            retired.extend(gone.map(Arc::downgrade));
        }
        drop(retired);
        self.current.store(Arc::clone(&new));
        new
    }

    /// The size of the memtables that only snapshots, views and cursors still hold.
    pub(crate) fn held_memory_bytes(&self) -> u64 {
        let held = Vec::from_iter(self.retired.lock().iter().filter_map(Weak::upgrade));
        held.iter().map(|memtable| memtable.bytes() as u64).sum()
    }
}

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

    /// Commits the edit that makes one catalog into the other, and returns the size of its manifest.
    /// After a failure it may or may not have landed, and nothing more must be committed.
    ///
    /// Edits take more space with each commit, so on a full disk the caller `wants_snapshot`.
    pub(crate) fn commit(
        &mut self,
        change @ (_, _, new): (&Catalog, &VersionEdit, &Catalog),
        has_new_files: bool,
        wants_snapshot: bool,
    ) -> Result<u64> {
        let number = self.store.next_number(&self.chain);
        let (chain, bytes) = match wants_snapshot {
            true => Chain::start(&self.folder, number, new)?,
            false => self.chain.extend(&self.folder, number, change)?,
        };
        let size = bytes.len() as u64;
        error::catch_panic(|| self.store.commit(&self.chain, &chain, bytes, has_new_files))?;
        tracing::debug!(manifest = number, is_edit = chain.ends_in_edit(), "committed");
        self.chain = chain;
        Ok(size)
    }
}
