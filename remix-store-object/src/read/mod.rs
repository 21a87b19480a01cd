//! Reading an object at any offset, in few requests.
//!
//! | Bytes | Come from |
//! |---|---|
//! | an index, or a table's counts and trailer | memory, within a budget: `held` |
//! | hinted, read ahead, or just uploaded | `spans`, which keeps them until they have been read |
//! | any others | one request, which grows while the requests are in order: `window` |

mod held;
mod spans;
mod window;

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use bytes::Bytes;
use held::Held;
use object_store::path::Path;
use remix_store::mutex::Mutex;
use remix_store::{Budget, Process, ReadAt};
use spans::Spans;
use window::Window;

use crate::client::Client;
use crate::runtime::{Pending, Runtime};

/// The most that one request asks for.
const LARGEST_REQUEST_BYTES: u64 = 4 << 20;

/// The least that a long scan asks for. It takes about a millisecond to send, which is little
/// beside a round trip.
const WIDE_BYTES: u64 = 128 << 10;

/// What a bucket shares with its open files.
#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) client: Client,
    pub(crate) budget: Budget,
    pub(crate) spans: Arc<Spans>,
    runtime: Arc<Runtime>,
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

/// A range of an object, whose bytes may still be on their way.
#[derive(Clone)]
struct Span {
    range: Range<u64>,
    bytes: Pending<Bytes>,
}

impl Span {
    /// Waits for the bytes, and copies those from `offset` on.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let rest = self.bytes.wait()?.get((offset - self.range.start) as usize..).unwrap_or(&[]);
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }
}

impl Source {
    pub(crate) fn start(client: Client, budget: Budget) -> io::Result<Self> {
        let runtime = Arc::new(Runtime::start()?);
        let process = Process::current();
        Ok(Self { client, budget, spans: Arc::default(), runtime, process })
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
        self.runtime.run(work(self.client.clone()))
    }

    pub(crate) fn put(&self, path: Path, bytes: Bytes) -> io::Result<()> {
        self.run(|client| async move { client.create(&path, &bytes).await })
    }

    /// Sends a request, and does not wait for it.
    fn fetch(&self, path: &Path, range: Range<u64>) -> Span {
        let (client, path, wanted) = (self.client.clone(), path.clone(), Some(range.clone()));
        let bytes = self.runtime.spawn(async move { Ok(client.get(&path, wanted).await?.into()) });
        Span { range, bytes }
    }
}

/// An open object, as its hints know it.
struct Object {
    path: Arc<Path>,
    index_start: u64,
    window: Mutex<Window>,
}

pub(crate) struct Reader {
    source: Source,
    object: Arc<Object>,
    len: u64,
    /// The bytes from `index_start` on, once the budget has had room for them.
    held: OnceLock<Held>,
}

impl Reader {
    pub(crate) fn open(source: Source, path: Path, len: u64, index_start: u64) -> Self {
        let (path, index_start) = (Arc::new(path), index_start.min(len));
        let object = Arc::new(Object { path, index_start, window: Mutex::default() });
        let reader = Self { source, object, len, held: OnceLock::new() };
        if index_start < len {
            reader.hold();
        }
        reader
    }

    fn hold(&self) -> Option<&Held> {
        self.held.get().or_else(|| {
            let Object { path, index_start, .. } = &*self.object;
            let share = self.source.budget.take(self.len - index_start)?;
            let fetch = || Held::fetch(&self.source, path, *index_start..self.len, share);
            Some(self.held.get_or_init(fetch))
        })
    }
}

impl ReadAt for Reader {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let Self { source, object, .. } = self;
        source.check_process()?;
        let wanted = offset..self.len.min(offset.saturating_add(buffer.len() as u64));
        if wanted.is_empty() {
            return Ok(0);
        }
        let held = if offset >= object.index_start { self.hold() } else { None };
        let span = match held {
            Some(held) => held.chunk(source, &object.path, offset),
            None => source.spans.for_read(source, object, wanted),
        };
        span.read_at(offset, buffer)
    }

    fn will_need(&self, ranges: &[Range<u64>]) {
        if !self.source.process.is_current() {
            return;
        }
        let end = if self.held.get().is_some() { self.object.index_start } else { self.len };
        let unheld = ranges.iter().map(|range| range.start..range.end.min(end));
        self.source.spans.hint(&self.source, &self.object, unheld);
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if self.source.process.is_current() {
            self.source.spans.forget(&self.object.path);
        }
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("path", &self.object.path).finish_non_exhaustive()
    }
}
