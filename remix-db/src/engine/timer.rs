//! Work that is due at intervals. It has a thread of its own, so that no flush delays it.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use super::Engine;
use crate::sync::thread::JoinHandle;
use crate::{Durability, Result};

pub(super) struct Timer {
    stop: Sender<()>,
    thread: JoinHandle<()>,
}

impl Timer {
    /// `None` if the store has no such work.
    pub(super) fn start(engine: &Arc<Engine>) -> Result<Option<Self>> {
        let Some(interval) = engine.interval() else { return Ok(None) };
        let (ticking, (stop, stopped)) = (Arc::clone(engine), mpsc::channel());
        let thread = engine.spawn("remixdb-timer", move || {
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                ticking.tick();
            }
        })?;
        Ok(Some(Self { stop, thread }))
    }

    /// Returns the thread, which is about to end.
    pub(super) fn stop(self) -> JoinHandle<()> {
        drop(self.stop);
        self.thread
    }
}

impl Engine {
    fn interval(&self) -> Option<Duration> {
        let uploads = self.collector.is_some() && self.options.background_threads > 0;
        match self.options.read_only {
            true => self.options.refresh_interval,
            false => uploads.then_some(self.options.upload_interval),
        }
    }

    fn tick(&self) {
        if let Some(collector) = &self.collector {
            // A failure has stopped the store's writes, and they report it.
            let tended = self.persist(Durability::Sync).and_then(|()| self.end_long_log());
            if tended.is_ok() && collector.has_work() {
                self.folder.trash.bell.ring();
            }
        } else if let Err(error) = self.refresh() {
            tracing::warn!(%error, "the store could not be refreshed");
        }
    }
}
