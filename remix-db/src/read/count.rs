//! Counting keys and skipping them without reading them.
//!
//! The index gives the rank of any key among the partitions' keys. The upper layers' keys and range
//! deletes are the only places where the true count departs from that, so only they are visited.

use std::cmp::Ordering;
use std::iter::{self, Peekable};

use remix_index::Visit;

use super::stack::Stack;
use super::tables::TablesCursor;
use super::{Direction, Moment};
use crate::memtable::{DeletedRange, DeletedRanges};
use crate::range::Span;
use crate::version::Want;
use crate::{Bytes, Result};

/// The place just before a key, or with `None` after all keys.
type Edge<'a> = Option<&'a [u8]>;

type Pieces<'a> = Peekable<Box<dyn Iterator<Item = DeletedRange<'a>> + 'a>>;

enum Counted {
    /// The key that was asked for.
    Reached(Bytes),
    /// The span ended first, and has this many keys.
    Ended(u64),
}

impl Moment {
    pub(super) fn count(&self, span: &Span) -> Result<u64> {
        Ok(match self.count_up_to(span, Direction::Forward, u64::MAX)? {
            Counted::Ended(count) => count,
            Counted::Reached(_) => u64::MAX,
        })
    }

    /// The key of `span` that a walk in `direction` reaches after `skipped` others.
    pub(super) fn nth_key(
        &self,
        span: &Span,
        direction: Direction,
        skipped: u64,
    ) -> Result<Option<Bytes>> {
        Ok(match self.count_up_to(span, direction, skipped)? {
            Counted::Reached(key) => Some(key),
            Counted::Ended(_) => None,
        })
    }

    fn count_up_to(&self, span: &Span, direction: Direction, skipped: u64) -> Result<Counted> {
        if span.is_empty() {
            return Ok(Counted::Ended(0));
        }
        self.ready()?;
        let mut upper = Stack::new(self, Want::Key);
        let masks: Vec<DeletedRanges> = upper.masks().cloned().collect();
        let mut masks: Vec<_> = masks.iter().map(|mask| pieces(mask, span, direction)).collect();
        let (near, far) = direction.order(Some(&*span.start), span.end());
        let tables = TablesCursor::new(&self.layers.views.partitions, Visit::Live, Want::Key);
        let mut tally = Tally::starting_at(near, tables, direction, skipped)?;

        upper.enter_uppers(direction, span)?;
        loop {
            let entry = upper.entry();
            let stop = entry.map(|(key, _)| key).or(far);
            for range in iter::from_fn(|| next_piece(&mut masks, direction, stop)) {
                let (start, end) = (tally.rank(Some(range.start))?, tally.rank(range.end)?);
                if let Some(key) = tally.pass(start, end)? {
                    return Ok(Counted::Reached(key));
                }
            }

            let Some((key, value)) = entry else {
                let end = tally.rank(far)?;
                let reached = tally.pass(end, end)?;
                return Ok(reached.map_or(Counted::Ended(tally.counted), Counted::Reached));
            };
            let (rank, is_in_tables) = tally.tables.rank_and_find(key)?;
            if let Some(key) = tally.pass(rank, rank + u64::from(is_in_tables))? {
                return Ok(Counted::Reached(key));
            }
            if value.is_some() {
                if tally.counted == skipped {
                    return Ok(Counted::Reached(key.into()));
                }
                tally.counted += 1;
            }
            upper.step(direction, span)?;
        }
    }
}

impl Direction {
    /// A lower and an upper thing, in the order in which they are met.
    fn order<T>(self, lower: T, upper: T) -> (T, T) {
        if self == Self::Forward { (lower, upper) } else { (upper, lower) }
    }

    /// `Less` if `a` is met before `b`.
    fn compare(self, a: Edge<'_>, b: Edge<'_>) -> Ordering {
        let (a, b) = self.order((a.is_none(), a), (b.is_none(), b));
        a.cmp(&b)
    }
}

/// A layer's deleted ranges, from the near end of `span` on.
fn pieces<'a>(mask: &'a DeletedRanges, span: &Span, direction: Direction) -> Pieces<'a> {
    let pieces: Box<dyn Iterator<Item = _>> = match direction {
        Direction::Forward => Box::new(mask.iter_from(&span.start)),
        Direction::Backward => Box::new(mask.iter_before(span.end())),
    };
    pieces.peekable()
}

/// Takes the nearest piece of any mask, if it is met before `stop`.
fn next_piece<'a>(
    masks: &mut [Pieces<'a>],
    direction: Direction,
    stop: Edge<'_>,
) -> Option<DeletedRange<'a>> {
    let near_edge = |piece: &DeletedRange<'a>| direction.order(Some(piece.start), piece.end).0;
    let edges = masks.iter_mut().filter_map(|mask| Some((near_edge(mask.peek()?), mask)));
    let (edge, mask) = edges.min_by(|a, b| direction.compare(a.0, b.0))?;
    mask.next_if(|_| direction.compare(edge, stop).is_lt())
}

/// Counts the tables' keys that a walk passes. An *offset* is a rank, taken from the walk's side.
struct Tally<'a> {
    tables: TablesCursor<'a>,
    direction: Direction,
    /// The tables' keys below this offset have been counted, or are hidden.
    next_offset: u64,
    counted: u64,
    skipped: u64,
}

impl<'a> Tally<'a> {
    fn starting_at(
        edge: Edge<'_>,
        tables: TablesCursor<'a>,
        direction: Direction,
        skipped: u64,
    ) -> Result<Self> {
        let mut tally = Self { tables, direction, next_offset: 0, counted: 0, skipped };
        let rank = tally.rank(edge)?;
        (tally.next_offset, _) = tally.mirror(rank, rank);
        Ok(tally)
    }

    fn rank(&mut self, edge: Edge<'_>) -> Result<u64> {
        match edge {
            Some(key) => self.tables.rank(key),
            None => Ok(self.tables.partitions().live_keys()),
        }
    }

    /// Turns a range of ranks into one of offsets, or back.
    fn mirror(&self, start: u64, end: u64) -> (u64, u64) {
        let all = self.tables.partitions().live_keys();
        match self.direction {
            Direction::Forward => (start, end),
            Direction::Backward => (all.saturating_sub(end), all.saturating_sub(start)),
        }
    }

    /// Counts the tables' keys as far as a range of ranks that is hidden, and passes over that.
    /// Returns the key that was asked for, if it was among those counted.
    fn pass(&mut self, hidden_start: u64, hidden_end: u64) -> Result<Option<Bytes>> {
        let (hidden_from, hidden_to) = self.mirror(hidden_start, hidden_end);
        let visible = hidden_from.saturating_sub(self.next_offset);
        let left = self.skipped - self.counted;
        if left < visible {
            let offset = self.next_offset + left;
            self.tables.seek_rank(self.mirror(offset, offset + 1).0)?;
            return Ok(self.tables.pair().map(|(key, _)| key.into()));
        }
        self.counted += visible;
        self.next_offset = self.next_offset.max(hidden_to);
        Ok(None)
    }
}
