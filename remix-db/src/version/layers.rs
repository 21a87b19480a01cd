//! One keyspace's layers, in their order of precedence.

use std::iter;
use std::sync::Arc;

use super::{Layer, Want};
use crate::Result;
use crate::catalog::{Depth, Levels};
use crate::memtable::{Memtable, Sequence};
use crate::range::Span;

#[derive(Default)]
pub(crate) struct Layers {
    pub(crate) active: Arc<Memtable>,
    /// The memtable that is being flushed.
    pub(crate) frozen: Option<Arc<Memtable>>,
    pub(crate) levels: Levels,
}

impl Layers {
    #[inline]
    pub(crate) fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        iter::once(&self.active).chain(&self.frozen)
    }

    pub(crate) fn memtable_bytes(&self) -> u64 {
        self.memtables().map(|memtable| memtable.bytes() as u64).sum()
    }

    /// The memtables that hold anything, as of `at`, the newest first.
    #[inline]
    pub(crate) fn in_memory(&self, at: Sequence) -> impl Iterator<Item = Layer<'_>> {
        let written = self.memtables().filter(|memtable| !memtable.is_empty());
        written.map(move |memtable| Layer::Memtable(memtable, at))
    }

    /// The layers that hold anything and lie above the level at `depth`, the newest first.
    #[inline]
    pub(crate) fn above(&self, depth: Depth, at: Sequence) -> impl Iterator<Item = Layer<'_>> {
        let upper = self.levels.upper().take_while(move |(upper, _)| *upper < depth);
        self.in_memory(at).chain(upper.map(|(_, level)| Layer::Level(level)))
    }

    /// Lends the value of `key` as of `at` to `read`, if there is one.
    ///
    /// It is neither generic nor inline, or every crate that reads would compile the index's search
    /// anew for each kernel.
    pub(crate) fn find(
        &self,
        key: &[u8],
        at: Sequence,
        want: Want,
        read: &mut dyn FnMut(&[u8]),
    ) -> Result<()> {
        if !Layer::find(self.above(Depth::Bottom, at), key, want, read)? {
            Layer::find([Layer::Level(self.levels.bottom())], key, want, read)?;
        }
        Ok(())
    }

    /// The [union](Span::union) of the range deletes that hide keys of the level at `depth`.
    pub(crate) fn deleted_above(&self, depth: Depth, at: Sequence) -> Result<Vec<Span>> {
        Layer::deleted_spans(self.above(depth, at))
    }

    /// Starts the reads that a get of `key` would make in the tables.
    pub(crate) fn prefetch(&self, key: &[u8]) {
        let partitions = self.levels.iter().filter_map(|(_, level)| level.holding(key));
        for view in partitions.flat_map(|partition| partition.view()) {
            view.prefetch(key, &mut Default::default());
        }
    }
}
