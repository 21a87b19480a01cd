//! A disk in memory, for tests of crashes and faults.

mod contents;
mod folder;
mod handle;
mod step;

use std::fmt;
use std::io::{self, ErrorKind, Read};
use std::sync::Arc;

use fastrand::Rng;

use self::contents::Contents;
use self::folder::{Folder, Inode};
use self::handle::{Handle, Stream};
pub use self::step::{Fault, Operation, Step};
use crate::mutex::Mutex;
use crate::{Access, Cache, File, Lock, NewFile, Store, check_name};

type Hook = Arc<dyn Fn(&Step<'_>) -> Fault + Send + Sync>;

/// A [`Store`] in memory that can fail, fill up and lose power. Clones share one disk.
///
/// It promises no more than the contract does: a synced file is lost unless its folder was synced
/// too, and a sync covers only what came before it began. Every call through `Store` or an open
/// file is a numbered [`Step`], which a [hook](Self::set_hook) can watch or spoil. The methods of
/// `SimDisk` itself are not steps.
///
/// The `after_` methods leave this disk as it is, and return an independent one with the same
/// capacity, a free lock, no hook and no steps. The two share bytes until either changes them.
///
/// ```
/// use std::io::ErrorKind;
/// use remix_store::{Fault, Operation, SimDisk, Store};
///
/// let disk = SimDisk::new();
/// disk.set_hook(|step| match step.operation() {
///     Operation::Sync => Fault::Fail(ErrorKind::Other),
///     _ => Fault::Pass,
/// });
/// let log = disk.create("log")?;
/// log.append(b"record")?;
/// assert!(log.sync().is_err());
/// assert_eq!(disk.steps(), 3);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct SimDisk {
    state: Arc<Mutex<State>>,
}

struct State {
    folder: Option<Folder>,
    capacity_bytes: Option<u64>,
    locked: bool,
    steps: u64,
    hook: Option<Hook>,
}

impl State {
    fn folder(&mut self) -> io::Result<&mut Folder> {
        self.folder.as_mut().ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn used_bytes(&self) -> u64 {
        self.folder.as_ref().map_or(0, Folder::used_bytes)
    }

    fn free_bytes(&self) -> u64 {
        self.capacity_bytes.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used_bytes()))
    }

    fn reserve(&mut self, name: &str, bytes: u64) -> io::Result<()> {
        let free_bytes = self.free_bytes();
        let folder = self.folder()?;
        let found = folder.find(name).ok();
        let held_bytes = found.as_ref().map_or(0, |inode| inode.lock().used_bytes());
        match found {
            _ if bytes.saturating_sub(held_bytes) > free_bytes => return Err(step::full()),
            Some(_) if bytes == 0 => folder.delete(name)?,
            Some(inode) => inode.lock().reserved_bytes = bytes,
            None if bytes == 0 => {}
            None => folder.create(name)?.lock().reserved_bytes = bytes,
        }
        Ok(())
    }
}

impl SimDisk {
    /// A disk of unlimited capacity whose folder exists and is empty.
    pub fn new() -> Self {
        Self::with(Some(Folder::default()), None)
    }

    /// A disk whose folder does not exist until [`lock`](Store::lock) creates it.
    pub fn without_folder() -> Self {
        Self::with(None, None)
    }

    fn with(folder: Option<Folder>, capacity_bytes: Option<u64>) -> Self {
        let state = State { folder, capacity_bytes, locked: false, steps: 0, hook: None };
        Self { state: Arc::new(Mutex::new(state)) }
    }

    /// The disk with only what was synced. Bytes whose sync failed are zeros, if a later sync
    /// made the file's length durable.
    #[must_use]
    pub fn after_power_cut(&self) -> Self {
        self.copy(Folder::after_power_cut)
    }

    /// The disk with what was synced, and a part of the rest that `seed` chooses.
    ///
    /// Any subset of the unsynced creations and deletions has happened. A file has any length from
    /// the synced to the written. Each unsynced sector of 512 bytes is intact, zeros or garbage.
    /// Synced bytes never change, even in a sector that they share with unsynced ones.
    #[must_use]
    pub fn after_torn_power_cut(&self, seed: u64) -> Self {
        self.copy(|folder| folder.after_torn_power_cut(&mut Rng::with_seed(seed)))
    }

    /// The disk with all that was written. What was unsynced still is.
    #[must_use]
    pub fn after_process_death(&self) -> Self {
        self.copy(Folder::after_process_death)
    }

    fn copy(&self, survive: impl FnOnce(&Folder) -> Folder) -> Self {
        let state = self.state.lock();
        Self::with(state.folder.as_ref().map(survive), state.capacity_bytes)
    }

    /// How many steps have begun, which is also the number of the next.
    pub fn steps(&self) -> u64 {
        self.state.lock().steps
    }

    /// Shows each step to `hook` before it happens, in place of any earlier hook.
    ///
    /// The hook runs on the caller's thread with no mutex held, so it may block or use the disk.
    pub fn set_hook(&self, hook: impl Fn(&Step<'_>) -> Fault + Send + Sync + 'static) {
        // The old hook may own something whose drop uses the disk: it must outlive the guard.
        let _old = self.state.lock().hook.replace(Arc::new(hook));
    }

    /// Lets every step pass again.
    pub fn clear_hook(&self) {
        let _old = self.state.lock().hook.take();
    }

    /// Limits [`used_bytes`](Self::used_bytes), or with `None` lifts the limit. An append that
    /// would pass it writes what fits, and fails with [`ErrorKind::StorageFull`].
    pub fn set_capacity(&self, capacity_bytes: impl Into<Option<u64>>) {
        self.state.lock().capacity_bytes = capacity_bytes.into();
    }

    /// The total length of the files, and the room that is [reserved](Store::reserve), whose
    /// file reads as empty. A deletion frees its file's share at once.
    pub fn used_bytes(&self) -> u64 {
        self.state.lock().used_bytes()
    }

    /// The names of the files, in order.
    pub fn names(&self) -> Vec<String> {
        self.state.lock().folder.as_ref().map(Folder::names).unwrap_or_default()
    }

    /// A file's bytes, synced or not, if it exists.
    pub fn contents(&self, name: &str) -> Option<Vec<u8>> {
        Some(self.find(name).ok()?.lock().bytes().to_vec())
    }

    /// Replaces a file's bytes durably, creating the file and the folder if need be. A file that
    /// is already mapped keeps its old bytes; every other reader sees the new.
    pub fn overwrite(&self, name: &str, bytes: impl Into<Vec<u8>>) {
        let contents = Contents::durable(bytes.into());
        let mut state = self.state.lock();
        let folder = state.folder.get_or_insert_default();
        let inode = folder.find(name).unwrap_or_default();
        *inode.lock() = contents;
        folder.force(name, Some(inode));
    }

    /// Removes a file durably, and tells whether it was there.
    pub fn remove(&self, name: &str) -> bool {
        let mut state = self.state.lock();
        let Some(folder) = &mut state.folder else { return false };
        let existed = folder.find(name).is_ok();
        folder.force(name, None);
        existed
    }

    /// Numbers a step, and asks the hook what becomes of it.
    fn step(&self, operation: Operation, name: &str) -> Fault {
        let (number, hook) = {
            let mut state = self.state.lock();
            state.steps += 1;
            (state.steps - 1, state.hook.clone())
        };
        hook.map_or(Fault::Pass, |hook| hook(&Step { number, operation, name, disk: self }))
    }

    fn find(&self, name: &str) -> io::Result<Inode> {
        self.state.lock().folder()?.find(name)
    }

    fn handle(&self, name: &str, inode: Inode) -> Handle {
        Handle { disk: self.clone(), name: name.to_owned(), inode }
    }

    fn open_handle(&self, name: &str) -> io::Result<Handle> {
        check_name(name)?;
        let inode = self.step(Operation::Open, name).apply(|| self.find(name))?;
        Ok(self.handle(name, inode))
    }
}

struct LockGuard(SimDisk);

impl Drop for LockGuard {
    fn drop(&mut self) {
        self.0.state.lock().locked = false;
    }
}

impl Store for SimDisk {
    fn describe(&self, name: &str) -> String {
        format!("sim:/{name}")
    }

    fn lock(&self) -> io::Result<Lock> {
        self.step(Operation::Lock, "").apply(|| {
            let mut state = self.state.lock();
            if state.locked {
                return Err(io::Error::new(ErrorKind::WouldBlock, "another writer holds the lock"));
            }
            state.folder.get_or_insert_default();
            state.locked = true;
            Ok(Lock::new(LockGuard(self.clone())))
        })
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.step(Operation::List, "").apply(|| {
            // A real folder lists in no order, so a caller must not get away with expecting one.
            let mut names = self.state.lock().folder()?.names();
            Rng::with_seed(names.len() as u64).shuffle(&mut names);
            Ok(names)
        })
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn NewFile>> {
        check_name(name)?;
        let fault = self.step(Operation::Create, name);
        let inode = fault.apply(|| self.state.lock().folder()?.create(name))?;
        Ok(Box::new(self.handle(name, inode)))
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        self.stream_from(name, 0)
    }

    fn stream_from(&self, name: &str, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(Stream { handle: self.open_handle(name)?, offset }))
    }

    fn open(&self, name: &str, access: Access, cache: &Cache) -> io::Result<File> {
        let handle = self.open_handle(name)?;
        let len = handle.len() as u64;
        Ok(match access {
            Access::Map => File::mapped(handle.inode.lock().share(), cache),
            Access::Pread => File::cached(Box::new(handle), len, cache),
        })
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        check_name(name)?;
        self.step(Operation::Delete, name).apply(|| self.state.lock().folder()?.delete(name))
    }

    fn reserve(&self, name: &str, bytes: u64) -> io::Result<()> {
        check_name(name)?;
        self.step(Operation::Reserve, name).apply(|| self.state.lock().reserve(name, bytes))
    }

    fn sync_folder(&self) -> io::Result<()> {
        let change_count = self.state.lock().folder.as_ref().map_or(0, Folder::change_count);
        match self.step(Operation::SyncFolder, "") {
            Fault::SkipSync => Ok(()),
            fault => fault.apply(|| self.state.lock().folder().map(|it| it.sync(change_count))),
        }
    }
}

impl Default for SimDisk {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for SimDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimDisk")
            .field("files", &self.names())
            .field("steps", &self.steps())
            .finish_non_exhaustive()
    }
}
