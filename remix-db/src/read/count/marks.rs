//! What a count finds, and what it notes on its way for a memo.

use crate::clock::Time;
use crate::range::{Direction, Span};
use crate::{Bytes, steps};

pub(super) enum Counted {
    /// The key that was asked for.
    Reached(Bytes),
    /// The span ended first, and has this many keys.
    Ended(u64),
}

/// An edge that a count has passed.
pub(super) struct Mark {
    pub(super) edge: Bytes,
    /// The live keys that came before it.
    pub(super) counted: u64,
    /// None of those since the mark before expires sooner.
    pub(super) until: Time,
}

pub(super) struct Marks {
    pub(super) list: Vec<Mark>,
    /// How many visits lie between two.
    every: u64,
    since_last: u64,
    /// A walk gives up when it has more.
    pub(super) most: usize,
    /// The earliest expiry of the keys that are counted with no visit.
    unvisited_until: Time,
    /// No live key since the last mark expires sooner.
    pub(super) until: Time,
}

impl Marks {
    pub(super) fn new(every: u64, most: usize, unvisited_until: Time) -> Self {
        let until = unvisited_until;
        Self { list: Vec::new(), every, since_last: 0, most, unvisited_until, until }
    }

    /// Counts one visit within `span`, and marks its edge if that is due and lies past the last mark.
    pub(super) fn visit(
        &mut self,
        (span, direction): (&Span, Direction),
        edge: impl FnOnce() -> Option<Bytes>,
        counted: u64,
    ) {
        steps::count();
        self.since_last += 1;
        let (near, far) = span.edges(direction);
        if self.since_last > self.every
            && let Some(edge) = edge()
            && direction.compare(self.list.last().map(|it| &*it.edge).or(near), Some(&edge)).is_lt()
            && direction.compare(Some(&edge), far).is_lt()
        {
            let until = std::mem::replace(&mut self.until, self.unvisited_until);
            self.list.push(Mark { edge, counted, until });
            self.since_last = 1;
        }
    }

    /// Takes note of the expiry of a live key that has just been visited.
    pub(super) fn note_expiry(&mut self, expiry: Time) {
        self.until = self.until.min(expiry);
    }

    /// No live key that the count has passed expires sooner.
    pub(super) fn earliest(&self) -> Time {
        self.list.iter().map(|mark| mark.until).fold(self.until, Ord::min)
    }
}
