//! Requests: how each kind is sent and watched, and the count of them.
//!
//! No request has a deadline for the whole of it. It fails when it stops making progress:
//!
//! | Request | May be silent for |
//! |---|---|
//! | get | the timeout |
//! | put | the timeout, after its buffered bytes have had time to drain: `uplink` |
//! | list, delete | far longer, while the server answers a probe |

mod download;
mod progress;
mod retry;
mod uplink;

use std::io::ErrorKind;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use download::Download;
use futures_util::future::{self, BoxFuture};
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{GetOptions, ListResult, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
pub(crate) use progress::Progress;
use progress::watched;
use remix_store::mutex::Mutex;
use remix_store::{Requests, Traffic};
#[cfg(feature = "s3")]
pub(crate) use retry::Renewable;
pub(crate) use retry::Session;
use retry::{Policy, Tries};
use tokio::sync::Semaphore;
use uplink::Uplink;

use crate::failure::{Class, Failure, Outcome};

/// How many names S3 lists, or deletes, in one request.
const PAGE_NAMES: usize = 1000;

/// The most that [`reads_in_flight`] can be.
pub(crate) const READS_IN_FLIGHT: usize = 512;

/// An upload of this size takes longer to hash than to hand to another thread, and longer to send
/// again than to look for.
const LARGE_BYTES: usize = 1 << 20;

/// For how many timeouts a listing may be silent. In a versioned bucket, one that crosses many
/// delete markers can take minutes to find its first name.
const LISTING_TIMEOUTS: u32 = 120;

/// For how many timeouts a deletion may be silent, before it is tried with fewer names.
const DELETION_TIMEOUTS: u32 = 12;

/// Each read in flight takes a connection, and so a descriptor. A third of them leaves room for a
/// second bucket, and for the program's own files.
pub(crate) fn reads_in_flight() -> usize {
    #[cfg(unix)]
    if let Some(limit) = rustix::process::getrlimit(rustix::process::Resource::Nofile).current {
        return (limit / 3).clamp(1, READS_IN_FLIGHT as u64) as usize;
    }
    READS_IN_FLIGHT
}

/// What is known of how an object store uploads.
#[derive(Clone, Copy, Default)]
pub(crate) struct Uploads {
    /// Whether its transport reports to [`Progress::current`].
    pub(crate) show_progress: bool,
    /// Whether the first poll of a put may hash the body.
    pub(crate) are_hashed: bool,
}

#[derive(Clone)]
pub(crate) struct Client {
    shared: Arc<Shared>,
    pub(crate) timeout: Duration,
    pub(crate) retries: u32,
    pub(crate) first_pause: Duration,
    pub(crate) patience: Duration,
}

struct Shared {
    store: Arc<dyn ObjectStore>,
    uploads: Uploads,
    session: Session,
    requests: Mutex<Requests>,
    reads: Semaphore,
    uplink: Uplink,
    /// How many names the next deletion takes.
    batch_names: AtomicUsize,
}

impl Client {
    #[cfg(feature = "object-store-0-14")]
    pub(crate) fn new(store: Arc<dyn ObjectStore>) -> Self {
        Self::with(store, Uploads::default(), Session::default())
    }

    pub(crate) fn with(store: Arc<dyn ObjectStore>, uploads: Uploads, session: Session) -> Self {
        let shared = Shared {
            store,
            uploads,
            session,
            requests: Mutex::default(),
            reads: Semaphore::new(reads_in_flight()),
            uplink: Uplink::default(),
            batch_names: AtomicUsize::new(PAGE_NAMES),
        };
        Self {
            shared: Arc::new(shared),
            timeout: Duration::from_secs(5),
            retries: 8,
            first_pause: Duration::from_millis(25),
            patience: Duration::from_mins(2),
        }
    }

    pub(crate) fn requests(&self) -> Requests {
        *self.shared.requests.lock()
    }

    /// See [`Objects::put`](remix_store::Objects::put).
    pub(crate) async fn create(&self, path: &Path, bytes: &Bytes) -> Outcome<()> {
        let (mut tries, mut looks_first) = (self.tries(path), false);
        loop {
            let create = self.create_once(path, bytes, tries.stretch(), looks_first);
            let Err(failure) = tries.run(create).await else { return Ok(()) };
            looks_first = failure.is_unanswered()
                && (failure.kind == ErrorKind::TimedOut || bytes.len() >= LARGE_BYTES);
            tries.recover(failure).await?;
        }
    }

    /// With `looks_first`, a cheap request shows whether the server is back, and whether the last
    /// try landed.
    async fn create_once(
        &self,
        path: &Path,
        bytes: &Bytes,
        stretch: u32,
        looks_first: bool,
    ) -> Outcome<()> {
        let has_landed = looks_first
            && match self.head(path, self.timeout.saturating_mul(stretch)).await {
                Err(failure) if failure.is_unanswered() => return Err(failure),
                outcome => outcome.is_ok(),
            };
        if !has_landed {
            match self.put(path, bytes, stretch).await {
                Err(failure) if failure.kind == ErrorKind::AlreadyExists => {}
                // The server has just answered, so this upload deserves its other retries.
                Err(failure) if failure.class == Class::Silent && looks_first => {
                    return Err(Failure { class: Class::Transient, ..failure });
                }
                outcome => return outcome,
            }
        }
        // With retries of its own: a server may drop the connection on which it refused an upload.
        match self.get(path, None).await {
            Ok(found) if found == *bytes => Ok(()),
            Ok(_) => Err(Failure::permanent(ErrorKind::AlreadyExists, "the object exists already")),
            // S3 also refuses an upload that meets another, and then neither need land.
            Err(failure) if failure.kind == ErrorKind::NotFound => Err(Failure::new(
                Class::Busy,
                ErrorKind::ResourceBusy,
                "the server refused the upload as a conflict, but has no such object",
            )),
            Err(failure) => Err(Failure { class: Class::Permanent, ..failure }),
        }
    }

    async fn put(&self, path: &Path, bytes: &Bytes, stretch: u32) -> Outcome<()> {
        let Shared { store, uploads, uplink, .. } = &*self.shared;
        self.count(|all| &mut all.put, 1, bytes.len());
        let (store, path, payload) = (Arc::clone(store), path.clone(), bytes.clone().into());
        let put = async move { Ok(store.put_opts(&path, payload, PutMode::Create.into()).await?) };
        let progress = Progress::default();
        let mut put = progress.scope(put).boxed();
        if uploads.are_hashed && bytes.len() >= LARGE_BYTES {
            put = start_on_another_thread(put).await;
        }
        let (len, started) = (bytes.len() as u64, Instant::now());
        let mut transfer = uplink.start(len, uploads.show_progress, stretch);
        let watchdog = async {
            let limit = self.timeout.saturating_mul(stretch);
            progress.silence_unless(limit, |time| transfer.drain(progress.sent(), time)).await;
            uplink.forget_rate();
            no_answer(limit)
        };
        watched(put, watchdog).await?;
        uplink.measure(len, started.elapsed());
        Ok(())
    }

    /// A whole object, or a range that is not empty. It is cut off where the object ends.
    pub(crate) async fn get(&self, path: &Path, range: Option<Range<u64>>) -> Outcome<Vec<u8>> {
        let (mut tries, mut download) = (self.tries(path), Download::new(range));
        loop {
            let get = self.get_once(path, &mut download, tries.stretch());
            let failure = match tries.run(get).await {
                Ok(bytes) => return Ok(bytes),
                Err(failure) => failure,
            };
            if download.keep() {
                tries.got_ahead();
            }
            tries.recover(failure).await?;
        }
    }

    async fn get_once(
        &self,
        path: &Path,
        download: &mut Download,
        stretch: u32,
    ) -> Outcome<Vec<u8>> {
        let _turn = self.shared.reads.acquire().await;
        self.count(|all| &mut all.get, 1, 0);
        let progress = Progress::default();
        let get = async {
            let range = download.missing().map(Into::into);
            let options = GetOptions { range, ..GetOptions::default() };
            let answer = self.shared.store.get_opts(path, options).await?;
            progress.add_received(1);
            download.begin(&answer)?;
            let mut body = answer.into_stream();
            while let Some(piece) = body.try_next().await? {
                self.count(|all| &mut all.get, 0, piece.len());
                progress.add_received(piece.len());
                download.push(&piece);
            }
            download.finish()
        };
        let limit = self.timeout.saturating_mul(stretch);
        watched(get, progress.silence(limit).map(|()| no_answer(limit))).await
    }

    pub(crate) async fn size(&self, path: &Path) -> Outcome<u64> {
        let head = |stretch| async move {
            let _turn = self.shared.reads.acquire().await;
            self.head(path, self.timeout.saturating_mul(stretch)).await
        };
        self.tries(path).repeat(head).await
    }

    async fn head(&self, path: &Path, limit: Duration) -> Outcome<u64> {
        self.count(|all| &mut all.get, 1, 0);
        let (head, progress) = (self.shared.store.head(path), Progress::default());
        let watchdog = progress.silence(limit).map(|()| no_answer(limit));
        let outcome = watched(async { Ok(head.await?.size) }, watchdog).await;
        self.shared.session.note(&outcome);
        outcome
    }

    /// The objects and the folders right under `folder`.
    pub(crate) async fn list(&self, folder: &Path) -> Outcome<ListResult> {
        let list = |_| async {
            let found = self.shared.store.list_with_delimiter(Some(folder)).await?;
            self.count_later_pages(found.objects.len() + found.common_prefixes.len());
            Ok(found)
        };
        self.tries(folder).repeat(|_| self.list_once(folder, &list)).await
    }

    /// Up to `limit` objects anywhere under `folder` whose paths sort after `after`.
    pub(crate) async fn list_after(
        &self,
        folder: &Path,
        after: &Path,
        limit: usize,
    ) -> Outcome<Vec<ObjectMeta>> {
        let list = |progress: Progress| async move {
            let objects = self.shared.store.list_with_offset(Some(folder), after).take(limit);
            let found: Vec<_> = objects.inspect(|_| progress.add_received(1)).try_collect().await?;
            self.count_later_pages(found.len());
            Ok(found)
        };
        self.tries(folder).repeat(|_| self.list_once(folder, &list)).await
    }

    /// A silent listing may be slow, or its answer may be lost. So it is left running, and a second
    /// one races it.
    async fn list_once<T, F>(&self, folder: &Path, list: &impl Fn(Progress) -> F) -> Outcome<T>
    where
        F: Future<Output = Outcome<T>>,
    {
        let progress = Progress::default();
        let send = || {
            self.count(|all| &mut all.list, 1, 0);
            progress.scope(list(progress.clone()))
        };
        let second = async {
            progress.silence(self.timeout).await;
            match send().await {
                Ok(found) => Ok(found),
                Err(_) => future::pending().await,
            }
        };
        let (first, second) = (pin!(send()), pin!(second));
        let either = future::select(first, second).map(|either| either.factor_first().0);
        let limit = self.timeout.saturating_mul(LISTING_TIMEOUTS);
        let watchdog = self.long_silence(folder, &progress, limit).map(|outcome| {
            outcome.err().unwrap_or_else(|| {
                let cause = "a versioned bucket may have too many delete markers";
                let message = format!("the listing was silent for {limit:?}; {cause}");
                Failure::new(Class::Silent, ErrorKind::TimedOut, message)
            })
        });
        watched(either, watchdog).await
    }

    /// Deletes any number of objects. If the server refuses some, it deletes the others and then
    /// returns the first refusal.
    pub(crate) async fn delete(&self, mut paths: &[Path]) -> Outcome<()> {
        let mut first_refusal = None;
        while let Some(first) = paths.first() {
            let delete = |_| self.delete_some(paths);
            let (names, refusal) = self.tries(first).repeat(delete).await?;
            first_refusal = first_refusal.or(refusal);
            paths = &paths[names..];
        }
        first_refusal.map_or(Ok(()), |refusal| Err(self.shared.session.without_secrets(refusal)))
    }

    /// Deletes as many of the first `paths` as the server has shown that it can take. Returns how
    /// many that is, and the first refusal among them.
    async fn delete_some(&self, paths: &[Path]) -> Outcome<(usize, Option<Failure>)> {
        let Shared { store, batch_names, .. } = &*self.shared;
        let batch = &paths[..paths.len().min(batch_names.load(Ordering::Relaxed))];
        self.count(|all| &mut all.delete, 1, 0);
        let (progress, started) = (Progress::default(), Instant::now());
        let delete = progress.scope(async {
            let names = stream::iter(Vec::from(batch).into_iter().map(Ok));
            let (mut outcomes, mut refusal) = (store.delete_stream(names.boxed()), None);
            while let Some(outcome) = outcomes.next().await {
                progress.add_received(1);
                match outcome.map_err(Failure::of_deletion) {
                    Err(failure) if failure.class != Class::Permanent => return Err(failure),
                    Err(failure) if failure.kind != ErrorKind::NotFound => {
                        refusal.get_or_insert(failure);
                    }
                    _ => {}
                }
            }
            Ok((batch.len(), refusal))
        });
        let limit = self.timeout.saturating_mul(DELETION_TIMEOUTS);
        let watchdog = self.long_silence(&batch[0], &progress, limit).map(|outcome| {
            let class = if batch.len() > 1 { Class::Transient } else { Class::Silent };
            outcome.err().unwrap_or(Failure { class, ..no_answer(limit) })
        });
        let outcome = watched(delete, watchdog).await;
        // A gateway that tires of a slow server answers 504, so any slow failure shrinks the batch.
        match (&outcome, started.elapsed() >= self.timeout) {
            (Err(_), true) => batch_names.store(batch.len().div_ceil(4), Ordering::Relaxed),
            (Ok(_), false) => {
                batch_names.fetch_max((2 * batch.len()).min(PAGE_NAMES), Ordering::Relaxed);
            }
            _ => {}
        }
        outcome
    }

    /// Returns once nothing has moved for `limit`, or fails as soon as the server ignores probes
    /// too. They ask for an object under `near`, which need not exist.
    async fn long_silence(&self, near: &Path, progress: &Progress, limit: Duration) -> Outcome<()> {
        let (half, absent) = (self.timeout / 2, near.clone().join("probe"));
        let probes = async {
            let mut misses = 0;
            loop {
                progress.silence(half).await;
                // One lost probe should not end minutes of work, but a wrong endpoint fails soon.
                let is_known = self.shared.session.has_answered();
                match self.head(&absent, if is_known { self.timeout } else { half }).await {
                    Err(failure) if failure.is_unanswered() && is_known && misses == 0 => {
                        misses = 1
                    }
                    Err(failure) if failure.class == Class::Silent => {
                        return no_answer(self.timeout);
                    }
                    Err(failure) if failure.is_unanswered() => return failure,
                    _ => misses = 0,
                }
            }
        };
        watched(progress.silence(limit).map(Ok), probes).await
    }

    fn tries<'a>(&'a self, path: &'a Path) -> Tries<'a> {
        let Self { timeout, retries, first_pause, patience, .. } = *self;
        Tries::new(&self.shared.session, Policy { timeout, retries, first_pause, patience }, path)
    }

    fn count(&self, kind: fn(&mut Requests) -> &mut Traffic, count: usize, bytes: usize) {
        let mut requests = self.shared.requests.lock();
        let traffic = kind(&mut requests);
        traffic.count += count as u64;
        traffic.bytes += bytes as u64;
    }

    fn count_later_pages(&self, names: usize) {
        self.count(|all| &mut all.list, names.saturating_sub(1) / PAGE_NAMES, 0);
    }
}

/// Polls `request` once on a blocking thread, so that its hashing holds up no other request.
async fn start_on_another_thread<T: Send + 'static>(
    mut request: BoxFuture<'static, Outcome<T>>,
) -> BoxFuture<'static, Outcome<T>> {
    let start = move || match request.poll_unpin(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => future::ready(outcome).boxed(),
        Poll::Pending => request,
    };
    tokio::task::spawn_blocking(start).await.unwrap_or_else(|_| {
        let message = "the object store's client panicked";
        future::err(Failure::permanent(ErrorKind::ConnectionAborted, message)).boxed()
    })
}

fn no_answer(limit: Duration) -> Failure {
    let message = format!("the server did not answer within {limit:?}");
    Failure::new(Class::Silent, ErrorKind::TimedOut, message)
}
