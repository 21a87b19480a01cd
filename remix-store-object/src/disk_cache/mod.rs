//! Copies of objects' pages in a local folder, which outlast the process and which several can share.
//!
//! Nothing here is synced, and no failure is reported to a reader: a page that is missing or fails its
//! checksum is fetched again.

mod part;
mod space;

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use object_store::path::Path;
use part::Parts;
use remix_store::{Budget, Share};
use space::Space;
use tokio::sync::Semaphore;
use xxhash_rust::xxh3::xxh3_128_with_seed;

/// While this much waits for a slow disk, further downloads are not kept.
const MOST_WAITING_BYTES: u64 = 64 << 20;

/// Each read of the disk takes a thread.
const READS_IN_FLIGHT: usize = 8;

/// Its drop waits until all that has been downloaded is written.
pub(crate) struct DiskCache {
    shared: Arc<Shared>,
    writer: Option<JoinHandle<()>>,
}

struct Shared {
    space: Space,
    reads: Semaphore,
    waiting_bytes: Budget,
    /// `None` ends the writer's thread.
    downloads: mpsc::Sender<Option<Download>>,
}

/// Downloaded pages that wait to be written.
struct Download {
    parts: Parts,
    offset: u64,
    bytes: Bytes,
    _share: Share,
}

/// One object's place in the cache.
#[derive(Clone)]
pub(crate) struct CachedObject {
    shared: Arc<Shared>,
    parts: Parts,
}

impl DiskCache {
    pub(crate) fn start(folder: PathBuf, most_bytes: u64) -> io::Result<Self> {
        let (downloads, queue) = mpsc::channel();
        let shared = Arc::new(Shared {
            space: Space::new(std::path::absolute(folder)?, most_bytes),
            reads: Semaphore::new(READS_IN_FLIGHT),
            waiting_bytes: Budget::new(MOST_WAITING_BYTES),
            downloads,
        });
        let own = Arc::clone(&shared);
        let writer = thread::Builder::new().name("remixdb-cache".into()).spawn(move || {
            for download in queue.iter().map_while(|download| download) {
                own.space.add(&download.parts, download.offset, &download.bytes);
            }
        })?;
        Ok(Self { shared, writer: Some(writer) })
    }

    /// The place of an object with `len` bytes. Other stores use the same names, so
    /// `scope` must tell its store from all of those.
    pub(crate) fn object(&self, scope: u64, path: &Path, len: u64) -> CachedObject {
        let key = key_of(scope, path);
        let parts = Parts::new(self.shared.space.folder_of(key), key, len);
        CachedObject { shared: Arc::clone(&self.shared), parts }
    }

    /// Frees the space of an object that is being deleted.
    pub(crate) fn remove(&self, scope: u64, path: &Path) {
        self.shared.space.remove(key_of(scope, path));
    }
}

fn key_of(scope: u64, path: &Path) -> u128 {
    xxh3_128_with_seed(path.as_ref().as_bytes(), scope)
}

impl Drop for DiskCache {
    fn drop(&mut self) {
        let _ = self.shared.downloads.send(None);
        let _ = self.writer.take().map(JoinHandle::join);
    }
}

impl CachedObject {
    /// Reads `range`, and has `download` fetch the pages from the first that is missing to the last.
    pub(crate) async fn read_through<F: Future<Output = io::Result<Bytes>>>(
        &self,
        range: Range<u64>,
        download: impl FnOnce(Range<u64>) -> F,
    ) -> io::Result<Bytes> {
        let pages = self.parts.pages_of(range.clone());
        let (mut bytes, missing) = self.read(pages.clone()).await;
        let within = |offset: u64| (offset - pages.start) as usize;
        if !missing.is_empty() {
            let fetched = download(missing.clone()).await?;
            let is_whole = fetched.len() as u64 == missing.end - missing.start;
            if is_whole && let Some(_share) = self.shared.waiting_bytes.take(fetched.len() as u64) {
                let (parts, offset, bytes) = (self.parts.clone(), missing.start, fetched.clone());
                let _ = self.shared.downloads.send(Some(Download { parts, offset, bytes, _share }));
            }
            // An object that is shorter than it should be ends the result early.
            let after = if is_whole { bytes.get(within(missing.end)..) } else { None };
            bytes = match (&bytes[..within(missing.start)], after.unwrap_or_default()) {
                ([], []) => fetched,
                (before, after) => [before, &fetched, after].concat().into(),
            };
        }
        let [start, end] = [range.start, range.end].map(|offset| within(offset).min(bytes.len()));
        Ok(bytes.slice(start..end))
    }

    /// The bytes of `pages`, and the span of those that are missing.
    async fn read(&self, pages: Range<u64>) -> (Bytes, Range<u64>) {
        let _turn = self.shared.reads.acquire().await;
        let (parts, wanted) = (self.parts.clone(), pages.clone());
        let read = tokio::task::spawn_blocking(move || parts.read(wanted)).await;
        read.map_or((Bytes::new(), pages), |(bytes, missing)| (bytes.into(), missing))
    }

    /// Keeps the whole object, which has just been uploaded.
    pub(crate) fn keep(&self, bytes: &[u8]) {
        self.shared.space.add(&self.parts, 0, bytes);
    }

    /// Drops pages that the server sent damaged. A copy that is yet to be written will be found damaged
    /// in its turn.
    pub(crate) fn forget(&self, range: Range<u64>) {
        self.parts.remove(range);
    }
}
