//! A writer excludes, and is excluded by, both kinds of lock that another may hold.

use std::fs::{File, TryLockError};
use std::path::Path;

use remix_db::{Db, Error};
use tempfile::tempdir;

use crate::support::{Outcome, keys};

fn assert_excludes_a_lock_on(name: &str) -> Outcome {
    let folder = tempdir()?;
    let db = Db::open(&folder)?;
    db.put("key", "")?;
    let other = File::open(Path::join(folder.path(), name))?;
    assert!(matches!(other.try_lock(), Err(TryLockError::WouldBlock)));
    db.close()?;

    other.try_lock()?;
    // Twice, as a refused attempt must neither free nor keep anything.
    for _ in 0..2 {
        assert!(matches!(Db::open(&folder), Err(Error::Locked { .. })));
    }
    other.unlock()?;
    assert_eq!(keys(&Db::open(&folder)?).unwrap(), ["key"]);
    Ok(())
}

/// The lock on the file is all that a writer on another host sees.
#[test]
fn a_writer_and_one_that_locks_only_the_file_exclude_each_other() -> Outcome {
    assert_excludes_a_lock_on("remixdb.lock")
}

/// Release 0.1.0 takes just this `flock`.
#[test]
fn a_writer_and_one_that_locks_only_the_folder_exclude_each_other() -> Outcome {
    assert_excludes_a_lock_on(".")
}
