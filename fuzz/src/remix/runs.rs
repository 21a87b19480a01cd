//! The sets of tables that an index is opened over. Each brings out some parts of the format.

use std::sync::{Arc, LazyLock};

use remix_index::Compression;

use super::HostRun;
use crate::files::table::{self, Pair};
use crate::forged::Forged;

/// The newest runs of each set, which are left for a rebuild to add.
pub(super) const SPARE_RUNS: usize = 2;

pub(super) struct RunSet {
    /// In order.
    pub(super) keys: Vec<Vec<u8>>,
    files: Vec<Arc<[u8]>>,
    is_versioned: bool,
}

pub(super) static SETS: LazyLock<Vec<RunSet>> = LazyLock::new(|| {
    let short = |number: usize| format!("{:04}", 7 * number).into_bytes();
    let with_prefix = |bytes: usize, number| [vec![b'/'; bytes], short(number)].concat();
    let path = |n: usize| [with_prefix(50, n / 20), with_prefix(30, n)].concat();
    let late_paths = |n: usize| if n < 90 { short(n) } else { [b"9", &path(n)[..]].concat() };
    vec![
        RunSet::new(0, 0, Compression::None, short),
        RunSet::new(12, 1, Compression::None, short),
        RunSet::new(50, 3, Compression::Lz4, short),
        // Anchors with long prefixes and tails, and wide splits.
        RunSet::new(50, 2, Compression::None, path),
        // Splits that overflow, and jumbo blocks.
        RunSet::new(6, 2, Compression::None, |n| with_prefix(n % 2 * 7400, n)),
        // More runs than a cursor has lanes.
        RunSet::new(60, 20, Compression::None, short),
        // Two levels of anchors, and whole groups of segments with no live key.
        RunSet::new(1100, 2, Compression::None, short),
        // Hiders, and cursor offsets that widen part of the way through.
        RunSet { is_versioned: true, ..RunSet::new(90, 3, Compression::None, short) },
        // Splits that do too.
        RunSet { is_versioned: true, ..RunSet::new(120, 3, Compression::None, late_paths) },
    ]
});

impl RunSet {
    fn new(keys: usize, runs: usize, codec: Compression, key: impl Fn(usize) -> Vec<u8>) -> Self {
        let mut keys: Vec<_> = (0..keys).map(key).collect();
        keys.sort();
        let file = |run: usize| {
            let is_spare = run >= runs;
            let pair = |(number, key): (usize, &Vec<u8>)| -> Option<Pair> {
                let is_held = (!is_spare && number % runs == run) || number % 7 == run % 7;
                let suffix = if is_spare && number % 3 > 0 { &b"+"[..] } else { b"" };
                let is_dead = number % 5 == 4 || (300..900).contains(&number);
                let value = (!is_dead).then(|| vec![run as u8; 9]);
                is_held.then(|| table::pair([key, suffix].concat(), value))
            };
            let pairs: Vec<_> = keys.iter().enumerate().filter_map(pair).collect();
            let range = keys.get(2).zip(keys.get(4)).filter(|_| run == 2 || run == runs + 1);
            let range = range.map(|(start, end)| (&start[..], Some(&end[..])));
            table::write(run as u64 + 1, codec, &pairs, range.as_slice()).into()
        };
        Self { files: (0..runs + SPARE_RUNS).map(file).collect(), keys, is_versioned: false }
    }

    pub(super) fn open(&self) -> Vec<HostRun> {
        let tables = self.files.iter().map(|it| Forged::intact(it.clone()).open_table().unwrap());
        tables.map(if self.is_versioned { HostRun::versioned } else { HostRun::plain }).collect()
    }
}
