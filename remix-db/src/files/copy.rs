//! Copying a table or an index to another store, which never takes damage along unnoticed.

use std::io::{self, Read};

use remix_index::{BlockSource, CheckOnce, FileError, Run, Table, check_index};
use remix_store::Cache;

use super::{Folder, StoredFile};
use crate::{Error, Result};

/// What the manifest says that a file holds.
pub(crate) enum Contents {
    Table { id: u64 },
    Index { table_ids: Vec<u64> },
}

impl Folder {
    /// Links or copies `file`, syncs it, and checks every block of the very bytes that it stores.
    /// After a failure the copy may remain.
    pub(crate) fn copy_checked(&self, file: &StoredFile, contents: &Contents) -> Result<()> {
        let (source, name) = (&file.folder, file.name.to_string());
        let failed = |error| {
            let both = format!("{} to {}", source.path_of(file.name), self.path());
            Error::io("copy", both, source.explain(error))
        };
        let Some(objects) = self.store.objects() else {
            self.store.copy_from(&*source.store, &name).map_err(failed)?;
            let copy = self.store.open(&name, source.access, &Cache::new(0)).map_err(failed)?;
            return check(&copy, copy.len(), file, contents, |error| error);
        };
        // An upload is held in memory in any case, and to read it back would double the traffic.
        let mut bytes = Vec::new();
        let read = source.store.stream(&name).and_then(|mut it| it.read_to_end(&mut bytes));
        read.map_err(failed)?;
        let len = bytes.len() as u64;
        check(&CheckOnce::new(&bytes[..], len), len, file, contents, FileError::widen)?;
        objects.put(&name, bytes).map_err(failed)
    }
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
    }
}
