//! What to compare, and at what sizes.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use clap::builder::RangedU64ValueParser;

use crate::engine::{Config, Kind};
use crate::store::{Limit, Store};
use crate::work::{Model, Order, Pattern, Read};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// A random load of many memtables, and then uniform reads beside overwrites.
    Headline,
    /// A random load of two memtables, and then uniform reads of the flushed and idle store.
    Idle,
    /// Two reading threads against one.
    Threads,
    /// Reads with nothing in memory.
    Cold,
    /// Reads through a block cache that holds a quarter of the store.
    SmallCache,
    /// Reads with a half-full memtable against an empty one.
    Memtable,
    /// YCSB's workloads A to F.
    Ycsb,
    /// Percentiles of the time for a get and a put, during a load.
    Latency,
    /// Puts on 1, 2 and 8 threads, and synced puts on 16.
    Writers,
    /// Merges into counters against puts and against RocksDB's, and reads of those counters.
    Merges,
    /// A B-tree user's day: large and small transactions, a count, reads, and pops.
    Day,
    /// Seeks and scans by value size and access pattern.
    Values,
    /// Seeks and scans by store size.
    Sizes,
    /// Words, file paths and counters as keys.
    Keys,
    /// Disk, loads and gets with Debian's package records in compressed tables.
    Compression,
    /// Writes, disk and reads with values of 16 KiB, each overwritten once.
    Large,
    /// RemixDB with its values in tables against apart from them, by value size.
    Threshold,
}

impl Part {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}

fn at_least(least: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=u32::MAX.into())
}

#[derive(clap::Args)]
pub struct Options {
    /// The parts to run [default: all]
    parts: Vec<Part>,

    /// Checks the results on tiny stores. The figures mean nothing.
    #[arg(long)]
    quick: bool,

    /// [default: all that are built in]
    #[arg(long, value_delimiter = ',')]
    pub engines: Vec<Kind>,

    /// Leaves out each part's other reads.
    #[arg(long, value_delimiter = ',')]
    reads: Vec<Read>,

    /// Leaves out the other patterns of access in `values` and `sizes`.
    #[arg(long, value_delimiter = ',')]
    patterns: Vec<Pattern>,

    /// The sizes of value in `values`.
    #[arg(long, value_delimiter = ',', default_value = "40,120,400")]
    pub value_bytes: Vec<usize>,

    /// Leaves out the other workloads of `ycsb`, all but their writes.
    #[arg(long, value_delimiter = ',', value_parser = ["a", "b", "c", "d", "e", "f"])]
    workloads: Vec<String>,

    /// How many turns each engine has at each case.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    pub rounds: u64,

    /// The length of a turn at reading. In `merges`, `values`, `sizes` and `keys` it is a quarter of this.
    #[arg(long, default_value_t = 600)]
    turn_ms: u64,

    /// The pairs in the stores of `headline`, `idle`, `threads`, `cold`, `small-cache` and `memtable`.
    #[arg(long, default_value_t = 4_000_000, value_parser = at_least(1000))]
    pub pairs: usize,

    /// The write buffer in `headline`. Its tables are a quarter of this.
    #[arg(long, default_value_t = 8 << 10, value_parser = at_least(64))]
    headline_memtable_kib: usize,

    /// How many reads of each kind `headline` times at each moment, and `merges` after its last merge.
    /// Scans are a quarter as many.
    #[arg(long, default_value_t = 100_000, value_parser = at_least(400))]
    pub moment_reads: usize,

    /// The write buffer in `idle`, `threads`, `cold`, `small-cache` and `memtable`.
    #[arg(long, default_value_t = 256 << 10, value_parser = at_least(64))]
    memtable_kib: usize,

    /// The pairs in the other parts' stores. `sizes` has a quarter of this and four times it too.
    #[arg(long, default_value_t = 500_000, value_parser = at_least(1000))]
    pub small_pairs: usize,

    /// The write buffer and the table size of those stores.
    #[arg(long, default_value_t = 16 << 10, value_parser = at_least(64))]
    small_memtable_kib: usize,

    /// The counters in `merges`.
    #[arg(long, default_value_t = 2_000_000, value_parser = at_least(1000))]
    pub counters: usize,

    /// How many merges they share. Each counter has at least one.
    #[arg(long, default_value_t = 3_000_000, value_parser = at_least(1000))]
    pub merges: usize,

    /// The pairs in the large transaction of `day`. Its other steps are in proportion.
    #[arg(long, default_value_t = 5_000_000, value_parser = at_least(1000))]
    pub day_pairs: usize,

    /// How long the pops of `day` may take before they are given up.
    #[arg(long, default_value_t = 10_000)]
    pub budget_ms: u64,

    /// The megabytes of keys and values in the stores of `large`. Those of `threshold` have half.
    #[arg(long, default_value_t = 400, value_parser = at_least(1))]
    pub large_mb: usize,

    /// Leave RocksDB without a blob cache in `large`, as it is by default.
    #[arg(long)]
    pub no_blob_cache: bool,

    /// The write buffer in `large` and `threshold`.
    #[arg(long, default_value_t = 16 << 10, value_parser = at_least(64))]
    large_memtable_kib: usize,

    /// The sizes of value in `threshold`.
    #[arg(long, value_delimiter = ',', default_value = "256,512,1024,2048,4096,8192,16384", value_parser = at_least(1))]
    pub threshold_bytes: Vec<usize>,

    /// How many puts of a load the B-trees commit together.
    #[arg(long, default_value_t = Config::default().commit_puts, value_parser = at_least(1))]
    commit_puts: usize,

    /// A file with a key on each line.
    #[arg(long, default_value = "/usr/share/dict/american-english-insane")]
    pub words: PathBuf,

    /// A folder whose files' paths serve as keys.
    #[arg(long, default_value = "/usr")]
    pub paths: PathBuf,

    /// Debian's package records, for `compression` [default: the output of `apt-cache dumpavail`]
    #[arg(long, value_name = "FILE")]
    pub packages: Option<PathBuf>,

    #[arg(skip = usize::MAX)]
    pub most_packages: usize,

    /// Where to put the stores, which take about 5 GB. Cold reads need a disk.
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    pub folder: PathBuf,

    /// Where to write the tables and charts.
    #[arg(long, default_value = "target/results")]
    pub out: PathBuf,
}

impl Options {
    /// Applies `--quick`, and the default of `--engines`.
    pub(super) fn resolved(mut self) -> Self {
        let all = Kind::value_variants().iter().copied();
        self.engines = all.filter(|kind| is_chosen(&self.engines, kind)).collect();
        if self.quick {
            (self.rounds, self.turn_ms, self.commit_puts) = (1, 0, 500);
            (self.pairs, self.memtable_kib) = (5000, 512);
            (self.headline_memtable_kib, self.moment_reads) = (256, 400);
            self.day_pairs = 1000;
            (self.counters, self.merges) = (1000, 4000);
            (self.small_pairs, self.small_memtable_kib) = (1000, 64);
            (self.large_mb, self.large_memtable_kib) = (1, 512);
            self.threshold_bytes = vec![256, 16_384];
            // The installed packages are on record even where no package lists have been fetched.
            self.packages.get_or_insert_with(|| "/var/lib/dpkg/status".into());
            self.most_packages = 300;
        }
        self
    }

    pub(super) fn has_any(&self, parts: &[Part]) -> bool {
        parts.iter().any(|part| is_chosen(&self.parts, part))
    }

    /// Those of a part's reads that were asked for.
    pub(super) fn reads(&self, reads: &[Read]) -> Vec<Read> {
        reads.iter().copied().filter(|read| is_chosen(&self.reads, read)).collect()
    }

    pub(super) fn has_pattern(&self, pattern: Pattern) -> bool {
        is_chosen(&self.patterns, &pattern)
    }

    /// A workload's name begins with its letter.
    pub(super) fn has_workload(&self, name: &str) -> bool {
        is_chosen(&self.workloads, &name[..1].to_lowercase())
    }

    pub(super) fn turn(&self) -> Limit {
        Limit::Time(Duration::from_millis(self.turn_ms))
    }

    pub(super) fn short_turn(&self) -> Limit {
        Limit::Time(Duration::from_millis(self.turn_ms) / 4)
    }

    pub(super) fn main_config(&self) -> Config {
        let memtable_bytes = (self.memtable_kib as u64) << 10;
        Config { memtable_bytes, commit_puts: self.commit_puts, ..Config::default() }
    }

    pub(super) fn headline_config(&self) -> Config {
        let memtable_bytes = (self.headline_memtable_kib as u64) << 10;
        Config { memtable_bytes, table_bytes: memtable_bytes / 4, ..self.main_config() }
    }

    pub(super) fn small_config(&self) -> Config {
        let bytes = (self.small_memtable_kib as u64) << 10;
        Config { memtable_bytes: bytes, table_bytes: bytes, ..self.main_config() }
    }

    pub(super) fn large_config(&self) -> Config {
        Config { memtable_bytes: (self.large_memtable_kib as u64) << 10, ..Config::default() }
    }

    /// A loaded, checked and warm store for each engine.
    pub(super) fn load(&self, model: &Model, config: Config, order: Order) -> Result<Vec<Store>> {
        let load = |&kind| Store::loaded(kind, config, model.clone(), &self.folder, order);
        self.engines.iter().map(load).collect()
    }
}

/// No choice stands for all.
fn is_chosen<T: PartialEq>(chosen: &[T], item: &T) -> bool {
    chosen.is_empty() || chosen.contains(item)
}
