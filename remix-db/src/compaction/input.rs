//! New data: where it comes from, and what it holds for one span of keys.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use remix_index::{Cursor, Visit};
use xxhash_rust::xxh3::xxh3_64;

use super::cursor::InputCursor;
use super::sampler::Sampler;
use super::sorted_batch::SortedBatch;
use crate::catalog::{Partition, SortedView, TableFile};
use crate::clock::Time;
use crate::entry::{EntryKind, entry_bytes};
use crate::memtable::{Memtable, MemtableCursor, Sequence};
use crate::range::{Direction, Span};
use crate::read::LayerCursor;
use crate::reference::Reference;
use crate::version::{Layer, RangeDeletes};
use crate::{Bytes, KeyspaceOptions, Result};

/// So many tombstones in a row, over hardly any other keys, would slow a seek that met them in an
/// upper level. At the bottom, the index lets it jump them.
const STRETCH_TOMBSTONES: u64 = 256;

/// The place in a row of the first tombstone whose key is read. Most rows are shorter.
const FIRST_READ: u64 = 16;

/// Data that is newer than all that it is moved into.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    /// A frozen memtable, or a transaction's own.
    Memtable(&'a Memtable),
    Batch(&'a SortedBatch<'a>),
    /// A partition of an upper level.
    Partition(&'a Partition),
    /// Ingested tables, which follow one another in key order.
    Tables(&'a [Arc<TableFile>]),
    /// Range deletes alone, as a [union](Span::union).
    Deletes(&'a [Span]),
}

impl<'a> Source<'a> {
    pub(super) const NOTHING: Self = Self::Deletes(&[]);

    /// The tables that it lies in, if any.
    pub(super) fn tables(self) -> &'a [Arc<TableFile>] {
        match self {
            Self::Partition(partition) => &partition.tables,
            Self::Tables(tables) => tables,
            Self::Memtable(_) | Self::Batch(_) | Self::Deletes(_) => &[],
        }
    }

    fn range_deletes(self) -> Result<Option<RangeDeletes<'a>>> {
        Ok(match self {
            Self::Memtable(memtable) => Layer::Memtable(memtable, Sequence::MAX).range_deletes(),
            Self::Batch(batch) => return Self::Memtable(&batch.range_deletes).range_deletes(),
            Self::Partition(partition) => Some(RangeDeletes::Spans(partition.range_deletes()?)),
            Self::Tables(_) => None,
            Self::Deletes(spans) => Some(RangeDeletes::Spans(spans)),
        })
    }

    /// The least key of `span` that it may change, so that a transfer can pass over the partitions
    /// before that unvisited.
    pub(super) fn first_changed(self, span: &Span) -> Result<Option<Bytes>> {
        let entry = match self {
            Self::Memtable(memtable) => {
                let mut cursor = MemtableCursor::new(memtable, Sequence::MAX);
                cursor.seek(&span.start);
                cursor.entry().map(|(key, _)| key.into())
            }
            Self::Batch(batch) => batch.seek(&span.start).entry().map(|(key, _)| key.into()),
            Self::Partition(partition) => {
                let (view, mut cursor) = (partition.view()?, Cursor::new(Visit::Newest));
                let found = cursor.seek(view, &span.start).and_then(|_| cursor.key(view));
                found.map_err(|error| partition.error(error))?.map(|entry| entry.key.into())
            }
            Self::Tables(tables) => meeting(tables, span).first().map(|it| it.first_key.clone()),
            Self::Deletes(_) => None,
        };
        let deleted = self.range_deletes()?;
        let deleted = deleted.as_ref().and_then(|it| it.iter(span, Direction::Forward).next());
        let first =
            entry.into_iter().chain(deleted.transpose()?.map(|(start, _)| start.into())).min();
        Ok(first.map(|key| key.max(span.start.clone())).filter(|key| span.ends_after(key)))
    }
}

fn meeting<'a>(tables: &'a [Arc<TableFile>], span: &Span) -> &'a [Arc<TableFile>] {
    let later = &tables[tables.partition_point(|table| !span.starts_by(&table.last_key))..];
    &later[..later.partition_point(|table| span.ends_after(&table.first_key))]
}

/// What a source holds for one span.
pub(super) struct FlushInput<'a> {
    pub(super) span: Span,
    /// With only those tables that meet the span.
    pub(super) source: Source<'a>,
    /// Its range deletes, as a union. They are clipped to the span: tables have no sequence numbers,
    /// so a wider one would erase newer keys that a neighbour had drained first.
    pub(super) deleted: Vec<Span>,
}

/// The size of a [`FlushInput`].
#[derive(Default)]
pub(super) struct Measure {
    /// About what it takes in tables.
    pub(super) bytes: u64,
    pub(super) first_key: Option<Bytes>,
    pub(super) tombstones: u64,
    /// Whether its tombstones delete a long stretch of the partition beneath.
    pub(super) deletes_a_stretch: bool,
    tombstones_in_a_row: u64,
    row_start: Bytes,
}

impl<'a> FlushInput<'a> {
    pub(super) fn new(mut source: Source<'a>, span: Span) -> Result<Self> {
        if let Source::Tables(tables) = &mut source {
            *tables = meeting(tables, &span);
        }
        let deleted = source.range_deletes()?.map(|it| it.clipped_to(&span)).transpose()?;
        Ok(Self { span, source, deleted: deleted.unwrap_or_default() })
    }

    /// A cursor on its entries. `view` is where it keeps the view of a partition.
    pub(super) fn cursor<'b>(
        &'b self,
        view: &'b mut Option<SortedView>,
    ) -> Result<InputCursor<'b>> {
        match self.source {
            Source::Memtable(memtable) => Ok(InputCursor::of_memtable(memtable, &self.span)),
            Source::Batch(batch) => Ok(InputCursor::of_batch(batch, &self.span)),
            Source::Partition(partition) => InputCursor::of_partition(
                (partition, view.insert(partition.view_afresh()?)),
                &self.span,
            ),
            Source::Tables(tables) => InputCursor::of_tables(tables, &self.span),
            Source::Deletes(_) => InputCursor::of_tables(&[], &self.span),
        }
    }

    /// About what it frees in the levels of `sampler`.
    pub(super) fn sample(&self, sampler: &Sampler<'_>, options: &KeyspaceOptions) -> Result<u64> {
        let mut view = None;
        let mut cursor = self.cursor(&mut view)?;
        // Each flush samples other places of its keys than the last did.
        let mut sample = sampler.sample(cursor.entry().map_or(0, |(key, _)| xxh3_64(key)));
        while let Some((key, kind)) = cursor.entry() {
            sample.add(key, kind, bytes_in_table(key, kind, options))?;
            cursor.step(Direction::Forward)?;
        }
        Ok(sample.finish()?.saturating_add(sampler.freed_by_ranges(&self.deleted)?))
    }

    /// `beneath` is the bottom partition that has the span.
    pub(super) fn measure(
        &self,
        beneath: Option<&Partition>,
        options: &KeyspaceOptions,
        now: Time,
    ) -> Result<Measure> {
        let mut measure = Measure::default();
        match self.source {
            Source::Memtable(_) | Source::Batch(_) => {
                let mut no_view = None;
                let mut cursor = self.cursor(&mut no_view)?;
                measure.first_key = cursor.entry().map(|(key, _)| key.into());
                while let Some((key, kind)) = cursor.entry() {
                    let kind = kind.as_of(now);
                    measure.bytes += bytes_in_table(key, kind, options);
                    measure.note(kind == EntryKind::Tombstone, || Ok(key.into()), beneath)?;
                    cursor.step(Direction::Forward)?;
                }
            }
            Source::Partition(partition) => {
                self.measure_partition(partition, &mut measure, beneath)?
            }
            Source::Tables(tables) => {
                measure.bytes = tables.iter().map(|table| table.data_bytes).sum();
                measure.first_key = tables.first().map(|table| table.first_key.clone());
            }
            Source::Deletes(_) => {}
        }
        let bytes = |span: &Span| entry_bytes(&span.start, span.end().map_or(0, <[u8]>::len));
        measure.bytes += self.deleted.iter().map(bytes).sum::<u64>();
        Ok(measure)
    }

    /// It takes each entry to be of its run's mean size, so that little but the index is read.
    fn measure_partition(
        &self,
        partition: &Partition,
        measure: &mut Measure,
        beneath: Option<&Partition>,
    ) -> Result<()> {
        let (view, blame) = (partition.view()?, |error| partition.error(error));
        let mean = |table: &Arc<TableFile>| table.data_bytes.div_ceil(table.entries.max(1));
        let means = Vec::from_iter(partition.tables.iter().map(mean));
        let mut cursor = Cursor::new(Visit::Newest);
        cursor.set_read_ahead(0);
        self.span.end().map(|end| cursor.seek(view, end)).transpose().map_err(blame)?;
        let end = cursor.slot();
        cursor.seek(view, &self.span.start).map_err(blame)?;
        while let Some(slot) = cursor.slot().filter(|&slot| end.is_none_or(|end| slot < end)) {
            let mut key =
                || Ok(cursor.key(view).map_err(blame)?.map_or(&[][..], |it| it.key).into());
            if measure.first_key.is_none() {
                measure.first_key = Some(key()?);
            }
            measure.bytes += means.get(slot.run()).unwrap_or(&0);
            measure.note(slot.is_deleted(), key, beneath)?;
            cursor.next(view).map_err(blame)?;
        }
        Ok(())
    }
}

impl Measure {
    /// Counts the tombstones among entries that come in key order.
    #[inline]
    fn note(
        &mut self,
        is_tombstone: bool,
        key: impl FnOnce() -> Result<Bytes>,
        beneath: Option<&Partition>,
    ) -> Result<()> {
        self.tombstones += u64::from(is_tombstone);
        let in_a_row = &mut self.tombstones_in_a_row;
        *in_a_row = if is_tombstone { *in_a_row % STRETCH_TOMBSTONES + 1 } else { 0 };
        match (*in_a_row, beneath.filter(|_| !self.deletes_a_stretch)) {
            (FIRST_READ, Some(_)) => self.row_start = key()?,
            (STRETCH_TOMBSTONES, Some(beneath)) => {
                let keys = keys_in(beneath, &Span::inclusive(&self.row_start, &key()?))?;
                self.deletes_a_stretch = keys <= 2 * (STRETCH_TOMBSTONES - FIRST_READ + 1);
            }
            _ => {}
        }
        Ok(())
    }
}

/// About what an entry will take in a plain table.
#[inline]
fn bytes_in_table(key: &[u8], kind: EntryKind<'_>, options: &KeyspaceOptions) -> u64 {
    match kind.lasting() {
        EntryKind::Value(it) if options.is_large(key, it) => {
            entry_bytes(key, Reference::USUAL_BYTES)
        }
        _ => kind.table_bytes(key),
    }
}

/// How many live keys a partition has in `span`.
pub(super) fn keys_in(partition: &Partition, span: &Span) -> Result<u64> {
    let count =
        partition.view()?.count(Included(&span.start), span.end().map_or(Unbounded, Excluded));
    count.map_err(|error| partition.error(error))
}
