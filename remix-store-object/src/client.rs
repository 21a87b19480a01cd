//! Requests: their deadlines, their retries, and the count of them.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{GetOptions, ListResult, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use remix_store::mutex::Mutex;
use remix_store::{Requests, Traffic};
use tokio::sync::Semaphore;

use crate::failure::{Failure, Outcome};

/// How many names S3 lists, or deletes, in one request.
pub(crate) const PAGE_NAMES: usize = 1000;

/// Each read in flight takes a connection, and so a descriptor.
pub(crate) const READS_IN_FLIGHT: usize = 64;

/// An upload shows no progress, so its deadline allows for a link as slow as this.
const SLOWEST_BYTES_A_SECOND: u64 = 256 << 10;

/// For how many halves of the timeout a listing may go on, while the server answers.
const LIST_EXTENSIONS: usize = 24;

const LONGEST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Client {
    store: Arc<dyn ObjectStore>,
    requests: Arc<Mutex<Requests>>,
    reads: Arc<Semaphore>,
    /// Never to be shown, even if the server quotes them.
    pub(crate) secrets: Arc<[String]>,
    pub(crate) timeout: Duration,
    pub(crate) retries: u32,
    pub(crate) first_pause: Duration,
    pub(crate) patience: Duration,
    /// Whether an upload has succeeded, from when on it has that patience.
    is_writer: Arc<AtomicBool>,
}

impl Client {
    pub(crate) fn new(store: Arc<dyn ObjectStore>) -> Self {
        Self {
            store,
            requests: Arc::default(),
            reads: Arc::new(Semaphore::new(READS_IN_FLIGHT)),
            secrets: Arc::default(),
            timeout: Duration::from_secs(5),
            retries: 8,
            first_pause: Duration::from_millis(25),
            patience: Duration::from_mins(2),
            is_writer: Arc::default(),
        }
    }

    pub(crate) fn requests(&self) -> Requests {
        *self.requests.lock()
    }

    /// See [`Objects::put`](remix_store::Objects::put).
    pub(crate) async fn create(&self, path: &Path, bytes: &Bytes) -> Outcome<()> {
        self.retry(path, || self.create_once(path, bytes)).await?;
        self.is_writer.store(true, Ordering::Relaxed);
        Ok(())
    }

    async fn create_once(&self, path: &Path, bytes: &Bytes) -> Outcome<()> {
        self.count(|all| &mut all.put, 1, bytes.len());
        let transfer = Duration::from_secs(bytes.len() as u64 / SLOWEST_BYTES_A_SECOND);
        let put = self.store.put_opts(path, bytes.clone().into(), PutMode::Create.into());
        let taken = match within(self.timeout.saturating_add(transfer), put).await {
            Err(failure) if failure.kind == ErrorKind::AlreadyExists => failure,
            outcome => return outcome.map(drop),
        };
        // With retries of its own: a server may drop the connection on which it refused an upload.
        match self.get(path, None).await {
            Ok(found) if found == *bytes => Ok(()),
            Ok(_) => Err(taken),
            // S3 also refuses an upload that meets another, and then neither need land.
            Err(failure) if failure.kind == ErrorKind::NotFound => Err(Failure::passing(
                ErrorKind::ResourceBusy,
                "the server refused the upload as a conflict, but has no such object",
            )),
            Err(failure) => Err(Failure { is_passing: false, ..failure }),
        }
    }

    /// A whole object, or a range that is not empty. It is cut off where the object ends.
    pub(crate) async fn get(&self, path: &Path, range: Option<Range<u64>>) -> Outcome<Vec<u8>> {
        let _turn = self.reads.acquire().await;
        self.retry(path, || self.get_once(path, range.clone())).await
    }

    async fn get_once(&self, path: &Path, range: Option<Range<u64>>) -> Outcome<Vec<u8>> {
        self.count(|all| &mut all.get, 1, 0);
        let options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        let answer = within(self.timeout, self.store.get_opts(path, options)).await?;
        let promised = answer.range.end.saturating_sub(answer.range.start);
        let (mut body, mut bytes) = (answer.into_stream(), Vec::new());
        if bytes.try_reserve_exact(promised.try_into().unwrap_or(usize::MAX)).is_err() {
            return Err(Failure::lasting(
                ErrorKind::OutOfMemory,
                "the object is too large to hold",
            ));
        }
        while let Some(piece) = within(self.timeout, body.try_next()).await? {
            self.count(|all| &mut all.get, 0, piece.len());
            bytes.extend_from_slice(&piece);
        }
        if bytes.len() as u64 != promised {
            let message = format!("the server sent {} of {promised} bytes", bytes.len());
            return Err(Failure::passing(ErrorKind::ConnectionAborted, message));
        }
        Ok(bytes)
    }

    pub(crate) async fn size(&self, path: &Path) -> Outcome<u64> {
        let head = || {
            self.count(|all| &mut all.get, 1, 0);
            within(self.timeout, self.store.head(path))
        };
        Ok(self.retry(path, head).await?.size)
    }

    /// The objects and the folders right under `folder`.
    pub(crate) async fn list(&self, folder: &Path) -> Outcome<ListResult> {
        let list = || async {
            self.count(|all| &mut all.list, 1, 0);
            let (mut all, half) = (self.store.list_with_delimiter(Some(folder)), self.timeout / 2);
            for _ in 0..LIST_EXTENSIONS {
                if let Ok(found) = tokio::time::timeout(half, &mut all).await {
                    let found = found?;
                    self.count_later_pages(found.objects.len() + found.common_prefixes.len());
                    return Ok(found);
                }
                // That call shows no progress. This one tells many pages from a server that hangs.
                self.count(|all| &mut all.list, 1, 0);
                within(half, self.store.list(Some(folder)).try_next()).await?;
            }
            Err(Failure::passing(ErrorKind::TimedOut, "the listing did not end"))
        };
        self.retry(folder, list).await
    }

    /// Up to `limit` objects anywhere under `folder` whose paths sort after `after`.
    pub(crate) async fn list_after(
        &self,
        folder: &Path,
        after: &Path,
        limit: usize,
    ) -> Outcome<Vec<ObjectMeta>> {
        let list = || async {
            self.count(|all| &mut all.list, 1, 0);
            let (mut pages, mut found) = (self.store.list_with_offset(Some(folder), after), vec![]);
            while found.len() < limit
                && let Some(object) = within(self.timeout, pages.try_next()).await?
            {
                found.push(object);
            }
            self.count_later_pages(found.len());
            Ok(found)
        };
        self.retry(folder, list).await
    }

    /// Takes one to [`PAGE_NAMES`] paths.
    pub(crate) async fn delete(&self, paths: &[Path]) -> Outcome<()> {
        let delete = || async {
            self.count(|all| &mut all.delete, 1, 0);
            let paths: Vec<_> = paths.iter().cloned().map(Ok).collect();
            let mut outcomes = self.store.delete_stream(stream::iter(paths).boxed());
            loop {
                match within(self.timeout, outcomes.try_next()).await {
                    Ok(None) => return Ok(()),
                    Err(failure) if failure.kind != ErrorKind::NotFound => return Err(failure),
                    _ => {}
                }
            }
        };
        self.retry(&paths[0], delete).await
    }

    /// A server that hangs gets two tries, and one that fails at once gets them all. A writer
    /// goes on for longer, since a failure ends its writing.
    async fn retry<T, F>(&self, path: &Path, request: impl Fn() -> F) -> Outcome<T>
    where
        F: Future<Output = Outcome<T>>,
    {
        let (start, mut pause, mut tries) = (Instant::now(), self.first_pause, 1);
        loop {
            let mut failure = match request().await {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            for secret in &*self.secrets {
                failure.message = failure.message.replace(secret, "***");
            }
            let is_late = tries > 1 && start.elapsed() > self.timeout.saturating_mul(3) / 2;
            let is_patient =
                self.is_writer.load(Ordering::Relaxed) && start.elapsed() < self.patience;
            if !failure.is_passing || ((tries > self.retries || is_late) && !is_patient) {
                if failure.is_passing && tries > 1 {
                    failure.message += &format!(", in {tries} tries");
                }
                return Err(failure);
            }
            tracing::debug!(%path, cause = failure.message, "a request will be sent again");
            if !pause.is_zero() {
                // Clients that failed together should not come back together.
                tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            }
            (pause, tries) = (pause.saturating_mul(2).min(LONGEST_PAUSE), tries.saturating_add(1));
        }
    }

    fn count(&self, kind: fn(&mut Requests) -> &mut Traffic, count: usize, bytes: usize) {
        let mut requests = self.requests.lock();
        let traffic = kind(&mut requests);
        traffic.count += count as u64;
        traffic.bytes += bytes as u64;
    }

    fn count_later_pages(&self, names: usize) {
        self.count(|all| &mut all.list, names.saturating_sub(1) / PAGE_NAMES, 0);
    }
}

async fn within<T>(
    limit: Duration,
    request: impl Future<Output = object_store::Result<T>>,
) -> Outcome<T> {
    let silent = |_| {
        Failure::passing(ErrorKind::TimedOut, format!("the server did not answer within {limit:?}"))
    };
    Ok(tokio::time::timeout(limit, request).await.map_err(silent)??)
}
