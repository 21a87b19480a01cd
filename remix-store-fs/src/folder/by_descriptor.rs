//! A folder on Unix, which is held by a descriptor.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Dir, Mode, OFlags, Stat, fstat, linkat, openat, statat, unlinkat};
use rustix::io::{Errno, retry_on_intr};

use super::Purpose;
use crate::sync;

#[derive(Debug)]
pub(crate) struct Folder {
    file: fs::File,
    /// Some network file systems give every folder a count of zero links.
    counts_links: bool,
}

impl Folder {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let file = retry_on_intr(|| openat(CWD, path, flags, Mode::empty()))?.into();
        Ok(Self { counts_links: fstat(&file)?.st_nlink > 0, file })
    }

    pub(crate) fn open_file(&self, name: &str, purpose: Purpose) -> io::Result<fs::File> {
        let flags = match purpose {
            Purpose::Read => OFlags::RDONLY,
            Purpose::AppendToNew => OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE | OFlags::EXCL,
            Purpose::Change => OFlags::RDWR | OFlags::CREATE,
        };
        let (flags, mode) = (flags | OFlags::CLOEXEC, Mode::from_raw_mode(0o666));
        Ok(retry_on_intr(|| openat(&self.file, name, flags, mode))?.into())
    }

    /// A descriptor of the folder that shares no lock with this one.
    pub(crate) fn open_to_lock(&self) -> io::Result<Option<fs::File>> {
        self.open_file(".", Purpose::Read).map(Some)
    }

    pub(crate) fn names(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in Dir::new(self.open_file(".", Purpose::Read)?)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            names.extend(Some(name).filter(|name| name != "." && name != ".."));
        }
        Ok(names)
    }

    pub(crate) fn delete(&self, name: &str) -> io::Result<()> {
        Ok(unlinkat(&self.file, name, AtFlags::empty())?)
    }

    pub(crate) fn hard_link(&self, original: &Path, name: &str) -> io::Result<()> {
        Ok(linkat(CWD, original, &self.file, name, AtFlags::empty())?)
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        sync::all(&self.file)?;
        if self.is_removed() {
            return Err(io::Error::new(ErrorKind::NotFound, "the folder has been removed"));
        }
        Ok(())
    }

    /// Whether `name` still leads to the open `file`.
    pub(crate) fn holds(&self, name: &str, file: &fs::File) -> io::Result<bool> {
        match statat(&self.file, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(false),
            named => Ok(is_same(&named?, &fstat(file)?)),
        }
    }

    /// Whether `path` still leads to this folder.
    pub(crate) fn is_at(&self, path: &Path) -> bool {
        let both = rustix::fs::stat(path).ok().zip(fstat(&self.file).ok());
        both.is_some_and(|(named, own)| is_same(&named, &own))
    }

    pub(crate) fn is_removed(&self) -> bool {
        fstat(&self.file).map_or_else(
            |error| error == Errno::STALE,
            |own| self.counts_links && own.st_nlink == 0,
        )
    }
}

fn is_same(one: &Stat, other: &Stat) -> bool {
    (one.st_dev, one.st_ino) == (other.st_dev, other.st_ino)
}
