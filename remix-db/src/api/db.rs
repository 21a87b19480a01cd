//! Opening a store, and all that concerns the whole of it.

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, thread};

use remix_store::Store;
use remix_store_fs::FsStore;

use crate::catalog::DEFAULT_KEYSPACE;
use crate::instance::{self, Handle};
use crate::operation::KeyspaceId;
use crate::write::Precondition;
use crate::{
    Batch, Durability, Error, Health, Ingest, Keyspace, KeyspaceOptions, Options, Result, Snapshot,
    Stats, Transaction,
};

/// An open store. Clones share it, between threads too.
///
/// It dereferences to its default [`Keyspace`]. So `db.put(..)`, `db.count(..)` and
/// `db.compact(..)` concern that keyspace alone.
///
/// The store closes when the last `Db`, keyspace, view, snapshot, iterator or cursor is dropped:
/// the background threads end, the log is synced, and flushed if it is long, and the lock is freed.
/// [`shut_down`](Self::shut_down) does that at once.
///
/// It keeps to the folder that it opened, whatever becomes of the path, and to the process that
/// opened it. In a child of `fork`, every inherited handle gives
/// [`Error::Forked`], its stats are empty, and its drop changes nothing.
#[derive(Clone)]
pub struct Db {
    default: Keyspace,
}

impl Options {
    /// Opens the store in a folder.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Db> {
        self.open_store(FsStore::new(path))
    }

    /// Opens the store under `s3://bucket/prefix`, with the credentials and the endpoint that
    /// [`Bucket::from_url`](crate::Bucket::from_url) takes from the environment.
    ///
    /// There is no lock. A writer takes the store over, and the writer before it then fails with
    /// [`Error::Fenced`]. To look without that, open it
    /// [read-only](Self::read_only); to be refused instead, see [`take_over`](Self::take_over).
    #[cfg(feature = "s3")]
    pub fn open_url(&self, url: &str) -> Result<Db> {
        self.open_store(bucket(url)?)
    }

    /// As [`open_url`](Self::open_url), on a thread of its own.
    #[cfg(all(feature = "async", feature = "s3"))]
    pub async fn open_url_async(&self, url: &str) -> Result<Db> {
        let (options, url) = (self.clone(), url.to_owned());
        crate::workers::Pool::new(1).run(move || options.open_url(&url)).await
    }

    /// Opens the store in any backend, such as a [`SimDisk`](crate::SimDisk) or a `Bucket`.
    pub fn open_store(&self, store: impl Store) -> Result<Db> {
        let handle = Arc::new(Handle::open(self, store)?);
        Ok(Db { default: Keyspace::new(handle, KeyspaceId::DEFAULT, DEFAULT_KEYSPACE) })
    }
}

impl Db {
    /// Opens the store in a folder with the default [`Options`], and creates it if it is absent.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path)
    }

    /// As [`open`](Self::open), on S3. See [`Options::open_url`].
    #[cfg(feature = "s3")]
    pub fn open_url(url: &str) -> Result<Self> {
        Options::new().open_url(url)
    }

    /// The keyspace of this name, which has 1 to 255 bytes. It is created, durably, if it is absent.
    pub fn keyspace(&self, name: &str) -> Result<Keyspace> {
        let id = instance::open_keyspace(&self.handle, name, None)?;
        Ok(Keyspace::new(Arc::clone(&self.handle), id, name))
    }

    /// The keyspace of this name, if there is one. This creates nothing.
    pub fn existing_keyspace(&self, name: &str) -> Option<Keyspace> {
        let id = self.handle.versions.current.load().catalog.named(name)?.id;
        Some(Keyspace::new(Arc::clone(&self.handle), id, name))
    }

    /// As [`keyspace`](Self::keyspace), and stores these options in the place of those that it has. A
    /// stored merge operator, filter or time to live stays unless `options` sets or removes it.
    /// Files that exist keep their form until a compaction rewrites them.
    pub fn keyspace_with(&self, name: &str, options: KeyspaceOptions) -> Result<Keyspace> {
        let id = instance::open_keyspace(&self.handle, name, Some(options))?;
        Ok(Keyspace::new(Arc::clone(&self.handle), id, name))
    }

    /// The names of all keyspaces in order of creation, `default` first.
    pub fn keyspace_names(&self) -> Vec<String> {
        let version = self.handle.versions.current.load();
        version.catalog.keyspaces.iter().map(|keyspace| keyspace.name.to_string()).collect()
    }

    /// Deletes a keyspace and all its data, durably. Its handles then give errors, even if the name
    /// is used again. Snapshots, views and cursors from before can still read it.
    pub fn drop_keyspace(&self, name: &str) -> Result<()> {
        instance::drop_keyspace(&self.handle, name)
    }

    /// Applies a batch atomically, at the store's level of durability.
    pub fn write(&self, batch: Batch) -> Result<()> {
        self.write_with(batch, self.durability)
    }

    /// As [`write`](Self::write), at its own level of durability.
    pub fn write_with(&self, batch: Batch, durability: Durability) -> Result<()> {
        batch.write(&self.handle, durability, Precondition::Blind, || Ok(()))
    }

    /// As [`write`](Self::write), on any executor, which it never blocks.
    ///
    /// Batches take effect in the order of their first polls, and those that wait together share one
    /// sync or upload. All async writes of a store take two threads. A batch whose future is dropped
    /// after a poll is still applied, and [`sync_async`](Self::sync_async) or [`close`](Self::close)
    /// waits for it. A close blocks, as does the drop of a store's last handle.
    #[cfg(feature = "async")]
    pub async fn write_async(&self, batch: Batch) -> Result<()> {
        let write = move |handle: &Handle, level| {
            batch.write(handle, level, Precondition::Blind, || Ok(()))
        };
        instance::asynchronous::write(&self.handle, self.durability, write).await
    }

    /// As [`sync`](Self::sync). See [`write_async`](Self::write_async).
    #[cfg(feature = "async")]
    pub async fn sync_async(&self) -> Result<()> {
        instance::asynchronous::sync(&self.handle).await
    }

    /// All keyspaces as they are now.
    pub fn snapshot(&self) -> Snapshot {
        let now = self.handle.versions.clock.now();
        let version = self.handle.versions.current.load_full();
        let at = version.visible();
        Snapshot::new(Arc::clone(&self.handle), version, at, now)
    }

    /// Begins a transaction.
    pub fn transaction(&self) -> Transaction {
        Transaction::begin(&self.handle)
    }

    /// Runs `body` in a transaction and commits that, as often as it takes to do so with no conflict.
    /// So `body` should have no other effects. If it fails, nothing is written.
    ///
    /// ```
    /// # use remix_db::{Options, SimDisk};
    /// # let db = Options::new().open_store(SimDisk::new())?;
    /// let ticket = db.transact(|transaction| {
    ///     let sold = transaction.view(&db).count(..)?;
    ///     transaction.put(&db, sold.to_be_bytes(), "sold")?;
    ///     Ok(sold + 1)
    /// })?;
    /// assert_eq!(ticket, 1);
    /// # Ok::<(), remix_db::Error>(())
    /// ```
    pub fn transact<T>(&self, body: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.transact_with(body)
    }

    /// As [`transact`](Self::transact), for a `body` with its own type of error.
    pub fn transact_with<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        loop {
            let mut transaction = self.transaction();
            let outcome = body(&mut transaction)?;
            match transaction.commit() {
                // The winner may have more to do with the same keys.
                Err(Error::Conflict) => thread::yield_now(),
                committed => return committed.map(|()| outcome).map_err(E::from),
            }
        }
    }

    /// Begins a load of sorted data.
    pub fn ingest(&self) -> Ingest {
        Ingest::begin(&self.handle)
    }

    /// Moves a read-only store on to all that its writer has made durable. Snapshots, views and
    /// cursors keep their moment, and after a failure so does the store. A writer has nothing to do.
    pub fn refresh(&self) -> Result<()> {
        self.handle.refresh()
    }

    /// Makes all earlier writes survive a power cut.
    pub fn sync(&self) -> Result<()> {
        let primary = self.handle.primary_if_any()?;
        primary.map_or(Ok(()), |primary| primary.writes.persist(Durability::Sync))
    }

    /// Moves all earlier writes, of every keyspace, from the memtables into tables.
    ///
    /// On a full disk it uses the store's reserve, and first frees the tables and large values that
    /// deleted ranges cover.
    pub fn flush(&self) -> Result<()> {
        self.handle.primary()?.flusher.flush()
    }

    /// Waits until no background work is left, and reports any failure or panic of that work.
    pub fn wait_idle(&self) -> Result<()> {
        while self.step()? {}
        Ok(())
    }

    /// Does one piece of background work on this thread, and returns whether there was any.
    /// It is meant for a store with [no background threads](Options::background_threads).
    pub fn step(&self) -> Result<bool> {
        self.handle.step()
    }

    /// Makes an independent store, with all earlier writes, in a folder that is new or empty, or that
    /// holds a checkpoint which was cut off. Writes can go on meanwhile. Tables are
    /// hard-linked where that is possible, or else copied.
    ///
    /// A store in a folder must be open for writing. One on an object store need not be.
    pub fn checkpoint(&self, path: impl AsRef<Path>) -> Result<()> {
        self.checkpoint_to_store(FsStore::new(path))
    }

    /// As [`checkpoint`](Self::checkpoint), under an `s3://bucket/prefix` that is empty.
    #[cfg(feature = "s3")]
    pub fn checkpoint_to_url(&self, url: &str) -> Result<()> {
        self.checkpoint_to_store(bucket(url)?)
    }

    /// As [`checkpoint`](Self::checkpoint), into any backend.
    pub fn checkpoint_to_store(&self, store: impl Store) -> Result<()> {
        instance::checkpoint(&self.handle, store)
    }

    /// Sizes, and counts of the work done since the store was opened. It reads no file.
    pub fn stats(&self) -> Stats {
        instance::stats(&self.handle)
    }

    /// Whether the store takes writes, and whether any of its background work is failing.
    ///
    /// ```
    /// # use remix_db::{Health, Options, SimDisk};
    /// # let db = Options::new().open_store(SimDisk::new())?;
    /// match db.health() {
    ///     Health::Writing => {}
    ///     Health::Failed { cause, .. } => panic!("reopen the store: {cause}"),
    ///     other => eprintln!("the store needs attention: {other:?}"),
    /// }
    /// # Ok::<(), remix_db::Error>(())
    /// ```
    pub fn health(&self) -> Health {
        match self.handle.is_in_own_process() {
            true => self.handle.scheduler.health.get(),
            false => Health::Failed { cause: self.handle.not_open() },
        }
    }

    /// As a drop, but it reports errors. While other handles keep the store open, it only syncs.
    pub fn close(self) -> Result<()> {
        self.handle.finish_async_calls();
        let is_shut_down = self.handle.is_in_own_process() && !self.handle.is_open();
        let synced = if is_shut_down { Ok(()) } else { self.sync() };
        let Keyspace { handle, shards, .. } = self.default;
        drop(shards);
        match Arc::into_inner(handle) {
            Some(handle) => synced.and(handle.close()),
            None => synced,
        }
    }

    /// Closes the store now, whatever other handles there are, and frees its lock. Writes that are
    /// under way are finished or refused. From then on every handle, view, cursor and transaction
    /// gives [`Error::Closed`]. A second call does nothing.
    pub fn shut_down(&self) -> Result<()> {
        self.handle.finish_async_calls();
        self.handle.close()
    }
}

#[cfg(feature = "s3")]
pub(crate) fn bucket(url: &str) -> Result<crate::Bucket> {
    // The URL is not quoted, since one that is refused may have a password in it.
    crate::Bucket::from_url(url).map_err(|error| Error::io("open", "the S3 store".into(), error))
}

impl Deref for Db {
    type Target = Keyspace;

    #[inline]
    fn deref(&self) -> &Keyspace {
        &self.default
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Db").field("path", &self.handle.folder.path()).finish_non_exhaustive()
    }
}
