//! The life of an open store: its lock, its background thread, and closing.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use remix_store::{Lock, Store};

use super::Engine;
use super::commit::Effects;
use super::recovery::list_existing;
use crate::files::Folder;
use crate::{Durability, Error, Options, Result};

/// What every public handle shares. The background thread holds only the engine, so it never
/// drops what would join it.
pub(crate) struct Handle {
    engine: Arc<Engine>,
    worker: Option<Worker>,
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
        let folder = Folder::new(store, options.access, options.cache_bytes);
        if options.read_only {
            let engine = Arc::new(Engine::open_read_only(options.clone(), folder)?);
            return Ok(Self { engine, worker: None, lock: None });
        }
        if !options.create {
            // Taking the lock would create the folder.
            list_existing(&folder)?;
        }
        let lock = folder.lock()?;
        let engine = Arc::new(Engine::recover(options.clone(), folder)?);
        let worker =
            (options.background_threads > 0).then(|| Worker::start(&engine)).transpose()?;
        Ok(Self { engine, worker, lock: Some(lock) })
    }

    /// A flush that is due is finished first. The active memtables stay in the log.
    pub(crate) fn close(&mut self) -> Result<()> {
        let Some(_lock) = self.lock.take() else { return Ok(()) };
        if let Some(Worker { thread, is_closing }) = self.worker.take() {
            is_closing.store(true, Ordering::Release);
            self.engine.folder.trash.bell.ring();
            if let Err(panic) = thread.join()
                && !thread::panicking()
            {
                std::panic::resume_unwind(panic);
            }
        }
        self.engine.seal()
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
                    // A failure has stopped the store's writes, and they report it.
                    while engine.step().unwrap_or(false) {}
                    if is_last_round {
                        return;
                    }
                    engine.folder.trash.bell.wait();
                }
            }
        };
        let started = thread::Builder::new().name("remixdb".into()).spawn(work);
        let thread = started.map_err(|error| Error::Io {
            action: "start a thread for",
            file: engine.folder.path(),
            error: Arc::new(error),
        })?;
        Ok(Self { thread, is_closing })
    }
}

impl Engine {
    /// Does one piece of background work, and returns whether there was any.
    pub(crate) fn step(&self) -> Result<bool> {
        // The flush may be another thread's, and leave files to delete.
        Ok(self.empty_trash() || self.flush_frozen()? || self.empty_trash())
    }

    /// Syncs the log, and records its length in the manifest. Then even the loss of its end is
    /// known for damage, and not taken for a torn tail.
    fn seal(&self) -> Result<()> {
        self.persist(Durability::Sync)?;
        let active = self.writer.lock().logs()?.active.file();
        if !self.current.load().catalog.logs.contains(&active) {
            self.commit(Effects::default(), |catalog| {
                catalog.logs =
                    catalog.logs.map(|log| if log.number == active.number { active } else { log });
                Ok(())
            })?;
        }
        self.empty_trash();
        Ok(())
    }
}
