//! What new data holds for one range of keys.

use std::sync::Arc;

use super::deletes::Tombstones;
use super::output::entry_bytes;
use super::source::{self, OldEntries, Sink};
use crate::catalog::{Partition, Staged, TableFile};
use crate::memtable::{Memtable, Sequence};
use crate::range::Span;
use crate::{Bytes, Result};

/// Data that is newer than all that the partitions hold.
#[derive(Clone, Copy)]
pub(crate) enum Incoming<'a> {
    /// A memtable, and the staged view that lies under it.
    Layers { memtable: Option<&'a Memtable>, staged: Option<&'a Staged> },
    /// Ingested tables, which follow one another in key order.
    Tables(&'a [Arc<TableFile>]),
    /// Range deletes alone, as a [union](Span::union).
    Deletes(&'a [Span]),
}

pub(super) struct Arrival<'a> {
    pub(super) span: Span,
    /// With only those tables that meet the span.
    pub(super) incoming: Incoming<'a>,
    /// About what its entries take in tables: those of a staged view, and the others.
    pub(super) staged_bytes: u64,
    pub(super) new_bytes: u64,
    pub(super) first_key: Option<Bytes>,
    /// All its range deletes, as a union within the span.
    pub(super) deleted: Vec<Span>,
    /// Those of the memtable, which cover the staged view too.
    deleted_above: Vec<Span>,
    pub(super) tombstones: Tombstones,
}

impl<'a> Arrival<'a> {
    /// `old` is the partition that has `span`.
    pub(super) fn measure(
        incoming: Incoming<'a>,
        span: Span,
        old: Option<&Partition>,
    ) -> Result<Self> {
        let mut arrival = Self::unmeasured(incoming, span)?;
        match arrival.incoming {
            Incoming::Layers { memtable, staged } => {
                memtable.map(|memtable| arrival.measure_memtable(memtable, old)).transpose()?;
                staged.map(|staged| arrival.measure_staged(staged.runs(), old)).transpose()?;
                let bytes = |spans: &[Span]| -> u64 {
                    spans.iter().map(|span| entry_bytes(&span.start, span.end())).sum()
                };
                let new_bytes = bytes(&arrival.deleted_above);
                arrival.new_bytes += new_bytes;
                arrival.staged_bytes += bytes(&arrival.deleted).saturating_sub(new_bytes);
            }
            Incoming::Tables(tables) => {
                arrival.new_bytes = tables.iter().map(|table| table.data_bytes).sum();
                arrival.first_key = tables.first().map(|table| table.first_key.clone());
            }
            Incoming::Deletes(_) => {}
        }
        Ok(arrival)
    }

    /// One that has its range deletes and can give its entries, but knows nothing else of them.
    pub(super) fn unmeasured(mut incoming: Incoming<'a>, span: Span) -> Result<Self> {
        let (mut deleted, mut deleted_above) = (Vec::new(), Vec::new());
        match &mut incoming {
            Incoming::Layers { memtable, staged } => {
                if let Some(ranges) = memtable.and_then(|it| it.deleted_ranges(Sequence::MAX)) {
                    deleted_above = Span::union(ranges.within(&span).collect());
                }
                if let Some(ranges) = staged.map(Staged::deleted_ranges).transpose()?.flatten() {
                    deleted.extend(ranges.within(&span));
                }
                deleted.extend_from_slice(&deleted_above);
            }
            Incoming::Tables(tables) => {
                *tables = &tables[tables.partition_point(|t| !span.starts_by(&t.last_key))..];
                *tables = &tables[..tables.partition_point(|t| span.ends_after(&t.first_key))];
            }
            Incoming::Deletes(spans) => {
                deleted.extend(spans.iter().map(|it| it.intersection(&span)))
            }
        }
        Ok(Self {
            span,
            incoming,
            staged_bytes: 0,
            new_bytes: 0,
            first_key: None,
            deleted: Span::union(deleted),
            deleted_above,
            tombstones: Tombstones::default(),
        })
    }

    fn measure_memtable(&mut self, memtable: &Memtable, old: Option<&Partition>) -> Result<()> {
        source::walk_memtable(memtable, &self.span, |(key, value)| {
            self.first_key.get_or_insert_with(|| key.into());
            self.new_bytes += entry_bytes(key, value);
            self.tombstones.note(value.is_none(), || Ok(key.into()), old)
        })?;
        self.tombstones.end_row();
        Ok(())
    }

    /// Takes each entry to be of its run's mean size, so that little but the index is read.
    fn measure_staged(&mut self, runs: &Partition, old: Option<&Partition>) -> Result<()> {
        let mut entries = OldEntries::of_span(runs, &self.span)?;
        self.first_key =
            self.first_key.take().into_iter().chain(entries.key()?.map(Bytes::from)).min();
        let means =
            Vec::from_iter(runs.tables.iter().map(|it| it.data_bytes.div_ceil(it.entries.max(1))));
        while let Some(slot) = entries.slot() {
            self.staged_bytes += means.get(slot.run()).unwrap_or(&0);
            let key = || Ok(entries.key()?.unwrap_or_default().into());
            self.tombstones.note(slot.is_deleted(), key, old)?;
            entries.advance()?;
        }
        Ok(())
    }

    /// Gives `sink` the newest entry of each key, in order. A tombstone is left out where a range
    /// delete does its work, and everywhere unless it `lies_over_others`.
    pub(super) fn for_each(
        &self,
        lies_over_others: bool,
        old: Option<OldEntries<'_>>,
        sink: Sink<'_>,
    ) -> Result<()> {
        let sink = &mut |(key, value): source::Pair<'_>| {
            let is_needed =
                value.is_some() || (lies_over_others && !Span::any_holds(&self.deleted, key));
            if is_needed { sink((key, value)) } else { Ok(()) }
        };
        source::merge(|sink| self.walk(sink), &self.deleted, old, sink)
    }

    fn walk(&self, sink: Sink<'_>) -> Result<()> {
        match self.incoming {
            Incoming::Layers { memtable, staged } => {
                let staged =
                    staged.map(|it| OldEntries::of_span(it.runs(), &self.span)).transpose()?;
                let newer = |sink: Sink<'_>| {
                    memtable.map_or(Ok(()), |it| source::walk_memtable(it, &self.span, sink))
                };
                source::merge(newer, &self.deleted_above, staged, sink)
            }
            Incoming::Tables(tables) => source::walk_tables(tables, &self.span, sink),
            Incoming::Deletes(_) => Ok(()),
        }
    }
}
