//! Copying a file to another store, which never takes damage along unnoticed.

use std::io::{self, Read};

use remix_index::values::ValueFile;
use remix_index::{BlockSource, CheckOnce, FileError, Run, Table, check_index};
use remix_store::Cache;

use super::{Folder, StoredFile};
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
    let (source, name, store) = (&file.folder, file.name.to_string(), target.store());
    let failed = |error| copy_error(file, target, error);
    store.copy_from(source.store(), &name).map_err(failed)?;
    let copy = store.open(&name, source.mode, &Cache::new(0)).map_err(failed)?;
    check(&copy, copy.len(), file, contents, |error| error)
}

/// Reads all of `file` for an upload to `target`, and checks every block of those bytes. To read
/// the upload back would double the traffic.
pub(crate) fn read_checked(
    file: &StoredFile,
    contents: &Contents,
    target: &Folder,
) -> Result<Vec<u8>> {
    let (mut bytes, stream) = (Vec::new(), file.folder.store().stream(&file.name.to_string()));
    let read = stream.and_then(|mut stream| stream.read_to_end(&mut bytes));
    let len = read.map_err(|error| copy_error(file, target, error))? as u64;
    check(&CheckOnce::new(&bytes[..], len), len, file, contents, FileError::widen)?;
    Ok(bytes)
}

fn copy_error(file: &StoredFile, target: &Folder, error: io::Error) -> Error {
    let both = format!("{} to {}", file.folder.path_of(file.name), target.path());
    Error::io("copy", both, file.folder.access().explain(error))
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
