//! What readers see: each keyspace's layers, and the last write that is complete.

use std::iter;
use std::sync::Arc;

use crate::Result;
use crate::catalog::{Catalog, Partition, Table, Views};
use crate::entry::EntryKind;
use crate::files::SharedFile;
use crate::memtable::{Memtable, Sequence};
use crate::operation::KeyspaceId;
use crate::spread::Spread;
use crate::sync::atomic::{AtomicU64, Ordering};

type ViewScratch = remix_index::Scratch<SharedFile, Table>;

/// Holds the blocks that a get lends from.
#[derive(Default)]
pub(crate) struct Scratch {
    staged: Option<ViewScratch>,
    partition: ViewScratch,
}

/// One state of the store. Only its active memtables change, and `visible` with them.
///
/// Writes go to the current version alone. So a reader that loads a version and then its
/// `visible` has one moment of the whole store, even if the version has been replaced since.
pub(crate) struct Version {
    /// As `catalog.keyspaces`.
    pub(crate) keyspaces: Vec<Spread<Layers>>,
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
            Spread::new(Arc::new(Layers { active, frozen, views: keyspace.views.clone() }))
        });
        Self { keyspaces: layers.collect(), catalog, visible: Visible(visible.into()) }
    }

    #[inline]
    pub(crate) fn layers(&self, id: KeyspaceId) -> Option<&Spread<Layers>> {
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
    pub(crate) views: Views,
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
                Some(EntryKind::Value(value)) => return Ok(Some(value)),
                Some(EntryKind::Tombstone) => return Ok(None),
                None => {}
            }
        }
        if let Some(staged) = &self.views.staged {
            match look_up(staged.runs(), key, want, scratch.staged.insert(ViewScratch::default()))?
            {
                Some(EntryKind::Value(value)) => return Ok(Some(value)),
                None if staged.deleted_ranges()?.is_none_or(|it| it.covering(key).is_none()) => {}
                None | Some(EntryKind::Tombstone) => return Ok(None),
            }
        }
        let Some(partition) = self.views.partitions.holding(key) else { return Ok(None) };
        Ok(match look_up(partition, key, want, &mut scratch.partition)? {
            Some(EntryKind::Value(value)) => Some(value),
            None | Some(EntryKind::Tombstone) => None,
        })
    }

    /// Starts the reads that a get of `key` would make in the tables.
    pub(crate) fn prefetch(&self, key: &[u8]) {
        let staged = self.views.staged.iter().map(|staged| &**staged.runs());
        for view in staged.chain(self.views.partitions.holding(key)).flat_map(Partition::view) {
            view.prefetch(key, &mut ViewScratch::default());
        }
    }
}

#[inline(always)]
fn look_up<'a>(
    runs: &'a Partition,
    key: &[u8],
    want: Want,
    scratch: &'a mut ViewScratch,
) -> Result<Option<EntryKind<'a>>> {
    let view = runs.view()?;
    let entry = match want {
        Want::Pair => view.get(key, scratch),
        Want::Key => view.get_key(key, scratch),
    };
    Ok(entry.map_err(|error| runs.error(error))?.map(EntryKind::of))
}
