//! The options of a store.

use std::num::NonZero;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, SystemTime};

use remix_store::{Access, Cache};

use super::{KeyspaceOptions, MAX_TABLE_BYTES, MIN_BUFFER_BYTES, check_between};
use crate::Result;
use crate::clock::TimeSource;
use crate::functions::Definitions;

const MAX_MEMTABLE_BYTES: u64 = 1 << 40;
const MAX_CACHE_BYTES: u64 = 1 << 44;
const MAX_THREADS: usize = 256;
const MIN_INTERVAL: Duration = Duration::from_millis(1);
pub(crate) const MAX_PERIOD: Duration = Duration::from_hours(24 * 365);
pub(crate) const DEFAULT_GRACE_PERIOD: Duration = Duration::from_mins(15);

/// What has become of a write by the time that it returns. At every level it is on disk about one
/// [`sync_interval`](Options::sync_interval) later.
///
/// On an object store nothing outlives the process until it is uploaded. So there `Os` and `Sync`
/// both wait for an upload, which concurrent writers share, and `Buffered` writes go up at each
/// [`upload_interval`](Options::upload_interval).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// It is in this process's memory. Any later write of a higher level takes it along.
    Buffered,
    /// It survives the death of the process.
    #[default]
    Os,
    /// It survives a power cut. Concurrent writers share one `fsync`.
    Sync,
}

/// How to open a store. None of this is stored, apart from the options of new keyspaces and the
/// grace period.
///
/// ```
/// use remix_db::{Durability, Options};
///
/// # let folder = tempfile::tempdir().unwrap();
/// let db = Options::new().memtable_bytes(256 << 20).durability(Durability::Sync).open(&folder)?;
/// # Ok::<(), remix_db::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) memtable_bytes: u64,
    pub(crate) table_bytes: u64,
    cache_bytes: u64,
    shared_cache: Option<Cache>,
    pub(crate) durability: Durability,
    pub(crate) read_only: bool,
    pub(crate) create: bool,
    pub(crate) take_over: bool,
    pub(crate) access: Access,
    pub(crate) background_threads: usize,
    pub(crate) new_keyspaces: KeyspaceOptions,
    pub(crate) refresh_interval: Option<Duration>,
    pub(crate) sync_interval: Duration,
    pub(crate) upload_interval: Duration,
    pub(crate) grace_period: Option<Duration>,
    pub(crate) definitions: Definitions,
    pub(crate) time_source: TimeSource,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            memtable_bytes: 256 << 20,
            table_bytes: 64 << 20,
            cache_bytes: 256 << 20,
            shared_cache: None,
            durability: Durability::default(),
            read_only: false,
            create: true,
            take_over: true,
            access: Access::default(),
            background_threads: thread::available_parallelism().map_or(1, NonZero::get).min(4),
            new_keyspaces: KeyspaceOptions::default(),
            refresh_interval: None,
            sync_interval: Duration::from_secs(1),
            upload_interval: Duration::from_secs(1),
            grace_period: None,
            definitions: Definitions::default(),
            time_source: TimeSource::default(),
        }
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How much the memtables of all keyspaces, or the log, may hold before a flush. Writes go on
    /// during a flush, so twice this can be in use. The default is 256 MiB; the least, 1 KiB.
    pub fn memtable_bytes(self, memtable_bytes: u64) -> Self {
        Self { memtable_bytes, ..self }
    }

    /// The size at which a table is ended, unless its keyspace has its own. A partition holds up
    /// to ten tables. The default is 64 MiB; the least, 1 KiB; the most, 16 GiB.
    pub fn table_bytes(self, table_bytes: u64) -> Self {
        Self { table_bytes, ..self }
    }

    /// The most that the block cache holds. It serves compressed blocks and files that are not
    /// mapped, and takes memory only as it fills. The default is 256 MiB.
    ///
    /// It also limits how much of the mapped indexes is read ahead into the kernel's page cache.
    pub fn cache_bytes(self, cache_bytes: u64) -> Self {
        Self { cache_bytes, shared_cache: None, ..self }
    }

    /// Uses a block cache that other stores may use too, in place of one of
    /// [`cache_bytes`](Self::cache_bytes). Its figures in [`Stats`](crate::Stats) are for them all.
    pub fn cache(self, cache: Cache) -> Self {
        Self { shared_cache: Some(cache), ..self }
    }

    /// The level of writes that do not ask for their own. The default is [`Durability::Os`].
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// Opens the store as it is at that moment, takes no lock, and writes nothing. That works on a
    /// read-only folder, and beside a writer. [`Db::refresh`](crate::Db::refresh) moves it on.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Whether to make a new store if the folder is absent or empty. The default is `true`.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// On an object store, whether an opening for writing may stop a writer that has not closed.
    /// The default is `true`, so that a service can start again after a crash.
    ///
    /// With `false` such an opening, or a [`repair`](Self::repair), fails with
    /// [`Error::NotClosed`](crate::Error::NotClosed) and leaves that writer be. A folder has a lock,
    /// and is never taken over.
    pub fn take_over(self, take_over: bool) -> Self {
        Self { take_over, ..self }
    }

    /// How tables, indexes and value files are read.
    /// Under the default, [`Access::Map`], an I/O error in a
    /// read is a signal and not an `Err`; [`Access::Pread`] is for those who cannot accept that.
    pub fn access(self, access: Access) -> Self {
        Self { access, ..self }
    }

    /// How many threads flush and compact. The default is the number of cores, up to four.
    ///
    /// With zero, none is started. The work is then done by
    /// [`Db::step`](crate::Db::step), or by a call that cannot go on without it.
    pub fn background_threads(self, background_threads: usize) -> Self {
        Self { background_threads, ..self }
    }

    /// The options of keyspaces that are created without their own, such as the default keyspace
    /// of a new store. Keyspaces that exist keep theirs.
    pub fn new_keyspaces(self, new_keyspaces: KeyspaceOptions) -> Self {
        Self { new_keyspaces, ..self }
    }

    /// Has a thread [refresh](crate::Db::refresh) a read-only store at this interval. By default
    /// none does.
    pub fn refresh_interval(self, refresh_interval: Duration) -> Self {
        Self { refresh_interval: Some(refresh_interval), ..self }
    }

    /// In a folder, how long after a [`Durability::Os`] or [`Durability::Buffered`] write a thread
    /// syncs the log. No writer waits for that sync. The default is one second. With no background
    /// threads, only a call syncs the log.
    pub fn sync_interval(self, sync_interval: Duration) -> Self {
        Self { sync_interval, ..self }
    }

    /// On an object store, how long [`Durability::Buffered`] writes gather before they are
    /// uploaded. The default is one second. With no background threads they wait for a sync.
    pub fn upload_interval(self, upload_interval: Duration) -> Self {
        Self { upload_interval, ..self }
    }

    /// On an object store, how long a writer keeps objects that it no longer needs, for readers in
    /// other processes. Those must refresh more often, and hold no snapshot or cursor for longer.
    ///
    /// An opening for writing stores it. Without this call the stored period holds, which is at
    /// first 15 minutes. A shorter one applies at once, also to the garbage that is already waiting.
    pub fn grace_period(self, grace_period: Duration) -> Self {
        Self { grace_period: Some(grace_period), ..self }
    }

    /// Defines a [merge operator](KeyspaceOptions::merge_operator). `merge` is given a key, an older
    /// value or operand and a newer operand, and returns what the two make.
    ///
    /// It must be associative, since operands are folded in any grouping, and must give the same
    /// result in every process that opens the store. Writers wait for it, and it must not call the
    /// store. If it panics, reads of that key fail, and nothing is lost.
    ///
    /// ```
    /// # use remix_db::{KeyspaceOptions, Options, SimDisk};
    /// let options = Options::new().define_merge("lines", |_key, older, newer| [older, newer].join(&b'\n'));
    /// let db = options.open_store(SimDisk::new())?;
    /// let notes = db.keyspace_with("notes", KeyspaceOptions::new().merge_operator("lines"))?;
    /// notes.merge("ada", "first")?;
    /// notes.merge("ada", "second")?;
    /// assert_eq!(notes.get("ada")?.unwrap(), "first\nsecond");
    /// # Ok::<(), remix_db::Error>(())
    /// ```
    pub fn define_merge(
        mut self,
        name: impl AsRef<str>,
        merge: impl Fn(&[u8], &[u8], &[u8]) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        self.definitions.operators.insert(name.as_ref().into(), Arc::new(merge));
        self
    }

    /// Defines a [compaction filter](KeyspaceOptions::compaction_filter). `keeps` is given a key and
    /// its value, and returns `false` to delete the pair. It must not call the store. If it panics,
    /// the pair stays, and the store's [health](crate::Db::health) shows the panic.
    pub fn define_filter(
        mut self,
        name: impl AsRef<str>,
        keeps: impl Fn(&[u8], &[u8]) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.definitions.filters.insert(name.as_ref().into(), Arc::new(keeps));
        self
    }

    /// The time by which keys expire. The default is [`SystemTime::now`]. `now` must not call the
    /// store. If it goes back, the store's time stands still until it has caught up, so no expired
    /// key returns before the store is reopened.
    pub fn clock(self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        Self { time_source: TimeSource(Some(Arc::new(now))), ..self }
    }

    pub(crate) fn open_cache(&self) -> Cache {
        let shared = self.shared_cache.as_ref();
        shared.map_or_else(|| Cache::new(self.cache_bytes), Cache::for_this_process)
    }

    pub(crate) fn check(&self) -> Result<()> {
        check_between("memtable_bytes", self.memtable_bytes, MIN_BUFFER_BYTES, MAX_MEMTABLE_BYTES)?;
        check_between("table_bytes", self.table_bytes, MIN_BUFFER_BYTES, MAX_TABLE_BYTES)?;
        check_between("cache_bytes", self.cache_bytes, 0, MAX_CACHE_BYTES)?;
        check_between("background_threads", self.background_threads as u64, 0, MAX_THREADS as u64)?;
        let refresh_interval = self.refresh_interval.unwrap_or(MIN_INTERVAL);
        check_between("refresh_interval", refresh_interval, MIN_INTERVAL, MAX_PERIOD)?;
        check_between("sync_interval", self.sync_interval, MIN_INTERVAL, MAX_PERIOD)?;
        check_between("upload_interval", self.upload_interval, MIN_INTERVAL, MAX_PERIOD)?;
        check_between(
            "grace_period",
            self.grace_period.unwrap_or_default(),
            Duration::ZERO,
            MAX_PERIOD,
        )?;
        self.definitions.check()?;
        self.new_keyspaces.clone().over(&KeyspaceOptions::new(), &self.definitions).map(drop)
    }
}
