//! The compaction of one partition.

use std::sync::Arc;

use remix_index::{MAX_RUNS, Run, Visit};

use super::output::{Destination, TableWriter, entry_bytes};
use super::plan::{self, Plan, SPLIT_TABLES};
use super::source::{OldEntries, Source};
use crate::catalog::{Partition, TableFile};
use crate::memtable::{Memtable, Sequence};
use crate::range::Span;
use crate::stats::{Cause, Counters};
use crate::{Bytes, Result};

type Tables = Vec<Arc<TableFile>>;

/// The partitions that take the place of one, each with its start. There may be none.
type Pieces = Vec<(Bytes, Arc<Partition>)>;

/// Data that is newer than all that the partitions hold.
#[derive(Clone, Copy)]
pub(crate) enum Incoming<'a> {
    Memtable(&'a Arc<Memtable>),
    /// Ingested tables, which follow one another in key order.
    Tables(&'a [Arc<TableFile>]),
}

pub(crate) struct Job<'a> {
    pub(crate) keyspace: &'a str,
    pub(crate) destination: &'a Destination,
    pub(crate) counters: &'a Counters,
    pub(crate) span: Span,
    /// `None` if the keyspace has no partition yet.
    pub(crate) old: Option<&'a Arc<Partition>>,
    /// Whether to put off merging, which takes room for a second copy of the tables.
    pub(crate) spares_room: bool,
}

/// What the incoming data holds for this partition.
struct Arrival<'a> {
    incoming: Incoming<'a>,
    bytes: u64,
    first_key: Option<Bytes>,
    /// A union, within the partition's span.
    deleted: Vec<Span>,
}

impl Job<'_> {
    /// Takes in the partition's share of `incoming`.
    pub(crate) fn absorb(&self, incoming: Incoming<'_>) -> Result<Pieces> {
        let arrival = self.measure(incoming)?;
        let survivors = self.survivors(&arrival.deleted);
        let is_whole = survivors.len() == self.old_tables().len();
        let deletes_some =
            arrival.deleted.iter().any(|span| survivors.iter().any(|t| t.meets(span)));
        if arrival.first_key.is_none() && !deletes_some {
            return if is_whole { Ok(self.unchanged()) } else { self.join(survivors, Vec::new()) };
        }

        let sizes: Vec<u64> = survivors.iter().map(|table| table.data_bytes).collect();
        let table_bytes = self.destination.table_bytes;
        let is_past = |table: &Arc<TableFile>| Some(&table.last_key) < arrival.first_key.as_ref();
        let (cause, merged) = match plan::choose(&sizes, arrival.bytes, table_bytes) {
            Plan::Split if is_whole && !deletes_some && survivors.iter().all(is_past) => {
                return self.append(&arrival);
            }
            _ if self.spares_room
                && plan::can_put_off_merging(&sizes, arrival.bytes, table_bytes) =>
            {
                (Cause::Minor, 0)
            }
            Plan::Minor => (Cause::Minor, 0),
            Plan::Major(merged) => (Cause::Major, merged),
            Plan::Split => return self.split(&arrival, &survivors, Cause::Split),
        };
        let (kept, merged) = survivors.split_at(survivors.len() - merged);
        let written = self.write(&arrival, kept, merged, cause)?;
        if kept.len() + written.len() > MAX_RUNS {
            // The plan went by stored sizes, and a change of compression can multiply them.
            return self.split(&arrival, &survivors, Cause::Split);
        }
        self.join(kept.to_vec(), written)
    }

    /// Merges all tables, so that no dead entry is left.
    pub(crate) fn rewrite(&self) -> Result<Pieces> {
        let nothing = self.measure(Incoming::Tables(&[]))?;
        self.split(&nothing, self.old_tables(), Cause::Manual)
    }

    /// Whether [`rewrite`](Self::rewrite) would change anything that matters.
    pub(crate) fn is_worth_rewriting(&self) -> Result<bool> {
        let Some(old) = self.old else { return Ok(false) };
        let Destination { options, table_bytes, .. } = self.destination;
        // The entry that fills a table takes it past the limit, so only a wide margin tells.
        let is_oversize = |t: &TableFile| t.entries > 1 && t.data_bytes / 2 > *table_bytes;
        let is_stale = |t: &Arc<TableFile>| {
            t.has_range_deletes || t.compression != options.compression || is_oversize(t)
        };
        Ok(old.entries() > old.live_keys
            || old.tables.len() > SPLIT_TABLES
            || old.tables.iter().any(is_stale)
            || !old.tables.is_sorted_by(|a, b| a.last_key < b.first_key)
            || old.view()?.segment_slots() != options.segment_size as usize)
    }

    fn old_tables(&self) -> &[Arc<TableFile>] {
        self.old.map_or(&[], |old| &old.tables)
    }

    fn unchanged(&self) -> Pieces {
        self.old.map(|old| (self.span.start.clone(), Arc::clone(old))).into_iter().collect()
    }

    fn measure<'a>(&self, incoming: Incoming<'a>) -> Result<Arrival<'a>> {
        let span = &self.span;
        let mut arrival = Arrival { incoming, bytes: 0, first_key: None, deleted: Vec::new() };
        match incoming {
            Incoming::Memtable(memtable) => {
                (memtable, span).for_each(|(key, value)| {
                    arrival.first_key.get_or_insert_with(|| key.into());
                    arrival.bytes += entry_bytes(key, value);
                    Ok(())
                })?;
                if let Some(ranges) = memtable.deleted_ranges(Sequence::MAX) {
                    let within =
                        ranges.iter_from(&span.start).take_while(|r| span.ends_after(r.start));
                    let clipped = within.map(|r| Span::new(r.start, r.end).intersection(span));
                    arrival.deleted = Span::union(clipped.collect());
                }
            }
            Incoming::Tables(tables) => {
                let tables = &tables[tables.partition_point(|t| !span.starts_by(&t.last_key))..];
                let tables = &tables[..tables.partition_point(|t| span.ends_after(&t.first_key))];
                let limit = self.destination.table_bytes;
                arrival.incoming = Incoming::Tables(tables);
                arrival.bytes = tables.iter().map(|table| table.data_bytes.min(limit)).sum();
                arrival.first_key = tables.first().map(|table| table.first_key.clone());
            }
        }
        Ok(arrival)
    }

    /// The old tables, less those that a range delete lets go unread.
    fn survivors(&self, deleted: &[Span]) -> Tables {
        let mut survivors = Tables::new();
        for table in self.old_tables() {
            // Its own range deletes still matter to any older table.
            if !table.is_covered_by(deleted) || (table.has_range_deletes && !survivors.is_empty()) {
                survivors.push(Arc::clone(table));
            }
        }
        survivors
    }

    /// The arrival lies past all old keys, as in a sequential load. It makes partitions of its
    /// own, and nothing is rewritten.
    fn append(&self, arrival: &Arrival<'_>) -> Result<Pieces> {
        let written = self.write(arrival, &[], &[], Cause::Split)?;
        let mut pieces = self.unchanged();
        pieces.extend(self.share_out(written)?);
        Ok(pieces)
    }

    fn split(
        &self,
        arrival: &Arrival<'_>,
        tables: &[Arc<TableFile>],
        cause: Cause,
    ) -> Result<Pieces> {
        let mut pieces = self.share_out(self.write(arrival, &[], tables, cause)?)?;
        if let Some((start, _)) = pieces.first_mut() {
            *start = self.span.start.clone();
        }
        Ok(pieces)
    }

    /// Makes partitions of tables that follow one another in key order.
    fn share_out(&self, tables: Tables) -> Result<Pieces> {
        let mut pieces = Pieces::new();
        for tables in tables.chunks(SPLIT_TABLES) {
            let start = tables[0].first_key.clone();
            pieces.extend(self.index(tables.to_vec(), None)?.map(|partition| (start, partition)));
        }
        Ok(pieces)
    }

    /// Makes one partition of old tables and new.
    fn join(&self, mut tables: Tables, written: Tables) -> Result<Pieces> {
        let old = self.old.filter(|_| !tables.is_empty());
        tables.extend(written);
        let partition = self.index(tables, old.map(|old| &**old))?;
        Ok(partition.map(|partition| (self.span.start.clone(), partition)).into_iter().collect())
    }

    /// `None` if no key is live.
    fn index(&self, tables: Tables, old: Option<&Partition>) -> Result<Option<Arc<Partition>>> {
        if tables.is_empty() {
            return Ok(None);
        }
        let partition = self.destination.partition(tables, old)?;
        self.counters.update(|counts| counts.written.index += partition.index.bytes);
        Ok((partition.live_keys > 0).then(|| Arc::new(partition)))
    }

    /// Merges the arrival with `merged`, into tables that will lie over `kept`.
    fn write(
        &self,
        arrival: &Arrival<'_>,
        kept: &[Arc<TableFile>],
        merged: &[Arc<TableFile>],
        cause: Cause,
    ) -> Result<Tables> {
        let span = &self.span;
        let written = match arrival.incoming {
            Incoming::Tables(tables)
                if merged.is_empty() && tables.iter().all(|t| t.is_within(span)) =>
            {
                return Ok(tables.to_vec());
            }
            Incoming::Tables(tables) => self.merge((tables, span), &arrival.deleted, kept, merged),
            Incoming::Memtable(table) => self.merge((table, span), &arrival.deleted, kept, merged),
        }?;
        let bytes = written.iter().map(|table| table.file.bytes).sum();
        self.counters.update(|counts| counts.add_compaction(cause, bytes));
        let (keyspace, merged, written_tables) = (self.keyspace, merged.len(), written.len());
        tracing::debug!(keyspace, ?cause, merged, written_tables, bytes, "compacted a partition");
        Ok(written)
    }

    fn merge(
        &self,
        source: impl Source,
        deleted: &[Span],
        kept: &[Arc<TableFile>],
        merged: &[Arc<TableFile>],
    ) -> Result<Tables> {
        let mut writer = TableWriter::new(self.destination.clone());
        writer.delete_ranges(&ranges_to_carry(deleted, kept, merged)?)?;
        let is_deleted =
            |key: &[u8]| Span::first_ending_after(deleted, key).is_some_and(|s| s.starts_by(key));
        // A tombstone is needed only over an older table, and only outside the deleted ranges.
        let is_needed = |key: &[u8], value: Option<&[u8]>| {
            value.is_some() || !(kept.is_empty() || is_deleted(key))
        };

        let mut old = None;
        if let Some(partition) = self.old.filter(|_| !merged.is_empty()) {
            let is_merged = |table| merged.iter().any(|other| Arc::ptr_eq(table, other));
            let bits =
                partition.tables.iter().rfold(0, |bits, t| bits << 1 | u64::from(is_merged(t)));
            let visit = if kept.is_empty() { Visit::Live } else { Visit::Newest };
            old = Some(OldEntries::new(partition, bits, visit)?);
        }
        let mut take_old = |writer: &mut TableWriter, newer: Option<&[u8]>| match &mut old {
            Some(old) => old.take_before(newer, |(key, value)| match is_deleted(key) {
                true => Ok(()),
                false => writer.add(key, value),
            }),
            None => Ok(()),
        };
        source.for_each(|(key, value)| {
            take_old(&mut writer, Some(key))?;
            if is_needed(key, value) { writer.add(key, value) } else { Ok(()) }
        })?;
        take_old(&mut writer, None)?;
        writer.finish()
    }
}

/// The range deletes, new and of the merged tables, that still cover something in `kept`.
fn ranges_to_carry(
    deleted: &[Span],
    kept: &[Arc<TableFile>],
    merged: &[Arc<TableFile>],
) -> Result<Vec<Span>> {
    let mut spans = deleted.to_vec();
    for file in merged.iter().filter(|table| table.has_range_deletes && !kept.is_empty()) {
        let read = file.open()?.deleted_ranges(|start, end| spans.push(Span::new(start, end)));
        read.map_err(|error| file.error(error))?;
    }
    spans.retain(|span| kept.iter().any(|table| table.meets(span)));
    Ok(Span::union(spans))
}
