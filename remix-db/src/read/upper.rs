//! A cursor on one of the layers above the bottom level.

use remix_index::{BegunSeek, Visit};

use super::LayerCursor;
use super::level::LevelCursor;
use super::stack::LayerStack;
use crate::Result;
use crate::catalog::Level;
use crate::entry::EntryKind;
use crate::memtable::MemtableCursor;
use crate::range::{Direction, Edge, Span};
use crate::version::{Layer, RangeDeletes, Want};

/// One for each run that a partition of an upper level can gather.
const LANES: usize = 64;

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
    fn new(layer: Layer<'a>, want: Want) -> Self {
        match layer {
            Layer::Memtable(memtable, at) => Self::Memtable(MemtableCursor::new(memtable, at)),
            Layer::Level(level) => Self::Level(new_boxed(level, want)),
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

    /// With [`end_seek`](Self::end_seek), a forward seek in two halves. Only a level has
    /// something to hand on.
    #[inline]
    pub(super) fn begin_seek<'k>(&mut self, key: &'k [u8]) -> Result<Option<BegunSeek<'k>>> {
        match self {
            Self::Memtable(memtable) => memtable.begin_seek(key),
            Self::Level(level) => return level.begin_seek(key),
        }
        Ok(None)
    }

    #[inline]
    pub(super) fn end_seek(&mut self, begun: Option<BegunSeek<'_>>) -> Result<()> {
        match self {
            Self::Memtable(memtable) => memtable.end_seek(),
            Self::Level(level) => {
                level.end_seek(begun)?;
                level.pass_covered(Direction::Forward)?;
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
        uppers.push(UpperCursor::new(layer, want));
    }
    (uppers, range_deletes)
}

#[inline(never)]
fn new_boxed(level: &Level, want: Want) -> Box<LevelCursor<'_, LANES>> {
    // With the memory taken first, the lanes are built in place and not copied.
    let memory = Box::new_uninit();
    Box::write(memory, LevelCursor::new(level, Visit::Newest, want))
}

#[inline(never)]
fn step_in_level(level: &mut LevelCursor<'_, LANES>, direction: Direction) -> Result<()> {
    level.step_to_neighbour(direction)?;
    level.pass_covered(direction)
}
