//! Figures about a store and the work that it has done.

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
    /// How often a keyspace's memtable became a staged run, and left its partitions as they were.
    pub staged_flushes: u64,
    /// How often a partition's new data was too little for its index, and was carried over.
    pub aborted_compactions: u64,
    /// How often a partition took new data as new tables.
    pub minor_compactions: u64,
    /// How often a partition merged its newest tables, with any new data.
    pub major_compactions: u64,
    /// How often a partition grew into new partitions.
    pub split_compactions: u64,
    /// How often a partition was rewritten, between flushes, to be rid of its dead entries.
    pub cleanings: u64,
    /// How often small neighbouring partitions were made one.
    pub joins: u64,
    /// How many partitions [`compact`](crate::Keyspace::compact) rewrote.
    pub manual_compactions: u64,
    /// How often the log was synced for writers. Concurrent writers share one sync.
    pub log_syncs: u64,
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
    /// The memtables that only snapshots, views and cursors still hold.
    pub held_memory_bytes: u64,
    /// The files that only snapshots, views and cursors still hold.
    pub held_file_bytes: u64,
}

/// The bytes written to files, by cause.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BytesWritten {
    /// Records of the log.
    pub log: u64,
    /// Tables of staged runs, and of what aborts carried over.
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
    /// Indexes.
    pub index: u64,
    /// Manifests.
    pub manifest: u64,
}

impl BytesWritten {
    /// The sum over all causes.
    pub fn total(&self) -> u64 {
        let Self { log, staged, minor, major, split, upkeep, manual, ingest, index, manifest } =
            self;
        log + staged + minor + major + split + upkeep + manual + ingest + index + manifest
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
    /// How many runs wait above the partitions. While there are any, a read consults two indexes.
    pub staged_runs: u64,
    /// The size of those runs and their index. The figures above leave them out.
    pub staged_bytes: u64,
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

/// The figures that count work. They change far too seldom for the lock to matter.
#[derive(Default)]
pub(crate) struct Counters(Mutex<Stats>);

impl Counters {
    pub(crate) fn update(&self, change: impl FnOnce(&mut Stats)) {
        change(&mut self.0.lock());
    }

    pub(crate) fn get(&self) -> Stats {
        self.0.lock().clone()
    }
}
