//! The writer lock, which is on the folder and on a file in it.
//!
//! NFS and SMB take a lock on a folder only within one machine, and send a lock on a file to the
//! server. Release 0.1.0 on Unix locks only the folder. So both are needed.

use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use remix_store::mutex::Mutex;
use remix_store::{Lock, Process};

use crate::folder::{Folder, LOCK_FILE, Purpose};

/// A folder whose lock is held, until the [`Lock`] that came with it is dropped.
#[derive(Debug)]
pub(crate) struct Locked {
    pub(crate) folder: Arc<Folder>,
    held: Mutex<Held>,
}

#[derive(Debug, Default)]
struct Held {
    folder: Option<fs::File>,
    /// `None` while the file cannot be made, as on a full or read-only disk.
    file: Option<fs::File>,
    /// Whether this lock made the file and has made no other. It then deletes it, so that a folder
    /// which is refused, or only read, is left as it was.
    is_file_spare: bool,
}

struct Guard(Arc<Locked>, Process);

impl Locked {
    pub(crate) fn take(folder: Arc<Folder>) -> io::Result<(Arc<Self>, Lock)> {
        let locked = Arc::new(Self { folder, held: Mutex::default() });
        let guard = Guard(Arc::clone(&locked), Process::current());
        locked.held.lock().folder = locked.folder.open_to_lock()?.map(lock).transpose()?;
        let outcome = locked.held.lock().lock_file(&locked.folder);
        match outcome {
            // A salvage only reads, and an opening is about to free the reserve.
            Err(error) if locked.held.lock().folder.is_some() && cannot_write(&error) => {}
            outcome => outcome?,
        }
        Ok((locked, Lock::fork_aware(guard)))
    }

    /// Call it before making any file. It fails unless the lock file is held by then.
    pub(crate) fn begin_writing(&self) -> io::Result<()> {
        let mut held = self.held.lock();
        if held.file.is_none() {
            held.lock_file(&self.folder)?;
        }
        held.is_file_spare = false;
        Ok(())
    }
}

impl Held {
    fn lock_file(&mut self, folder: &Folder) -> io::Result<()> {
        let (file, is_new) = match folder.open_file(LOCK_FILE, Purpose::AppendToNew) {
            Ok(file) => (lock(file)?, true),
            Err(error) if error.kind() == ErrorKind::AlreadyExists || cannot_write(&error) => {
                (lock_existing(folder)?, false)
            }
            Err(error) => return Err(error),
        };
        // Its last holder may have deleted it as spare, and another writer be making the next.
        if !folder.holds(LOCK_FILE, &file)? {
            return Err(held_by_another());
        }
        (self.file, self.is_file_spare) = (Some(file), is_new);
        Ok(())
    }
}

/// NFS locks only a file that is open for writing. A local disk also locks one that is open for
/// reading, which may be all that is allowed if another user made it.
fn lock_existing(folder: &Folder) -> io::Result<fs::File> {
    match folder.open_file(LOCK_FILE, Purpose::Change) {
        Err(error) if cannot_write(&error) => {
            let locked = folder.open_file(LOCK_FILE, Purpose::Read).and_then(lock);
            locked.map_err(|it| if it.kind() == ErrorKind::WouldBlock { it } else { error })
        }
        opened => lock(opened?),
    }
}

fn lock(file: fs::File) -> io::Result<fs::File> {
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(held_by_another()),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn held_by_another() -> io::Error {
    io::Error::new(ErrorKind::WouldBlock, "another writer holds the lock")
}

fn cannot_write(error: &io::Error) -> bool {
    use ErrorKind::{PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error.kind(), PermissionDenied | QuotaExceeded | ReadOnlyFilesystem | StorageFull)
}

impl Drop for Guard {
    fn drop(&mut self) {
        // A child of `fork` only closes its copies of the descriptors, which leaves the lock held.
        if !self.1.is_current() {
            return;
        }
        let Held { folder, file, is_file_spare } = std::mem::take(&mut *self.0.held.lock());
        if is_file_spare {
            let _ = self.0.folder.delete(LOCK_FILE);
        }
        // Closing is not enough, since a child may hold copies of the descriptors.
        for held in [file, folder].into_iter().flatten() {
            let _ = held.unlock();
        }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn lock_is_freed_while_copies_of_its_descriptors_live() -> io::Result<()> {
        let place = tempfile::tempdir()?;
        let take = || Locked::take(Arc::new(crate::folder::open(place.path())?));
        let (locked, lock) = take()?;
        locked.begin_writing()?;
        let copy = |file: &Option<fs::File>| file.as_ref().unwrap().try_clone();
        let held = locked.held.lock();
        let _as_in_a_forked_child = (copy(&held.folder)?, copy(&held.file)?);
        drop(held);
        assert!(take().is_err());
        drop(lock);
        take().map(drop)
    }

    #[test]
    fn lock_whose_file_could_not_be_made_takes_it_before_writing() -> io::Result<()> {
        let place = tempfile::tempdir()?;
        let folder = Arc::new(crate::folder::open(place.path())?);
        let as_on_a_full_disk = Locked { folder, held: Mutex::default() };
        let other_host = lock(fs::File::create(place.path().join(LOCK_FILE))?)?;
        assert_eq!(as_on_a_full_disk.begin_writing().unwrap_err().kind(), ErrorKind::WouldBlock);
        other_host.unlock()?;
        as_on_a_full_disk.begin_writing()?;
        assert_eq!(lock(other_host).unwrap_err().kind(), ErrorKind::WouldBlock);
        Ok(())
    }
}
