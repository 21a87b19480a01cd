//! A folder on other systems than Unix, which is held by its path with all links resolved.
//!
//! Windows does not rename a folder while a file in it is open, as a writer's lock file is.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::Purpose;

#[derive(Debug)]
pub(crate) struct Folder(PathBuf);

impl Folder {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        fs::read_dir(path)?;
        path.canonicalize().map(Self)
    }

    pub(crate) fn open_file(&self, name: &str, purpose: Purpose) -> io::Result<fs::File> {
        let mut options = fs::File::options();
        match purpose {
            Purpose::Read => options.read(true),
            // Windows cannot lock a file that is open only for appending.
            Purpose::AppendToNew => options.read(true).append(true).create_new(true),
            Purpose::Change => options.read(true).write(true).create(true).truncate(false),
        };
        options.open(self.0.join(name))
    }

    /// Only Unix can lock a folder.
    pub(crate) fn open_to_lock(&self) -> io::Result<Option<fs::File>> {
        Ok(None)
    }

    pub(crate) fn names(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.0)?.map(|entry| entry.map(name)).collect()
    }

    pub(crate) fn delete(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    pub(crate) fn hard_link(&self, original: &Path, name: &str) -> io::Result<()> {
        fs::hard_link(original, self.0.join(name))
    }

    /// Only Unix has a call that syncs a folder. Here that is left to the file system's journal.
    pub(crate) fn sync(&self) -> io::Result<()> {
        if self.is_removed() {
            return Err(io::Error::new(ErrorKind::NotFound, "the folder has been removed"));
        }
        Ok(())
    }

    /// Whether `name` still leads to a file. The standard library cannot tell here to which.
    pub(crate) fn holds(&self, name: &str, _: &fs::File) -> io::Result<bool> {
        self.0.join(name).try_exists()
    }

    /// Whether `path` still leads to this folder.
    pub(crate) fn is_at(&self, path: &Path) -> bool {
        path.canonicalize().is_ok_and(|path| path == self.0)
    }

    pub(crate) fn is_removed(&self) -> bool {
        matches!(self.0.try_exists(), Ok(false))
    }
}
