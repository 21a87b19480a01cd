//! The background threads: one for each lane that a store uses.

use std::io;
use std::sync::Arc;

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
            let name = if lane == Lane::Log { "remixdb-log" } else { "remixdb" };
            let serve = move || scheduler.serve(lane, &*runner);
            started.threads.push(Builder::new().name(name.into()).spawn(serve)?);
        }
        Ok(started)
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
