//! Remembering stretches of deleted keys, so that each is walked once.
//!
//! A memo says that a span had no live key at some sequence. A later reader can then jump all of it
//! but the keys that have been put since, which the top memtable finds without visiting the rest.

use super::stack::LayerStack;
use crate::memo::{DeadAt, SpanMap};
use crate::memtable::Changes;
use crate::range::{Direction, Edge, Span};
use crate::{Bytes, steps};

/// A walk asks for a memo after this many dead keys, since most stretches are shorter.
const FIRST_LOOK: usize = 4;

/// A walk that has done this much work leaves a memo. It also asks again after so many more keys.
const WORTH_A_MEMO: usize = 16;

/// A jump seeks in every layer, which counts as this much work.
const JUMP_WORK: usize = 4;

/// One walk over dead keys.
pub(super) struct DeadWalk<'a> {
    stack: LayerStack<'a>,
    direction: Direction,
    /// The edge at which it first asked for a memo.
    start: Option<Bytes>,
    work: usize,
    keys_until_look: usize,
}

impl<'a> DeadWalk<'a> {
    #[inline]
    pub(super) fn new(stack: LayerStack<'a>, direction: Direction) -> Self {
        Self { stack, direction, start: None, work: 0, keys_until_look: FIRST_LOOK }
    }

    /// Takes note of a dead key. Returns an edge beyond it if there is known to be no live key up to
    /// there; the inner `None` is the edge after all keys.
    #[inline]
    pub(super) fn meet(&mut self, key: &[u8], limit: &Span) -> Option<Option<Bytes>> {
        (self.work, self.keys_until_look) = (self.work + 1, self.keys_until_look - 1);
        if self.keys_until_look > 0 {
            return None;
        }
        let target = self.look(key, limit);
        self.keys_until_look = if target.is_some() { FIRST_LOOK / 2 } else { WORTH_A_MEMO };
        target
    }

    fn look(&mut self, key: &[u8], limit: &Span) -> Option<Option<Bytes>> {
        let ((memtable, at), direction) = (self.stack.top(), self.direction);
        let here = direction.edge_before(key);
        self.start.get_or_insert_with(|| here.clone());
        let (_, map) = memtable.memos.dead.latest_by(at)?;
        let piece = map.holding(key);
        let (DeadAt(Some(since)), (_, far)) = (piece.value, piece.edges(direction)) else {
            return None;
        };
        let far = direction.nearer(far, limit.edges(direction).1);
        let stretch = direction.between(Some(&here), far);
        let mut changes = Changes::new(memtable, [since, at], &stretch, direction);
        let put = changes.find(|(_, kind)| kind.value().is_some()).map(|(key, _)| key);
        self.work += changes.met + JUMP_WORK;
        match put {
            // A range delete must have covered it since.
            Some(put) if put == key => None,
            Some(put) => Some(Some(direction.edge_before(put))),
            None => Some(far.map(Bytes::from)),
        }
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
        let ((memtable, at), span) =
            (self.stack.top(), self.direction.between(self.start.as_deref(), end));
        let add = |map: &mut SpanMap<DeadAt>| {
            if map.holding(&span.start).value.0.is_none_or(|since| since <= at) {
                map.assign(&span, [(span.start.clone(), DeadAt(Some(at)))], |old| old);
            }
        };
        if self.start.is_some() && !span.is_empty() {
            memtable.memos.dead.amend(at, add);
        }
    }
}
