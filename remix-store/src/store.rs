//! What a backend must provide.

use std::fmt::{self, Debug};
use std::io::{self, ErrorKind, Read};
use std::path::PathBuf;

use crate::{Cache, File, Objects, Process};

const COPY_BYTES: usize = 256 << 10;

/// A flat folder of files, with create-if-absent and no rename.
///
/// A file survives a power cut once its bytes are [synced](NewFile::sync) and so is its
/// [folder](Self::sync_folder). A name that fails [`check_name`] gives
/// [`ErrorKind::InvalidInput`], and a missing file [`ErrorKind::NotFound`]. An error need not name
/// its file: the caller adds what [`describe`](Self::describe) returns.
pub trait Store: Debug + Send + Sync + 'static {
    /// The full name of a file, for messages. `""` describes the folder itself.
    fn describe(&self, name: &str) -> String;

    /// Takes the exclusive writer lock, and creates the folder and its parents, durably, if they
    /// are absent. Fails with [`ErrorKind::WouldBlock`] if the lock is held, even by this process.
    fn lock(&self) -> io::Result<Lock>;

    /// The name of every entry, in any order: subfolders too, and (lossily) names that are not
    /// UTF-8. Fails with [`ErrorKind::NotFound`] if there is no folder. Creates nothing.
    fn list(&self) -> io::Result<Vec<String>>;

    /// As [`list`](Self::list), with each entry's size if the listing tells it, and otherwise zero.
    fn list_with_sizes(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(self.list()?.into_iter().map(|name| (name, 0)).collect())
    }

    /// Creates an empty file. Fails with [`ErrorKind::AlreadyExists`] if the name is taken.
    fn create(&self, name: &str) -> io::Result<Box<dyn NewFile>>;

    /// Reads a file from its start, unbuffered and never through a map. It may still be growing.
    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>>;

    /// As [`stream`](Self::stream), from `offset` on. A shorter file gives no bytes.
    ///
    /// The default reads what comes before, and drops it. A backend that can seek should.
    fn stream_from(&self, name: &str, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        let mut stream = self.stream(name)?;
        let skipped = io::copy(&mut stream.by_ref().take(offset), &mut io::sink())?;
        Ok(if skipped == offset { stream } else { Box::new(io::empty()) })
    }

    /// Opens a file that will never change again, for reads at any offset.
    fn open(&self, name: &str, access: Access, cache: &Cache) -> io::Result<File>;

    /// Deletes a file. Whoever has it open can still read it, unless the backend has had to save
    /// on descriptors.
    fn delete(&self, name: &str) -> io::Result<()>;

    /// Makes all earlier creations and deletions durable.
    fn sync_folder(&self) -> io::Result<()>;

    /// Sets aside `bytes` of the disk's room in the file `name`, which is created, grown or shrunk
    /// to that, and deleted for zero. Its contents mean nothing, and it need not survive a power
    /// cut. After a failure it holds no less than before.
    ///
    /// The default does nothing, which suits a backend that cannot fill up.
    fn reserve(&self, name: &str, _bytes: u64) -> io::Result<()> {
        check_name(name)
    }

    /// Where the file lies, or would lie, if this store is a local folder.
    fn local_path(&self, _name: &str) -> Option<PathBuf> {
        None
    }

    /// Creates `name` with the bytes of the immutable file of that name in `source`, and syncs
    /// the file but not the folder. After a failure, a part of the file may remain.
    fn copy_from(&self, source: &dyn Store, name: &str) -> io::Result<()> {
        let mut stream = source.stream(name)?;
        let copy = self.create(name)?;
        let mut buffer = Vec::with_capacity(COPY_BYTES);
        while stream.by_ref().take(COPY_BYTES as u64).read_to_end(&mut buffer)? > 0 {
            copy.append(&buffer)?;
            buffer.clear();
        }
        copy.sync()
    }

    /// `Some` if this is an object store. It then departs from the rest of the contract thus:
    ///
    /// - There is no folder to be absent, and the lock keeps no one out.
    /// - A file appears, whole, at its first sync, which is its last. That is also when a name that
    ///   is taken is found out, as by [`Objects::put`].
    /// - To delete a missing file is no error, and a deleted file may not stay readable.
    fn objects(&self) -> Option<&dyn Objects> {
        None
    }
}

/// A file that is being written. One thread may sync while another appends, and neither waits
/// for the other.
pub trait NewFile: Debug + Send + Sync {
    /// Adds all of `bytes` to the end, unbuffered. After a failure, any prefix may have landed.
    fn append(&self, bytes: &[u8]) -> io::Result<()>;

    /// Hints that a sync will follow, so that the bytes can start for the disk. It does not wait.
    fn prepare_sync(&self) {}

    /// Makes durable every append that returned before this call began.
    ///
    /// Never retry a failure: the bytes may stay readable, and a second sync succeed, although
    /// they never reach the disk.
    fn sync(&self) -> io::Result<()>;

    /// Fails if something else has deleted the file or its folder, so that what was synced is
    /// lost. A backend to which that can happen fails [`sync`](Self::sync) in the same case.
    fn check_exists(&self) -> io::Result<()> {
        Ok(())
    }
}

/// A store's writer lock. Dropping it frees the store.
#[must_use = "the lock is freed when this is dropped"]
pub struct Lock {
    guard: Option<Box<dyn Send + Sync>>,
    /// The only process that may drop the guard, or `None` if any may.
    owner: Option<Process>,
}

impl Lock {
    /// Wraps a value whose drop frees the lock. A child of `fork` never drops its copy of the
    /// value, since that could free its parent's lock.
    pub fn new(guard: impl Send + Sync + 'static) -> Self {
        Self { guard: Some(Box::new(guard)), owner: Some(Process::current()) }
    }

    /// As [`new`](Self::new), for a value whose drop in a child of `fork` leaves the lock held.
    pub fn fork_aware(guard: impl Send + Sync + 'static) -> Self {
        Self { guard: Some(Box::new(guard)), owner: None }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.owner.is_some_and(|owner| !owner.is_current()) {
            std::mem::forget(self.guard.take());
        }
    }
}

impl Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lock").finish_non_exhaustive()
    }
}

/// How immutable files are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Access {
    /// In place, through a memory map, where the backend can make one; otherwise as
    /// [`Pread`](Self::Pread). An I/O error under a map is a signal (`SIGBUS`), not an `Err`.
    #[default]
    Map,
    /// By explicit reads into the block cache. Every I/O error is an `Err`.
    Pread,
}

/// Refuses, with [`ErrorKind::InvalidInput`], a name that could lead outside a flat folder.
pub fn check_name(name: &str) -> io::Result<()> {
    let is_path = name.contains(['/', '\\', '\0']) || (cfg!(windows) && name.contains(':'));
    if is_path || matches!(name, "" | "." | "..") {
        let message = format!("{name:?} is not a plain file name");
        return Err(io::Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(())
}
