//! What readers see: each keyspace's layers, and the last write that is complete.

mod layer;
mod layers;
mod lookup;
mod search;
mod set;

use std::sync::Arc;

pub(crate) use layer::{Bounds, Layer, Probe, RangeDeletes};
pub(crate) use layers::Layers;
pub(crate) use lookup::Lookup;
pub(crate) use search::{LevelSearch, Search, Want};
pub(crate) use set::VersionSet;

use crate::catalog::{Catalog, KeyspaceEntry};
use crate::clock::Time;
use crate::memtable::{Memtable, Sequence};
use crate::operation::KeyspaceId;
use crate::sharded_arc::ShardedArc;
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
    /// No earlier than the [floor](Layers::floor) of any keyspace.
    pub(crate) floor: Time,
    visible: Visible,
}

/// It changes with every write, so it has a cache line to itself.
#[repr(align(128))]
struct Visible(AtomicU64);

impl Version {
    fn new(
        catalog: Arc<Catalog>,
        visible: Sequence,
        layers: impl Fn(&KeyspaceEntry) -> Layers,
    ) -> Self {
        let layers = catalog.keyspaces.iter().map(|it| ShardedArc::new(Arc::new(layers(it))));
        let layers = Vec::from_iter(layers);
        let floor = layers.iter().map(|it| it.floor).max().unwrap_or_default();
        Self { layers, catalog, floor, visible: Visible(visible.into()) }
    }

    /// The version of a store that has been shut down. It has no keyspace.
    pub(crate) fn closed() -> Self {
        Self::new(Arc::new(Catalog::blank()), 0, |_| Layers::default())
    }

    /// Whether any entry of any keyspace has an expiry.
    pub(crate) fn has_expiring(&self) -> bool {
        self.layers.iter().any(|layers| layers.has_expiring())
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
