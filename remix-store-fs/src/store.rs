//! The `Store` contract over a local folder.

use std::fs;
use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use remix_store::{Access, Cache, File, Lock, NewFile, Store, check_name};

use crate::budget::Budgets;
use crate::folder::{Folder, LOCK_FILE, Purpose};
use crate::map::map;
use crate::place::{Place, refuse_url};
use crate::reader::Reader;
use crate::writer::Writer;
use crate::{reserve, sync};

const COPY_BYTES: usize = 256 << 10;

/// A [`Store`] in a local folder. Whatever only reads also works on a read-only folder.
///
/// It keeps to the folder that it has locked for as long as it holds the lock, even if the folder
/// is renamed or a link in its path is changed. With no lock, it keeps to the folder that it first
/// used until that is removed. A sync fails if its file or the folder has been removed.
///
/// A file opened with [`Access::Map`] holds no descriptor. The process maps at most half as many
/// files as `vm.max_map_count` allows, and on a 32-bit target at most 1 GiB. Past that, or if
/// mapping fails, a file is read as with [`Access::Pread`]. Such files hold a descriptor each, up
/// to half of the process's limit. Further ones are opened for each read, and so cannot be read
/// once they are deleted.
///
/// The system's own read-ahead is turned off, so that a point read costs one block. Long scans and
/// compactions ask for theirs.
///
/// No other program may change the files. If a mapped file is truncated, or the device under it
/// fails, a read raises `SIGBUS`; with `Access::Pread` it returns an error.
///
/// The writer lock is on a file `remixdb.lock`, which listings leave out, and on Unix also on the
/// folder itself.
#[derive(Clone, Debug)]
pub struct FsStore {
    place: Place,
    budgets: Option<Budgets>,
}

impl FsStore {
    /// The store in the folder `path`, which is not touched yet. A relative path is resolved now,
    /// so a later change of the working directory does not move the store.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self { place: Place::new(path.as_ref()), budgets: None }
    }

    /// Refuses a path that looks like a URL, such as `s3://bucket` or `s3:/bucket`, as every use of
    /// a store at that path would. A folder of such a name is `./s3:/bucket`.
    pub fn check_path(path: impl AsRef<Path>) -> io::Result<()> {
        refuse_url(path.as_ref())
    }

    fn folder_of(&self, name: &str) -> io::Result<Arc<Folder>> {
        check_name(name).and_then(|()| self.place.folder())
    }

    fn folder_to_write(&self, name: &str) -> io::Result<Arc<Folder>> {
        check_name(name).and_then(|()| self.place.folder_to_write())
    }
}

fn open_with_len(folder: &Folder, name: &str) -> io::Result<(fs::File, u64)> {
    let file = folder.open_file(name, Purpose::Read)?;
    let metadata = file.metadata()?;
    if metadata.is_dir() {
        return Err(io::Error::new(ErrorKind::IsADirectory, "this is a folder, not a file"));
    }
    Ok((file, metadata.len()))
}

impl Store for FsStore {
    fn describe(&self, name: &str) -> String {
        match name {
            "" => self.place.path.display().to_string(),
            _ => self.place.path.join(name).display().to_string(),
        }
    }

    fn lock(&self) -> io::Result<Lock> {
        self.place.lock()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = self.place.folder()?.names()?;
        names.retain(|name| name != LOCK_FILE);
        Ok(names)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(Writer::create(self.folder_to_write(name)?, name)?))
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(open_with_len(&*self.folder_of(name)?, name)?.0))
    }

    fn stream_from(&self, name: &str, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        let (mut file, len) = open_with_len(&*self.folder_of(name)?, name)?;
        if offset > len {
            return Ok(Box::new(io::empty()));
        }
        file.seek(SeekFrom::Start(offset))?;
        Ok(Box::new(file))
    }

    fn open(&self, name: &str, access: Access, cache: &Cache) -> io::Result<File> {
        let folder = self.folder_of(name)?;
        let (file, len) = open_with_len(&folder, name)?;
        let budgets = self.budgets.as_ref().unwrap_or_else(|| Budgets::of_process());
        if access == Access::Map
            && let Some(mapped) = map(&file, len, budgets, cache)
        {
            return Ok(mapped);
        }
        let reader = Reader::new(file, folder, name, &budgets.descriptors);
        Ok(File::cached(Box::new(reader), len, cache))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.folder_of(name)?.delete(name)
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.place.folder()?.sync()
    }

    fn reserve(&self, name: &str, bytes: u64) -> io::Result<()> {
        reserve::resize(&*self.folder_of(name)?, name, bytes)
    }

    fn local_path(&self, name: &str) -> Option<PathBuf> {
        check_name(name).ok()?;
        Some(self.place.current_path()?.join(name))
    }

    fn copy_from(&self, source: &dyn Store, name: &str) -> io::Result<()> {
        let folder = self.folder_to_write(name)?;
        // A hard link to a relative symbolic link would dangle, so link to what it names.
        if let Some(original) = source.local_path(name).and_then(|it| it.canonicalize().ok())
            && folder.hard_link(&original, name).is_ok()
        {
            // The original may be unsynced, and its count of links is. Only Unix can sync a file
            // that is not open for writing.
            let purpose = if cfg!(unix) { Purpose::Read } else { Purpose::Change };
            return sync::all(&folder.open_file(name, purpose)?);
        }
        let mut stream = BufReader::with_capacity(COPY_BYTES, source.stream(name)?);
        let mut copy = folder.open_file(name, Purpose::AppendToNew)?;
        io::copy(&mut stream, &mut copy)?;
        sync::data(&copy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_past_the_budget_of_maps_use_pread_until_a_map_is_dropped() -> io::Result<()> {
        let folder = tempfile::tempdir()?;
        let store = FsStore { budgets: Some(Budgets::new(2, 100, 0)), ..FsStore::new(&folder) };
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

    #[test]
    fn files_past_the_budget_of_mapped_bytes_use_pread() -> io::Result<()> {
        let folder = tempfile::tempdir()?;
        let store = FsStore { budgets: Some(Budgets::new(3, 12, 0)), ..FsStore::new(&folder) };
        store.create("large")?.append(b"ten bytes.")?;
        store.create("small")?.append(b"2.")?;
        let open = |name| store.open(name, Access::Map, &Cache::new(0));

        let large = [open("large")?, open("large")?, open("large")?];
        assert_eq!(large.each_ref().map(File::is_mapped), [true, false, false]);
        assert!(open("small")?.is_mapped());
        drop(large);
        assert!(open("large")?.is_mapped());
        Ok(())
    }
}
