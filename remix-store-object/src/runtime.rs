//! The thread on which requests run.
//!
//! `block_on`, and the drop of a runtime, panic inside a caller's async task. So the runtime stays
//! on a thread of its own, and callers wait for it with the standard library's means.

use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use crate::failure::{Failure, Outcome};

/// Its tasks must not own it, since its drop waits for their thread.
pub(crate) struct Runtime {
    handle: Handle,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Runtime {
    pub(crate) fn start() -> io::Result<Self> {
        let (stop, stopped) = oneshot::channel();
        let (report, started) = std::sync::mpsc::channel();
        let thread = thread::Builder::new().name("remixdb-requests".into()).spawn(move || {
            match Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => {
                    let _ = report.send(Ok(runtime.handle().clone()));
                    let _ = runtime.block_on(stopped);
                    // A name look-up that hangs must not hold up the drop.
                    runtime.shutdown_background();
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        let handle = started.recv().map_err(io::Error::other)??;
        Ok(Self { handle, running: Some((stop, thread)) })
    }

    /// Starts `work`, whose outcome any number of threads can wait for.
    pub(crate) fn spawn<T: Send + Sync + 'static>(
        &self,
        work: impl Future<Output = Outcome<T>> + Send + 'static,
    ) -> Pending<T> {
        let outcome = Arc::new(OnceLock::new());
        let promise = Promise(Arc::clone(&outcome));
        self.handle.spawn(async move { promise.keep(work.await) });
        Pending(outcome)
    }

    pub(crate) fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Outcome<T>> + Send + 'static,
    ) -> io::Result<T> {
        let (send, receive) = std::sync::mpsc::channel();
        self.handle.spawn(async move { drop(send.send(work.await)) });
        Ok(receive.recv().map_err(|_| abandoned())??)
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// The outcome of a request that may still be on its way.
#[derive(Clone)]
pub(crate) struct Pending<T>(Arc<OnceLock<Outcome<T>>>);

impl<T> Pending<T> {
    pub(crate) fn ready(value: T) -> Self {
        Self(Arc::new(OnceLock::from(Ok(value))))
    }

    pub(crate) fn wait(&self) -> io::Result<&T> {
        self.0.wait().as_ref().map_err(|failure| failure.clone().into())
    }

    pub(crate) fn has_failed(&self) -> bool {
        matches!(self.0.get(), Some(Err(_)))
    }
}

/// Wakes those who wait even if the object store panics.
struct Promise<T>(Arc<OnceLock<Outcome<T>>>);

impl<T> Promise<T> {
    fn keep(self, outcome: Outcome<T>) {
        self.0.get_or_init(|| outcome);
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        self.0.get_or_init(|| Err(abandoned()));
    }
}

fn abandoned() -> Failure {
    Failure::lasting(ErrorKind::ConnectionAborted, "the object store's client panicked")
}
