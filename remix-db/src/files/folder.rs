//! The database's only way to its [`Store`]. Every error from here names its file.

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use remix_index::FileError;
use remix_store::{Access, Cache, File, Lock, NewFile, Process, Store};

use super::objects::ObjectState;
use super::{FileKind, FileName, Trash};
use crate::{Error, Result};

/// It holds no data, so listings leave it out.
const RESERVE: &str = "reserve.remix";

pub(crate) struct Folder {
    pub(super) store: Box<dyn Store>,
    pub(super) object_state: ObjectState,
    pub(super) access: Access,
    /// The process that opened it, which alone may use it.
    pub(crate) process: Process,
    pub(crate) cache: Cache,
    pub(crate) trash: Trash,
    pub(super) next_number: AtomicU64,
}

/// What a folder holds.
pub(crate) struct Listing {
    /// In order of kind and number.
    pub(crate) ours: Vec<FileName>,
    pub(crate) others: Vec<String>,
}

impl Listing {
    /// The names that `parse` takes are ours, and hidden and `ignored` ones are left out.
    pub(super) fn of(
        mut names: Vec<String>,
        parse: fn(&str) -> Option<FileName>,
        ignored: &[&str],
    ) -> Self {
        let mut ours = Vec::new();
        names.retain(|name| parse(name).map(|name| ours.push(name)).is_none());
        names.retain(|name| !is_hidden(name) && !ignored.contains(&name.as_str()));
        ours.sort_unstable();
        names.sort_unstable();
        Self { ours, others: names }
    }
}

/// Tools and desktops leave such files in any folder. Windows hides its two by an attribute.
fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || ["desktop.ini", "Thumbs.db"].contains(&name)
}

impl Folder {
    pub(crate) fn new(store: impl Store, access: Access, cache: Cache) -> Arc<Self> {
        Arc::new(Self {
            object_state: ObjectState::new(&store),
            store: Box::new(store),
            access,
            process: Process::current(),
            cache,
            trash: Trash::default(),
            next_number: AtomicU64::new(1),
        })
    }

    pub(crate) fn path(&self) -> String {
        self.store.describe("")
    }

    pub(crate) fn path_of(&self, name: FileName) -> String {
        self.store.describe(&if self.is_remote() { name.as_object() } else { name.to_string() })
    }

    pub(crate) fn lock(&self) -> Result<Lock> {
        self.store.lock().map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => Error::Locked { path: self.path() },
            _ => Error::io("open", self.path(), error),
        })
    }

    /// Takes the lock of a folder that must be new or empty.
    pub(crate) fn lock_empty(&self, purpose: &str) -> Result<Lock> {
        let (lock, listing) = (self.lock()?, self.list()?);
        if listing.ours.is_empty() && listing.others.is_empty() {
            return Ok(lock);
        }
        Err(self.not_empty(purpose))
    }

    pub(crate) fn not_empty(&self, purpose: &str) -> Error {
        let place = if self.is_remote() { "prefix" } else { "folder" };
        let reason = format!("{} is not empty; {purpose} needs a new {place}", self.path());
        Error::InvalidArgument { reason }
    }

    pub(crate) fn list(&self) -> Result<Listing> {
        if self.is_remote() {
            return self.list_objects();
        }
        // The root of a fresh file system counts as empty.
        Ok(Listing::of(self.names()?, FileName::parse, &["lost+found", RESERVE]))
    }

    pub(super) fn names(&self) -> Result<Vec<String>> {
        self.store.list().map_err(|error| Error::io("list", self.path(), error))
    }

    /// A name that has not been used. Not for manifests.
    pub(crate) fn new_name(&self, kind: FileKind) -> FileName {
        kind.numbered(self.next_number.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) fn next_number(&self) -> u64 {
        self.next_number.load(Ordering::Relaxed)
    }

    pub(crate) fn skip_numbers_below(&self, number: u64) {
        self.next_number.fetch_max(number, Ordering::Relaxed);
    }

    pub(crate) fn create(&self, name: FileName) -> Result<Output> {
        self.check_number(name)?;
        match self.store.create(&name.to_string()) {
            Ok(file) => Ok(Output { file, path: self.path_of(name) }),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(Error::Fenced),
            Err(error) => Err(Error::io("create", self.path_of(name), error)),
        }
    }

    /// A log or a manifest. It may stop after `limit` bytes.
    pub(crate) fn read(&self, name: FileName, limit: u64) -> Result<Vec<u8>> {
        if self.is_remote() {
            return Ok(self.get_all(&[name])?.swap_remove(0));
        }
        let mut bytes = Vec::new();
        let stream = self.store.stream(&name.to_string());
        stream
            .and_then(|stream| stream.take(limit).read_to_end(&mut bytes))
            .map_err(|error| Error::io("read", self.path_of(name), error))?;
        Ok(bytes)
    }

    pub(crate) fn open(&self, name: FileName) -> Result<File> {
        let file = self.store.open(&name.to_string(), self.access, &self.cache);
        file.map_err(|error| Error::io("open", self.path_of(name), error))
    }

    /// A file that is already gone is no error.
    pub(crate) fn delete(&self, name: FileName) -> Result<()> {
        match self.store.delete(&name.to_string()) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(Error::io("delete", self.path_of(name), error))
            }
            _ => Ok(()),
        }
    }

    /// Deletes a file that nothing needs. If that fails, the next opening tries again.
    pub(crate) fn discard(&self, name: FileName) {
        if let Err(error) = self.delete(name) {
            tracing::warn!(%error, "an unused file stays until the store is reopened");
        }
    }

    /// Sets the room that the reserve holds.
    pub(crate) fn reserve(&self, bytes: u64) -> Result<()> {
        let resized = self.store.reserve(RESERVE, bytes);
        let action = if bytes == 0 { "delete" } else { "make room for" };
        resized.map_err(|error| Error::io(action, self.store.describe(RESERVE), error))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.store.sync_folder().map_err(|error| Error::io("sync", self.path(), error))
    }

    #[cold]
    pub(crate) fn damaged(&self, name: FileName, offset: u64, problem: impl ToString) -> Error {
        Error::Corruption { file: self.path_of(name), offset, problem: problem.to_string() }
    }

    /// For a folder that has `found`, and no manifest.
    #[cold]
    pub(crate) fn manifest_missing(&self, found: FileName) -> Error {
        let problem = format!("it has {found}, but the manifest of its store is missing");
        Error::Corruption { file: self.path(), offset: 0, problem }
    }

    #[cold]
    pub(crate) fn newer_format(&self, name: FileName) -> Error {
        Error::NewerFormat { file: self.path_of(name) }
    }

    /// Names the file in an error from a table or an index.
    #[cold]
    pub(crate) fn read_error(&self, name: FileName, error: FileError<io::Error>) -> Error {
        match error {
            FileError::Source(error) => Error::io("read", self.path_of(name), self.explain(error)),
            FileError::Corrupt(found) => self.damaged(name, found.offset(), found.damage()),
            FileError::NewerFormat => self.newer_format(name),
            FileError::MissingCodec(codec) => {
                Error::MissingFeature { file: self.path_of(name), feature: codec.to_string() }
            }
            other => self.damaged(name, 0, other),
        }
    }
}

/// A file that is being written.
pub(crate) struct Output {
    file: Box<dyn NewFile>,
    path: String,
}

impl Output {
    #[inline]
    pub(crate) fn append(&self, bytes: &[u8]) -> Result<()> {
        self.file.append(bytes).map_err(|error| Error::io("write", self.path.clone(), error))
    }

    /// Fails as a sync would if the file has been deleted.
    pub(crate) fn check_exists(&self) -> Result<()> {
        self.file.check_exists().map_err(|error| Error::io("sync", self.path.clone(), error))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.file.sync().map_err(|error| Error::io("sync", self.path.clone(), error))
    }
}
