//! Counting keys and skipping them without reading them.
//!
//! The index gives the rank of any key among the tables' keys. The memtables' keys and range
//! deletes are the only places where the true count departs from that, so only they are visited.

use std::iter;
use std::sync::Arc;

use super::stack::Stack;
use super::tables::TablesCursor;
use super::{Direction, Moment};
use crate::memtable::DeletedRanges;
use crate::range::Span;
use crate::version::Want;
use crate::{Bytes, Result};

pub(super) enum Counted {
    /// The key that was asked for.
    Reached(Bytes),
    /// The span ended first, and has this many keys.
    Ended(u64),
}

impl Moment {
    pub(super) fn count(&self, span: &Span) -> Result<u64> {
        Ok(match self.count_up_to(span, u64::MAX)? {
            Counted::Ended(count) => count,
            Counted::Reached(_) => u64::MAX,
        })
    }

    /// Looks for the key of `span` that has `skipped` of its keys before it.
    pub(super) fn count_up_to(&self, span: &Span, skipped: u64) -> Result<Counted> {
        if span.is_empty() {
            return Ok(Counted::Ended(0));
        }
        // Its tables' cursor stands on nothing, so it yields the memtables' keys alone.
        let mut upper = Stack::new(self, Want::Key);
        let masks: Vec<DeletedRanges> = upper.masks().cloned().collect();
        let mut masks: Vec<_> =
            masks.iter().map(|all| all.iter_from(&span.start).peekable()).collect();
        let mut tables = TablesCursor::new(Arc::clone(&self.layers), Want::Key);
        let mut tally = Tally { next_rank: tables.rank(&span.start)?, tables, counted: 0, skipped };

        upper.seek_memtables(&span.start, span)?;
        loop {
            let entry = upper.entry();
            let stop = entry.map(|(key, _)| key).or(span.end());
            let ranges_before_stop = iter::from_fn(|| {
                let starts = masks.iter_mut().filter_map(|mask| Some((mask.peek()?.start, mask)));
                let (start, mask) = starts.min_by_key(|&(start, _)| start)?;
                mask.next_if(|_| stop.is_none_or(|stop| start < stop))
            });
            for range in ranges_before_stop {
                let (start, end) = (tally.rank(Some(range.start))?, tally.rank(range.end)?);
                if let Some(key) = tally.pass(start, end)? {
                    return Ok(Counted::Reached(key));
                }
            }

            let Some((key, value)) = entry else {
                let end = tally.rank(span.end())?;
                return Ok(tally
                    .pass(end, end)?
                    .map_or(Counted::Ended(tally.counted), Counted::Reached));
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
            upper.step(Direction::Forward, span)?;
        }
    }
}

struct Tally {
    tables: TablesCursor,
    /// The tables' keys below this rank have been counted, or are hidden.
    next_rank: u64,
    counted: u64,
    skipped: u64,
}

impl Tally {
    fn rank(&mut self, key: Option<&[u8]>) -> Result<u64> {
        match key {
            Some(key) => self.tables.rank(key),
            None => Ok(self.tables.partitions().live_keys()),
        }
    }

    /// Counts the tables' keys up to rank `hidden_from`, and passes over those from there up to
    /// `hidden_to`. Returns the key that was asked for, if it was among those counted.
    fn pass(&mut self, hidden_from: u64, hidden_to: u64) -> Result<Option<Bytes>> {
        let (visible, left) =
            (hidden_from.saturating_sub(self.next_rank), self.skipped - self.counted);
        if left < visible {
            self.tables.seek_rank(self.next_rank + left)?;
            return Ok(self.tables.pair().map(|(key, _)| key.into()));
        }
        self.counted += visible;
        self.next_rank = self.next_rank.max(hidden_to);
        Ok(None)
    }
}
