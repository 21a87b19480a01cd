//! The sorted streams that a compaction merges.

use std::cmp::Ordering;
use std::sync::Arc;

use remix_index::{Cursor, Entry, Kind, Position, Run, Slot, Visit};

use crate::Result;
use crate::catalog::{Partition, SortedView, Table, TableFile};
use crate::files::SharedFile;
use crate::memtable::{Memtable, MemtableCursor, Sequence};
use crate::range::Span;

/// A key, and its value or `None` if it is deleted.
pub(super) type Pair<'a> = (&'a [u8], Option<&'a [u8]>);

/// Every run has a lane of its own, so that each is seen to be read in order.
const LANES: usize = 64;

fn pair(entry: Entry<'_>) -> Pair<'_> {
    (entry.key, (entry.kind == Kind::Value).then_some(entry.value))
}

/// Calls `each` with the entries in a span of a memtable that takes no more writes.
#[inline]
pub(super) fn walk_memtable(
    memtable: &Memtable,
    span: &Span,
    mut each: impl FnMut(Pair<'_>) -> Result<()>,
) -> Result<()> {
    let mut cursor = MemtableCursor::new(memtable, Sequence::MAX);
    cursor.seek(&span.start);
    while let Some((key, kind)) = cursor.entry().filter(|(key, _)| span.ends_after(key)) {
        each((key, kind.value()))?;
        cursor.next();
    }
    Ok(())
}

/// The same, for tables that follow one another in key order.
pub(super) fn walk_tables(
    files: &[Arc<TableFile>],
    span: &Span,
    mut each: impl FnMut(Pair<'_>) -> Result<()>,
) -> Result<()> {
    for file in files {
        let (table, state) = (file.open_afresh()?, &mut Default::default());
        let mut position: Position = table.first();
        for number in 0..table.entry_count() {
            if number > 0 {
                position = table.advance(position, 1, state).map_err(|e| file.error(e))?;
            }
            let entry = table.entry(position, state).map_err(|error| file.error(error))?;
            if !span.ends_after(entry.key) {
                return Ok(());
            }
            if span.starts_by(entry.key) {
                each(pair(entry))?;
            }
        }
    }
    Ok(())
}

/// The newest versions in a view, to be merged with newer data.
pub(super) struct OldEntries<'a> {
    runs: &'a Partition,
    view: SortedView,
    cursor: Box<Cursor<SharedFile, Table, LANES>>,
    /// One bit for each table whose entries it takes.
    tables: u64,
    /// The first slot that it does not take.
    end: Option<Slot>,
}

impl<'a> OldEntries<'a> {
    /// The keys whose newest version is in one of `tables`.
    pub(super) fn of_tables(runs: &'a Partition, tables: u64, visit: Visit) -> Result<Self> {
        let mut entries = Self::new(runs, runs.view_to_read_whole()?, tables, visit);
        entries.advance()?;
        Ok(entries)
    }

    /// The keys of `span`, deleted or not.
    pub(super) fn of_span(runs: &'a Partition, span: &Span) -> Result<Self> {
        let mut entries = Self::new(runs, runs.view_afresh()?, u64::MAX, Visit::Newest);
        if let Some(end) = span.end() {
            entries.seek(end)?;
            entries.end = entries.cursor.slot();
        }
        entries.seek(&span.start)?;
        Ok(entries)
    }

    fn new(runs: &'a Partition, view: SortedView, tables: u64, visit: Visit) -> Self {
        let mut cursor = Box::new(Cursor::with_lanes(visit));
        // It would fetch entries of tables that stay. Each table is read in order in any case.
        cursor.set_read_ahead(0);
        Self { runs, view, cursor, tables, end: None }
    }

    fn seek(&mut self, key: &[u8]) -> Result<()> {
        self.cursor.seek(&self.view, key).map(drop).map_err(|error| self.runs.error(error))
    }

    /// What the index says of the next entry.
    #[inline]
    pub(super) fn slot(&self) -> Option<Slot> {
        self.cursor.slot().filter(|&slot| self.end.is_none_or(|end| slot < end))
    }

    #[inline]
    pub(super) fn advance(&mut self) -> Result<()> {
        while self.cursor.next(&self.view).map_err(|error| self.runs.error(error))? {
            if self.cursor.slot().is_some_and(|slot| self.tables >> slot.run() & 1 != 0) {
                break;
            }
        }
        Ok(())
    }

    /// The next key.
    pub(super) fn key(&mut self) -> Result<Option<&[u8]>> {
        let Some(_) = self.slot() else { return Ok(None) };
        let entry = self.cursor.key(&self.view).map_err(|error| self.runs.error(error))?;
        Ok(entry.map(|entry| entry.key))
    }

    /// Calls `each` with the entries before `newer`, or with all that are left. It passes over an
    /// entry of that very key.
    #[inline]
    pub(super) fn take_before(
        &mut self,
        newer: Option<&[u8]>,
        mut each: impl FnMut(Pair<'_>) -> Result<()>,
    ) -> Result<()> {
        while self.slot().is_some()
            && let Some(entry) = self.cursor.entry(&self.view).map_err(|e| self.runs.error(e))?
        {
            match newer.map_or(Ordering::Less, |newer| entry.key.cmp(newer)) {
                Ordering::Less => each(pair(entry))?,
                Ordering::Equal => return self.advance(),
                Ordering::Greater => break,
            }
            self.advance()?;
        }
        Ok(())
    }
}

/// Takes entries in order.
pub(super) type Sink<'a> = &'a mut dyn FnMut(Pair<'_>) -> Result<()>;

/// Gives `sink` what `newer` gives, merged with those of `old` that it has not `deleted`.
pub(super) fn merge(
    newer: impl FnOnce(Sink<'_>) -> Result<()>,
    deleted: &[Span],
    old: Option<OldEntries<'_>>,
    sink: Sink<'_>,
) -> Result<()> {
    let Some(mut old) = old else { return newer(sink) };
    let mut take_old = |before: Option<&[u8]>, sink: Sink<'_>| {
        old.take_before(
            before,
            |pair| if Span::any_holds(deleted, pair.0) { Ok(()) } else { sink(pair) },
        )
    };
    newer(&mut |pair| take_old(Some(pair.0), sink).and_then(|()| sink(pair)))?;
    take_old(None, sink)
}
