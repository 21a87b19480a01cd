//! The layers that one read goes through.

use std::iter;

use crate::catalog::Depth;
use crate::clock::Time;
use crate::memtable::{Memtable, Sequence};
use crate::version::{Layer, Layers};

/// A keyspace's layers as of a sequence and a time, beneath a transaction's own writes if there are any.
#[derive(Clone, Copy)]
pub(super) struct LayerStack<'a> {
    /// They are numbered apart from the store's.
    pub(super) own_writes: Option<(&'a Memtable, Sequence)>,
    pub(super) layers: &'a Layers,
    pub(super) at: Sequence,
    pub(super) now: Time,
}

impl<'a> LayerStack<'a> {
    pub(super) fn without_own_writes(self) -> Self {
        Self { own_writes: None, ..self }
    }

    /// The memtable that takes all writes which could change what it shows, and so keeps its memos.
    pub(super) fn top(self) -> (&'a Memtable, Sequence) {
        self.own_writes.unwrap_or((&self.layers.active, self.at))
    }

    /// The memtables that hold anything, the newest first.
    #[inline]
    pub(super) fn memtables(self) -> impl Iterator<Item = Layer<'a>> {
        let own = self.own_writes.map(|(memtable, at)| Layer::Memtable(memtable, at));
        own.into_iter().chain(self.layers.in_memory(self.at))
    }

    /// The layers that hold anything and lie above the bottom level, the newest first.
    #[inline]
    pub(super) fn uppers(self) -> impl Iterator<Item = Layer<'a>> {
        let own = self.own_writes.map(|(memtable, at)| Layer::Memtable(memtable, at));
        own.into_iter().chain(self.layers.above(Depth::Bottom, self.at))
    }

    /// The layers beneath one of its memtables, which must hold something.
    pub(super) fn beneath(self, memtable: &Memtable) -> impl Iterator<Item = Layer<'a>> {
        let is_it = move |layer: &Layer<'_>| matches!(*layer, Layer::Memtable(it, _) if std::ptr::eq(it, memtable));
        let uppers = self.uppers().skip_while(move |layer| !is_it(layer)).skip(1);
        uppers.chain(iter::once(Layer::Level(self.layers.levels.bottom())))
    }

    /// About how many entries and range deletes lie above the bottom level.
    pub(super) fn upper_entries(self) -> u64 {
        let entries = |layer| match layer {
            Layer::Memtable(memtable, _) => memtable.tally().writes,
            Layer::Level(level) => level.entries(),
        };
        self.uppers().map(entries).fold(0, u64::saturating_add)
    }
}
