//! The life of an open store: its lock, the start and end of its threads, and closing.

use std::mem;
use std::ops::Deref;
use std::sync::Arc;

use remix_store::{Lock, Process, Store};

use super::Engine;
use super::commit::Effects;
use super::recovery::list_existing;
use super::reserve::Level;
use super::timer::Timer;
use super::worker::Worker;
use crate::files::Folder;
use crate::sync::thread::{self, JoinHandle};
use crate::{Durability, Error, Options, Result};

/// What every public handle shares. The background thread holds only the engine, so it never
/// drops what would join it.
pub(crate) struct Handle {
    engine: Arc<Engine>,
    /// The folder's, kept here so that its check follows no pointer.
    pub(crate) process: Process,
    worker: Option<Worker>,
    timer: Option<Timer>,
    /// `None` if the store is read-only, or closed.
    lock: Option<Lock>,
}

impl Handle {
    pub(crate) fn open(options: &Options, store: impl Store) -> Result<Self> {
        options.check()?;
        let folder = Folder::new(store, options.access, options.open_cache());
        let process = folder.process;
        if options.read_only {
            let engine = Arc::new(Engine::open_read_only(options.clone(), folder)?);
            let timer = Timer::start(&engine)?;
            return Ok(Self { engine, process, worker: None, timer, lock: None });
        }
        if !options.create && !folder.is_remote() {
            // Taking the lock would create the folder.
            list_existing(&folder)?;
        }
        let lock = folder.lock()?;
        let open = if folder.is_remote() { Engine::take_over } else { Engine::recover };
        let engine = Arc::new(open(options.clone(), folder)?);
        let worker =
            (options.background_threads > 0).then(|| Worker::start(&engine)).transpose()?;
        let mut handle = Self { engine, process, worker, timer: None, lock: Some(lock) };
        handle.timer = Timer::start(&handle.engine)?;
        Ok(handle)
    }

    /// Every public call begins with this, before it takes any lock.
    #[inline(always)]
    pub(crate) fn check_process(&self) -> Result<()> {
        if self.process.is_current() { Ok(()) } else { Err(self.forked()) }
    }

    #[cold]
    fn forked(&self) -> Error {
        Error::Forked { path: self.folder.path() }
    }

    /// A flush that is due is finished first. The active memtables stay in the log, and upkeep
    /// waits for the next opening.
    pub(crate) fn close(&mut self) -> Result<()> {
        if let Some(timer) = self.timer.take() {
            join(timer.stop());
        }
        let Some(_lock) = self.lock.take() else { return Ok(()) };
        if let Some(worker) = self.worker.take() {
            join(worker.stop(&self.engine));
        }
        self.engine.seal()
    }
}

fn join(thread: JoinHandle<()>) {
    if let Err(panic) = thread.join()
        && !thread::panicking()
    {
        std::panic::resume_unwind(panic);
    }
}

impl Deref for Handle {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        &self.engine
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if !self.process.is_current() {
            // The threads do not exist here, and may have been halfway through changing the engine.
            mem::forget((self.worker.take(), self.timer.take(), Arc::clone(&self.engine)));
        } else if let Err(error) = self.close() {
            tracing::warn!(%error, "the store did not close cleanly");
        }
    }
}

impl Engine {
    /// Syncs the logs, and records their lengths in the manifest. Then even the loss of an end is
    /// known for damage, and not taken for a torn tail.
    fn seal(&self) -> Result<()> {
        self.persist(Durability::Sync)?;
        if let Some(collector) = &self.collector {
            return self.hand_over(collector);
        }
        self.record_logs()?;
        self.empty_trash();
        // The reserve only helps the next opening, so it is no failure that it cannot be had.
        let mut writer = self.writer.lock();
        let levels = [Level::Whole, Level::Delete, Level::Reopen];
        let _ = levels.into_iter().any(|level| writer.hold(&self.folder, level).is_ok());
        Ok(())
    }

    pub(super) fn record_logs(&self) -> Result<()> {
        let recorded = self.current.load().catalog.logs;
        let is_current = self.writer.lock().logs()?.extent(recorded, None) == recorded;
        if is_current { Ok(()) } else { self.commit(Effects::default(), |_| Ok(())) }
    }
}
