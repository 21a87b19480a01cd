//! An object store in memory, with a hook that sees each request first and decides its fate.

use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use remix_db::object_store::memory::InMemory;
use remix_db::object_store::path::Path;
use remix_db::object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutMultipartOptions, PutOptions, PutPayload,
    PutResult, Result,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Get,
    Put,
    List,
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Pass,
    Delay(Duration),
    /// A 503, and nothing happens.
    Busy,
    /// It takes effect, but the client sees a timeout.
    LostReply,
    /// The client sees a timeout, and a put takes effect at [`Server::land_late_put`].
    Late,
    /// A put gets a 409, and nothing happens.
    Conflict,
    /// A get sends half of its body.
    Truncated,
    /// A put ignores its condition.
    Overwrite,
    /// A 403, and nothing happens.
    Refused,
}

/// What all clients share.
#[derive(Default)]
pub(crate) struct Server {
    objects: InMemory,
    late_puts: Mutex<Vec<(Path, PutPayload)>>,
    /// By how much each object is older than it is.
    ages: Mutex<HashMap<Path, Duration>>,
    listed: AtomicUsize,
}

/// It may block, which pauses every request of its client.
type Hook = dyn Fn(Kind, &str) -> Fault + Send + Sync;

#[derive(Clone)]
struct Client {
    server: Arc<Server>,
    hook: Arc<Hook>,
}

impl Server {
    pub(crate) fn client(
        self: &Arc<Self>,
        hook: impl Fn(Kind, &str) -> Fault + Send + Sync + 'static,
    ) -> Arc<dyn ObjectStore> {
        Arc::new(Client { server: Arc::clone(self), hook: Arc::new(hook) })
    }

    pub(crate) fn paths(&self) -> Vec<String> {
        let paths = self.objects.list(None).map_ok(|object| object.location.to_string());
        at_once(paths.try_collect()).unwrap()
    }

    pub(crate) fn read(&self, path: &str) -> Vec<u8> {
        at_once(self.objects.get(&path.into()).and_then(GetResult::bytes)).unwrap().into()
    }

    pub(crate) fn overwrite(&self, path: &str, bytes: Vec<u8>) {
        at_once(self.objects.put(&path.into(), bytes.into())).unwrap();
    }

    pub(crate) fn remove(&self, path: &str) {
        at_once(self.objects.delete(&path.into())).unwrap();
    }

    /// As if this much time had passed on the server.
    pub(crate) fn age(&self, time: Duration) {
        for path in self.paths() {
            *self.ages.lock().unwrap().entry(path.into()).or_default() += time;
        }
    }

    /// How many names all listings so far have had.
    pub(crate) fn listed(&self) -> usize {
        self.listed.load(Ordering::Relaxed)
    }

    /// Returns whether one was on its way.
    pub(crate) fn land_late_put(&self) -> bool {
        let Some((path, bytes)) = self.late_puts.lock().unwrap().pop() else { return false };
        let _ = at_once(self.objects.put_opts(&path, bytes, PutMode::Create.into()));
        true
    }
}

/// The store in memory never waits.
fn at_once<T>(work: impl Future<Output = T>) -> T {
    work.now_or_never().unwrap()
}

fn failure(text: &str) -> Error {
    Error::Generic { store: "test", source: text.into() }
}

impl Client {
    fn list_after(
        &self,
        prefix: Option<&Path>,
        offset: Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        let (server, prefix) = (Arc::clone(&self.server), prefix.cloned().unwrap_or_default());
        let listing = Self::serve((self.hook)(Kind::List, prefix.as_ref()), async move {
            let mut found: Vec<_> = server.objects.list(Some(&prefix)).try_collect().await?;
            found.retain(|object| object.location > offset);
            server.listed.fetch_add(found.len(), Ordering::Relaxed);
            let ages = server.ages.lock().unwrap();
            for object in &mut found {
                object.last_modified -= ages.get(&object.location).copied().unwrap_or_default();
            }
            // No order is promised. A long listing is in S3's, in which the newest comes last.
            if found.len() < 100 {
                found.reverse();
            }
            Ok(stream::iter(found.into_iter().map(Ok)))
        });
        listing.try_flatten_stream().boxed()
    }

    async fn serve<T>(fault: Fault, work: impl Future<Output = Result<T>>) -> Result<T> {
        match fault {
            Fault::Busy => Err(failure("status code: 503: <Code>SlowDown</Code>")),
            Fault::Refused => {
                Err(Error::PermissionDenied { path: String::new(), source: "AccessDenied".into() })
            }
            Fault::Late => Err(failure("timed out")),
            Fault::LostReply => work.map(|_| Err(failure("timed out"))).await,
            Fault::Delay(time) => tokio::time::sleep(time).then(|()| work).await,
            _ => work.await,
        }
    }
}

#[async_trait::async_trait]
impl ObjectStore for Client {
    async fn put_opts(&self, path: &Path, bytes: PutPayload, how: PutOptions) -> Result<PutResult> {
        let fault = (self.hook)(Kind::Put, path.as_ref());
        let how = if fault == Fault::Overwrite { PutOptions::default() } else { how };
        if fault == Fault::Conflict {
            return Err(Error::AlreadyExists { path: path.to_string(), source: "409".into() });
        }
        if fault == Fault::Late {
            self.server.late_puts.lock().unwrap().push((path.clone(), bytes.clone()));
        }
        Self::serve(fault, self.server.objects.put_opts(path, bytes, how)).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let fault = (self.hook)(Kind::Get, path.as_ref());
        let get = || self.server.objects.get_opts(path, options.clone());
        let mut answer = Self::serve(fault, get()).await?;
        if fault == Fault::Truncated {
            let half = get().await?.into_stream().map_ok(|bytes| bytes.slice(..bytes.len() / 2));
            answer.payload = GetResultPayload::Stream(half.boxed());
        }
        Ok(answer)
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let Self { server, hook } = self.clone();
        // The objects of one request go one by one, so that a fault can come between them.
        let delete = move |path: Path| {
            let (server, fault) = (Arc::clone(&server), hook(Kind::Delete, path.as_ref()));
            Self::serve(fault, async move {
                server.ages.lock().unwrap().remove(&path);
                server.objects.delete(&path).await.map(|()| path)
            })
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.list_after(prefix, Path::default())
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.list_after(prefix, offset.clone())
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let fault = (self.hook)(Kind::List, prefix.map_or("", Path::as_ref));
        let found = Self::serve(fault, self.server.objects.list_with_delimiter(prefix)).await?;
        self.server.listed.fetch_add(found.objects.len(), Ordering::Relaxed);
        Ok(found)
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let fault = (self.hook)(Kind::Put, path.as_ref());
        Self::serve(fault, self.server.objects.put_multipart_opts(path, options)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let fault = (self.hook)(Kind::Put, to.as_ref());
        Self::serve(fault, self.server.objects.copy_opts(from, to, options)).await
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("memory:/")
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
