//! Threads that wait in the place of async callers.
//!
//! They belong to one store. A pool of the whole process would hang in a child of `fork`, which
//! inherits its count of idle threads and none of the threads.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

use futures_channel::oneshot;

use crate::error::catch_panic;
use crate::{Error, Result};

/// A thread ends once it has had no job for this long.
const IDLE_TIME: Duration = Duration::from_secs(1);

/// So many reads can wait for a local disk at once.
const READ_THREADS: usize = 16;

/// One store's pools. None has a thread before its first job.
pub(crate) struct Workers {
    pub(crate) reads: Pool,
    /// One thread, so that writes take effect in order.
    pub(crate) writes: Pool,
    /// One thread, whose sync for the first job covers those that wait behind it.
    pub(crate) syncs: Pool,
}

impl Default for Workers {
    fn default() -> Self {
        Self { reads: Pool::new(READ_THREADS), writes: Pool::new(1), syncs: Pool::new(1) }
    }
}

impl Workers {
    /// Waits for the jobs that have been queued so far.
    pub(crate) fn catch_up(&self) {
        [&self.reads, &self.writes, &self.syncs].into_iter().for_each(Pool::catch_up);
    }
}

pub(crate) struct Pool {
    shared: Arc<Shared>,
    most_threads: usize,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    has_job: Condvar,
    job_ended: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle_threads: usize,
    queued_jobs: u64,
    ended_jobs: u64,
}

impl Pool {
    pub(crate) fn new(most_threads: usize) -> Self {
        Self { shared: Arc::default(), most_threads }
    }

    /// Runs `work` on one of the threads. From the first poll on, it runs even if this is dropped.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (send, outcome) = oneshot::channel();
        // `work` has let go of the store by the time that its caller can go on to close that.
        let queued = self.push(Box::new(move || drop(send.send(catch_panic(work)))));
        queued.map_err(|error| Error::io("start a thread for", "an async call".into(), error))?;
        outcome.await.unwrap_or(Err(Error::Closed))
    }

    fn catch_up(&self) {
        let state = self.shared.lock();
        let queued_jobs = state.queued_jobs;
        drop(self.shared.job_ended.wait_while(state, |state| state.ended_jobs < queued_jobs));
    }

    fn push(&self, job: Box<dyn FnOnce() + Send>) -> io::Result<()> {
        let mut state = self.shared.lock();
        if state.jobs.len() >= state.idle_threads && state.threads < self.most_threads {
            let shared = Arc::clone(&self.shared);
            match thread::Builder::new().name("remixdb-async".into()).spawn(move || shared.serve())
            {
                Ok(_) => state.threads += 1,
                Err(error) if state.threads == 0 => return Err(error),
                Err(_) => {}
            }
        }
        state.jobs.push_back(job);
        state.queued_jobs += 1;
        self.shared.has_job.notify_one();
        Ok(())
    }
}

impl Shared {
    fn serve(&self) {
        loop {
            let mut state = self.lock();
            state.idle_threads += 1;
            let waited = self.has_job.wait_timeout_while(state, IDLE_TIME, |it| it.jobs.is_empty());
            let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
            state.idle_threads -= 1;
            let Some(job) = state.jobs.pop_front() else { return state.threads -= 1 };
            drop(state);
            job();
            self.lock().ended_jobs += 1;
            self.job_ended.notify_all();
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
