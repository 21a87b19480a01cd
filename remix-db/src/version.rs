//! What readers see: each keyspace's layers, and the last write that is complete.

use std::iter;
use std::sync::Arc;

use remix_index::Kind;

use crate::Result;
use crate::catalog::{Catalog, Partitions, Table};
use crate::files::SharedFile;
use crate::memtable::{Lookup, Memtable, Sequence};
use crate::operation::KeyspaceId;
use crate::sync::atomic::{AtomicU64, Ordering};

/// Holds the blocks that a get lends from.
pub(crate) type Scratch = remix_index::Scratch<SharedFile, Table>;

/// One state of the store. Only its active memtables change, and `visible` with them.
///
/// Writes go to the current version alone. So a reader that loads a version and then its
/// `visible` has one moment of the whole store, even if the version has been replaced since.
pub(crate) struct Version {
    /// As `catalog.keyspaces`.
    pub(crate) keyspaces: Vec<Arc<Layers>>,
    pub(crate) catalog: Arc<Catalog>,
    visible: Visible,
}

/// It changes with every write, so it has a cache line to itself.
#[repr(align(128))]
struct Visible(AtomicU64);

impl Version {
    /// `memtables` gives each keyspace's active and frozen one.
    pub(crate) fn new(
        catalog: Arc<Catalog>,
        visible: Sequence,
        mut memtables: impl FnMut(KeyspaceId) -> (Arc<Memtable>, Option<Arc<Memtable>>),
    ) -> Self {
        let layers = catalog.keyspaces.iter().map(|keyspace| {
            let (active, frozen) = memtables(keyspace.id);
            Arc::new(Layers { active, frozen, partitions: Arc::clone(&keyspace.partitions) })
        });
        Self { keyspaces: layers.collect(), catalog, visible: Visible(visible.into()) }
    }

    #[inline]
    pub(crate) fn layers(&self, id: KeyspaceId) -> Option<&Arc<Layers>> {
        let position = if id == KeyspaceId::DEFAULT { 0 } else { self.catalog.position(id)? };
        self.keyspaces.get(position)
    }

    #[inline]
    pub(crate) fn visible(&self) -> Sequence {
        self.visible.0.load(Ordering::Acquire)
    }

    #[inline]
    pub(crate) fn publish(&self, sequence: Sequence) {
        self.visible.0.store(sequence, Ordering::Release);
    }
}

/// One keyspace's data, the newest first.
#[derive(Default)]
pub(crate) struct Layers {
    pub(crate) active: Arc<Memtable>,
    /// The memtable that is being flushed.
    pub(crate) frozen: Option<Arc<Memtable>>,
    pub(crate) partitions: Arc<Partitions>,
}

/// How much of an entry a read needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Want {
    Pair,
    /// The value may come back empty.
    Key,
}

impl Layers {
    #[inline]
    pub(crate) fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        iter::once(&self.active).chain(&self.frozen)
    }

    /// Lends the value of `key` as of `at` to `read`.
    #[inline]
    pub(crate) fn get_with<T>(
        &self,
        key: &[u8],
        at: Sequence,
        want: Want,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        Ok(self.find(key, at, want, &mut Scratch::default())?.map(read))
    }

    /// Neither generic nor inline, or every crate that reads would compile the index's search anew
    /// for each kernel.
    pub(crate) fn find<'a>(
        &'a self,
        key: &[u8],
        at: Sequence,
        want: Want,
        scratch: &'a mut Scratch,
    ) -> Result<Option<&'a [u8]>> {
        for memtable in self.memtables().filter(|memtable| !memtable.is_empty()) {
            match memtable.get(key, at) {
                Lookup::Value(value) => return Ok(Some(value)),
                Lookup::Deleted => return Ok(None),
                Lookup::Absent => {}
            }
        }
        let Some(partition) = self.partitions.holding(key) else { return Ok(None) };
        let view = partition.view()?;
        let entry = match want {
            Want::Pair => view.get(key, scratch),
            Want::Key => view.get_key(key, scratch),
        };
        let entry = entry.map_err(|error| partition.error(error))?;
        Ok(entry.filter(|entry| entry.kind == Kind::Value).map(|entry| entry.value))
    }

    /// Starts the read that a get of `key` would make in the tables.
    pub(crate) fn prefetch(&self, key: &[u8]) {
        if let Some(Ok(view)) = self.partitions.holding(key).map(|partition| partition.view()) {
            view.prefetch(key, &mut Scratch::default());
        }
    }
}
