//! The background thread, and the steps of work that it or a caller takes.

use std::sync::Arc;

use super::Engine;
use crate::sync::atomic::{AtomicBool, Ordering};
use crate::sync::thread::{self, JoinHandle};
use crate::{Error, Result};

pub(super) struct Worker {
    thread: JoinHandle<()>,
    is_closing: Arc<AtomicBool>,
}

impl Worker {
    pub(super) fn start(engine: &Arc<Engine>) -> Result<Self> {
        let is_closing = Arc::new(AtomicBool::new(false));
        let work = {
            let (engine, is_closing) = (Arc::clone(engine), Arc::clone(&is_closing));
            move || {
                loop {
                    let is_last_round = is_closing.load(Ordering::Acquire);
                    engine.ready_memory();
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

    /// Returns the thread, which ends after one more round.
    pub(super) fn stop(self, engine: &Engine) -> JoinHandle<()> {
        self.is_closing.store(true, Ordering::Release);
        engine.folder.trash.bell.ring();
        self.thread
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
        // A step that finds no work must not overlook what another thread has taken.
        let _stepping = self.stepping.lock();
        let keep_up =
            || Ok::<_, Error>(self.sync_early()? || self.flush_for_deletes()? || self.keep_up()?);
        let compact = || Ok::<_, Error>(self.flush_frozen()? || (wants_upkeep() && keep_up()?));
        // The flush may be another thread's, and leave files to delete.
        Ok(self.empty_trash() || (!self.is_short() && compact()?) || self.empty_trash())
    }
}
