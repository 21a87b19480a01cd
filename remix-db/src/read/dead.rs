//! Remembering stretches of deleted or expired keys, so that each is walked once.
//!
//! A memo says that a span had no live key at some sequence. A later reader can then jump all of it
//! but the keys that have been put since, which the top memtable finds without visiting the rest.

use std::cell::Cell;

use super::stack::LayerStack;
use crate::clock::Time;
use crate::memo::{DeadAt, SpanMap};
use crate::memtable::Changes;
use crate::range::{Direction, Edge, Span};
use crate::{Bytes, steps};

/// A walk asks for a memo after this many dead keys, since most stretches are shorter.
const FIRST_LOOK: usize = 4;

/// A walk that has done this much work leaves a memo. It also asks again after so many more keys.
const WORTH_A_MEMO: usize = 16;

/// A jump counts as this much work. So a queue's memo is kept within a few keys of its head.
const JUMP_WORK: usize = 14;

crate::sync::per_thread! {
    /// Whether a memo has served the thread, or been left by it, since its last seek began. The next
    /// is then likely to start in a dead stretch too, as in a queue.
    static HAS_MET_STRETCH: Cell<bool> = Cell::new(false);
}

/// One walk over dead keys.
pub(super) struct DeadWalk<'a> {
    pub(super) stack: LayerStack<'a>,
    pub(super) direction: Direction,
    /// The edge at which it first asked for a memo.
    start: Option<Option<Bytes>>,
    work: usize,
    keys_until_look: usize,
    /// The time from which all that it has passed is dead.
    pub(super) dead_from: Time,
}

impl<'a> DeadWalk<'a> {
    #[inline]
    pub(super) fn new(stack: LayerStack<'a>, direction: Direction) -> Self {
        let dead_from = stack.layers.floor;
        Self { stack, direction, start: None, work: 0, keys_until_look: FIRST_LOOK, dead_from }
    }

    /// Whether a seek should ask for a memo before it searches. Call it once for each.
    #[inline]
    pub(super) fn is_expected() -> bool {
        HAS_MET_STRETCH.with(|it| it.replace(false))
    }

    /// Takes note of a dead key. Returns an edge beyond it if there is known to be no live key up to
    /// there; the inner `None` is the edge after all keys.
    #[inline]
    pub(super) fn meet(&mut self, key: &[u8], limit: &Span) -> Option<Option<Bytes>> {
        (self.work, self.keys_until_look) = (self.work + 1, self.keys_until_look - 1);
        if self.keys_until_look > 0 {
            return None;
        }
        let target = self.jump_from(Some(&self.direction.edge_before(key)), limit);
        self.keys_until_look = if target.is_some() { FIRST_LOOK / 2 } else { WORTH_A_MEMO };
        target
    }

    /// As [`meet`](Self::meet), for an edge that the walk has reached.
    pub(super) fn jump_from(&mut self, here: Edge<'_>, limit: &Span) -> Option<Option<Bytes>> {
        let ((memtable, at), direction) = (self.stack.top(), self.direction);
        self.start.get_or_insert_with(|| here.map(Bytes::from));
        let (_, map) = memtable.memos.dead.latest_by(self.stack.layers.epoch, at)?;
        let piece = map.beside(here, direction);
        let (DeadAt(Some((since, from))), (_, far)) = (piece.value, piece.edges(direction)) else {
            return None;
        };
        let far = direction.nearer(far, limit.edges(direction).1);
        let stretch = direction.between(here, far);
        if stretch.is_empty() || from > self.stack.now {
            return None;
        }
        self.dead_from = self.dead_from.max(from);
        HAS_MET_STRETCH.with(|it| it.set(true));
        self.work += JUMP_WORK;
        let mut put = None;
        if memtable.may_have_put_since(since) {
            let mut changes = Changes::new(memtable, [since, at], &stretch, direction);
            put = changes.find(|(_, kind)| kind.is_live()).map(|(key, _)| key);
            self.work += changes.met;
        }
        let target = put.map_or(far.map(Bytes::from), |put| Some(direction.edge_before(put)));
        // The very next key may have been put since, and then covered by a range delete.
        (target.as_deref() != here).then_some(target)
    }

    /// Ends the walk at `key`, or with `None` at the limit.
    #[inline]
    pub(super) fn end(self, key: Option<&[u8]>, limit: &Span) {
        if self.work >= WORTH_A_MEMO {
            let end = key.map(|key| self.direction.edge_before(key));
            self.remember(end.as_deref().or(limit.edges(self.direction).1));
        }
    }

    fn remember(&self, end: Edge<'_>) {
        steps::count();
        let ((memtable, at), Some(start)) = (self.stack.top(), &self.start) else { return };
        let span = self.direction.between(start.as_deref(), end);
        let add = |map: &mut SpanMap<DeadAt>| {
            if map.holding(&span.start).value.0.is_none_or(|(since, _)| since <= at) {
                map.assign(
                    &span,
                    [(span.start.clone(), DeadAt(Some((at, self.dead_from))))],
                    |old| old,
                );
            }
        };
        if !span.is_empty() {
            HAS_MET_STRETCH.with(|it| it.set(true));
            memtable.memos.dead.amend(self.stack.layers.epoch, at, add);
        }
    }
}
