//! The database's way to its [`Store`]. Every error from here names its file.

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use remix_index::FileError;
use remix_store::{Access, Cache, File, Lock, NewFile, Process, Store};

use super::{FileAccess, FileKind, FileName, Trash};
use crate::scheduler::TaskQueue;
use crate::{Error, Options, Result};

/// A local folder, or a prefix in a bucket.
pub(crate) struct Folder {
    store: Box<dyn Store>,
    access: Box<dyn FileAccess>,
    /// Whether files are mapped.
    pub(super) mode: Access,
    /// The process that opened the folder, which alone may use it.
    pub(crate) process: Process,
    pub(crate) cache: Cache,
    pub(crate) trash: Trash,
    next_number: AtomicU64,
}

impl Folder {
    /// `queue` is told when there are files to delete.
    pub(crate) fn new(
        store: impl Store,
        access: impl FileAccess + 'static,
        options: &Options,
        queue: Arc<TaskQueue>,
    ) -> Arc<Self> {
        Arc::new(Self {
            store: Box::new(store),
            access: Box::new(access),
            mode: options.access,
            process: Process::current(),
            cache: options.open_cache(),
            trash: Trash::new(queue),
            next_number: AtomicU64::new(1),
        })
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.store
    }

    pub(crate) fn access(&self) -> &dyn FileAccess {
        &*self.access
    }

    pub(crate) fn path(&self) -> String {
        self.store.describe("")
    }

    pub(crate) fn path_of(&self, name: FileName) -> String {
        self.store.describe(&self.access.spell(name))
    }

    pub(crate) fn lock(&self) -> Result<Lock> {
        self.store.lock().map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => Error::Locked { path: self.path() },
            _ => Error::io("open", self.path(), error),
        })
    }

    /// The name of every entry, ours or not.
    pub(crate) fn names(&self) -> Result<Vec<String>> {
        self.store.list().map_err(|error| Error::io("list", self.path(), error))
    }

    /// An unused name for a log, a table, an index or a value file. Whoever gets a later one also
    /// sees all that was done before this call.
    pub(crate) fn new_name(&self, kind: FileKind) -> FileName {
        kind.numbered(self.next_number.fetch_add(1, Ordering::AcqRel))
    }

    pub(crate) fn next_number(&self) -> u64 {
        self.next_number.load(Ordering::Relaxed)
    }

    pub(crate) fn skip_numbers_below(&self, number: u64) {
        self.next_number.fetch_max(number, Ordering::Relaxed);
    }

    /// Only an opening may call this, before it has made any file.
    pub(crate) fn set_next_number(&self, number: u64) {
        self.next_number.store(number, Ordering::Relaxed);
    }

    pub(crate) fn create(&self, name: FileName) -> Result<Output> {
        self.access.check_new(name)?;
        match self.store.create(&name.to_string()) {
            Ok(file) => Ok(Output { file, path: self.path_of(name) }),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(Error::Fenced),
            Err(error) => Err(Error::io("create", self.path_of(name), error)),
        }
    }

    /// Reads a file from its start. The file may still be growing.
    pub(crate) fn stream(&self, name: FileName) -> Result<Box<dyn Read + Send>> {
        self.store.stream(&name.to_string()).map_err(|error| self.unreadable(name, error))
    }

    /// As [`stream`](Self::stream), from `offset` on.
    pub(crate) fn stream_from(&self, name: FileName, offset: u64) -> Result<Box<dyn Read + Send>> {
        let stream = self.store.stream_from(&name.to_string(), offset);
        stream.map_err(|error| self.unreadable(name, error))
    }

    /// Reads a file into memory, up to `limit` bytes of it.
    pub(crate) fn read(&self, name: FileName, limit: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = self.stream(name)?.take(limit).read_to_end(&mut bytes);
        read.map(|_| bytes).map_err(|error| self.unreadable(name, error))
    }

    /// Opens an immutable file whose size is not known.
    pub(crate) fn open(&self, name: FileName) -> Result<File> {
        let file = self.store.open(&name.to_string(), self.mode, &self.cache);
        file.map_err(|error| Error::io("open", self.path_of(name), error))
    }

    /// Opens an immutable file so that what is read of it stays in no map and no cache.
    pub(super) fn open_uncached(&self, name: FileName) -> Result<File> {
        let file = self.store.open(&name.to_string(), Access::Pread, &Cache::new(0));
        file.map_err(|error| Error::io("open", self.path_of(name), error))
    }

    /// See [`FileAccess::open`].
    pub(super) fn open_known(&self, name: FileName, len: u64, index: u64) -> Result<Arc<File>> {
        let file = self.access.open((self.store(), self.mode, &self.cache), name, len, index);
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

    pub(crate) fn sync(&self) -> Result<()> {
        self.store.sync_folder().map_err(|error| Error::io("sync", self.path(), error))
    }

    #[cold]
    pub(crate) fn unreadable(&self, name: FileName, error: io::Error) -> Error {
        Error::io("read", self.path_of(name), error)
    }

    #[cold]
    pub(crate) fn damaged(&self, name: FileName, offset: u64, problem: impl ToString) -> Error {
        Error::Corruption { file: self.path_of(name), offset, problem: problem.to_string() }
    }

    /// The error for a folder that has the file `found`, and no manifest.
    #[cold]
    pub(crate) fn manifest_missing(&self, found: FileName) -> Error {
        let problem = format!("it has {found}, but the manifest of its store is missing");
        Error::Corruption { file: self.path(), offset: 0, problem }
    }

    #[cold]
    pub(crate) fn no_store(&self, reason: impl Into<String>) -> Error {
        Error::NotAStore { path: self.path(), reason: reason.into() }
    }

    #[cold]
    pub(crate) fn newer_format(&self, name: FileName) -> Error {
        Error::NewerFormat { file: self.path_of(name) }
    }

    /// Names the file in an error from a table or an index.
    #[cold]
    pub(crate) fn read_error(&self, name: FileName, error: FileError<io::Error>) -> Error {
        match error {
            FileError::Source(error) => self.unreadable(name, self.access.explain(error)),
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

    /// Starts its bytes for the disk, and does not wait.
    pub(crate) fn prepare_sync(&self) {
        self.file.prepare_sync();
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.file.sync().map_err(|error| Error::io("sync", self.path.clone(), error))
    }
}
