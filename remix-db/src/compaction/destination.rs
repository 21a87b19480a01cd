//! Where new files go, and the writing of indexes. Each file is synced, and deletes itself unless a
//! commit keeps it.

use std::sync::Arc;

use remix_index::{BuildError, Compression, Error as IndexError, RemixBuilder, Run, TableError};

use super::read_ahead::RebuildScout;
use crate::catalog::{Depth, MAX_UPPER_LEVELS, Partition, TableFile};
use crate::files::{FileKind, FileName, Folder, Output, StoredFile};
use crate::operation::KeyspaceId;
use crate::{Error, KeyspaceOptions, Result};

/// The size of a huge page, so that the page cache can take each write as one.
pub(super) const WRITE_BYTES: usize = 2 << 20;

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

/// Where the new files of one level of a keyspace go, and in what form.
#[derive(Clone)]
pub(crate) struct Destination {
    pub(super) folder: Arc<Folder>,
    pub(super) store_id: u64,
    pub(super) keyspace: KeyspaceId,
    pub(super) depth: Depth,
    pub(super) options: KeyspaceOptions,
    pub(super) table_bytes: u64,
    pub(super) most_value_file_bytes: u64,
    /// The size of the value files that the keyspace has already.
    pub(super) stored_value_bytes: u64,
}

impl Destination {
    /// The id that seeds a file's checksums. Its high bits tell it from the store's other files,
    /// and almost surely from those of other stores.
    pub(super) fn id_of(&self, name: FileName) -> u64 {
        let place = match self.depth {
            Depth::Bottom => self.keyspace.0 % UPPER,
            Depth::Upper(level) => UPPER + level as u64 * LEVEL_UNIT + self.keyspace.0 % LEVEL_UNIT,
        };
        self.store_id.wrapping_add(name.number) << PLACE_BITS | place
    }

    /// Staged runs are soon rewritten, and so take the faster codec.
    pub(super) fn table_compression(&self) -> Compression {
        match (self.options.compression, self.depth) {
            (Compression::Zstd, Depth::Upper(_)) => Compression::Lz4,
            (compression, _) => compression,
        }
    }

    #[cold]
    pub(super) fn missing_codec(&self, name: FileName) -> Error {
        let feature = self.options.compression.to_string();
        Error::MissingFeature { file: self.folder.path_of(name), feature }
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
        let mut scout =
            old.as_ref().and_then(|(old, view)| RebuildScout::new((old, view), &tables));
        let mut written_bytes = 0;
        let mut lead = |more_bytes: usize| {
            written_bytes += more_bytes as u64;
            scout.iter_mut().for_each(|scout| scout.advance(written_bytes));
        };
        lead(0);
        let sink = |piece: &[u8]| {
            lead(piece.len());
            writer.append(piece)
        };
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

/// The last file that was written, if its sync has been put off. Other work can then hide the wait
/// for the disk.
#[derive(Default)]
#[must_use = "no commit may name the file until it is synced"]
pub(super) struct Unsynced(Option<Output>);

impl Unsynced {
    /// Starts `output` for the disk, and syncs the file before it. Afterwards it can be opened.
    pub(super) fn replace(&mut self, output: Output, folder: &Folder) -> Result<()> {
        output.prepare_sync();
        self.sync()?;
        self.0 = Some(output);
        if folder.access().shows_unsynced_files() { Ok(()) } else { self.sync() }
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        self.0.take().map_or(Ok(()), |output| output.sync())
    }
}

/// Writes are checked before they get here, so the data being merged must be at fault.
#[cold]
pub(super) fn refused(file: &StoredFile, error: TableError) -> Error {
    file.folder.damaged(
        file.name,
        file.bytes,
        format!("the data to be written is invalid: {error}"),
    )
}
