//! A table, as the manifest knows it.

use remix_index::{Compression, Run};

use crate::files::{SharedFile, StoredFile};
use crate::range::Span;
use crate::{Bytes, Result};

pub(crate) type Table = remix_index::Table<SharedFile>;

pub(crate) struct TableFile {
    pub(crate) file: StoredFile,
    pub(crate) id: u64,
    /// The size that is held to `table_bytes`.
    pub(crate) data_bytes: u64,
    pub(crate) entries: u64,
    /// Both are empty if it has no entries. They do not take in its range deletes.
    pub(crate) first_key: Bytes,
    pub(crate) last_key: Bytes,
    pub(crate) has_range_deletes: bool,
    pub(crate) compression: Compression,
}

impl TableFile {
    pub(crate) fn open(&self) -> Result<Table> {
        let StoredFile { folder, name, bytes, .. } = &self.file;
        let table = Table::open(self.file.open_with_data(self.data_bytes)?, *bytes);
        let table = table.map_err(|error| folder.read_error(*name, error))?;
        if (table.id(), table.entry_count()) != (self.id, self.entries) {
            return Err(folder.damaged(*name, 0, "it is another table than its name says"));
        }
        Ok(table)
    }

    /// The table, for a compaction: it trusts no check that a block has passed before.
    pub(crate) fn open_afresh(&self) -> Result<Table> {
        self.open().map(|table| table.with_source(table.source().afresh()))
    }

    /// Its range deletes, in no order.
    pub(crate) fn deleted_spans(&self) -> Result<Vec<Span>> {
        let mut spans = Vec::new();
        if self.has_range_deletes {
            let read =
                self.open_afresh()?.deleted_ranges(|start, end| spans.push(Span::new(start, end)));
            read.map_err(|error| self.error(error))?;
        }
        Ok(spans)
    }

    /// Whether any of its entries could lie in `span`.
    pub(crate) fn meets(&self, span: &Span) -> bool {
        self.entries > 0 && span.meets(&self.first_key, &self.last_key)
    }

    /// Whether all its entries lie in `span`.
    pub(crate) fn is_within(&self, span: &Span) -> bool {
        span.starts_by(&self.first_key) && span.ends_after(&self.last_key)
    }

    /// Whether `deleted`, a [union](Span::union), leaves none of its entries.
    pub(crate) fn is_covered_by(&self, deleted: &[Span]) -> bool {
        let span = Span::first_ending_after(deleted, &self.first_key);
        self.entries == 0 || span.is_some_and(|span| self.is_within(span))
    }

    #[cold]
    pub(crate) fn error(&self, error: <Table as Run>::Error) -> crate::Error {
        self.file.folder.read_error(self.file.name, error)
    }
}
