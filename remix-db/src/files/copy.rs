//! Copying a file to another store, which never takes damage along unnoticed.

use std::io::{self, ErrorKind, Read};

use remix_index::values::ValueFile;
use remix_index::{BlockSource, CheckOnce, FileError, Run, Table, check_index};
use remix_store::{Cache, Pin, Store};

use super::{Folder, SharedFile, StoredFile};
use crate::{Error, Result};

/// What the manifest says that a file holds.
pub(crate) enum Contents {
    Table { id: u64 },
    Index { table_ids: Vec<u64> },
    Values { id: u64 },
}

/// Links or copies `file` into a folder, syncs it, and checks every block of the copy. After a
/// failure the copy may remain.
pub(crate) fn copy_checked(file: &StoredFile, contents: &Contents, target: &Folder) -> Result<()> {
    let (name, store) = (file.name.to_string(), target.store());
    store.copy_from(file.folder.store(), &name).map_err(|error| copy_error(file, store, error))?;
    check_copy(file, contents, store, &name)
}

/// Checks every block of `name` in `target`, which is a copy of `file`.
pub(crate) fn check_copy(
    file: &StoredFile,
    contents: &Contents,
    target: &dyn Store,
    name: &str,
) -> Result<()> {
    let copy = target.open(name, file.folder.mode, &Cache::new(0));
    let copy = copy.map_err(|error| copy_error(file, target, error))?;
    check(&copy, copy.len(), file, contents, |error| error)
}

/// Reads all of `file` for an upload to `target`, and checks every block of those bytes. To read
/// the upload back would double the traffic.
pub(crate) fn read_checked(
    file: &StoredFile,
    contents: &Contents,
    target: &dyn Store,
) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = stream_of(file).and_then(|mut stream| stream.read_to_end(&mut bytes));
    let len = read.map_err(|error| copy_error(file, target, error))? as u64;
    check(&CheckOnce::new(&bytes[..], len), len, file, contents, FileError::widen)?;
    Ok(bytes)
}

/// The bytes of `file`, unchecked. A reader of a folder holds its files open, so it can still read
/// one that the writer has deleted.
pub(crate) fn stream_of(file: &StoredFile) -> io::Result<Box<dyn Read + Send>> {
    let folder = &file.folder;
    match folder.store().stream(&file.name.to_string()) {
        Err(error) if error.kind() == ErrorKind::NotFound && !folder.access().has_round_trips() => {
            let open = file.open().map_err(|_| error)?;
            Ok(Box::new(OpenStream { file: open, offset: 0, len: file.bytes }))
        }
        outcome => outcome,
    }
}

struct OpenStream {
    file: SharedFile,
    offset: u64,
    len: u64,
}

impl Read for OpenStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (end, mut pin) = (self.len.min(self.offset + buffer.len() as u64), Pin::default());
        let bytes = self.file.read(self.offset..end, &mut pin)?;
        buffer[..bytes.len()].copy_from_slice(bytes);
        self.offset += bytes.len() as u64;
        Ok(bytes.len())
    }
}

/// A backup's streams carry errors that name their file already.
fn copy_error(file: &StoredFile, target: &dyn Store, error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| {
        let both = format!("{} to {}", file.folder.path_of(file.name), target.describe(""));
        Error::io("copy", both, file.folder.access().explain(error))
    })
}

/// Damage is reported against the original, since the copy is about to be deleted.
fn check<S: BlockSource>(
    copy: &S,
    len: u64,
    original: &StoredFile,
    contents: &Contents,
    widen: fn(FileError<S::Error>) -> FileError<io::Error>,
) -> Result<()> {
    let StoredFile { folder, name, .. } = original;
    let blame = |error| folder.read_error(*name, widen(error));
    original.check_len(len)?;
    match contents {
        Contents::Table { id } => {
            let table = Table::open(copy, len).map_err(blame)?;
            if table.id() != *id {
                return Err(folder.damaged(*name, 0, "it is another table than its name says"));
            }
            table.check_blocks().map_err(blame)
        }
        Contents::Index { table_ids } => {
            check_index(copy, len, table_ids.iter().copied()).map_err(blame)
        }
        Contents::Values { id } => {
            let values = ValueFile::open(copy, len).map_err(blame)?;
            if values.id() != *id {
                return Err(folder.damaged(
                    *name,
                    0,
                    "it is another value file than its name says",
                ));
            }
            values.check_blocks().map_err(blame)
        }
    }
}
