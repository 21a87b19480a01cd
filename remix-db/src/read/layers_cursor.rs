//! A cursor through all of a keyspace's layers, which stands only on live keys.

use std::cell::Cell;

use remix_index::{Kind, Visit};
use remix_store::attempt;

use super::dead::DeadWalk;
use super::level::LevelCursor;
use super::merge::Hiding;
use super::stack::LayerStack;
use super::upper::{self, UpperCursor};
use super::window::Window;
use super::{Merge, Pair};
use crate::clock::Time;
use crate::entry::{EntryKind, split_expiry};
use crate::fold::Fold;
use crate::head::Head;
use crate::range::{Direction, Edge, Span};
use crate::version::{Layer, Search, Want};
use crate::{Bytes, Result};

/// A scan of so few runs gains nothing by starting on all of them at once.
const FEW_RUNS: usize = 2;

crate::sync::per_thread! {
    /// Whether the thread's last seek was followed by a step. Most cursors are new, and have no past
    /// of their own to tell whether to prepare for a scan.
    static WAS_SCAN: Cell<bool> = Cell::new(false);
}

/// Each move takes the span that it must stay in.
pub(super) struct LayersCursor<'a> {
    merge: Merge<'a, UpperCursor<'a>, LevelCursor<'a>>,
    pub(super) stack: LayerStack<'a>,
    pub(super) want: Want,
    /// Whether the merge has its upper cursors. They are made when first needed.
    has_uppers: bool,
    last_move: Move,
    /// Whether it is new, or has taken a step since its layers were last placed.
    expects_scan: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Move {
    Step,
    Seek,
    /// A seek that found its very key in the bottom level, and so left the other layers unplaced.
    ExactSeek,
}

/// Why the merge's current key is not live.
enum Dead {
    Tombstone,
    Expired(Time),
    Hidden(Hiding),
}

impl<'a> LayersCursor<'a> {
    #[inline(always)]
    pub(super) fn new(stack: LayerStack<'a>, want: Want) -> Self {
        let bottom = LevelCursor::new(stack.layers.levels.bottom(), Visit::Live, want);
        let merge = Merge::new(Vec::new(), Vec::new(), bottom);
        Self { merge, stack, want, has_uppers: false, last_move: Move::Seek, expects_scan: true }
    }

    #[inline(always)]
    pub(super) fn entry(&self) -> Option<(&[u8], EntryKind<'_>)> {
        self.merge.entry()
    }

    /// The value of the current key, whose entry is an operand.
    #[inline(never)]
    pub(super) fn fold(&self, key: &[u8]) -> Result<Bytes> {
        let layers = self.stack.layers;
        let mut fold = Fold::new(layers.operator.as_ref(), key);
        self.merge.each_version(|kind| layers.fold_in(&mut fold, kind))?;
        Ok(fold.take_value()?.unwrap_or_default())
    }

    /// Whether the key that the bottom level's cursor stands on has not expired.
    #[inline(always)]
    fn is_bottom_live(&self) -> bool {
        let expiry = self.merge.bottom.newest_entry().map_or(Time::NEVER, |(_, it)| it.expiry());
        expiry == Time::NEVER || expiry > self.stack.now
    }

    /// Moves to the first key that a walk from `edge` meets.
    pub(super) fn seek(
        &mut self,
        edge: Edge<'_>,
        direction: Direction,
        limit: &Span,
    ) -> Result<()> {
        self.last_move = Move::Seek;
        let is_for_scan = WAS_SCAN.with(|it| it.replace(false));
        if DeadWalk::is_expected() {
            return self.seek_by_memo(edge, direction, limit);
        }
        match (edge, direction) {
            (Some(key), Direction::Forward)
                if !self.merge.bottom.level().totals().has_round_trips =>
            {
                self.seek_in_lockstep(key, is_for_scan, limit)
            }
            _ => {
                self.place_layers(0, edge, direction)?;
                self.land(direction, limit)
            }
        }
    }

    /// If `edge` is in a known dead stretch, it searches only at the end of that.
    #[inline(never)]
    fn seek_by_memo(&mut self, edge: Edge<'_>, direction: Direction, limit: &Span) -> Result<()> {
        let mut walk = DeadWalk::new(self.stack, direction);
        let target = walk.jump_from(edge, limit);
        self.place_layers(0, target.as_ref().map_or(edge, Option::as_deref), direction)?;
        let dead = self.stand(direction, limit)?;
        self.pass_dead(walk, dead, limit).map(drop)
    }

    fn seek_in_lockstep(&mut self, key: &[u8], is_for_scan: bool, limit: &Span) -> Result<()> {
        self.merge.leave();
        let has_many_runs = self.merge.bottom.level().totals().most_runs > FEW_RUNS;
        if !(is_for_scan && has_many_runs) && self.stack.uppers().next().is_none() {
            self.merge.bottom.seek(key)?;
            return self.land(Direction::Forward, limit);
        }
        let mut search = Search::default();
        search.begin(&self.stack.layers.levels, key);
        while search.go_on() {}
        let Some((in_bottom, in_uppers)) = search.levels().split_last_mut() else { return Ok(()) };
        self.merge.bottom.prepare_end(in_bottom, is_for_scan);
        let may_be_exact = !is_for_scan
            && in_bottom.may_know()
            && !in_uppers.iter().any(|it| it.may_know())
            && Layer::first_entry(self.stack.memtables(), key, Want::Key, |_| ())?.is_none();
        if may_be_exact {
            self.merge.bottom.end_seek(in_bottom)?;
            if self.merge.bottom.pair().is_some_and(|it| it.0 == key)
                && limit.ends_after(key)
                && self.is_bottom_live()
            {
                self.merge.stand_on_bottom();
                self.last_move = Move::ExactSeek;
                return Ok(());
            }
        }
        self.make_uppers();
        upper::end_seeks(&mut self.merge.uppers, (key, in_uppers), is_for_scan)?;
        if !may_be_exact {
            self.merge.bottom.end_seek(in_bottom)?;
        }
        self.merge.rank_uppers(Direction::Forward);
        self.land(Direction::Forward, limit)
    }

    #[inline]
    fn make_uppers(&mut self) {
        if !std::mem::replace(&mut self.has_uppers, true) {
            self.merge.set_uppers(upper::cursors(self.stack, self.want));
        }
    }

    /// Moves to the next key, in the direction of the last seek.
    #[inline(always)]
    pub(super) fn step(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        if self.last_move != Move::Step {
            self.begin_scan(limit)?;
        }
        let has_landed = self.merge.step_layers(direction)? && self.is_bottom_live();
        if has_landed { Ok(()) } else { self.land(direction, limit) }
    }

    /// Most steps of a forward scan. If this is `false` it has not moved, and must
    /// [`step`](Self::step).
    #[inline(always)]
    pub(super) fn next_in_bottom(&mut self) -> bool {
        let Some(fence) = self.merge.fence() else { return false };
        self.merge.bottom.next_if(|key| Head::new(key, Direction::Forward) < fence)
    }

    /// The same, for a value that has yet to expire.
    #[inline(always)]
    pub(super) fn next_expiring_in_bottom(&mut self) -> bool {
        let (Some(fence), now) = (self.merge.fence(), self.stack.now) else { return false };
        self.merge.bottom.level().totals().earliest_expiry.is_some()
            && self.merge.bottom.next_entry_if(
                #[inline(always)]
                |entry| {
                    entry.kind == Kind::Expiring
                        && split_expiry(entry.value, |_, expiry| expiry > now)
                        && Head::new(entry.key, Direction::Forward) < fence
                },
            )
    }

    /// The pair that [`next_in_bottom`](Self::next_in_bottom) has moved to.
    #[inline(always)]
    pub(super) fn pair_in_bottom(&self) -> Option<Pair<'_>> {
        self.merge.bottom.pair()
    }

    #[inline(never)]
    fn begin_scan(&mut self, limit: &Span) -> Result<()> {
        WAS_SCAN.with(|it| it.set(true));
        self.expects_scan = true;
        if std::mem::replace(&mut self.last_move, Move::Step) != Move::ExactSeek {
            return Ok(());
        }
        self.merge.leave();
        self.make_uppers();
        let Merge { uppers, bottom, .. } = &mut self.merge;
        let key = bottom.pair().map(|(key, _)| key);
        uppers.iter_mut().try_for_each(|upper| upper.seek_beside(key, Direction::Forward))?;
        self.merge.settle(Direction::Forward, limit)
    }

    /// Seeks in the layers from number `first` down.
    fn place_layers(&mut self, first: usize, edge: Edge<'_>, direction: Direction) -> Result<()> {
        self.merge.leave();
        self.make_uppers();
        let Merge { uppers, bottom, .. } = &mut self.merge;
        let uppers = &mut uppers[first..];
        let has_round_trips = bottom.level().totals().has_round_trips;
        let prefetches = has_round_trips && (self.expects_scan || self.last_move == Move::Step);
        let mut place = || {
            if prefetches {
                bottom.prefetch(edge, direction);
                uppers.iter_mut().for_each(|upper| upper.prefetch(edge, direction));
            }
            // Each layer goes as far as it can, so that all share their round trips.
            let seeks = uppers.iter_mut().map(|upper| upper.seek_beside(edge, direction));
            seeks.fold(Ok(()), Result::and).and(bottom.seek_beside(edge, direction))
        };
        if has_round_trips { attempt::until_done(place) } else { place() }?;
        if prefetches {
            self.expects_scan = false;
            Window::decay();
        }
        self.merge.rank_uppers(direction);
        Ok(())
    }

    /// Stands on the nearest live key.
    #[inline(never)]
    fn land(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        match self.stand(direction, limit)? {
            None => Ok(()),
            dead => self.pass_dead(DeadWalk::new(self.stack, direction), dead, limit).map(drop),
        }
    }

    #[inline(always)]
    fn stand(&mut self, direction: Direction, limit: &Span) -> Result<Option<Dead>> {
        Ok(match self.merge.stand_on_nearest(direction, limit)? {
            Some(hiding) => Some(Dead::Hidden(hiding)),
            None => match self.merge.entry() {
                Some((_, EntryKind::Tombstone)) => Some(Dead::Tombstone),
                Some((_, kind)) if self.stack.layers.has_passed(kind.expiry(), self.stack.now) => {
                    Some(Dead::Expired(kind.expiry()))
                }
                _ => None,
            },
        })
    }

    /// Moves on from a dead key, for as long as keys are dead in the walk's layers.
    ///
    /// What a transaction learns from its own writes is private to it, and all else serves every
    /// reader. So the keys that its writes have no part in get a walk of their own, in the store's
    /// layers alone. That walk returns the dead key that it stopped at, if any.
    #[inline(never)]
    fn pass_dead(
        &mut self,
        mut walk: DeadWalk<'a>,
        mut next: Option<Dead>,
        limit: &Span,
    ) -> Result<Option<Dead>> {
        let DeadWalk { stack, direction, .. } = walk;
        let is_in_transaction = self.stack.own_writes.is_some();
        let is_beneath_own = is_in_transaction && stack.own_writes.is_none();
        while let (Some(dead), Some((key, _))) = (next.take(), self.merge.entry()) {
            let layer =
                if let Dead::Hidden(hiding) = &dead { hiding.layer } else { self.merge.layer() };
            let is_own = is_in_transaction && layer == 0;
            if is_own && is_beneath_own {
                next = Some(dead);
                break;
            }
            if let Dead::Expired(expiry) = dead {
                walk.dead_from = walk.dead_from.max(expiry);
            }
            match (walk.meet(key, limit), dead) {
                (Some(edge), _) => {
                    self.place_layers(is_beneath_own.into(), edge.as_deref(), direction)?;
                }
                (None, dead) if stack.own_writes.is_some() && !is_own => {
                    let beneath = DeadWalk::new(stack.without_own_writes(), direction);
                    next = self.pass_dead(beneath, Some(dead), limit)?;
                    continue;
                }
                (None, Dead::Hidden(hiding)) => self.merge.pass_hidden(&hiding, direction)?,
                (None, _) => drop(self.merge.step_layers(direction)?),
            }
            next = self.stand(direction, limit)?;
        }
        walk.end(self.merge.entry().map(|(key, _)| key), limit);
        Ok(next)
    }
}
