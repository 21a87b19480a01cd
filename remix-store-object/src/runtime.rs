//! The thread on which requests run.
//!
//! `block_on`, and the drop of a runtime, panic inside a caller's async task. So the runtime stays
//! on a thread of its own, and callers wait for it with the standard library's means.

use std::io::{self, ErrorKind};
use std::thread::{self, JoinHandle};

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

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

    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.handle.spawn(work);
    }

    /// Waits for `work`.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> io::Result<T> {
        let (send, receive) = std::sync::mpsc::channel();
        self.spawn(async move { drop(send.send(work.await)) });
        let panicked = "the object store's client panicked";
        receive.recv().map_err(|_| io::Error::new(ErrorKind::ConnectionAborted, panicked))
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
