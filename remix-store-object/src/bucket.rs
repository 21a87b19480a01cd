//! A prefix of an object store, as a [`Store`].

use std::fmt;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, future, stream};
use object_store::path::Path;
use remix_store::{
    Access, Budget, Cache, File, Listed, Lock, NewFile, Objects, Requests, Store, check_name,
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::client::{Client, READS_IN_FLIGHT};
use crate::disk_cache::DiskCache;
use crate::read::{Reader, Spans};
use crate::source::Source;
use crate::upload::Upload;

const DEFAULT_INDEX_BYTES: u64 = 512 << 20;

/// The objects under one prefix of an object store.
///
/// Clones share a thread, the budget for indexes, and the count of requests. The thread ends when
/// the last clone, and the last file that one of them opened, are dropped. In a child of `fork`,
/// an inherited bucket gives errors, and its drop does nothing.
#[derive(Clone)]
#[must_use]
pub struct Bucket {
    source: Source,
    spans: Arc<Spans>,
    prefix: Path,
    /// For messages.
    place: String,
    scope: Scope,
}

/// What tells the store that has been opened in a bucket from all others in a disk cache. A clone
/// starts without, since by its own opening another store may lie there.
#[derive(Default)]
struct Scope(OnceLock<u64>);

impl Clone for Scope {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl Bucket {
    /// The objects of `store` under `prefix`, which may be empty. This sends no request.
    ///
    /// The store must offer [`PutMode::Create`](object_store::PutMode::Create) and consistent
    /// listings. Its requests run on the bucket's own runtime, so pass a client that no other runtime
    /// has used: a connection that it kept from one would stall while a call blocks that runtime.
    /// For S3, prefer `from_url` or `from_builder`, which set up TLS and the deadlines.
    #[cfg(feature = "object-store-0-14")]
    pub fn new(store: Arc<dyn object_store::ObjectStore>, prefix: &str) -> io::Result<Self> {
        Self::start(store.to_string(), Client::new(store), prefix)
    }

    pub(crate) fn start(root: String, client: Client, prefix: &str) -> io::Result<Self> {
        let prefix = parse(prefix)?;
        let place = if prefix.as_ref().is_empty() { root } else { format!("{root}/{prefix}") };
        let source = Source::start(client, Budget::new(DEFAULT_INDEX_BYTES))?;
        Ok(Self { source, spans: Arc::default(), prefix, place, scope: Scope::default() })
    }

    /// How much memory may hold indexes, and the counts and trailers of tables. Pieces that
    /// find no room are read through the block cache. The default is 512 MiB.
    pub fn index_bytes(mut self, index_bytes: u64) -> Self {
        self.source.budget = Budget::new(index_bytes);
        self
    }

    /// Keeps what is read and uploaded of tables, indexes and value files in the folder `path`, which
    /// is made if need be, and in at most `bytes` of its disk. What was used least lately goes first.
    ///
    /// Later processes find it there, and any number of processes and stores can share one folder.
    /// Damage to the cache, its deletion or a full disk costs only speed.
    pub fn disk_cache(mut self, path: impl Into<PathBuf>, bytes: u64) -> Self {
        if self.source.process.is_current() {
            let cache = DiskCache::start(path.into(), bytes);
            let warn = |error: &io::Error| tracing::warn!(%error, "the disk cache cannot start");
            self.source.disk_cache = cache.inspect_err(warn).ok().map(Arc::new);
        }
        self
    }

    /// How long a request may make no progress. An upload first gets time for its buffered bytes to
    /// cross a slow link, and a listing or a deletion gets far longer while the server answers other
    /// requests. The default is 5 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.source.client.timeout = timeout;
        self
    }

    /// How often a failed request is sent again, and the pause before the first time, which then
    /// doubles up to 2 seconds. Two silent tries in a row end them. Until the server has answered, only
    /// the first may start later than one and a half [timeouts](Self::timeout) after the request. The
    /// default is 8 times, from 25 ms.
    pub fn retries(mut self, retries: u32, first_pause: Duration) -> Self {
        (self.source.client.retries, self.source.client.first_pause) = (retries, first_pause);
        self
    }

    /// For how long after its first failure a request is retried, whatever [`retries`](Self::retries)
    /// says, if the server has served a request or answers that it is busy. A writer that gives up must
    /// be reopened, so this should outlast an outage. The default is two minutes.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.source.client.patience = patience;
        self
    }

    fn shared(&self) -> (Source, Arc<Spans>) {
        (self.source.clone(), Arc::clone(&self.spans))
    }

    /// The disk cache with the store's scope, once that is known. Until then, as in a check for damage,
    /// every read goes to the server.
    fn cache(&self) -> Option<(&DiskCache, u64)> {
        self.source.disk_cache.as_deref().zip(self.scope.0.get().copied())
    }

    fn file(&self, name: &str) -> io::Result<Path> {
        check_name(name)?;
        self.object(name)
    }

    fn object(&self, name: &str) -> io::Result<Path> {
        self.source.check_process()?;
        name.splitn(2, '/').try_for_each(check_name)?;
        parse(&format!("{}/{name}", self.prefix))
    }

    fn objects_named(&self, names: &[String]) -> io::Result<Vec<Path>> {
        names.iter().map(|name| self.object(name)).collect()
    }

    /// `None` for the prefix itself, which some tools make an empty object of.
    fn name_of(&self, path: &Path) -> Option<String> {
        let name = path.as_ref().strip_prefix(self.prefix.as_ref())?.trim_start_matches('/');
        (!name.is_empty()).then(|| name.into())
    }
}

fn parse(path: &str) -> io::Result<Path> {
    Path::parse(path).map_err(|error| io::Error::new(ErrorKind::InvalidInput, error.to_string()))
}

impl Store for Bucket {
    fn describe(&self, name: &str) -> String {
        if name.is_empty() { self.place.clone() } else { format!("{}/{name}", self.place) }
    }

    fn lock(&self) -> io::Result<Lock> {
        Ok(Lock::new(()))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.list_with_sizes()?.into_iter().map(|(name, _)| name).collect())
    }

    fn list_with_sizes(&self) -> io::Result<Vec<(String, u64)>> {
        let prefix = self.prefix.clone();
        let found = self.source.run(|client| async move { client.list(&prefix).await })?;
        let objects = found.objects.iter().map(|it| (&it.location, it.size));
        let all = objects.chain(found.common_prefixes.iter().map(|folder| (folder, 0)));
        Ok(all.filter_map(|(path, bytes)| Some((self.name_of(path)?, bytes))).collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(Upload::new(self.shared(), self.file(name)?, self.scope.0.get().copied())))
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        let path = self.file(name)?;
        let bytes = self.source.run(|client| async move { client.get(&path, None).await })?;
        Ok(Box::new(Cursor::new(bytes)))
    }

    fn open(&self, name: &str, _: Access, cache: &Cache) -> io::Result<File> {
        let path = self.file(name)?;
        // Whoever has not been told the size may want to see what the server has.
        self.spans.forget(&path);
        let len = self.source.run(|client| async move { client.size(&path).await })?;
        let reader = Reader::open(self.shared(), self.file(name)?, len..len, None);
        Ok(File::cached(Box::new(reader), len, cache))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        check_name(name)?;
        self.delete_all(&[name.into()])
    }

    /// Every object is durable already. New tables are about to be committed, and so have been
    /// indexed.
    fn sync_folder(&self) -> io::Result<()> {
        self.source.check_process()?;
        self.spans.forget_uploads();
        Ok(())
    }

    /// Unlike a new table, a copy is not about to be read, and so is not kept.
    fn copy_from(&self, source: &dyn Store, name: &str) -> io::Result<()> {
        let (path, mut bytes) = (self.file(name)?, Vec::new());
        source.stream(name)?.read_to_end(&mut bytes)?;
        self.source.put(path, bytes.into())
    }

    fn objects(&self) -> Option<&dyn Objects> {
        Some(self)
    }
}

impl Objects for Bucket {
    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.source.put(self.object(name)?, bytes.into())
    }

    fn get_all(&self, names: &[String]) -> io::Result<Vec<Option<Vec<u8>>>> {
        Ok(self.get_and_list(names, &[])?.0)
    }

    fn list_after(&self, subfolder: &str, after: &str, limit: usize) -> io::Result<Vec<Listed>> {
        Ok(self.get_and_list(&[], &[(subfolder, after, limit)])?.1.concat())
    }

    fn get_and_list(
        &self,
        names: &[String],
        listings: &[(&str, &str, usize)],
    ) -> io::Result<(Vec<Option<Vec<u8>>>, Vec<Vec<Listed>>)> {
        let paths = self.objects_named(names)?;
        let listings = listings.iter().map(|&(subfolder, after, limit)| {
            let folder = self.file(subfolder)?;
            Ok((parse(&format!("{folder}/{after}"))?, folder, limit))
        });
        let listings = listings.collect::<io::Result<Vec<_>>>()?;
        let (listed, found) = self.source.run(|client| async move {
            let client = &client;
            let get = |path| async move {
                match client.get(&path, None).await {
                    Err(failure) if failure.kind == ErrorKind::NotFound => Ok(None),
                    outcome => outcome.map(Some),
                }
            };
            let lists =
                listings.iter().map(|(after, at, limit)| client.list_after(at, after, *limit));
            let gets = stream::iter(paths).map(get).buffered(READS_IN_FLIGHT).try_collect();
            future::try_join(future::try_join_all(lists), gets).await
        })?;
        let entry = |object: object_store::ObjectMeta| {
            let name = self.name_of(&object.location)?;
            Some(Listed::new(name, object.size, object.last_modified.into()))
        };
        let pages = listed.into_iter().map(|page| page.into_iter().filter_map(entry).collect());
        Ok((found, pages.collect()))
    }

    fn delete_all(&self, names: &[String]) -> io::Result<()> {
        let paths = self.objects_named(names)?;
        for path in &paths {
            self.spans.forget(path);
            self.cache().into_iter().for_each(|(cache, scope)| cache.remove(scope, path));
        }
        self.source.run(|client| async move { client.delete(&paths).await })
    }

    fn open_known(
        &self,
        name: &str,
        len: u64,
        index_start: u64,
        cache: &Cache,
    ) -> io::Result<File> {
        let path = self.object(name)?;
        let cached = self.cache().map(|(cache, scope)| cache.object(scope, &path, len));
        let reader = Reader::open(self.shared(), path, index_start.min(len)..len, cached);
        Ok(File::cached(Box::new(reader), len, cache))
    }

    fn identify(&self, store_id: u64) {
        // A copy of a store, made object by object, has the same id.
        self.scope.0.get_or_init(|| xxh3_64_with_seed(self.place.as_bytes(), store_id));
    }

    fn requests(&self) -> Requests {
        let is_ours = self.source.process.is_current();
        if is_ours { self.source.client.requests() } else { Requests::default() }
    }
}

/// An object store's own `Debug` output can show its keys.
impl fmt::Debug for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Bucket").field(&self.place).finish()
    }
}
