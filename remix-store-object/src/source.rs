//! What a bucket shares with its open files, to send requests for them.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use object_store::path::Path;
use remix_store::{Budget, Process};

use crate::client::Client;
use crate::disk_cache::DiskCache;
use crate::runtime::Runtime;

#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) client: Client,
    /// The memory for indexes.
    pub(crate) budget: Budget,
    runtime: Arc<Runtime>,
    /// After the runtime, whose tasks fill it.
    pub(crate) disk_cache: Option<Arc<DiskCache>>,
    /// A child of `fork` has no thread to run requests, and shares its parent's connections.
    pub(crate) process: Process,
}

impl Drop for Source {
    fn drop(&mut self) {
        if !self.process.is_current() {
            // The last drop would join the missing thread, and shut the parent's connections down.
            std::mem::forget(self.clone());
        }
    }
}

impl Source {
    pub(crate) fn start(client: Client, budget: Budget) -> io::Result<Self> {
        let runtime = Arc::new(Runtime::start()?);
        Ok(Self { client, budget, runtime, disk_cache: None, process: Process::current() })
    }

    /// Call it before taking any lock.
    pub(crate) fn check_process(&self) -> io::Result<()> {
        if self.process.is_current() {
            return Ok(());
        }
        let reason = "the bucket was made by a parent of this process; after a fork, make it anew";
        Err(io::Error::new(io::ErrorKind::Unsupported, reason))
    }

    /// Waits for what `work` does with the client.
    pub(crate) fn run<T: Send + 'static, F>(&self, work: impl FnOnce(Client) -> F) -> io::Result<T>
    where
        F: Future<Output = crate::failure::Outcome<T>> + Send + 'static,
    {
        self.check_process()?;
        Ok(self.runtime.run(work(self.client.clone()))??)
    }

    /// `work` must not own a source, whose last drop waits for the runtime's thread.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(work);
    }

    pub(crate) fn put(&self, path: Path, bytes: Bytes) -> io::Result<()> {
        self.run(|client| async move { client.create(&path, &bytes).await })
    }
}
