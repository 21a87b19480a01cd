//! Which costs to measure, and at what scale.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use crate::engine::{Config, Kind};
use crate::sample::Sample;
use crate::store::{Limit, Store};
use crate::work::{Model, Order, PAIR_BYTES, Pattern, Read};

const UNSCALED_STORE_BYTES: f64 = (256 << 20) as f64;
const QUICK_SCALE: f64 = 1.0 / 256.0;

/// The most memtables' or tables' worth in a quick store, whose time goes to syncing files.
const QUICK_FILES: u64 = 4;

#[derive(Clone, Copy, ValueEnum)]
pub enum Cliff {
    /// Take the first key and delete it, until none is left.
    FirstKey,
    /// The same, with the keys in tables.
    FlushedQueue,
    /// The same, from both ends in turn.
    BothEnds,
    /// The same, with a transaction for each key.
    Claim,
    /// The same, all inside one transaction.
    OneTransaction,
    /// Ask for the first key once all are deleted.
    EmptyQueue,
    /// Seek over keys that a range delete covers in the same memtable.
    RangeDelete,
    /// A short scan and a count in a snapshot, after many later writes.
    Snapshot,
    /// The same, in a transaction.
    Transaction,
    /// `count` and `nth` with keys in the memtable, and a put between calls.
    CountMemtable,
    /// The same, with keys in an upper level.
    CountLevel,
    /// `refresh` with nothing new, and with little.
    Refresh,
    /// `refresh` beside a writer that commits often.
    RefreshBusy,
    /// The disk that is used after every key is deleted singly.
    DeleteAll,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Row {
    /// A random load of 128 tables' worth, with a memtable of 1/64 of the store.
    Random,
    /// The same, of 256 tables' worth.
    #[value(name = "random-256")]
    Random256,
    /// As `random`, with a memtable of 1/1024 of the store.
    SmallMemtable,
    /// As `random`, in key order.
    Sequential,
    /// After `random`, as many uniform overwrites as there are keys.
    Uniform,
    /// The same, Zipfian.
    Zipfian,
    /// The same, Zipfian-Composite.
    Composite,
    /// The disk that is used after every key is overwritten five times.
    Space,
    /// The disk for each byte stored, with values of 100 bytes to 1 MB.
    ValueSpace,
    /// Reads with staged runs against reads without.
    Staged,
    /// The blocks that a get reads from the disk when only the index is in memory.
    ColdGet,
    /// Seeks, time to open and heap memory, with ten times the data.
    Growth,
    /// The largest job and the longest put, in loads of 64 memtables and of 1,024.
    Jobs,
    /// The bytes that a small flush, a new keyspace and a brief opening write, at two sizes.
    Commits,
    /// The time to close a store with a full memtable, and to open it again.
    Opening,
    /// Peak memory with `pread`, for a store of ten times the budgets.
    Memory,
    /// Seeks into a million deleted keys.
    Deleted,
    /// What `multi_get`, `count` and `skip` save.
    Shortcuts,
    /// A get after a million merges of one key, against a get after a put.
    MergedKey,
    /// Reads of keys that have an expiry, against reads of keys that have none.
    Expiring,
    /// Seeks past a million expired keys.
    Expired,
    /// The disk and the time of a count, as keys that live a minute are written without end.
    Sessions,
    /// 200,000 jobs through `pop_first` on four threads.
    Pops,
    /// Patterns that could cost more the longer they go on, at two sizes.
    Cliffs,
}

#[derive(clap::Args)]
pub struct Options {
    /// The rows to measure [default: all]
    rows: Vec<Row>,

    /// Checks the results on tiny stores. The figures mean nothing.
    #[arg(long)]
    quick: bool,

    /// Whose write amplification to measure [default: the LSM trees]
    #[arg(long, value_delimiter = ',')]
    pub engines: Vec<Kind>,

    /// Multiplies all sizes. At 1, most rows load 256 MiB, and the largest 1 GiB.
    #[arg(long, default_value_t = 1.0)]
    scale: f64,

    /// How many times each timed case is measured.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..))]
    pub rounds: u64,

    /// The length of each such measurement.
    #[arg(long, default_value_t = 200)]
    turn_ms: u64,

    /// Which of the `cliffs` to measure [default: all]
    #[arg(long, value_delimiter = ',')]
    pub(super) cliffs: Vec<Cliff>,

    /// How long a case of `cliffs` may take before it is given up.
    #[arg(long, default_value_t = 10_000)]
    budget_ms: u64,

    /// Where to put the stores. Cold reads and counts of bytes written need a disk.
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    pub folder: PathBuf,

    /// Where to write the tables.
    #[arg(long, default_value = "target/results")]
    pub out: PathBuf,
}

impl Options {
    /// The nanoseconds of a uniform read in each of two stores, which take turns.
    pub fn time_both(&self, stores: &[Store; 2], read: Read, seed: u64) -> Result<[Sample; 2]> {
        let mut samples = [Sample::default(), Sample::default()];
        for round in 0..self.rounds {
            for (store, sample) in stores.iter().zip(&mut samples) {
                let rate = store.read(read, Pattern::Uniform, self.turn(), 3 * round + seed)?;
                sample.push(1e9 / rate);
            }
        }
        Ok(samples)
    }

    /// Applies `--quick`, and the default of `--engines`.
    pub(super) fn resolved(mut self) -> Result<Self> {
        if self.engines.is_empty() {
            self.engines.extend(Kind::value_variants().iter().filter(|kind| kind.is_lsm_tree()));
        }
        if self.cliffs.is_empty() {
            self.cliffs.extend(Cliff::value_variants());
        }
        if self.quick {
            self.budget_ms = 200;
            (self.scale, self.rounds, self.turn_ms) = (QUICK_SCALE, 1, 0);
        }
        ensure!(self.scale >= QUICK_SCALE, "--scale must be at least {QUICK_SCALE}");
        Ok(self)
    }

    pub(super) fn has(&self, row: Row) -> bool {
        self.rows.is_empty() || self.rows.contains(&row)
    }

    pub(super) fn is_quick(&self) -> bool {
        self.quick
    }

    pub(super) fn turn(&self) -> Limit {
        Limit::Time(Duration::from_millis(self.turn_ms))
    }

    pub(super) fn budget(&self) -> Duration {
        Duration::from_millis(self.budget_ms)
    }

    pub(super) fn scaled(&self, count: usize) -> usize {
        (count as f64 * self.scale) as usize
    }

    /// The keys and values of the usual store. All other sizes are fractions of it.
    pub(super) fn store_bytes(&self) -> u64 {
        (UNSCALED_STORE_BYTES * self.scale) as u64
    }

    pub(super) fn pairs(&self) -> usize {
        self.store_bytes() as usize / PAIR_BYTES
    }

    /// For a usual store that is this many memtables' worth, and this many tables' worth.
    pub(super) fn config(&self, memtables: u64, tables: u64) -> Config {
        let part = |count: u64| {
            self.store_bytes() / if self.quick { count.min(QUICK_FILES) } else { count }
        };
        Config { memtable_bytes: part(memtables), table_bytes: part(tables), ..Config::default() }
    }

    /// A RemixDB store that was loaded in random order, and checked.
    pub(super) fn load(&self, pairs: usize, config: Config) -> Result<Store> {
        Store::loaded(Kind::Remix, config, Model::usual(pairs), &self.folder, Order::Random)
    }
}
