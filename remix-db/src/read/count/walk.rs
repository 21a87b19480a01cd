//! A count that visits every key and range delete that the upper layers have in its span.

use std::iter::Peekable;

use remix_index::Visit;

use super::marks::{Counted, Marks};
use crate::range::{Direction, Edge, Span};
use crate::read::Merge;
use crate::read::level::LevelCursor;
use crate::read::stack::LayerStack;
use crate::read::upper;
use crate::version::{Bounds, Layer, Want};
use crate::{Bytes, Result};

/// One layer's range deletes, in the order in which a walk meets them.
type DeletedAhead<'a> = Peekable<Box<dyn Iterator<Item = Result<Bounds<'a>>> + 'a>>;

/// Counts the keys of `span` in `direction`, up to the one after `skipped` others. `None` if it has
/// left too many marks first. No key of the bottom level may have expired there.
pub(super) fn walk(
    stack: LayerStack<'_>,
    span: &Span,
    direction: Direction,
    skipped: u64,
    marks: &mut Marks,
) -> Result<Option<Counted>> {
    let deleted = Vec::from_iter(stack.uppers().filter_map(Layer::range_deletes));
    let mut deleted = Vec::from_iter(deleted.iter().map(|it| it.iter(span, direction).peekable()));
    let (near, far) = span.edges(direction);
    let bottom = || LevelCursor::new(stack.layers.levels.bottom(), Visit::Live, Want::Key);
    let mut tally = Tally::starting_at(near, bottom(), direction, skipped)?;

    // The merge's own cursor on the bottom level stands on nothing throughout.
    let (mut uppers, range_deletes) = upper::cursors(stack, Want::Key);
    uppers.iter_mut().try_for_each(|upper| upper.seek_beside(near, direction))?;
    let mut upper = Merge::new(uppers, range_deletes, bottom());
    upper.settle(direction, span)?;
    while marks.list.len() <= marks.most {
        let entry = upper.entry();
        let stop = entry.map(|(key, _)| key).or(far);
        if let Some((start, end)) = next_deleted(&mut deleted, direction, stop).transpose()? {
            let hidden = (tally.rank(Some(start))?, tally.rank(end)?);
            if let Some(key) = tally.pass(hidden.0, hidden.1)? {
                return Ok(Some(Counted::Reached(key)));
            }
            let edge = || direction.order(Some(start), end).0.map(Bytes::from);
            marks.visit((span, direction), edge, tally.counted);
            continue;
        }

        let Some((key, kind)) = entry else {
            let end = tally.rank(far)?;
            let reached = tally.pass(end, end)?;
            return Ok(Some(reached.map_or(Counted::Ended(tally.counted), Counted::Reached)));
        };
        let (rank, is_in_bottom) = tally.bottom.rank_and_find(key)?;
        if let Some(key) = tally.pass(rank, rank + u64::from(is_in_bottom))? {
            return Ok(Some(Counted::Reached(key)));
        }
        marks.visit((span, direction), || Some(direction.edge_before(key)), tally.counted);
        if stack.layers.shows(kind, stack.now) {
            marks.note_expiry(kind.expiry());
            if tally.counted == skipped {
                return Ok(Some(Counted::Reached(key.into())));
            }
            tally.counted += 1;
        }
        upper.step(direction, span)?;
    }
    Ok(None)
}

/// Takes the nearest range delete of any layer, if a walk enters it before it passes the key `stop`.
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
    let (edge, layer) = edges.min_by(|a, b| direction.compare(a.0, b.0))?;
    let order = direction.compare(edge, stop);
    layer.next_if(|_| order.is_lt() || (order.is_eq() && direction == Direction::Forward))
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
