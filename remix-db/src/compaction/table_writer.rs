//! Writing a sorted stream as tables, with its large values apart.

use std::sync::Arc;

use remix_index::{Compression, TableBuilder};

use super::destination::{Destination, Unsynced, WRITE_BYTES, refused};
use super::value_writer::ValueWriter;
use crate::catalog::{EntrySizes, StretchWriter, TableFile};
use crate::clock::Time;
use crate::entry::EntryKind;
use crate::expiries::ExpirySample;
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
    /// The last value that it joined to its expiry.
    joined: Vec<u8>,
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
    has_unfolded: bool,
    sizes: EntrySizes,
    expiries: ExpirySample,
    stretches: StretchWriter,
}

impl TableWriter {
    pub(crate) fn new(destination: Destination, values: ValueWriter) -> Self {
        let (unsynced, finished, reference, joined) = Default::default();
        let large_value_bytes = destination.options.least_large_bytes(&[]);
        Self {
            destination,
            open: None,
            unsynced,
            finished,
            values,
            reference,
            joined,
            large_value_bytes,
        }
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
        let kind = match kind.lasting() {
            EntryKind::Value(value) if self.destination.options.is_large(key, value) => {
                self.reference.clear();
                self.values.add(key, value)?.encode(&mut self.reference);
                EntryKind::Apart(&self.reference).until(kind.expiry())
            }
            _ => kind,
        };
        let table = OpenTable::in_place(&mut self.open, &self.destination)?;
        table.note(key, kind);
        let OpenTable { output, file, builder, sizes, .. } = table;
        builder.add(kind.with_key(key, &mut self.joined)).map_err(|error| refused(file, error))?;
        if builder.output().len() >= WRITE_BYTES {
            output.append(builder.output())?;
            file.bytes += builder.output().len() as u64;
            builder.clear_output();
        }
        let is_full = builder.data_bytes() >= self.destination.table_bytes
            || sizes.raw_bytes >= MAX_RAW_BYTES;
        if is_full { self.end_table() } else { Ok(()) }
    }

    /// The next entry will begin a new table.
    pub(crate) fn end_table(&mut self) -> Result<()> {
        let Some(table) = self.open.take() else { return Ok(()) };
        let OpenTable { output, mut file, mut builder, stretches, .. } = table;
        builder.add_to_annex(&stretches.finish()).map_err(|error| refused(&file, error))?;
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
            first_key: table.first_key,
            last_key,
            has_range_deletes: table.has_range_deletes,
            has_unfolded: table.has_unfolded,
            sizes: table.sizes,
            has_only_tombstones: table.expiries.is_empty(),
            expiries: table.expiries.summary().map(Box::new),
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

    /// Takes note of the entry that comes next.
    #[inline]
    fn note(&mut self, key: &[u8], kind: EntryKind<'_>) {
        let number = self.builder.entry_count();
        if number == 0 {
            self.first_key = key.into();
        }
        let raw_bytes = kind.table_bytes(key);
        let value_bytes = kind.reference().map_or(0, |it| it.bytes.into());
        self.sizes.add(raw_bytes, value_bytes);
        self.has_unfolded |= matches!(kind, EntryKind::Unfolded(_));
        if kind.is_live() {
            self.expiries.add(kind.expiry(), raw_bytes + value_bytes);
        }
        if kind.expiry() != Time::NEVER {
            self.stretches.add(number, key, kind.expiry());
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
        Ok(Self {
            file: StoredFile::new(folder, name),
            output: folder.create(name)?,
            builder,
            first_key: Bytes::default(),
            has_range_deletes: false,
            has_unfolded: false,
            sizes: EntrySizes::default(),
            expiries: ExpirySample::default(),
            stretches: StretchWriter::default(),
        })
    }
}
