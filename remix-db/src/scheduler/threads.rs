//! The background threads: one for each lane that a store uses.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::{Lane, Runner, Scheduler};
use crate::sync::thread::{Builder, JoinHandle};

/// Its drop waits for the threads to end.
pub(crate) struct Threads {
    scheduler: Arc<Scheduler>,
    threads: Vec<JoinHandle<()>>,
}

impl Threads {
    pub(crate) fn start(
        scheduler: &Arc<Scheduler>,
        lanes: &[Lane],
        runner: &Arc<impl Runner + 'static>,
    ) -> io::Result<Self> {
        let mut started = Self { scheduler: Arc::clone(scheduler), threads: Vec::new() };
        for &lane in lanes {
            let (scheduler, runner) = (Arc::clone(scheduler), Arc::clone(runner));
            let name = match lane {
                Lane::Compaction => "remixdb",
                Lane::Log => "remixdb-log",
                Lane::Garbage => "remixdb-gc",
            };
            let serve = move || scheduler.serve(lane, &*runner);
            started.threads.push(Builder::new().name(name.into()).spawn(serve)?);
        }
        Ok(started)
    }

    /// Ends the threads and then runs `last`, but waits no longer than `limit` for that. What is
    /// unfinished by then ends by itself.
    pub(crate) fn finish_within(self, limit: Duration, last: impl FnOnce() + Send + 'static) {
        let (done, is_done) = mpsc::channel();
        let finisher = std::thread::Builder::new().name("remixdb-gc".into()).spawn(move || {
            drop(self);
            last();
            let _ = done.send(());
        });
        match (finisher, is_done.recv_timeout(limit)) {
            (Ok(finisher), Ok(())) => drop(finisher.join()),
            _ => tracing::warn!("the store closes before its due garbage is deleted"),
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.scheduler.queue.close();
        for thread in self.threads.drain(..) {
            // The scheduler has caught any panic of a task, and reported it as the store's health.
            let _ = thread.join();
        }
    }
}
