//! Opening files that may be damaged or missing.

use std::io;
use std::sync::Arc;

use remix_index::{Entry, FileError, Position, Run};

use super::problems::Problems;
use crate::Result;
use crate::catalog::{Partition, Table, TableFile};
use crate::files::{FileName, Folder, SharedFile, StoredFile};

pub(super) fn open_tables<'a>(
    runs: &'a Partition,
    problems: &mut Problems,
) -> Result<Vec<MaybeTable<'a>>> {
    let open = |file: &'a Arc<TableFile>| {
        // Bytes added past a table's end do it no harm.
        let StoredFile { folder, name, bytes, .. } = &file.file;
        let shortened =
            || open_cut_to(folder, *name, *bytes, Table::open).ok().filter(|it| it.id() == file.id);
        Ok(MaybeTable { file, table: problems.note(file.open())?.or_else(shortened) })
    };
    runs.tables.iter().map(open).collect()
}

/// Opens a table or a value file whatever its length, as if that were at most `bytes`.
pub(super) fn open_cut_to<T>(
    folder: &Arc<Folder>,
    name: FileName,
    bytes: u64,
    open: fn(SharedFile, u64) -> Result<T, FileError<io::Error>>,
) -> Result<T> {
    let file = StoredFile::found(folder, name, folder.open(name)?.len());
    open(file.open()?, bytes.min(file.bytes)).map_err(|error| folder.read_error(name, error))
}

/// Stands in for a table that may not have opened, so that its index still can.
pub(super) struct MaybeTable<'a> {
    pub(super) file: &'a TableFile,
    pub(super) table: Option<Table>,
}

impl MaybeTable<'_> {
    fn table(&self) -> Result<&Table, FileError<io::Error>> {
        self.table.as_ref().ok_or_else(|| FileError::Source(io::ErrorKind::NotFound.into()))
    }
}

impl Run for MaybeTable<'_> {
    type Error = FileError<io::Error>;
    type State = <Table as Run>::State;

    fn id(&self) -> u64 {
        self.file.id
    }

    fn entry_count(&self) -> u64 {
        self.file.entries
    }

    fn entry<'a>(
        &'a self,
        at: Position,
        state: &'a mut Self::State,
    ) -> Result<Entry<'a>, Self::Error> {
        self.table()?.entry(at, state)
    }

    fn advance(
        &self,
        from: Position,
        by: u32,
        state: &mut Self::State,
    ) -> Result<Position, Self::Error> {
        self.table()?.advance(from, by, state)
    }
}
