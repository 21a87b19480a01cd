//! The life of an open store: its lock, its background threads, and closing.

use std::ops::Deref;
use std::sync::Arc;

use remix_store::{Lock, Store};

use super::Engine;
use super::commit::Effects;
use super::recovery::list_existing;
use super::reserve::Level;
use super::timer::Timer;
use crate::files::Folder;
use crate::sync::atomic::{AtomicBool, Ordering};
use crate::sync::thread::{self, JoinHandle};
use crate::{Durability, Error, Options, Result};

/// What every public handle shares. The background thread holds only the engine, so it never
/// drops what would join it.
pub(crate) struct Handle {
    engine: Arc<Engine>,
    worker: Option<Worker>,
    timer: Option<Timer>,
    /// `None` if the store is read-only, or closed.
    lock: Option<Lock>,
}

struct Worker {
    thread: JoinHandle<()>,
    is_closing: Arc<AtomicBool>,
}

impl Handle {
    pub(crate) fn open(options: &Options, store: impl Store) -> Result<Self> {
        options.check()?;
        let folder = Folder::new(store, options.access, options.open_cache());
        if options.read_only {
            let engine = Arc::new(Engine::open_read_only(options.clone(), folder)?);
            return Ok(Self { timer: Timer::start(&engine)?, engine, worker: None, lock: None });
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
        let mut handle = Self { engine, worker, timer: None, lock: Some(lock) };
        handle.timer = Timer::start(&handle.engine)?;
        Ok(handle)
    }

    /// A flush that is due is finished first. The active memtables stay in the log, and upkeep
    /// waits for the next opening.
    pub(crate) fn close(&mut self) -> Result<()> {
        if let Some(timer) = self.timer.take() {
            join(timer.stop());
        }
        let Some(_lock) = self.lock.take() else { return Ok(()) };
        if let Some(Worker { thread, is_closing }) = self.worker.take() {
            is_closing.store(true, Ordering::Release);
            self.engine.folder.trash.bell.ring();
            join(thread);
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
        if let Err(error) = self.close() {
            tracing::warn!(%error, "the store did not close cleanly");
        }
    }
}

impl Worker {
    fn start(engine: &Arc<Engine>) -> Result<Self> {
        let is_closing = Arc::new(AtomicBool::new(false));
        let work = {
            let (engine, is_closing) = (Arc::clone(engine), Arc::clone(&is_closing));
            move || {
                loop {
                    let is_last_round = is_closing.load(Ordering::Acquire);
                    // A flush that fails has stopped the store's writes, and they report it.
                    while engine
                        .step_unasked(|| !is_closing.load(Ordering::Acquire))
                        .unwrap_or(false)
                    {}
                    if is_last_round {
                        return;
                    }
                    engine.folder.trash.bell.wait();
                }
            }
        };
        Ok(Self { thread: engine.spawn("remixdb", work)?, is_closing })
    }
}

impl Engine {
    pub(super) fn spawn(
        &self,
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> Result<JoinHandle<()>> {
        thread::Builder::new()
            .name(name.into())
            .spawn(work)
            .map_err(|error| Error::io("start a thread for", self.folder.path(), error))
    }

    /// Does one piece of background work, and returns whether there was any.
    pub(crate) fn step(&self) -> Result<bool> {
        if self.collector.is_some() {
            self.end_long_log()?;
        }
        if self.is_short() {
            let mut writer = self.writer.lock();
            let is_due = writer.shortage.as_ref().is_some_and(|shortage| shortage.is_flush_due);
            if is_due || writer.logs()?.next.is_none() {
                drop(writer);
                return self.flush_in_shortage().map(|()| true);
            }
        }
        match self.step_unasked(|| true) {
            Err(_) if self.is_short() => self.flush_in_shortage().map(|()| true),
            result => result,
        }
    }

    /// In a shortage a flush would fill the disk under the deletes that are to relieve it.
    fn step_unasked(&self, wants_upkeep: impl FnOnce() -> bool) -> Result<bool> {
        let keep_up =
            || Ok::<_, Error>(self.sync_early()? || self.flush_for_deletes()? || self.keep_up()?);
        let compact = || Ok::<_, Error>(self.flush_frozen()? || (wants_upkeep() && keep_up()?));
        // The flush may be another thread's, and leave files to delete.
        Ok(self.empty_trash() || (!self.is_short() && compact()?) || self.empty_trash())
    }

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
