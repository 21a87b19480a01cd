//! Which folder a store's path stands for.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use remix_store::Lock;

use crate::folder::{self, Folder};
use crate::lock::Locked;

/// A path, and the folder that it led to when it was locked or first used.
#[derive(Debug)]
pub(crate) struct Place {
    /// Absolute, unless the path that was given could not be resolved.
    pub(crate) path: PathBuf,
    chosen: Mutex<Chosen>,
}

#[derive(Debug, Default)]
struct Chosen {
    /// It counts for as long as the lock is held.
    locked: Weak<Locked>,
    /// Otherwise this does, until it is removed.
    first_used: Option<Arc<Folder>>,
}

impl Place {
    pub(crate) fn new(path: &Path) -> Self {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        Self { path, chosen: Mutex::default() }
    }

    pub(crate) fn lock(&self) -> io::Result<Lock> {
        let mut chosen = self.chosen();
        let folder = match chosen.locked.upgrade() {
            // The attempt will fail, and must not move the lock's holder to another folder.
            Some(locked) => Arc::clone(&locked.folder),
            None => Arc::new(folder::create(self.absolute()?)?),
        };
        let (locked, lock) = Locked::take(folder)?;
        *chosen = Chosen { locked: Arc::downgrade(&locked), first_used: None };
        Ok(lock)
    }

    pub(crate) fn folder(&self) -> io::Result<Arc<Folder>> {
        let mut chosen = self.chosen();
        if let Some(locked) = chosen.locked.upgrade() {
            return Ok(Arc::clone(&locked.folder));
        }
        let folder = match chosen.first_used.take().filter(|folder| !folder.is_removed()) {
            Some(folder) => folder,
            None => Arc::new(folder::open(self.absolute()?)?),
        };
        Ok(Arc::clone(chosen.first_used.insert(folder)))
    }

    /// The folder, in which a file is about to be made.
    pub(crate) fn folder_to_write(&self) -> io::Result<Arc<Folder>> {
        let locked = self.chosen().locked.upgrade();
        locked.map_or(Ok(()), |locked| locked.begin_writing())?;
        self.folder()
    }

    /// The path, unless it has come to lead to another folder.
    pub(crate) fn current_path(&self) -> Option<&Path> {
        let path = self.absolute().ok()?;
        self.folder().map_or(true, |folder| folder.is_at(path)).then_some(path)
    }

    fn absolute(&self) -> io::Result<&Path> {
        if self.path.is_absolute() {
            Ok(&self.path)
        } else if self.path.as_os_str().is_empty() {
            Err(io::Error::new(ErrorKind::InvalidInput, "the path is empty"))
        } else {
            Err(io::Error::other("the path is relative, and the working directory is unknown"))
        }
    }

    fn chosen(&self) -> MutexGuard<'_, Chosen> {
        self.chosen.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A clone shares the locked folder while the lock lasts, and otherwise follows the path anew.
impl Clone for Place {
    fn clone(&self) -> Self {
        let chosen = Chosen { locked: self.chosen().locked.clone(), first_used: None };
        Self { path: self.path.clone(), chosen: Mutex::new(chosen) }
    }
}
