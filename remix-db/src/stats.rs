//! Figures about a store and the work that it has done.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use remix_store::Requests;

use crate::sync::Mutex;

/// A store's state, and its work since it was opened. See [`Db::stats`](crate::Db::stats).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Each keyspace, in order of creation.
    pub keyspaces: Vec<KeyspaceStats>,
    /// The vector kernel that searches, such as `avx2`.
    pub kernel: &'static str,
    /// The bytes written to files, by cause.
    pub written: BytesWritten,
    /// The requests to an object store, by kind. They take in those of any clone of its `Bucket`.
    pub requests: Requests,
    /// How often the memtables were moved into tables.
    pub flushes: u64,
    /// How often a keyspace's memtable became staged runs, and left its partitions as they were.
    pub staged_flushes: u64,
    /// How often a partition's new data was too little for its index and was staged, while other
    /// partitions took theirs.
    pub aborted_compactions: u64,
    /// How often the staged runs of one range of keys moved down a level.
    pub drains: u64,
    /// How often a partition took new data as new tables.
    pub minor_compactions: u64,
    /// How often a partition merged its newest tables, with any new data.
    pub major_compactions: u64,
    /// How often a partition grew into new partitions.
    pub split_compactions: u64,
    /// How often a partition was rewritten, between flushes, to be rid of dead or expired entries.
    pub cleanings: u64,
    /// How often small neighbouring partitions were made one.
    pub joins: u64,
    /// How many partitions [`compact`](crate::Keyspace::compact) rewrote.
    pub manual_compactions: u64,
    /// How many value files were dropped or rewritten, to be rid of garbage or to join small ones.
    pub collected_value_files: u64,
    /// How often the log was synced, for writers or in the background. Concurrent writers share
    /// one sync.
    pub log_syncs: u64,
    /// The size of the log that an opening would replay after a crash.
    pub log_bytes: u64,
    /// About how much the flush, drains and merges that are due now will write.
    pub due_bytes: u64,
    /// The most that one flush, drain, merge or ingest has added, with its manifest.
    pub largest_job_bytes: u64,
    /// How often a write was held back a little, so that a flush could keep up.
    pub slowdowns: u64,
    /// How long those writes were held back, in all.
    pub slowdown_time: Duration,
    /// How often a write found both sets of memtables full, and waited for a flush.
    pub stalls: u64,
    /// How long those writes waited, in all.
    pub stall_time: Duration,
    /// How many reads found their block in the cache. Plain blocks of mapped files bypass it.
    pub cache_hits: u64,
    /// How many reads had to put their block into the cache.
    pub cache_misses: u64,
    /// The memory that the cache is using.
    pub cache_bytes: u64,
    /// How many snapshots and transactions are open.
    pub snapshots: u64,
    /// How many transactions have failed with [`Error::Conflict`](crate::Error::Conflict).
    pub conflicts: u64,
    /// The memory that open transactions hold: their writes, the ranges that they have read, and
    /// the keys that others have written meanwhile.
    pub transaction_bytes: u64,
    /// For a read-only store, the time since its opening or its last good refresh began. It shows
    /// all that was durable before then.
    pub follower_lag: Option<Duration>,
    /// The memtables that only snapshots, views and cursors still hold.
    pub held_memory_bytes: u64,
    /// The files that only snapshots, views and cursors still hold.
    pub held_file_bytes: u64,
    /// About how much a writer has yet to delete: on an object store mostly what waits out the
    /// grace period. [`Options::garbage`](crate::Options::garbage) counts it exactly.
    pub garbage_bytes: u64,
    /// How much garbage it has deleted.
    pub collected_bytes: u64,
}

/// What a store holds and does not need. See [`Options::garbage`](crate::Options::garbage).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Garbage {
    /// The size of all that is there, which is the sum of the next three.
    pub bytes: u64,
    /// What may be deleted now.
    pub due_bytes: u64,
    /// What waits out the grace period.
    pub waiting_bytes: u64,
    /// What only a writer may delete: one that has not closed may be reading or writing it.
    pub held_bytes: u64,
    /// How long until all that waits is due. `None` if nothing waits.
    pub due_in: Option<Duration>,
    /// What the call has deleted. The figures above leave it out.
    pub collected_bytes: u64,
    /// The store's grace period. A folder has none.
    pub grace_period: Option<Duration>,
}

/// The bytes written to files, by cause.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BytesWritten {
    /// Records of the log.
    pub log: u64,
    /// Tables of staged runs, at any level.
    pub staged: u64,
    /// Tables of minor compactions.
    pub minor: u64,
    /// Tables of major compactions.
    pub major: u64,
    /// Tables of split compactions.
    pub split: u64,
    /// Tables of cleanings and joins.
    pub upkeep: u64,
    /// Tables of manual compactions.
    pub manual: u64,
    /// Ingested tables.
    pub ingest: u64,
    /// Value files, as their values were first stored apart.
    pub values: u64,
    /// Value files that were rewritten.
    pub collection: u64,
    /// Indexes.
    pub index: u64,
    /// Manifests.
    pub manifest: u64,
}

impl BytesWritten {
    /// The sum over all causes.
    pub fn total(&self) -> u64 {
        let Self {
            log,
            staged,
            minor,
            major,
            split,
            upkeep,
            manual,
            ingest,
            values,
            collection,
            index,
            manifest,
        } = self;
        let tables = staged + minor + major + split + upkeep + manual + ingest;
        log + tables + values + collection + index + manifest
    }
}

/// The state of one keyspace.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct KeyspaceStats {
    /// Its name.
    pub name: String,
    /// The memory that its memtables use.
    pub memtable_bytes: u64,
    /// How many partitions it has.
    pub partitions: u64,
    /// How many tables they have. Each is one run.
    pub tables: u64,
    /// The most runs that any one partition has.
    pub most_runs: u64,
    /// The size of their tables.
    pub table_bytes: u64,
    /// The size of their indexes.
    pub index_bytes: u64,
    /// The entries in their tables, with old versions and tombstones.
    pub entries: u64,
    /// The keys that are live in them. Staged runs and memtables may have changed that since.
    pub live_keys: u64,
    /// About how much of their tables is overwritten or deleted, by themselves or by staged runs.
    pub dead_bytes: u64,
    /// How many runs wait in the levels above the partitions.
    pub staged_runs: u64,
    /// The size of those runs and their indexes. The figures above leave them out.
    pub staged_bytes: u64,
    /// How many levels hold data, with that of the partitions. A read consults one index in each.
    pub levels: u64,
    /// How many files hold its large values, which the figures above leave out.
    pub value_files: u64,
    /// The size of those files.
    pub value_bytes: u64,
    /// About how much of that is overwritten or deleted. Writes that are still in a memtable or a
    /// staged run may have added to that.
    pub dead_value_bytes: u64,
    /// About how much of its tables, staged runs and value files has expired, and is yet to be freed.
    /// The other figures take those keys for live ones.
    pub expired_bytes: u64,
}

impl KeyspaceStats {
    /// The share of the tables' entries that are overwritten or deleted, from 0 to 1.
    pub fn dead_share(&self) -> f64 {
        self.entries.saturating_sub(self.live_keys) as f64 / self.entries.max(1) as f64
    }

    /// The size of the indexes, for each entry that they index.
    pub fn index_bytes_per_entry(&self) -> f64 {
        self.index_bytes as f64 / self.entries.max(1) as f64
    }
}

/// Why tables were written.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Cause {
    Staging,
    Minor,
    Major,
    Split,
    Cleaning,
    Join,
    Manual,
}

impl Stats {
    /// Counts one compaction, which wrote tables of so many bytes.
    pub(crate) fn add_compaction(&mut self, cause: Cause, bytes: u64) {
        let (count, written) = match cause {
            Cause::Staging => return self.written.staged += bytes,
            Cause::Cleaning => (&mut self.cleanings, &mut self.written.upkeep),
            Cause::Join => (&mut self.joins, &mut self.written.upkeep),
            Cause::Minor => (&mut self.minor_compactions, &mut self.written.minor),
            Cause::Major => (&mut self.major_compactions, &mut self.written.major),
            Cause::Split => (&mut self.split_compactions, &mut self.written.split),
            Cause::Manual => (&mut self.manual_compactions, &mut self.written.manual),
        };
        *count += 1;
        *written += bytes;
    }
}

/// The figures of [`Stats`] that are counted as things happen. Those under the lock change too
/// seldom for it to matter.
#[derive(Default)]
pub(crate) struct Counters {
    counts: Mutex<Stats>,
    pub(crate) snapshots: AtomicU64,
    pub(crate) transaction_bytes: Arc<AtomicU64>,
}

impl Counters {
    pub(crate) fn update(&self, change: impl FnOnce(&mut Stats)) {
        change(&mut self.counts.lock());
    }

    pub(crate) fn get(&self) -> Stats {
        self.counts.lock().clone()
    }
}

/// A part of a shared count of bytes, which its drop takes back.
pub(crate) struct Charge {
    total: Arc<AtomicU64>,
    bytes: u64,
}

impl Charge {
    pub(crate) fn new(total: &Arc<AtomicU64>) -> Self {
        Self { total: Arc::clone(total), bytes: 0 }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes as usize
    }

    pub(crate) fn add(&mut self, bytes: usize) {
        self.set(self.bytes() + bytes);
    }

    pub(crate) fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes as u64);
        self.total.fetch_add(self.bytes.wrapping_sub(before), Ordering::Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
