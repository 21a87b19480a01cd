//! The `Store` contract over a local folder.

use std::fs;
use std::io::{self, BufReader, ErrorKind, Read};
use std::path::{Path, PathBuf};

use remix_store::{Access, Cache, File, Lock, NewFile, Store, check_name};

use crate::budget::Budgets;
use crate::map::map;
use crate::reader::Reader;
use crate::writer::Writer;
use crate::{folder, reserve};

const COPY_BYTES: usize = 256 << 10;

/// A [`Store`] in a local folder. Whatever only reads also works on a read-only folder.
///
/// A file opened with [`Access::Map`] holds no descriptor. The process maps at most half as many
/// files as `vm.max_map_count` allows; past that, or if mapping fails, a file is read as with
/// [`Access::Pread`]. Such files hold a descriptor each, up to half of the process's limit. Further
/// ones are opened for each read, and so cannot be read once they are deleted.
///
/// The system's own read-ahead is turned off, so that a point read costs one block. Long scans and
/// compactions ask for theirs.
///
/// No other program may change the files. If a mapped file is truncated, or the device under it
/// fails, a read raises `SIGBUS`; with `Access::Pread` it returns an error.
///
/// On Unix the writer lock is on the folder itself, so taking it creates no file. Elsewhere it is
/// on a file `remixdb.lock`, which listings leave out.
#[derive(Clone, Debug)]
pub struct FsStore {
    /// Absolute, unless the path that was given could not be resolved.
    path: PathBuf,
    budgets: Option<&'static Budgets>,
}

impl FsStore {
    /// The store in the folder `path`, which is not touched yet. A relative path is resolved now,
    /// so a later change of the working directory does not move the store.
    pub fn new(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref();
        Self { path: std::path::absolute(path).unwrap_or_else(|_| path.to_owned()), budgets: None }
    }

    fn folder(&self) -> io::Result<&Path> {
        if self.path.is_absolute() {
            Ok(&self.path)
        } else if self.path.as_os_str().is_empty() {
            Err(io::Error::new(ErrorKind::InvalidInput, "the path is empty"))
        } else {
            Err(io::Error::other("the path is relative, and the working directory is unknown"))
        }
    }

    fn file(&self, name: &str) -> io::Result<PathBuf> {
        check_name(name)?;
        Ok(self.folder()?.join(name))
    }

    fn create_file(&self, name: &str) -> io::Result<fs::File> {
        fs::File::options().append(true).create_new(true).open(self.file(name)?)
    }

    fn open_file(&self, name: &str) -> io::Result<(fs::File, u64)> {
        let file = fs::File::open(self.file(name)?)?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(io::Error::new(ErrorKind::IsADirectory, "this is a folder, not a file"));
        }
        Ok((file, metadata.len()))
    }
}

impl Store for FsStore {
    fn describe(&self, name: &str) -> String {
        match name {
            "" => self.path.display().to_string(),
            _ => self.path.join(name).display().to_string(),
        }
    }

    fn lock(&self) -> io::Result<Lock> {
        folder::lock(self.folder()?)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        folder::list(self.folder()?)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(Writer::new(self.create_file(name)?)))
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(self.open_file(name)?.0))
    }

    fn open(&self, name: &str, access: Access, cache: &Cache) -> io::Result<File> {
        let (file, len) = self.open_file(name)?;
        let budgets = self.budgets.unwrap_or_else(Budgets::of_process);
        if access == Access::Map
            && let Some(mapped) = map(&file, len, &budgets.maps, cache)
        {
            return Ok(mapped);
        }
        let reader = Reader::new(file, self.file(name)?, &budgets.descriptors);
        Ok(File::cached(Box::new(reader), len, cache))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.file(name)?)
    }

    fn sync_folder(&self) -> io::Result<()> {
        folder::sync(self.folder()?)
    }

    fn reserve(&self, name: &str, bytes: u64) -> io::Result<()> {
        reserve::resize(&self.file(name)?, bytes)
    }

    fn local_path(&self, name: &str) -> Option<PathBuf> {
        self.file(name).ok()
    }

    fn copy_from(&self, source: &dyn Store, name: &str) -> io::Result<()> {
        let path = self.file(name)?;
        // A hard link to a relative symbolic link would dangle, so link to what it names.
        if let Some(original) = source.local_path(name).and_then(|it| it.canonicalize().ok())
            && fs::hard_link(original, &path).is_ok()
        {
            // The original may be unsynced, and its count of links is. Only Unix can sync a file
            // that is not open for writing.
            return fs::File::options().read(true).write(!cfg!(unix)).open(path)?.sync_all();
        }
        let mut stream = BufReader::with_capacity(COPY_BYTES, source.stream(name)?);
        let mut copy = self.create_file(name)?;
        io::copy(&mut stream, &mut copy)?;
        copy.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_past_the_budget_of_maps_use_pread_until_a_map_is_dropped() -> io::Result<()> {
        static TWO_MAPS: Budgets = Budgets::new(2, 0);
        let folder = tempfile::tempdir()?;
        let store = FsStore { budgets: Some(&TWO_MAPS), ..FsStore::new(&folder) };
        store.create("table")?.append(b"bytes")?;
        let open = || store.open("table", Access::Map, &Cache::new(0));

        let (first, second, third) = (open()?, open()?, open()?);
        assert!(first.is_mapped() && second.is_mapped());
        assert!(!third.is_mapped());
        assert_eq!(third.len(), 5);
        drop(third);
        assert!(!open()?.is_mapped());
        drop(first);
        assert!(open()?.is_mapped());
        Ok(())
    }
}
