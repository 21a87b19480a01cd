//! A cursor on one of the layers above the bottom level.

use std::ops::RangeInclusive;

use remix_index::Visit;

use super::LayerCursor;
use super::level::LevelCursor;
use super::stack::LayerStack;
use crate::Result;
use crate::catalog::Level;
use crate::entry::EntryKind;
use crate::memtable::MemtableCursor;
use crate::range::{Direction, Edge, Span};
use crate::version::{Layer, LevelSearch, RangeDeletes, Want};

/// One for each run that a partition of an upper level can gather.
const LANES: usize = 64;

/// A level prefetches as many entries as it has beside this many of the bottom's, within bounds.
const READ_AHEAD_AT_BOTTOM: u64 = 64;
const READ_AHEAD: RangeInclusive<u64> = 4..=32;

#[expect(
    clippy::large_enum_variant,
    reason = "most are memtables, and a box is one more allocation"
)]
pub(crate) enum UpperCursor<'a> {
    Memtable(MemtableCursor<'a>),
    Level(Box<LevelCursor<'a, LANES>>),
}

impl<'a> UpperCursor<'a> {
    #[inline]
    fn new(layer: Layer<'a>, bottom: &Level, want: Want) -> Self {
        match layer {
            Layer::Memtable(memtable, at) => Self::Memtable(MemtableCursor::new(memtable, at)),
            Layer::Level(level) => Self::Level(new_boxed(level, bottom, want)),
        }
    }

    /// Moves to the first key that a walk from `edge` meets.
    pub(super) fn seek_beside(&mut self, edge: Edge<'_>, direction: Direction) -> Result<()> {
        match self {
            Self::Memtable(memtable) => memtable.seek_beside(edge, direction),
            Self::Level(level) => {
                level.seek_beside(edge, direction)?;
                level.pass_covered(direction)?;
            }
        }
        Ok(())
    }

    /// See [`LevelCursor::prefetch`].
    pub(super) fn prefetch(&mut self, key: Option<&[u8]>, direction: Direction) {
        if let Self::Level(level) = self {
            level.prefetch(key, direction);
        }
    }
}

impl LayerCursor for UpperCursor<'_> {
    #[inline(always)]
    fn entry(&self) -> Option<(&[u8], EntryKind<'_>)> {
        match self {
            Self::Memtable(memtable) => memtable.entry(),
            Self::Level(level) => level.newest_entry(),
        }
    }

    #[inline]
    fn each_version(&self, add: &mut impl FnMut(EntryKind<'_>) -> Result<bool>) -> Result<bool> {
        match self {
            Self::Memtable(memtable) => memtable.versions().try_fold(true, |_, kind| add(kind)),
            Self::Level(level) => level.newest_entry().map_or(Ok(true), |(_, kind)| add(kind)),
        }
    }

    #[inline(always)]
    fn step(&mut self, direction: Direction) -> Result<()> {
        match (self, direction) {
            (Self::Memtable(memtable), Direction::Forward) => memtable.next(),
            (Self::Memtable(memtable), Direction::Backward) => memtable.prev(),
            (Self::Level(level), _) => step_in_level(level, direction)?,
        }
        Ok(())
    }

    fn pass(&mut self, span: &Span, direction: Direction) -> Result<()> {
        self.seek_beside(span.edges(direction).1, direction)
    }
}

/// A cursor on each of a stack's upper layers, and the range deletes of those that have any.
pub(super) fn cursors(
    stack: LayerStack<'_>,
    want: Want,
) -> (Vec<UpperCursor<'_>>, Vec<(usize, RangeDeletes<'_>)>) {
    let (mut uppers, mut range_deletes) = (Vec::with_capacity(stack.uppers().count()), Vec::new());
    for layer in stack.uppers() {
        range_deletes.extend(layer.range_deletes().map(|deleted| (uppers.len(), deleted)));
        uppers.push(UpperCursor::new(layer, stack.layers.levels.bottom(), want));
    }
    (uppers, range_deletes)
}

/// Moves each of `uppers` to the first key at or after `key`. `searches` are those of its levels.
/// What the levels will read is fetched while the memtables are searched.
pub(super) fn end_seeks(
    uppers: &mut [UpperCursor<'_>],
    (key, searches): (&[u8], &mut [LevelSearch<'_>]),
    is_for_scan: bool,
) -> Result<()> {
    let (memtables, levels) = uppers.split_at_mut(uppers.len() - searches.len());
    for (upper, search) in levels.iter_mut().zip(searches.iter_mut()) {
        if let UpperCursor::Level(level) = upper {
            level.prepare_end(search, is_for_scan);
        }
    }
    for upper in memtables.iter_mut() {
        if let UpperCursor::Memtable(memtable) = upper {
            memtable.begin_seek(key);
        }
    }
    let mut searches = searches.iter().rev();
    for upper in uppers.iter_mut().rev() {
        match (upper, searches.next()) {
            (UpperCursor::Memtable(memtable), _) => memtable.end_seek(),
            (UpperCursor::Level(level), search) => {
                search.map_or(Ok(()), |search| level.end_seek(search))?;
                level.pass_covered(Direction::Forward)?;
            }
        }
    }
    Ok(())
}

#[inline(never)]
fn new_boxed<'a>(level: &'a Level, bottom: &Level, want: Want) -> Box<LevelCursor<'a, LANES>> {
    // With the memory taken first, the lanes are built in place and not copied.
    let memory = Box::new_uninit();
    let mut cursor = Box::write(memory, LevelCursor::new(level, Visit::Newest, want));
    let share = level.entries().saturating_mul(READ_AHEAD_AT_BOTTOM) / bottom.entries().max(1);
    cursor.set_read_ahead(share.clamp(*READ_AHEAD.start(), *READ_AHEAD.end()) as u32);
    cursor
}

#[inline(never)]
fn step_in_level(level: &mut LevelCursor<'_, LANES>, direction: Direction) -> Result<()> {
    if direction == Direction::Backward
        || !(level.next_if(|_| true) || level.next_entry_if(|_| true))
    {
        level.step_to_neighbour(direction)?;
    }
    level.pass_covered(direction)
}
