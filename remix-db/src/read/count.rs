//! Counting keys and skipping them without reading them.
//!
//! The index gives the rank of any key among the bottom level's keys. The upper layers' keys and range
//! deletes are the only places where the true count departs from that, so only they are visited.

use std::cmp::Ordering;
use std::iter::Peekable;

use remix_index::Visit;

use super::ReadState;
use super::layers_cursor::LayersCursor;
use super::level::LevelCursor;
use crate::catalog::Level;
use crate::range::{Direction, Span};
use crate::version::{Bounds, Layer, Want};
use crate::{Bytes, Result};

/// The place just before a key, or with `None` after all keys.
type Edge<'a> = Option<&'a [u8]>;

/// One layer's range deletes, in the order in which a walk meets them.
type DeletedAhead<'a> = Peekable<Box<dyn Iterator<Item = Result<Bounds<'a>>> + 'a>>;

enum Counted {
    /// The key that was asked for.
    Reached(Bytes),
    /// The span ended first, and has this many keys.
    Ended(u64),
}

pub(crate) fn count(state: &ReadState, span: &Span) -> Result<u64> {
    Ok(match count_up_to(state, span, Direction::Forward, u64::MAX)? {
        Counted::Ended(count) => count,
        Counted::Reached(_) => u64::MAX,
    })
}

/// The key of `span` that a walk in `direction` reaches after `skipped` others.
pub(crate) fn nth_key(
    state: &ReadState,
    span: &Span,
    direction: Direction,
    skipped: u64,
) -> Result<Option<Bytes>> {
    Ok(match count_up_to(state, span, direction, skipped)? {
        Counted::Reached(key) => Some(key),
        Counted::Ended(_) => None,
    })
}

/// About how many bytes of a level's files `span` takes. A partition that the span cuts is shared
/// out by its number of keys.
pub(crate) fn bytes_in(level: &Level, span: &Span) -> Result<u64> {
    let mut cursor: LevelCursor<'_> = LevelCursor::new(level, Visit::Live, Want::Key);
    let start = cursor.rank(&span.start)?;
    let end = span.end().map_or(Ok(level.live_keys()), |end| cursor.rank(end))?;
    let share = |number: usize| {
        let (partition, first) = (&level.partitions()[number], level.live_before(number));
        let keys = end.min(first + partition.live_keys).saturating_sub(start.max(first));
        let bytes = u128::from(partition.bytes());
        (bytes * u128::from(keys) / u128::from(partition.live_keys.max(1))) as u64
    };
    Ok(level.meeting(span).map(share).sum())
}

fn count_up_to(
    state: &ReadState,
    span: &Span,
    direction: Direction,
    skipped: u64,
) -> Result<Counted> {
    if span.is_empty() {
        return Ok(Counted::Ended(0));
    }
    let deleted = Vec::from_iter(state.upper_layers().filter_map(Layer::range_deletes));
    let mut deleted = Vec::from_iter(deleted.iter().map(|it| it.iter(span, direction).peekable()));
    let (near, far) = direction.order(Some(&*span.start), span.end());
    let bottom = LevelCursor::new(state.layers.levels.bottom(), Visit::Live, Want::Key);
    let mut tally = Tally::starting_at(near, bottom, direction, skipped)?;

    let mut upper = LayersCursor::new(state, Want::Key);
    upper.enter_uppers(direction, span)?;
    loop {
        let entry = upper.entry();
        let stop = entry.map(|(key, _)| key).or(far);
        while let Some((start, end)) = next_deleted(&mut deleted, direction, stop).transpose()? {
            let (start, end) = (tally.rank(Some(start))?, tally.rank(end)?);
            if let Some(key) = tally.pass(start, end)? {
                return Ok(Counted::Reached(key));
            }
        }

        let Some((key, kind)) = entry else {
            let end = tally.rank(far)?;
            let reached = tally.pass(end, end)?;
            return Ok(reached.map_or(Counted::Ended(tally.counted), Counted::Reached));
        };
        let (rank, is_in_bottom) = tally.bottom.rank_and_find(key)?;
        if let Some(key) = tally.pass(rank, rank + u64::from(is_in_bottom))? {
            return Ok(Counted::Reached(key));
        }
        if kind.value().is_some() {
            if tally.counted == skipped {
                return Ok(Counted::Reached(key.into()));
            }
            tally.counted += 1;
        }
        upper.step(direction, span)?;
    }
}

/// `Less` if a walk in `direction` meets `a` before `b`.
fn compare(direction: Direction, a: Edge<'_>, b: Edge<'_>) -> Ordering {
    let (a, b) = direction.order((a.is_none(), a), (b.is_none(), b));
    a.cmp(&b)
}

/// Takes the nearest range delete of any layer, if it is met before `stop`.
fn next_deleted<'a>(
    layers: &mut [DeletedAhead<'a>],
    direction: Direction,
    stop: Edge<'_>,
) -> Option<Result<Bounds<'a>>> {
    if let Some(failure) = layers.iter_mut().find_map(|layer| layer.next_if(Result::is_err)) {
        return Some(failure);
    }
    let edges = layers.iter_mut().filter_map(|layer| {
        let &(start, end) = layer.peek()?.as_ref().ok()?;
        Some((direction.order(Some(start), end).0, layer))
    });
    let (edge, layer) = edges.min_by(|a, b| compare(direction, a.0, b.0))?;
    layer.next_if(|_| compare(direction, edge, stop).is_lt())
}

/// Counts the bottom level's keys that a walk passes. An *offset* is a rank, taken from the walk's side.
struct Tally<'a> {
    bottom: LevelCursor<'a>,
    direction: Direction,
    /// The bottom level's keys below this offset have been counted, or are hidden.
    next_offset: u64,
    counted: u64,
    skipped: u64,
}

impl<'a> Tally<'a> {
    fn starting_at(
        edge: Edge<'_>,
        bottom: LevelCursor<'a>,
        direction: Direction,
        skipped: u64,
    ) -> Result<Self> {
        let mut tally = Self { bottom, direction, next_offset: 0, counted: 0, skipped };
        let rank = tally.rank(edge)?;
        (tally.next_offset, _) = tally.mirror(rank, rank);
        Ok(tally)
    }

    fn rank(&mut self, edge: Edge<'_>) -> Result<u64> {
        match edge {
            Some(key) => self.bottom.rank(key),
            None => Ok(self.bottom.level().live_keys()),
        }
    }

    /// Turns a range of ranks into one of offsets, or back.
    fn mirror(&self, start: u64, end: u64) -> (u64, u64) {
        let all = self.bottom.level().live_keys();
        match self.direction {
            Direction::Forward => (start, end),
            Direction::Backward => (all.saturating_sub(end), all.saturating_sub(start)),
        }
    }

    /// Counts the bottom level's keys as far as a range of ranks that is hidden, and passes over that.
    /// Returns the key that was asked for, if it was among those counted.
    fn pass(&mut self, hidden_start: u64, hidden_end: u64) -> Result<Option<Bytes>> {
        let (hidden_from, hidden_to) = self.mirror(hidden_start, hidden_end);
        let visible = hidden_from.saturating_sub(self.next_offset);
        let left = self.skipped - self.counted;
        if left < visible {
            let offset = self.next_offset + left;
            self.bottom.seek_rank(self.mirror(offset, offset + 1).0)?;
            return Ok(self.bottom.pair().map(|(key, _)| key.into()));
        }
        self.counted += visible;
        self.next_offset = self.next_offset.max(hidden_to);
        Ok(None)
    }
}
