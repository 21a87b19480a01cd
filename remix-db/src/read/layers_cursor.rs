//! A cursor through all of a keyspace's layers, which stands only on live keys.

use remix_index::{BegunSeek, Visit};

use super::dead::DeadWalk;
use super::level::LevelCursor;
use super::merge::Hiding;
use super::stack::LayerStack;
use super::upper::{self, UpperCursor};
use super::{Merge, Pair};
use crate::Result;
use crate::catalog::MAX_UPPER_LEVELS;
use crate::entry::EntryKind;
use crate::range::{Direction, Edge, Span};
use crate::version::Want;

/// A transaction's writes, two memtables, and the upper levels.
const MAX_UPPER_LAYERS: usize = 3 + MAX_UPPER_LEVELS;

/// Each move takes the span that it must stay in.
pub(crate) struct LayersCursor<'a> {
    merge: Merge<'a, UpperCursor<'a>, LevelCursor<'a>>,
    stack: LayerStack<'a>,
}

/// Why the merge's current key is not live.
enum Dead {
    Tombstone,
    Hidden(Hiding),
}

impl<'a> LayersCursor<'a> {
    #[inline(always)]
    pub(super) fn new(stack: LayerStack<'a>, want: Want) -> Self {
        let (uppers, range_deletes) = upper::cursors(stack, want);
        let bottom = LevelCursor::new(stack.layers.levels.bottom(), Visit::Live, want);
        Self { merge: Merge::new(uppers, range_deletes, bottom), stack }
    }

    #[inline(always)]
    pub(crate) fn pair(&self) -> Option<Pair<'_>> {
        let (key, kind) = self.merge.entry()?;
        Some((key, kind.value()?))
    }

    /// Moves to the first key that a walk from `edge` meets.
    pub(crate) fn seek(
        &mut self,
        edge: Edge<'_>,
        direction: Direction,
        limit: &Span,
    ) -> Result<()> {
        self.place_layers(0, edge, direction)?;
        self.land(direction, limit)
    }

    /// Moves to the next key, in the direction of the last seek, and lends it.
    #[inline(always)]
    pub(crate) fn step(&mut self, direction: Direction, limit: &Span) -> Result<Option<Pair<'_>>> {
        if self.merge.step_layers(direction)? {
            return Ok(self.merge.bottom.pair());
        }
        self.land(direction, limit)?;
        Ok(self.pair())
    }

    /// Seeks in the layers from number `first` down.
    fn place_layers(&mut self, first: usize, edge: Edge<'_>, direction: Direction) -> Result<()> {
        self.merge.leave();
        let Merge { uppers, bottom, .. } = &mut self.merge;
        let uppers = &mut uppers[first..];
        if bottom.level().totals().has_round_trips {
            // The seeks in all levels, and the steps after them, can then share one round trip.
            bottom.prefetch(edge, direction);
            uppers.iter_mut().for_each(|upper| upper.prefetch(edge, direction));
        }
        match (edge, direction) {
            (Some(key), Direction::Forward) if uppers.is_empty() => bottom.seek(key)?,
            (Some(key), Direction::Forward) => seek_in_lockstep(uppers, bottom, key)?,
            _ => {
                uppers.iter_mut().try_for_each(|upper| upper.seek_beside(edge, direction))?;
                bottom.seek_beside(edge, direction)?;
            }
        }
        self.merge.rank_uppers(direction);
        Ok(())
    }

    /// Stands on the nearest live key.
    #[inline(never)]
    fn land(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        match self.stand(direction, limit)? {
            Some(dead) => self.pass_dead(self.stack, dead, direction, limit).map(drop),
            None => Ok(()),
        }
    }

    #[inline(always)]
    fn stand(&mut self, direction: Direction, limit: &Span) -> Result<Option<Dead>> {
        Ok(match self.merge.stand_on_nearest(direction, limit)? {
            Some(hiding) => Some(Dead::Hidden(hiding)),
            None => matches!(self.merge.entry(), Some((_, EntryKind::Tombstone)))
                .then_some(Dead::Tombstone),
        })
    }

    /// Moves on from a dead key, for as long as keys are dead in `stack`.
    ///
    /// What a transaction learns from its own writes is private to it, and all else serves every
    /// reader. So the keys that its writes have no part in get a walk of their own, in the store's
    /// layers alone. That walk returns the dead key that it stopped at, if any.
    #[inline(never)]
    fn pass_dead(
        &mut self,
        stack: LayerStack<'a>,
        dead: Dead,
        direction: Direction,
        limit: &Span,
    ) -> Result<Option<Dead>> {
        let is_in_transaction = self.stack.own_writes.is_some();
        let is_beneath_own = is_in_transaction && stack.own_writes.is_none();
        let (mut walk, mut next) = (DeadWalk::new(stack, direction), Some(dead));
        while let (Some(dead), Some((key, _))) = (next.take(), self.merge.entry()) {
            let layer =
                if let Dead::Hidden(hiding) = &dead { hiding.layer } else { self.merge.layer() };
            let is_own = is_in_transaction && layer == 0;
            if is_own && is_beneath_own {
                next = Some(dead);
                break;
            }
            match (walk.meet(key, limit), dead) {
                (Some(edge), _) => {
                    self.place_layers(is_beneath_own.into(), edge.as_deref(), direction)?;
                }
                (None, dead) if stack.own_writes.is_some() && !is_own => {
                    next = self.pass_dead(stack.without_own_writes(), dead, direction, limit)?;
                    continue;
                }
                (None, Dead::Hidden(hiding)) => self.merge.pass_hidden(&hiding, direction)?,
                (None, Dead::Tombstone) => drop(self.merge.step_layers(direction)?),
            }
            next = self.stand(direction, limit)?;
        }
        walk.end(self.merge.entry().map(|(key, _)| key), limit);
        Ok(next)
    }
}

/// Each layer's seek has two halves. The last cache miss of each first half passes while the other
/// layers are searched.
fn seek_in_lockstep(
    uppers: &mut [UpperCursor<'_>],
    bottom: &mut LevelCursor<'_>,
    key: &[u8],
) -> Result<()> {
    let (in_bottom, mut begun) =
        (bottom.begin_seek(key)?, [None::<BegunSeek<'_>>; MAX_UPPER_LAYERS]);
    for (upper, begun) in uppers.iter_mut().zip(&mut begun) {
        *begun = upper.begin_seek(key)?;
    }
    bottom.end_seek(in_bottom)?;
    uppers.iter_mut().zip(begun).try_for_each(|(upper, begun)| upper.end_seek(begun))
}
