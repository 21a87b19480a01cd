//! The compaction of one partition.

use std::sync::Arc;

use remix_index::{MAX_RUNS, Visit};

use super::arrival::{Arrival, Incoming};
use super::deletes::keys_in;
use super::output::TableWriter;
use super::plan::{Plan, SPLIT_TABLES, Shape, Share};
use super::source::OldEntries;
use super::workshop::{Tables, Workshop};
use crate::Result;
use crate::catalog::{Partition, Partitions, Pieces, TableFile};
use crate::range::Span;
use crate::stats::Cause;

pub(crate) struct Job<'a> {
    workshop: &'a Workshop<'a>,
    span: Span,
    /// `None` if the keyspace has no partition yet.
    old: Option<&'a Arc<Partition>>,
}

impl<'a> Job<'a> {
    pub(crate) fn new(
        workshop: &'a Workshop<'a>,
        partitions: &'a Partitions,
        number: usize,
    ) -> Self {
        Self { workshop, span: partitions.span(number), old: partitions.all().get(number) }
    }

    pub(super) fn measure<'b>(&self, incoming: Incoming<'b>) -> Result<Arrival<'b>> {
        Arrival::measure(incoming, self.span.clone(), self.old.map(|old| &**old))
    }

    /// What the planner needs to know.
    pub(super) fn share(&self, arrival: &Arrival<'_>) -> Result<Share> {
        let survivors = self.survivors(&arrival.deleted);
        let is_whole = survivors.len() == self.old_tables().len();
        let deletes_some =
            arrival.deleted.iter().any(|span| survivors.iter().any(|t| t.meets(span)));
        let is_past = |table: &Arc<TableFile>| Some(&table.last_key) < arrival.first_key.as_ref();
        let loses_a_table = self.loses_entries_unread(&arrival.deleted);
        let mut deleted_keys = arrival.tombstones.count;
        // One that loses a table will not wait in any case, and may go unopened.
        if let Some(old) = self.old.filter(|_| deletes_some && !loses_a_table) {
            deleted_keys +=
                arrival.deleted.iter().map(|it| keys_in(old, it)).sum::<Result<u64>>()?;
        }
        Ok(Share {
            old: match self.old {
                Some(old) if is_whole => Shape::of(old),
                _ => Shape::of_tables(&survivors),
            },
            new_bytes: match arrival.incoming {
                // A full table is a little over the limit, and should not count as two.
                Incoming::Tables(tables) => arrival
                    .new_bytes
                    .min(tables.len() as u64 * self.workshop.destination.table_bytes),
                _ => arrival.new_bytes,
            },
            staged_bytes: arrival.staged_bytes,
            is_touched: arrival.first_key.is_some() || deletes_some,
            is_past: is_whole && !deletes_some && survivors.iter().all(is_past),
            deleted_keys,
            loses_a_table,
            loses_a_stretch: arrival.tombstones.has_a_stretch,
        })
    }

    /// Returns the partitions that take the place of this one.
    pub(super) fn run(&self, arrival: &Arrival<'_>, plan: Plan) -> Result<Pieces> {
        let survivors = self.survivors(&arrival.deleted);
        let (cause, merged) = match plan {
            Plan::Keep if survivors.len() < self.old_tables().len() => {
                return self.index(survivors, Vec::new());
            }
            Plan::Keep | Plan::Abort => return Ok(self.unchanged()),
            Plan::Append => {
                let written = self.write(arrival, &[], &[], Cause::Split)?;
                return Ok([self.unchanged(), self.workshop.share_out(&written, None)?].concat());
            }
            Plan::Minor => (Cause::Minor, 0),
            Plan::Major(merged) => (Cause::Major, merged),
            Plan::Split => return self.split(arrival, &survivors),
        };
        let (kept, merged) = survivors.split_at(survivors.len() - merged);
        let written = self.write(arrival, kept, merged, cause)?;
        if kept.len() + written.len() > MAX_RUNS {
            // The plan went by stored sizes, and a change of compression can multiply them.
            return self.split(arrival, &survivors);
        }
        self.index(kept.to_vec(), written)
    }

    /// Carries out a plan with no new data.
    pub(super) fn merge(&self, plan: Plan) -> Result<Pieces> {
        let nothing = self.measure(Incoming::Deletes(&[]))?;
        // The plan counts tables with no entries too.
        let tables = self.survivors(&[]).len();
        self.run(
            &nothing,
            if let Plan::Major(n) = plan { Plan::Major(n.min(tables)) } else { plan },
        )
    }

    /// Applies range deletes, as a [union](Span::union), with the least possible writing.
    pub(crate) fn trim(&self, deleted: &[Span]) -> Result<Pieces> {
        let arrival = self.measure(Incoming::Deletes(deleted))?;
        self.run(&arrival, if self.share(&arrival)?.is_touched { Plan::Minor } else { Plan::Keep })
    }

    /// Whether range deletes let go of a whole table that has entries.
    pub(crate) fn loses_entries_unread(&self, deleted: &[Span]) -> bool {
        let entries = |tables: &[Arc<TableFile>]| tables.iter().map(|it| it.entries).sum::<u64>();
        entries(&self.survivors(deleted)) < entries(self.old_tables())
    }

    /// Whether a rewrite would change anything that matters.
    pub(crate) fn is_worth_rewriting(&self) -> Result<bool> {
        let Some(old) = self.old else { return Ok(false) };
        let (options, table_bytes) =
            (&self.workshop.destination.options, self.workshop.destination.table_bytes);
        // The entry that fills a table takes it past the limit, so only a wide margin tells.
        let is_oversize = |t: &TableFile| t.entries > 1 && t.data_bytes / 2 > table_bytes;
        let is_stale = |t: &Arc<TableFile>| {
            t.has_range_deletes || t.compression != options.compression || is_oversize(t)
        };
        Ok(old.entries() > old.live_keys
            || old.tables.len() >= 2 * SPLIT_TABLES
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

    fn split(&self, arrival: &Arrival<'_>, tables: &[Arc<TableFile>]) -> Result<Pieces> {
        self.workshop
            .share_out(&self.write(arrival, &[], tables, Cause::Split)?, Some(&self.span.start))
    }

    /// Makes one partition of old tables and new, unless no key is live.
    fn index(&self, mut tables: Tables, written: Tables) -> Result<Pieces> {
        let old = self.old.filter(|_| !tables.is_empty()).map(|old| &**old);
        tables.extend(written);
        Ok(Vec::from_iter(self.workshop.piece(&self.span.start, tables, old)?))
    }

    /// Merges the arrival with `merged`, into tables that will lie over `kept`.
    fn write(
        &self,
        arrival: &Arrival<'_>,
        kept: &[Arc<TableFile>],
        merged: &[Arc<TableFile>],
        cause: Cause,
    ) -> Result<Tables> {
        if let Incoming::Tables(tables) = arrival.incoming
            && merged.is_empty()
            && tables.iter().all(|table| table.is_within(&self.span))
        {
            return Ok(tables.to_vec());
        }
        let mut old = None;
        if let Some(partition) = self.old.filter(|_| !merged.is_empty()) {
            let is_merged = |table| merged.iter().any(|other| Arc::ptr_eq(table, other));
            let bits =
                partition.tables.iter().rfold(0, |bits, t| bits << 1 | u64::from(is_merged(t)));
            let visit = if kept.is_empty() { Visit::Live } else { Visit::Newest };
            old = Some(OldEntries::of_tables(partition, bits, visit)?);
        }
        let mut writer = TableWriter::new(self.workshop.destination.clone());
        writer.delete_ranges(&ranges_to_carry(&arrival.deleted, kept, merged)?)?;
        arrival.for_each(!kept.is_empty(), old, &mut |(key, value)| writer.add(key, value))?;
        let written = writer.finish()?;
        self.workshop.note(cause, merged.len(), &written);
        Ok(written)
    }
}

/// The range deletes, new and of the merged tables, that still cover something in `kept`.
fn ranges_to_carry(
    deleted: &[Span],
    kept: &[Arc<TableFile>],
    merged: &[Arc<TableFile>],
) -> Result<Vec<Span>> {
    let mut spans = deleted.to_vec();
    for table in merged.iter().filter(|_| !kept.is_empty()) {
        spans.extend(table.deleted_spans()?);
    }
    spans.retain(|span| kept.iter().any(|table| table.meets(span)));
    Ok(Span::union(spans))
}
