//! A cursor through all of a keyspace's layers.

use remix_index::{BegunSeek, Visit};

use super::level::LevelCursor;
use super::upper::UpperCursor;
use super::{Merge, Pair, ReadState};
use crate::Result;
use crate::catalog::MAX_UPPER_LEVELS;
use crate::entry::EntryKind;
use crate::range::{Direction, Span};
use crate::version::{RangeDeletes, Want};

/// A transaction's writes, two memtables, and the upper levels.
const MAX_UPPER_LAYERS: usize = 3 + MAX_UPPER_LEVELS;

/// It stands on the upper layers' tombstones too. Each move takes the span that it must stay in.
pub(crate) struct LayersCursor<'a>(Merge<'a, UpperCursor<'a>, LevelCursor<'a>>);

impl<'a> LayersCursor<'a> {
    /// It borrows only what the state's `Arc`s point to, which
    /// [`OwnedCursor`](super::OwnedCursor) relies on.
    #[inline(always)]
    pub(super) fn new(state: &'a ReadState, want: Want) -> Self {
        let (uppers, range_deletes) = Self::uppers(state, want);
        let bottom = LevelCursor::new(state.layers.levels.bottom(), Visit::Live, want);
        Self(Merge::new(uppers, range_deletes, bottom))
    }

    fn uppers(
        state: &'a ReadState,
        want: Want,
    ) -> (Vec<UpperCursor<'a>>, Vec<(usize, RangeDeletes<'a>)>) {
        let (mut uppers, mut range_deletes) =
            (Vec::with_capacity(state.upper_layers().count()), Vec::new());
        for layer in state.upper_layers() {
            range_deletes.extend(layer.range_deletes().map(|deleted| (uppers.len(), deleted)));
            uppers.push(UpperCursor::new(layer, want));
        }
        (uppers, range_deletes)
    }

    /// The current key and its value, unless it is deleted.
    #[inline]
    pub(crate) fn pair(&self) -> Option<Pair<'_>> {
        let (key, kind) = self.entry()?;
        Some((key, kind.value()?))
    }

    #[inline]
    pub(crate) fn entry(&self) -> Option<(&[u8], EntryKind<'_>)> {
        self.0.entry()
    }

    /// Moves to the first key at or after `key`.
    #[inline]
    pub(crate) fn seek(&mut self, key: &[u8], limit: &Span) -> Result<()> {
        self.begin_move(Some(key), Direction::Forward);
        if self.0.uppers.is_empty() { self.0.bottom.seek(key) } else { self.seek_in_layers(key) }?;
        self.0.settle(Direction::Forward, limit)
    }

    /// Each layer's seek has two halves. The last cache miss of each first half passes while the
    /// other layers are searched.
    fn seek_in_layers(&mut self, key: &[u8]) -> Result<()> {
        let Merge { uppers, bottom, .. } = &mut self.0;
        let (in_bottom, mut begun) =
            (bottom.begin_seek(key)?, [None::<BegunSeek<'_>>; MAX_UPPER_LAYERS]);
        for (upper, begun) in uppers.iter_mut().zip(&mut begun) {
            *begun = upper.begin_seek(key)?;
        }
        bottom.end_seek(in_bottom)?;
        uppers.iter_mut().zip(begun).try_for_each(|(upper, begun)| upper.end_seek(begun))
    }

    /// Moves to the last key before `end`, or to the last of all.
    pub(crate) fn seek_before(&mut self, end: Option<&[u8]>, limit: &Span) -> Result<()> {
        self.begin_move(end, Direction::Backward);
        self.0.uppers.iter_mut().try_for_each(|upper| upper.seek_before(end))?;
        self.0.bottom.seek_before(end)?;
        self.0.settle(Direction::Backward, limit)
    }

    /// Moves to the first key of `span` in a direction, and ignores the bottom level from then on.
    /// The cursor must be new.
    pub(super) fn enter_uppers(&mut self, direction: Direction, span: &Span) -> Result<()> {
        self.0.uppers.iter_mut().try_for_each(|upper| match direction {
            Direction::Forward => upper.seek(Some(&span.start)),
            Direction::Backward => upper.seek_before(span.end()),
        })?;
        self.0.settle(direction, span)
    }

    /// Moves to the next key, in the direction of the last seek.
    #[inline(always)]
    pub(crate) fn step(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        self.0.step(direction, limit)
    }

    /// Whether the bottom level is its only layer.
    #[inline(always)]
    pub(crate) fn is_flat(&self) -> bool {
        self.0.uppers.is_empty()
    }

    /// As [`step`](Self::step) and [`pair`](Self::pair), for a cursor that [is flat](Self::is_flat).
    #[inline(always)]
    pub(crate) fn step_flat(
        &mut self,
        direction: Direction,
        limit: &Span,
    ) -> Result<Option<Pair<'_>>> {
        Ok(if self.0.step_in_bottom(direction, limit)? { self.0.bottom.pair() } else { None })
    }

    #[inline]
    fn begin_move(&mut self, key: Option<&[u8]>, direction: Direction) {
        self.0.leave();
        if self.0.bottom.level().totals().has_round_trips {
            self.prefetch(key, direction);
        }
    }

    /// Lets the seeks in all levels, and the steps after them, share one round trip.
    #[cold]
    fn prefetch(&mut self, key: Option<&[u8]>, direction: Direction) {
        self.0.bottom.prefetch(key, direction);
        self.0.uppers.iter_mut().for_each(|upper| upper.prefetch(key, direction));
    }
}
