//! The folder itself: creating, locking, listing and syncing it.

use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;

use remix_store::Lock;

/// What is locked on systems that cannot lock a folder.
const LOCK_FILE: &str = "remixdb.lock";

struct LockGuard(fs::File);

impl Drop for LockGuard {
    fn drop(&mut self) {
        // Closing is not enough: a child between `fork` and `exec` holds a copy of the descriptor.
        let _ = self.0.unlock();
    }
}

pub(crate) fn lock(path: &Path) -> io::Result<Lock> {
    create(path)?;
    let file = if cfg!(unix) {
        fs::File::open(path)?
    } else {
        fs::File::options().write(true).create(true).truncate(false).open(path.join(LOCK_FILE))?
    };
    match file.try_lock() {
        Ok(()) => Ok(Lock::new(LockGuard(file))),
        Err(TryLockError::WouldBlock) => {
            Err(io::Error::new(ErrorKind::WouldBlock, "another writer holds the lock"))
        }
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Makes sure that the folder exists, and that a power cut will not take it away.
fn create(path: &Path) -> io::Result<()> {
    let missing_levels = match entries(path).map(|mut entries| entries.next()) {
        Ok(Some(_)) => return Ok(()),
        Ok(None) => 0,
        Err(error) if error.kind() == ErrorKind::NotFound => {
            path.ancestors().take_while(|level| !level.exists()).count()
        }
        Err(error) => return Err(error),
    };
    fs::create_dir_all(path)?;
    // Whoever made an empty folder may not have synced its entry, so that one is synced regardless.
    for parent in path.ancestors().skip(1).take(missing_levels.max(1)) {
        match sync(parent) {
            // A folder that was made for us may lie in one that we cannot read or sync.
            Err(error) if missing_levels == 0 && cannot_be_synced(&error) => {}
            result => result?,
        }
    }
    Ok(())
}

fn cannot_be_synced(error: &io::Error) -> bool {
    use ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
    matches!(error.kind(), InvalidInput | PermissionDenied | ReadOnlyFilesystem | Unsupported)
}

pub(crate) fn list(path: &Path) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in entries(path)? {
        let name = entry?.file_name();
        if cfg!(unix) || name != LOCK_FILE {
            names.push(name.to_string_lossy().into_owned());
        }
    }
    Ok(names)
}

fn entries(path: &Path) -> io::Result<fs::ReadDir> {
    fs::read_dir(path).map_err(|error| match path.ancestors().find(|level| level.is_file()) {
        Some(file) => {
            let message = format!("{} is a file, and a store needs a folder", file.display());
            io::Error::new(ErrorKind::NotADirectory, message)
        }
        None => error,
    })
}

/// Only Unix has a call that syncs a folder. Elsewhere that is left to the file system's journal.
pub(crate) fn sync(path: &Path) -> io::Result<()> {
    if cfg!(unix) { fs::File::open(path)?.sync_all() } else { entries(path).map(drop) }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn lock_is_freed_while_a_copy_of_its_descriptor_lives() -> io::Result<()> {
        let folder = tempfile::tempdir()?;
        let file = fs::File::open(&folder)?;
        file.lock()?;
        let _as_in_a_forked_child = file.try_clone()?;
        assert!(lock(folder.path()).is_err());
        drop(LockGuard(file));
        lock(folder.path()).map(drop)
    }
}
