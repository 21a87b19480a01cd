//! The sorted streams that a compaction merges.

use std::cmp::Ordering;
use std::sync::Arc;

use remix_index::{Cursor, Entry, Kind, Position, Run, Visit};

use crate::Result;
use crate::catalog::{Partition, SortedView, Table, TableFile};
use crate::files::SharedFile;
use crate::memtable::{Memtable, MemtableCursor, Sequence};
use crate::range::Span;

/// A key, and its value or `None` if it is deleted.
type Pair<'a> = (&'a [u8], Option<&'a [u8]>);

pub(super) trait Source {
    /// Calls `each` with every entry, in order.
    fn for_each(&self, each: impl FnMut(Pair<'_>) -> Result<()>) -> Result<()>;
}

fn pair(entry: Entry<'_>) -> Pair<'_> {
    (entry.key, (entry.kind == Kind::Value).then_some(entry.value))
}

/// A span of a memtable that takes no more writes.
impl Source for (&Arc<Memtable>, &Span) {
    #[inline]
    fn for_each(&self, mut each: impl FnMut(Pair<'_>) -> Result<()>) -> Result<()> {
        let (memtable, span) = *self;
        let mut cursor = MemtableCursor::new(Arc::clone(memtable), Sequence::MAX);
        cursor.seek(&span.start);
        while let Some(pair) = cursor.entry().filter(|(key, _)| span.ends_after(key)) {
            each(pair)?;
            cursor.next();
        }
        Ok(())
    }
}

/// A span of tables that follow one another in key order.
impl Source for (&[Arc<TableFile>], &Span) {
    fn for_each(&self, mut each: impl FnMut(Pair<'_>) -> Result<()>) -> Result<()> {
        let (files, span) = *self;
        for file in files {
            let (table, state) = (file.open()?, &mut Default::default());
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
}

/// The keys of a partition whose newest version is in one of the tables being merged.
pub(super) struct OldEntries<'a> {
    partition: &'a Partition,
    view: &'a SortedView,
    cursor: Cursor<SharedFile, Table>,
    /// One bit for each of the partition's tables.
    merged: u64,
}

impl<'a> OldEntries<'a> {
    pub(super) fn new(partition: &'a Partition, merged: u64, visit: Visit) -> Result<Self> {
        let mut cursor = Cursor::new(visit);
        // It would fetch entries of tables that stay. Each table is read in order in any case.
        cursor.set_read_ahead(0);
        let mut entries = Self { partition, view: partition.view()?, cursor, merged };
        entries.advance()?;
        Ok(entries)
    }

    #[inline]
    fn advance(&mut self) -> Result<()> {
        while self.cursor.next(self.view).map_err(|error| self.partition.error(error))? {
            if self.cursor.slot().is_some_and(|slot| self.merged >> slot.run() & 1 != 0) {
                break;
            }
        }
        Ok(())
    }

    /// Calls `each` with the entries before `newer`, or with all that are left. It passes over an
    /// entry of that very key.
    #[inline]
    pub(super) fn take_before(
        &mut self,
        newer: Option<&[u8]>,
        mut each: impl FnMut(Pair<'_>) -> Result<()>,
    ) -> Result<()> {
        while let Some(entry) = self.cursor.entry(self.view).map_err(|e| self.partition.error(e))? {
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
