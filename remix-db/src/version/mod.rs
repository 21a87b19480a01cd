//! What readers see: each keyspace's layers, and the last write that is complete.

mod layer;
mod layers;
mod search;
mod set;

use std::sync::Arc;

pub(crate) use layer::{Bounds, Layer, Probe, RangeDeletes, Want};
pub(crate) use layers::Layers;
pub(crate) use search::{LevelSearch, Search};
pub(crate) use set::{ManifestWriter, VersionSet};

use crate::catalog::{Catalog, KeyspaceEntry};
use crate::memtable::{Memtable, Sequence};
use crate::operation::KeyspaceId;
use crate::sharded_arc::ShardedArc;
use crate::storage::Replay;
use crate::sync::atomic::{AtomicU64, Ordering};

/// A keyspace's active memtable, and its frozen one.
pub(crate) type Memtables = (Arc<Memtable>, Option<Arc<Memtable>>);

/// One state of the store. Only its active memtables change, and `visible` with them.
///
/// Writes go to the current version alone. So a reader that loads a version and then its
/// `visible` has one moment of the whole store, even if the version has been replaced since.
pub(crate) struct Version {
    /// In the order of `catalog.keyspaces`.
    layers: Vec<ShardedArc<Layers>>,
    pub(crate) catalog: Arc<Catalog>,
    visible: Visible,
}

/// It changes with every write, so it has a cache line to itself.
#[repr(align(128))]
struct Visible(AtomicU64);

impl Version {
    pub(crate) fn new(
        catalog: Arc<Catalog>,
        visible: Sequence,
        mut memtables: impl FnMut(KeyspaceId) -> Memtables,
    ) -> Self {
        let layers = catalog.keyspaces.iter().map(|keyspace| {
            let (active, frozen) = memtables(keyspace.id);
            ShardedArc::new(Arc::new(Layers { active, frozen, levels: keyspace.levels.clone() }))
        });
        Self { layers: layers.collect(), catalog, visible: Visible(visible.into()) }
    }

    /// The version with which a store opens, or to which a reader moves on.
    pub(crate) fn replayed(catalog: Arc<Catalog>, replay: &Replay) -> Self {
        Self::new(catalog, replay.sequence, |id| {
            let (active, frozen) = replay.memtables(id);
            (active.cloned().unwrap_or_default(), frozen.cloned())
        })
    }

    /// The version of a store that has been shut down. It has no keyspace.
    pub(crate) fn closed() -> Self {
        Self::new(Arc::new(Catalog::blank()), 0, |_| Memtables::default())
    }

    #[inline]
    pub(crate) fn layers(&self, id: KeyspaceId) -> Option<&ShardedArc<Layers>> {
        let position = if id == KeyspaceId::DEFAULT { 0 } else { self.catalog.position(id)? };
        self.layers.get(position)
    }

    pub(crate) fn keyspaces(&self) -> impl Iterator<Item = (&KeyspaceEntry, &Layers)> {
        self.catalog.keyspaces.iter().zip(self.layers.iter().map(|layers| &**layers))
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
