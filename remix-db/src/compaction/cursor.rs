//! The sorted streams that a compaction merges. They only go forward.

use std::sync::Arc;

use remix_index::{Cursor, Kind, LendingCursor, Visit};

use super::sorted_batch::{BatchCursor, SortedBatch};
use crate::Result;
use crate::catalog::{Partition, SortedView, SortedViewError, Table, TableFile, TableWalk};
use crate::entry::EntryKind;
use crate::files::SharedFile;
use crate::memtable::{Memtable, MemtableCursor, Sequence};
use crate::range::{Direction, Span};
use crate::read::LayerCursor;

/// Every run has a lane of its own, so that each is seen to be read in order.
const LANES: usize = 64;

type IndexCursor = Cursor<SharedFile, Table, LANES>;

/// The newest entries of a partition.
pub(super) struct PartitionCursor<'a> {
    partition: &'a Partition,
    view: &'a SortedView,
    cursor: Box<LendingCursor<'a, SharedFile, Table, LANES>>,
    /// One bit for each table whose entries it takes.
    tables: u64,
}

impl<'a> PartitionCursor<'a> {
    /// Stands on the first key from `start` on whose newest entry is in one of `tables`. `view` is
    /// the partition's, [opened afresh](Partition::view_afresh).
    pub(super) fn new(
        (partition, view): (&'a Partition, &'a SortedView),
        tables: u64,
        visit: Visit,
        start: &[u8],
    ) -> Result<Self> {
        let mut cursor = Box::new(LendingCursor::with_lanes(visit));
        // Read-ahead would fetch entries of tables that stay. Each table is read in order in any case.
        cursor.release().set_read_ahead(0);
        let mut new = Self { partition, view, cursor, tables };
        new.go(
            |cursor, view| {
                if start.is_empty() { cursor.first(view) } else { cursor.seek(view, start) }
            },
        )?;
        Ok(new)
    }

    /// Makes a move, and goes on past the entries of other tables without reading them.
    #[inline]
    fn go(
        &mut self,
        movement: impl FnOnce(&mut IndexCursor, &SortedView) -> Result<bool, SortedViewError>,
    ) -> Result<()> {
        let tables = self.tables;
        let moved = self.cursor.move_and_read(self.view, true, |cursor, view| {
            let mut is_on_entry = movement(cursor, view)?;
            while is_on_entry && cursor.slot().is_some_and(|slot| tables >> slot.run() & 1 == 0) {
                is_on_entry = cursor.next(view)?;
            }
            Ok(is_on_entry)
        });
        moved.map(drop).map_err(|error| self.partition.error(error))
    }
}

/// `None` is a partition with no entries.
impl LayerCursor for Option<PartitionCursor<'_>> {
    #[inline]
    fn entry(&self) -> Option<(&[u8], EntryKind<'_>)> {
        let cursor = &self.as_ref()?.cursor;
        let (key, value) = cursor.pair()?;
        Some((key, EntryKind::in_table(cursor.kind()?, value)))
    }

    #[inline]
    fn step(&mut self, _: Direction) -> Result<()> {
        self.as_mut().map_or(Ok(()), |it| it.go(|cursor, view| cursor.next(view)))
    }

    fn pass(&mut self, span: &Span, _: Direction) -> Result<()> {
        match (self.as_mut(), span.end()) {
            (Some(it), Some(end)) => {
                it.go(|cursor, view| cursor.seek(view, end))?;
                let falls_short = it.cursor.pair().is_some_and(|(key, _)| key < end);
                if falls_short { Err(it.partition.misleads()) } else { Ok(()) }
            }
            _ => {
                *self = None;
                Ok(())
            }
        }
    }
}

/// Tables that follow one another in key order, and have no index yet.
pub(super) struct TablesCursor<'a> {
    /// The table that `walk` is in, and those after it.
    files: &'a [Arc<TableFile>],
    walk: Option<TableWalk>,
    /// A copy of the current pair, since a walk lends only through `&mut`.
    pair: Option<(Vec<u8>, Vec<u8>)>,
    kind: Kind,
}

impl<'a> TablesCursor<'a> {
    fn advance(&mut self, start: &[u8]) -> Result<()> {
        let (mut key, mut value) = self.pair.take().unwrap_or_default();
        while let [file, later @ ..] = self.files {
            let walk = match &mut self.walk {
                Some(walk) => walk,
                none => none.insert(TableWalk::new(file.open_afresh()?)),
            };
            if !walk.advance().map_err(|error| file.error(error))? {
                (self.files, self.walk) = (later, None);
                continue;
            }
            let entry = walk.entry().map_err(|error| file.error(error))?;
            if entry.key >= start {
                entry.key.clone_into(&mut key);
                entry.value.clone_into(&mut value);
                (self.pair, self.kind) = (Some((key, value)), entry.kind);
                break;
            }
        }
        Ok(())
    }
}

/// The new data for one span.
pub(super) struct InputCursor<'a> {
    stream: Stream<'a>,
    span: &'a Span,
}

enum Stream<'a> {
    Memtable(MemtableCursor<'a>),
    Batch(BatchCursor<'a>),
    Partition(Option<PartitionCursor<'a>>),
    Tables(TablesCursor<'a>),
}

impl<'a> InputCursor<'a> {
    /// The memtable must take no more writes.
    pub(super) fn of_memtable(memtable: &'a Memtable, span: &'a Span) -> Self {
        let mut cursor = MemtableCursor::new(memtable, Sequence::MAX);
        cursor.seek(&span.start);
        Self::new(Stream::Memtable(cursor), span)
    }

    pub(super) fn of_batch(batch: &'a SortedBatch<'a>, span: &'a Span) -> Self {
        Self::new(Stream::Batch(batch.seek(&span.start)), span)
    }

    pub(super) fn of_partition(
        source: (&'a Partition, &'a SortedView),
        span: &'a Span,
    ) -> Result<Self> {
        let cursor = PartitionCursor::new(source, u64::MAX, Visit::Newest, &span.start)?;
        Ok(Self::new(Stream::Partition(Some(cursor)), span))
    }

    pub(super) fn of_tables(files: &'a [Arc<TableFile>], span: &'a Span) -> Result<Self> {
        let mut cursor = TablesCursor { files, walk: None, pair: None, kind: Kind::Value };
        cursor.advance(&span.start)?;
        Ok(Self::new(Stream::Tables(cursor), span))
    }

    fn new(stream: Stream<'a>, span: &'a Span) -> Self {
        let mut cursor = Self { stream, span };
        cursor.stop_at_end();
        cursor
    }

    #[inline]
    fn stop_at_end(&mut self) {
        if self.entry().is_some_and(|(key, _)| !self.span.ends_after(key)) {
            self.stream = Stream::Partition(None);
        }
    }
}

impl LayerCursor for InputCursor<'_> {
    #[inline(always)]
    fn entry(&self) -> Option<(&[u8], EntryKind<'_>)> {
        match &self.stream {
            Stream::Memtable(cursor) => cursor.entry(),
            Stream::Batch(cursor) => cursor.entry(),
            Stream::Partition(cursor) => cursor.entry(),
            Stream::Tables(cursor) => cursor
                .pair
                .as_ref()
                .map(|(key, value)| (&key[..], EntryKind::in_table(cursor.kind, value))),
        }
    }

    fn each_version(&self, add: &mut impl FnMut(EntryKind<'_>) -> Result<bool>) -> Result<bool> {
        match &self.stream {
            Stream::Memtable(cursor) => cursor.versions().try_fold(true, |_, kind| add(kind)),
            Stream::Batch(cursor) => cursor.versions().try_fold(true, |_, kind| add(kind)),
            _ => self.entry().map_or(Ok(true), |(_, kind)| add(kind)),
        }
    }

    #[inline]
    fn step(&mut self, direction: Direction) -> Result<()> {
        match &mut self.stream {
            Stream::Memtable(cursor) => cursor.next(),
            Stream::Batch(cursor) => cursor.advance(),
            Stream::Partition(cursor) => cursor.step(direction)?,
            Stream::Tables(cursor) => cursor.advance(&[])?,
        }
        self.stop_at_end();
        Ok(())
    }

    /// The new data is the newest layer of its merge, so this is never needed for speed.
    fn pass(&mut self, span: &Span, direction: Direction) -> Result<()> {
        while self.entry().is_some_and(|(key, _)| span.ends_after(key)) {
            self.step(direction)?;
        }
        Ok(())
    }
}
