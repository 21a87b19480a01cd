//! Writing tables and indexes. Each file is synced, and deletes itself unless a commit keeps it.

use std::sync::Arc;

use remix_index::{BuildError, Error as IndexError, RemixBuilder, Run, TableBuilder, TableError};

use crate::catalog::{Depth, MAX_UPPER_LEVELS, Partition, TableFile};
use crate::entry::EntryKind;
use crate::files::{FileKind, FileName, Folder, Output, StoredFile};
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::{Bytes, Error, KeyspaceOptions, Result};

/// The size of a huge page, so that the page cache can take each write as one.
const WRITE_BYTES: usize = 2 << 20;

/// The format's limit is on a table's blocks, which it could reach first if they compress well.
const MAX_RAW_BYTES: u64 = 16 << 30;

/// The low bits of a file's id tell its keyspace and its level, so that a salvage can sort tables
/// when the manifest is lost. The highest of them is set for an upper level, and the two below it
/// then give that level's number.
const PLACE_BITS: u32 = 24;
const UPPER: u64 = 1 << (PLACE_BITS - 1);
const LEVEL_UNIT: u64 = UPPER / MAX_UPPER_LEVELS as u64;

pub(crate) fn keyspace_of(file_id: u64) -> KeyspaceId {
    KeyspaceId(file_id % if file_id & UPPER == 0 { UPPER } else { LEVEL_UNIT })
}

/// The level for which a table was written.
pub(crate) fn depth_of(file_id: u64) -> Depth {
    if file_id & UPPER == 0 {
        Depth::Bottom
    } else {
        Depth::Upper((file_id % UPPER / LEVEL_UNIT) as usize)
    }
}

/// About the space that an entry takes in a plain table. A block holds at most 255.
#[inline]
pub(super) fn entry_bytes(key: &[u8], kind: EntryKind<'_>) -> u64 {
    (key.len() + kind.bytes() + 3).max(16) as u64
}

/// Where the new files of one level of a keyspace go, and in what form.
#[derive(Clone)]
pub(crate) struct Destination {
    pub(super) folder: Arc<Folder>,
    pub(super) store_id: u64,
    pub(super) keyspace: KeyspaceId,
    pub(super) depth: Depth,
    pub(super) options: KeyspaceOptions,
    pub(super) table_bytes: u64,
}

impl Destination {
    /// The id that seeds a file's checksums. Its high bits tell it from the store's other files,
    /// and almost surely from those of other stores.
    fn id_of(&self, name: FileName) -> u64 {
        let place = match self.depth {
            Depth::Bottom => self.keyspace.0 % UPPER,
            Depth::Upper(level) => UPPER + level as u64 * LEVEL_UNIT + self.keyspace.0 % LEVEL_UNIT,
        };
        self.store_id.wrapping_add(name.number) << PLACE_BITS | place
    }

    /// Indexes `tables`, reusing the view of `old` for those that it has too.
    pub(super) fn partition(
        &self,
        tables: Vec<Arc<TableFile>>,
        old: Option<&Partition>,
        maps_new_tables: bool,
    ) -> Result<Partition> {
        let old = old.map(|old| old.view_to_read_whole().map(|view| (old, view))).transpose()?;
        // A kept table is read through the old view's source, so that each block is checked once.
        let kept = old.as_ref().map_or(&[][..], |(_, view)| view.runs());
        let open = |table: &Arc<TableFile>| match kept.iter().find(|run| run.id() == table.id) {
            Some(run) => Ok(run.with_source(run.source().clone())),
            None if maps_new_tables => table.open_afresh(),
            None => table.open_uncached(),
        };
        let runs = tables.iter().map(open).collect::<Result<Vec<_>>>()?;
        let name = self.folder.new_name(FileKind::Index);
        let mut index = StoredFile::new(&self.folder, name);
        let builder = RemixBuilder::new(self.id_of(name)).segment_size(self.options.segment_size);
        let mut writer = IndexWriter { folder: &self.folder, name, output: None, held: Vec::new() };
        let sink = |piece: &[u8]| writer.append(piece);
        let blame = |index, error| Partition::blame(&tables, index, error);
        let file_bytes = match &old {
            None => builder.build_into(&runs, sink).map_err(|error| match error {
                BuildError::View(error) => blame(&index, error.widen()),
                BuildError::Sink(error) => error,
            }),
            Some((old, view)) => {
                builder.rebuild_into(view, &runs, sink).map_err(|error| match error {
                    BuildError::View(error @ IndexError::Run { id, .. })
                        if tables.iter().all(|t| t.id != id) =>
                    {
                        old.error(error)
                    }
                    BuildError::View(error) => blame(&old.index, error),
                    BuildError::Sink(error) => error,
                })
            }
        }?;
        writer.write_held()?.sync()?;
        index.bytes = file_bytes;
        Partition::open(tables, index)
    }
}

/// Gathers the pieces of an index into large writes. It makes the file at the first.
struct IndexWriter<'a> {
    folder: &'a Folder,
    name: FileName,
    output: Option<Output>,
    held: Vec<u8>,
}

impl IndexWriter<'_> {
    fn append(&mut self, mut piece: &[u8]) -> Result<()> {
        while let Some((last, rest)) = piece.split_at_checked(WRITE_BYTES - self.held.len()) {
            self.held.extend_from_slice(last);
            self.write_held()?;
            piece = rest;
        }
        self.held.extend_from_slice(piece);
        Ok(())
    }

    fn write_held(&mut self) -> Result<&Output> {
        let output = match &mut self.output {
            Some(output) => output,
            none => none.insert(self.folder.create(self.name)?),
        };
        output.append(&self.held)?;
        self.held.clear();
        Ok(output)
    }
}

/// Cuts a sorted stream into tables.
pub(crate) struct TableWriter {
    destination: Destination,
    open: Option<OpenTable>,
    unsynced: Unsynced,
    finished: Vec<Arc<TableFile>>,
}

/// The last table that was written, if its sync has been put off. Other work can then hide the wait
/// for the disk.
#[derive(Default)]
#[must_use = "no commit may name the table until it is synced"]
pub(super) struct Unsynced(Option<Output>);

impl Unsynced {
    pub(super) fn sync(&mut self) -> Result<()> {
        self.0.take().map_or(Ok(()), |output| output.sync())
    }
}

struct OpenTable {
    output: Output,
    file: StoredFile,
    builder: TableBuilder,
    first_key: Bytes,
    has_range_deletes: bool,
    raw_bytes: u64,
}

impl TableWriter {
    pub(crate) fn new(destination: Destination) -> Self {
        Self { destination, open: None, unsynced: Unsynced::default(), finished: Vec::new() }
    }

    /// Call it before any entry: the ranges must be in the oldest table, or they would cover the
    /// entries of the others.
    pub(super) fn delete_ranges(&mut self, spans: &[Span]) -> Result<()> {
        for span in spans {
            let table = self.table()?;
            table.has_range_deletes = true;
            let added = table.builder.delete_range(&span.start, span.end());
            added.map_err(|error| refused(&table.file, error))?;
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn add(&mut self, key: &[u8], kind: EntryKind<'_>) -> Result<()> {
        let table_bytes = self.destination.table_bytes;
        let OpenTable { output, file, builder, first_key, raw_bytes, .. } = self.table()?;
        if builder.entry_count() == 0 {
            *first_key = key.into();
        }
        builder.add(kind.with_key(key)).map_err(|error| refused(file, error))?;
        if builder.output().len() >= WRITE_BYTES {
            output.append(builder.output())?;
            file.bytes += builder.output().len() as u64;
            builder.clear_output();
        }
        *raw_bytes += entry_bytes(key, kind);
        let is_full = builder.data_bytes() >= table_bytes || *raw_bytes >= MAX_RAW_BYTES;
        if is_full { self.end_table() } else { Ok(()) }
    }

    #[inline]
    fn table(&mut self) -> Result<&mut OpenTable> {
        match &mut self.open {
            Some(table) => Ok(table),
            open => Ok(open.insert(start_table(&self.destination)?)),
        }
    }

    /// The next entry will begin a new table.
    pub(crate) fn end_table(&mut self) -> Result<()> {
        let Some(table) = self.open.take() else { return Ok(()) };
        let OpenTable { output, mut file, builder, first_key, has_range_deletes, .. } = table;
        let (data_bytes, entries) = (builder.data_bytes(), builder.entry_count());
        let last_key = builder.last_key().into();
        let rest = builder.finish();
        output.append(&rest)?;
        output.prepare_sync();
        self.unsynced.sync()?;
        self.unsynced = Unsynced(Some(output));
        if !self.destination.folder.access().shows_unsynced_files() {
            self.unsynced.sync()?;
        }
        file.bytes += rest.len() as u64;
        self.finished.push(Arc::new(TableFile {
            id: self.destination.id_of(file.name),
            compression: self.destination.options.compression,
            file,
            data_bytes,
            entries,
            first_key,
            last_key,
            has_range_deletes,
        }));
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<Vec<Arc<TableFile>>> {
        let (tables, mut unsynced) = self.finish_unsynced()?;
        unsynced.sync().map(|()| tables)
    }

    /// All the tables can be read, but the last may still need its sync.
    pub(super) fn finish_unsynced(mut self) -> Result<(Vec<Arc<TableFile>>, Unsynced)> {
        self.end_table()?;
        Ok((self.finished, self.unsynced))
    }
}

#[cold]
fn start_table(destination: &Destination) -> Result<OpenTable> {
    let Destination { folder, options, .. } = destination;
    let name = folder.new_name(FileKind::Table);
    let builder = TableBuilder::new(destination.id_of(name)).compression(options.compression);
    let feature = options.compression.to_string();
    let builder =
        builder.map_err(|_| Error::MissingFeature { file: folder.path_of(name), feature })?;
    let (file, first_key) = (StoredFile::new(folder, name), Bytes::default());
    Ok(OpenTable {
        output: folder.create(name)?,
        file,
        builder,
        first_key,
        has_range_deletes: false,
        raw_bytes: 0,
    })
}

/// Writes are checked before they get here, so the data being merged must be at fault.
#[cold]
fn refused(file: &StoredFile, error: TableError) -> Error {
    file.folder.damaged(
        file.name,
        file.bytes,
        format!("the data to be written is invalid: {error}"),
    )
}
