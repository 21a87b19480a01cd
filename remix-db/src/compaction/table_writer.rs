//! Writing a sorted stream as tables, with its large values apart.

use std::sync::Arc;

use remix_index::{Compression, TableBuilder};

use super::destination::{Destination, Unsynced, WRITE_BYTES, refused};
use super::value_writer::ValueWriter;
use crate::catalog::{EntrySizes, TableFile};
use crate::entry::{EntryKind, entry_bytes};
use crate::files::{FileKind, Output, StoredFile};
use crate::range::Span;
use crate::{Bytes, Result};

/// The format's limit is on a table's blocks, which it could reach first if they compress well.
const MAX_RAW_BYTES: u64 = 16 << 30;

/// The most that Zstandard's dictionary takes. A small table gets a smaller one, or none.
const DICTIONARY_BYTES: usize = 128 << 10;

pub(crate) struct TableWriter {
    destination: Destination,
    open: Option<OpenTable>,
    unsynced: Unsynced,
    finished: Vec<Arc<TableFile>>,
    values: ValueWriter,
    /// The last reference that it encoded.
    reference: Vec<u8>,
    /// The least size from which any value that it refers to was stored apart.
    large_value_bytes: u64,
}

/// All that a [`TableWriter`] has written. The tables can be read, but the last may need its sync,
/// and no commit may name any of them without the files of `values`.
pub(crate) struct Finished {
    pub(super) tables: Vec<Arc<TableFile>>,
    pub(super) unsynced: Unsynced,
    pub(super) values: ValueWriter,
}

struct OpenTable {
    output: Output,
    file: StoredFile,
    builder: TableBuilder,
    first_key: Bytes,
    has_range_deletes: bool,
    sizes: EntrySizes,
}

impl TableWriter {
    pub(crate) fn new(destination: Destination, values: ValueWriter) -> Self {
        let (unsynced, finished, reference) = (Unsynced::default(), Vec::new(), Vec::new());
        let large_value_bytes = destination.options.least_large_bytes(&[]);
        Self { destination, open: None, unsynced, finished, values, reference, large_value_bytes }
    }

    /// Call it before adding references from these tables, which other options may have written.
    pub(super) fn inherit(&mut self, tables: &[Arc<TableFile>]) {
        let sizes =
            tables.iter().filter(|it| it.sizes.has_references()).map(|it| it.large_value_bytes);
        self.large_value_bytes = sizes.fold(self.large_value_bytes, u64::min);
    }

    /// Call it before any entry: the ranges must be in the oldest table, or they would cover the
    /// entries of the others.
    pub(super) fn delete_ranges(&mut self, spans: &[Span]) -> Result<()> {
        for span in spans {
            let table = OpenTable::in_place(&mut self.open, &self.destination)?;
            table.has_range_deletes = true;
            let added = table.builder.delete_range(&span.start, span.end());
            added.map_err(|error| refused(&table.file, error))?;
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn add(&mut self, key: &[u8], kind: EntryKind<'_>) -> Result<()> {
        let kind = match kind {
            EntryKind::Value(value) if self.destination.options.is_large(key, value) => {
                self.reference.clear();
                self.values.add(key, value)?.encode(&mut self.reference);
                EntryKind::Apart(&self.reference)
            }
            other => other,
        };
        let OpenTable { output, file, builder, first_key, sizes, .. } =
            OpenTable::in_place(&mut self.open, &self.destination)?;
        if builder.entry_count() == 0 {
            *first_key = key.into();
        }
        builder.add(kind.with_key(key)).map_err(|error| refused(file, error))?;
        if builder.output().len() >= WRITE_BYTES {
            output.append(builder.output())?;
            file.bytes += builder.output().len() as u64;
            builder.clear_output();
        }
        sizes.add(entry_bytes(key, kind.bytes()), kind.reference().map_or(0, |it| it.bytes.into()));
        let is_full = builder.data_bytes() >= self.destination.table_bytes
            || sizes.raw_bytes >= MAX_RAW_BYTES;
        if is_full { self.end_table() } else { Ok(()) }
    }

    /// The next entry will begin a new table.
    pub(crate) fn end_table(&mut self) -> Result<()> {
        let Some(table) = self.open.take() else { return Ok(()) };
        let OpenTable { output, mut file, mut builder, first_key, has_range_deletes, sizes } =
            table;
        // The padding of a plain table's last block does not count toward its size.
        if self.destination.table_compression() != Compression::None {
            builder.end_data();
        }
        let (data_bytes, entries) = (builder.data_bytes(), builder.entry_count());
        let last_key = builder.last_key().into();
        let rest = builder.finish();
        output.append(&rest)?;
        self.unsynced.replace(output, &self.destination.folder)?;
        file.bytes += rest.len() as u64;
        self.finished.push(Arc::new(TableFile {
            id: self.destination.id_of(file.name),
            compression: self.destination.table_compression(),
            large_value_bytes: self.large_value_bytes,
            file,
            data_bytes,
            entries,
            first_key,
            last_key,
            has_range_deletes,
            sizes,
        }));
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<Finished> {
        self.end_table()?;
        Ok(Finished { tables: self.finished, unsynced: self.unsynced, values: self.values })
    }
}

impl OpenTable {
    /// The table that is open, or else a new one.
    #[inline]
    fn in_place<'a>(open: &'a mut Option<Self>, destination: &Destination) -> Result<&'a mut Self> {
        match open {
            Some(table) => Ok(table),
            none => Ok(none.insert(Self::create(destination)?)),
        }
    }

    #[cold]
    fn create(destination: &Destination) -> Result<Self> {
        let folder = &destination.folder;
        let name = folder.new_name(FileKind::Table);
        let builder = TableBuilder::new(destination.id_of(name))
            .compression(destination.table_compression())
            .map_err(|_| destination.missing_codec(name))?
            .compression_level(destination.options.compression_level)
            .block_bytes(destination.options.block_bytes as usize)
            .dictionary_bytes(DICTIONARY_BYTES);
        let (file, first_key) = (StoredFile::new(folder, name), Bytes::default());
        let (output, sizes) = (folder.create(name)?, EntrySizes::default());
        Ok(Self { output, file, builder, first_key, has_range_deletes: false, sizes })
    }
}
