//! One keyspace's layers, in their order of precedence.

use std::iter;
use std::sync::Arc;

use super::{Layer, Search, Want};
use crate::catalog::{Depth, Levels};
use crate::entry::EntryKind;
use crate::memtable::{Memtable, Sequence};
use crate::range::Span;
use crate::reference::Reference;
use crate::{Bytes, Result};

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
        if self.levels.upper().next().is_none() {
            if Layer::find_in_memory(self.in_memory(at), key, read)? {
                return Ok(());
            }
            let (bottom, mut apart) = (Layer::Level(self.levels.bottom()), Ok(()));
            bottom.get(key, want, |kind| self.lend(kind, want, read, &mut apart))?;
            return apart;
        }
        let mut search = Search::default();
        search.begin(&self.levels, key);
        if Layer::find_in_memory(self.in_memory(at), key, read)? {
            return Ok(());
        }
        while search.go_on() {}
        let mut apart = Ok(());
        search.end(want, |kind| self.lend(kind, want, read, &mut apart))?;
        apart
    }

    /// Lends the value of a level's entry to `read`, if it has one. `apart` takes the outcome for a
    /// value that is stored apart, so that other gets need not pass a result up through their search.
    #[inline(always)]
    fn lend(
        &self,
        kind: EntryKind<'_>,
        want: Want,
        read: &mut dyn FnMut(&[u8]),
        apart: &mut Result<()>,
    ) {
        match kind {
            EntryKind::Value(value) => read(value),
            EntryKind::Apart(reference) => *apart = self.lend_apart(reference, want, read),
            EntryKind::Tombstone => {}
        }
    }

    #[inline(never)]
    fn lend_apart(&self, reference: &[u8], want: Want, read: &mut dyn FnMut(&[u8])) -> Result<()> {
        match want {
            Want::Pair => read(&self.levels.value(reference)?),
            Want::Key => read(&[]),
        }
        Ok(())
    }

    /// As [`find`](Self::find) for a few keys, whose reads overlap. It gives `read` the number of
    /// each key that has a value.
    pub(crate) fn find_each(
        &self,
        keys: &[&[u8]],
        at: Sequence,
        read: &mut dyn FnMut(usize, &[u8]),
    ) -> Result<()> {
        let mut searches = Vec::from_iter(keys.iter().map(|_| Search::default()));
        for (number, (search, key)) in searches.iter_mut().zip(keys).enumerate() {
            if !Layer::find_in_memory(self.in_memory(at), key, &mut |it| read(number, it))? {
                search.begin(&self.levels, key);
                search.levels().iter().for_each(|level| level.prefetch());
            }
        }
        while searches.iter_mut().fold(false, |any, search| search.go_on() | any) {}
        let mut apart = Vec::<(usize, Bytes)>::new();
        for (number, search) in searches.iter().enumerate() {
            search.end(Want::Pair, |kind| match kind {
                EntryKind::Value(value) => read(number, value),
                EntryKind::Apart(reference) => apart.push((number, reference.into())),
                EntryKind::Tombstone => {}
            })?;
        }
        if apart.len() > 1 {
            let references = apart.iter().filter_map(|(_, it)| Reference::decode(it));
            self.levels.expect_values(&Vec::from_iter(references), u64::MAX).for_each(drop);
        }
        apart.iter().try_for_each(|(number, it)| self.levels.value(it).map(|it| read(*number, &it)))
    }

    /// The [union](Span::union) of the range deletes that hide keys of the level at `depth`.
    pub(crate) fn deleted_above(&self, depth: Depth, at: Sequence) -> Result<Vec<Span>> {
        Layer::deleted_spans(self.above(depth, at))
    }
}
