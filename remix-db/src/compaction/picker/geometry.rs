//! The shape of a keyspace's upper levels, from the size of its bottom level.
//!
//! New data for a partition means a new index for all of it. Once the bottom level's indexes are
//! larger than a flush, it is cheaper to gather R flushes in an upper level and move them down
//! together. That divides the bottom's cost by R, and costs one more write of the data and R
//! rewrites of a growing upper index. The sum is least when each level's indexes cost the same.
//! Larger tables also spare the bottom some merges, which moves the best R up. The constants here
//! are those that write least in the `simulation`, over a range of sizes.

use std::ops::Range;

use super::{Limits, index_bytes};
use crate::catalog::MAX_UPPER_LEVELS;

/// The most runs that a partition gathers before it drains. An index takes up to 63.
pub(super) const MOST_RUNS: f64 = 48.0;

/// Another level is added once a drain would write this many times its data in indexes.
const NEW_LEVEL_RATIO: f64 = 0.5;

/// What the bottom level saves by one more run in each drain, against its indexes' saving alone.
const MERGE_WEIGHT: f64 = 3.0;

/// What an entry takes in a memtable beyond what it takes in a table.
const MEMTABLE_OVERHEAD_BYTES: f64 = 49.0;

/// A run and its index are padded to whole pages, so no run is planned smaller than this, or than
/// this part of a table.
const LEAST_RUN_BYTES: u64 = 512 << 10;
const LEAST_RUN_PART: u64 = 8;

/// A drain may come sooner or later than planned, so a partition may be this much wider.
const WIDTH_SLACK: f64 = 1.5;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    /// How many upper levels are worth having. It is at least one.
    pub(crate) upper_levels: usize,
    /// What a full memtable takes in tables.
    pub(super) flush_bytes: f64,
    /// How many runs a partition gathers under an even load.
    fan_out: f64,
    /// The data that a partition should get at a time, so that it drains about one memtable.
    run_bytes: f64,
    pub(super) bottom_entries: f64,
}

/// New data for a stretch of keys that no upper partition has yet.
#[derive(Clone, Copy)]
pub(crate) struct Stretch {
    pub(crate) new_bytes: u64,
    /// The bottom level's entries in it.
    pub(crate) entries: u64,
    /// Those between it and the stretch before, for which there is no new data.
    pub(crate) entries_before: u64,
}

/// How many runs each of `levels` upper levels should gather, if a run has one entry for each
/// `ratio` that lie beneath it.
pub(super) fn fan_out(ratio: f64, levels: usize) -> f64 {
    (2.0 * MERGE_WEIGHT * ratio).powf(1.0 / (levels + 1) as f64).clamp(2.0, MOST_RUNS)
}

impl Geometry {
    /// For a bottom level with so many `entries`, which take `bytes` in tables and in value files.
    pub(in crate::compaction) fn new(limits: &Limits, entries: u64, bytes: [u64; 2]) -> Self {
        let [entry_bytes, value_bytes] = bytes.map(|bytes| bytes as f64 / entries.max(1) as f64);
        let entry_bytes = entry_bytes.max(1.0);
        let in_memtable = entry_bytes + value_bytes + MEMTABLE_OVERHEAD_BYTES;
        let flush_entries = limits.memtable_bytes as f64 / in_memtable;
        let flush_bytes = flush_entries * entry_bytes;
        let is_enough = |&levels: &usize| {
            index_bytes(entries) as f64
                <= NEW_LEVEL_RATIO * flush_bytes * MOST_RUNS.powi(levels as i32)
        };
        let upper_levels = (1..MAX_UPPER_LEVELS).find(is_enough).unwrap_or(MAX_UPPER_LEVELS);
        let fan_out = fan_out(entries as f64 / flush_entries, upper_levels);
        let least_run_bytes = LEAST_RUN_BYTES.min(limits.table_bytes / LEAST_RUN_PART) as f64;
        let run_bytes = (flush_bytes / fan_out).max(least_run_bytes);
        Self { upper_levels, flush_bytes, fan_out, run_bytes, bottom_entries: entries as f64 }
    }

    /// The bottom entries beneath one partition of `level`, under an even load.
    fn width(&self, level: usize) -> f64 {
        let arriving_bytes = self.flush_bytes * self.fan_out.powi(level as i32);
        // Any drain may rewrite as much index as a flush brings data.
        let least = self.flush_bytes / index_bytes(1) as f64;
        (self.bottom_entries * self.run_bytes / arriving_bytes).max(least)
    }

    /// How many partitions of `level` the data and the entries beneath it are worth.
    fn weight(&self, level: usize, new_bytes: u64, entries: u64) -> f64 {
        (new_bytes as f64 / self.run_bytes).max(entries as f64 / self.width(level))
    }

    /// Groups neighbouring stretches into new partitions of `level`, of about equal weight.
    pub(crate) fn cut(&self, level: usize, stretches: &[Stretch]) -> Vec<Range<usize>> {
        let (mut total, mut middles) = (0.0, Vec::new());
        for stretch in stretches {
            let weight = self.weight(level, stretch.new_bytes, stretch.entries);
            total += self.weight(level, 0, stretch.entries_before) + weight;
            middles.push(total - weight / 2.0);
        }
        let group_weight = total / total.round().max(1.0);
        let (same_group, mut end) =
            (|a: &f64, b: &f64| (a / group_weight) as u64 == (b / group_weight) as u64, 0);
        let groups = middles.chunk_by(same_group).map(|group| {
            end += group.len();
            end - group.len()..end
        });
        groups.collect()
    }

    /// Whether stretches are too little for a partition of their own, and can join a neighbour. That
    /// would then lie over `joined_entries`.
    pub(crate) fn joins(&self, level: usize, stretches: &[Stretch], joined_entries: u64) -> bool {
        let new_bytes = stretches.iter().map(|stretch| stretch.new_bytes).sum();
        self.weight(level, new_bytes, 0) < 0.5
            && self.weight(level, 0, joined_entries) <= WIDTH_SLACK
    }

    /// How much the drains and merges that go before one flush may write. It is well above their
    /// average under an even load, and does not grow with the store but by its levels.
    pub(crate) fn work_between_flushes(&self) -> u64 {
        (self.flush_bytes * (3 * self.upper_levels + 2) as f64) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::{Geometry, Limits, Stretch};

    const LIMITS: Limits =
        Limits { table_bytes: 64 << 20, memtable_bytes: 256 << 20, is_short_of_space: false };

    /// A store of so many full memtables of 141-byte entries.
    fn geometry(memtables: u64) -> Geometry {
        let entries = memtables * (LIMITS.memtable_bytes / 190);
        Geometry::new(&LIMITS, entries, [entries * 141, 0])
    }

    #[test]
    fn a_second_upper_level_comes_after_several_hundred_memtables() {
        let levels = [0, 600, 700, 30_000, 35_000].map(|size| geometry(size).upper_levels);
        assert_eq!(levels, [1, 1, 2, 2, 3]);
    }

    #[test]
    fn a_flush_is_cut_into_as_many_partitions_as_each_will_gather_runs() {
        let (geometry, parts) = (geometry(24), 1200);
        let stretch = Stretch {
            new_bytes: geometry.flush_bytes as u64 / parts,
            entries: geometry.bottom_entries as u64 / parts,
            entries_before: 0,
        };
        let groups = geometry.cut(0, &vec![stretch; parts as usize]);
        assert!(groups.len() == 12 && groups.iter().all(|group| group.len() == 100), "{groups:?}");
    }

    #[test]
    fn a_few_keys_that_lie_far_apart_share_no_partition() {
        let geometry = geometry(200);
        let after = |entries_before| Stretch { new_bytes: 141, entries: 1000, entries_before };
        let far = geometry.bottom_entries as u64 / 4;
        assert_eq!(geometry.cut(0, &[after(0), after(1000), after(far)]), [0..2, 2..3]);
        assert!(geometry.joins(0, &[after(0)], 1000) && !geometry.joins(0, &[after(0)], far));
    }
}
