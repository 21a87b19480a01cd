//! A level: partitions in key order, each with the span of keys that belongs in it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::starts::Starts;
use super::{Depth, Outlook, Partition, TableFile};
use crate::clock::Time;
use crate::head::Head;
use crate::operation::KeyspaceId;
use crate::range::{Direction, Edge, Span};
use crate::{Bytes, Result};

/// A partition and its span.
#[derive(Clone)]
pub(crate) struct Placed {
    pub(crate) span: Span,
    pub(crate) partition: Arc<Partition>,
}

/// The spans of the bottom level share out all keys. Those of an upper level may leave gaps.
#[derive(Default)]
pub(crate) struct Level {
    /// The spans' starts are kept apart from their ends, since every read searches them.
    starts: Starts,
    ends: Vec<Option<Bytes>>,
    partitions: Vec<Arc<Partition>>,
    /// For each partition, the counts of it and of all before it.
    counts_through: Vec<Counts>,
    totals: Totals,
    has_gaps: bool,
    /// The size of tables for which a search found no upkeep, so that the next need not look.
    pub(crate) tidy_for: AtomicU64,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    live_keys: u64,
    entries: u64,
}

/// What is known of a whole level, so that a commit need not visit the levels that it leaves alone.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    /// The size of the tables and the indexes.
    pub(crate) file_bytes: u64,
    /// The size of the tables' data blocks.
    pub(crate) data_bytes: u64,
    /// What the live keys take in value files.
    pub(crate) value_bytes: u64,
    pub(crate) largest_partition_bytes: u64,
    /// The largest index that must be written anew to free a part of its partition. One table stays
    /// or goes whole, unless its values apart are worth an index.
    pub(crate) largest_index_bytes: u64,
    pub(crate) most_runs: usize,
    /// Whether it has range deletes, and levels beneath it for them to hide.
    pub(crate) hides_ranges: bool,
    /// Whether a read of its files is a round trip.
    pub(crate) has_round_trips: bool,
    /// `None` if none of its entries expires.
    pub(crate) earliest_expiry: Option<Time>,
}

/// New partitions in the place of some neighbours. There may be none of either.
pub(crate) struct Splice {
    pub(crate) keyspace: KeyspaceId,
    pub(crate) depth: Depth,
    /// Their numbers in the level as it was before the whole edit.
    pub(crate) replaced: Range<usize>,
    pub(crate) added: Vec<Placed>,
}

impl Level {
    /// At the bottom each span is stretched to the next one's start, and the first over all lesser
    /// keys.
    fn new(depth: Depth, all: impl IntoIterator<Item = Placed>) -> Self {
        let mut level = Self { has_gaps: depth != Depth::Bottom, ..Self::default() };
        let mut starts = Vec::new();
        for Placed { mut span, partition } in all {
            if depth == Depth::Bottom {
                span.end = None;
                match level.ends.last_mut() {
                    Some(end) => *end = Some(span.start.clone()),
                    None => span.start = Bytes::default(),
                }
            }
            level.totals.hides_ranges |= depth != Depth::Bottom && partition.has_range_deletes();
            starts.push(span.start);
            level.push(span.end, partition);
        }
        level.starts = Starts::new(starts);
        let first = level.partitions.first();
        level.totals.has_round_trips =
            first.is_some_and(|it| it.index.folder.access().has_round_trips());
        level
    }

    fn push(&mut self, end: Option<Bytes>, partition: Arc<Partition>) {
        let (before, totals) = (self.counts_before(self.partitions.len()), &mut self.totals);
        self.counts_through.push(Counts {
            live_keys: before.live_keys.saturating_add(partition.live_keys),
            entries: before.entries.saturating_add(partition.entries()),
        });
        totals.file_bytes = totals.file_bytes.saturating_add(partition.bytes());
        totals.data_bytes = totals.data_bytes.saturating_add(partition.data_bytes());
        totals.largest_partition_bytes = totals.largest_partition_bytes.max(partition.bytes());
        totals.value_bytes = totals.value_bytes.saturating_add(partition.live_value_bytes());
        if partition.tables.len() > 1 || partition.live_value_bytes() > partition.index.bytes {
            totals.largest_index_bytes = totals.largest_index_bytes.max(partition.index.bytes);
        }
        totals.most_runs = totals.most_runs.max(partition.tables.len());
        let expiries = totals.earliest_expiry.into_iter().chain([partition.earliest_expiry()]);
        totals.earliest_expiry = expiries.min().filter(|&it| it != Time::NEVER);
        self.ends.push(end);
        self.partitions.push(partition);
    }

    /// This level with splices made in it. `None` unless they are in order and within bounds, and
    /// leave the spans in order.
    pub(super) fn spliced(&self, depth: Depth, splices: &[Splice]) -> Option<Self> {
        let (mut all, mut passed) = (Vec::with_capacity(self.partitions.len()), 0);
        for Splice { replaced, added, .. } in splices {
            if !([passed, replaced.start, replaced.end, self.partitions.len()].is_sorted()) {
                return None;
            }
            all.extend((passed..replaced.start).map(|number| self.placed(number)));
            all.extend_from_slice(added);
            passed = replaced.end;
        }
        all.extend((passed..self.partitions.len()).map(|number| self.placed(number)));
        let level = Self::new(depth, all);
        let ends_by =
            |(end, next): (&Option<Bytes>, &Bytes)| end.as_ref().is_some_and(|it| it <= next);
        let is_ordered = level.ends.iter().zip(level.starts.iter().skip(1)).all(ends_by)
            && (0..level.partitions.len())
                .all(|number| level.ends_after(number, &level.starts[number]));
        is_ordered.then_some(level)
    }

    #[inline]
    pub(crate) fn partitions(&self) -> &[Arc<Partition>] {
        &self.partitions
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.partitions.is_empty()
    }

    #[inline]
    pub(crate) fn totals(&self) -> &Totals {
        &self.totals
    }

    pub(crate) fn placed(&self, number: usize) -> Placed {
        Placed { span: self.span(number), partition: Arc::clone(&self.partitions[number]) }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Placed> {
        (0..self.partitions.len()).map(|number| self.placed(number))
    }

    /// The span of a partition. In an empty level, number 0 stands for all keys.
    pub(crate) fn span(&self, number: usize) -> Span {
        let start = self.starts.get(number).cloned().unwrap_or_default();
        Span { start, end: self.ends.get(number).cloned().flatten() }
    }

    /// The keys between partition `number` and the one before it. Either may be missing.
    pub(crate) fn gap_before(&self, number: usize) -> Span {
        let start = number.checked_sub(1).and_then(|before| self.ends[before].clone());
        Span { start: start.unwrap_or_default(), end: self.starts.get(number).cloned() }
    }

    /// The number of the last partition that starts by `key`; zero if none does.
    #[inline]
    pub(crate) fn number_of(&self, key: &[u8]) -> usize {
        self.starts.number_of(key)
    }

    /// The number of the partition whose span has `key`, or else that of the next partition.
    #[inline]
    pub(crate) fn locate(&self, key: &[u8]) -> Result<usize, usize> {
        let number = self.number_of(key);
        match self.starts.get(number) {
            Some(_) if !self.has_gaps => Ok(number),
            Some(start) if number == 0 && *key < **start => Err(0),
            Some(_) if self.ends_after(number, key) => Ok(number),
            Some(_) => Err(number + 1),
            None => Err(0),
        }
    }

    /// The number of the first partition that can have `key` or a greater one.
    #[inline]
    pub(crate) fn number_from(&self, key: &[u8]) -> usize {
        let (Ok(number) | Err(number)) = self.locate(key);
        number
    }

    #[inline]
    fn ends_after(&self, number: usize, key: &[u8]) -> bool {
        self.ends[number]
            .as_ref()
            .is_none_or(|end| Head::compare(key, end, Direction::Forward).is_lt())
    }

    /// The partition whose span has `key`.
    #[inline]
    pub(crate) fn holding(&self, key: &[u8]) -> Option<&Partition> {
        Some(&self.partitions[self.locate(key).ok()?])
    }

    /// Where a walk from `key` next enters another partition, if it does.
    pub(crate) fn next_border(&self, key: &[u8], direction: Direction) -> Edge<'_> {
        match (self.locate(key), direction) {
            (Ok(number), Direction::Forward) => self.starts.get(number + 1).map(|it| &**it),
            (Err(next), Direction::Forward) => self.starts.get(next).map(|it| &**it),
            (Ok(number) | Err(number), Direction::Backward) => {
                self.ends[number.checked_sub(1)?].as_deref()
            }
        }
    }

    /// The numbers of the partitions whose spans overlap `span`.
    pub(crate) fn meeting(&self, span: &Span) -> Range<usize> {
        let first = self.number_from(&span.start);
        let end = self.starts.partition_point(|start| span.ends_after(start));
        if span.is_empty() { 0..0 } else { first..end }
    }

    /// The tables of those partitions.
    pub(crate) fn tables_near(
        &self,
        span: &Span,
    ) -> impl Iterator<Item = &Arc<TableFile>> + use<'_> {
        self.partitions[self.meeting(span)].iter().flat_map(|partition| &partition.tables)
    }

    /// Whether any of its entries has expired by `now`.
    #[inline]
    pub(crate) fn has_expired(&self, now: Time) -> bool {
        self.totals.earliest_expiry.is_some_and(|earliest| earliest <= now)
    }

    /// How far a walk into `span` can go among keys that may have expired by `now`, or else among keys
    /// that have not. This must be the bottom level, and `span` not empty.
    pub(crate) fn outlook(&self, span: &Span, direction: Direction, now: Time) -> Result<Outlook> {
        let whole = |span: &Span, earliest| {
            Ok(Outlook { edge: span.edges(direction).1.map(Bytes::from), earliest })
        };
        if !self.has_expired(now) {
            return whole(span, self.totals.earliest_expiry.unwrap_or(Time::NEVER));
        }
        let numbers = self.meeting(span);
        let (number, _) = direction.order(numbers.start, numbers.end - 1);
        let (partition, part) = (&self.partitions[number], self.span(number).intersection(span));
        match partition.earliest_expiry() {
            earliest if earliest > now => whole(&part, earliest),
            _ => Ok(partition.zones()?.outlook(&part, direction, now)),
        }
    }

    pub(crate) fn live_keys(&self) -> u64 {
        self.live_before(self.partitions.len())
    }

    pub(crate) fn live_before(&self, number: usize) -> u64 {
        self.counts_before(number).live_keys
    }

    /// How many entries these partitions have.
    pub(crate) fn entries_in(&self, numbers: Range<usize>) -> u64 {
        self.counts_before(numbers.end).entries - self.counts_before(numbers.start).entries
    }

    pub(crate) fn entries(&self) -> u64 {
        self.entries_in(0..self.partitions.len())
    }

    fn counts_before(&self, number: usize) -> Counts {
        number.checked_sub(1).map(|before| self.counts_through[before]).unwrap_or_default()
    }

    /// The number of the partition with the live key that `rank` live keys precede.
    pub(crate) fn number_of_rank(&self, rank: u64) -> usize {
        self.counts_through.partition_point(|through| through.live_keys <= rank)
    }
}
