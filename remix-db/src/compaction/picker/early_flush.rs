//! When memtables that are not full are worth flushing, for the sake of space or of reads.

use super::JOB_ENTRIES;

/// Tombstones are flushed once they would free this part of their keyspace. With the dead entries
/// that a partition may keep, a store then stays under twice its live data.
const FREED_PART: f64 = 8.0;

/// They must also free this part of all that the flush writes, and this much at least.
const FLUSH_PART: f64 = 4.0;
const LEAST_FREED_BYTES: f64 = (1 << 19) as f64;

/// What it costs to write an entry, in the time that it takes to index one anew.
const WRITE_COST: u64 = 4;

/// A keyspace and its active memtable, by their sizes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Unflushed {
    pub(crate) writes: u64,
    pub(crate) tombstones: u64,
    pub(crate) memtable_bytes: u64,
    /// What the memtable has cost reads since its last write.
    pub(crate) read_cost: u64,
    pub(crate) table_entries: u64,
    /// What those take, with their values apart.
    pub(crate) table_bytes: u64,
    /// What a sample says that the writes free, where those entries are uneven.
    pub(crate) sampled_bytes: u64,
    /// About how much of the memtable has expired.
    pub(crate) expired_bytes: u64,
}

impl Unflushed {
    /// By the sample, or as if each tombstone hid an entry of the mean size. Zero unless that is a large part.
    fn freed_bytes(&self) -> f64 {
        let values = self.table_entries.saturating_add(self.writes.saturating_sub(self.tombstones));
        let bytes = self.table_bytes.saturating_add(self.memtable_bytes);
        let part = (self.tombstones as f64 / values.max(1) as f64)
            .max(self.sampled_bytes.saturating_add(self.expired_bytes) as f64 / bytes.max(1) as f64)
            .min(1.0);
        if part * FREED_PART >= 1.0 { part * bytes as f64 } else { 0.0 }
    }

    /// Reads gain only once the data is at the bottom, so this takes in the drains too.
    fn flush_cost(&self) -> u64 {
        let indexed = self.table_entries.min(self.writes.saturating_mul(JOB_ENTRIES));
        indexed.saturating_add(self.writes.saturating_mul(WRITE_COST))
    }
}

/// A flush takes the memtables of all keyspaces, and so must pay for all.
pub(crate) fn is_worth_flushing(keyspaces: &[Unflushed]) -> bool {
    let sum = |of: fn(&Unflushed) -> u64| keyspaces.iter().map(of).fold(0, u64::saturating_add);
    let freed_bytes: f64 = keyspaces.iter().map(Unflushed::freed_bytes).sum();
    freed_bytes >= LEAST_FREED_BYTES.max(sum(|it| it.memtable_bytes) as f64 / FLUSH_PART)
        || sum(|it| it.read_cost) >= sum(Unflushed::flush_cost).saturating_add(JOB_ENTRIES)
}

#[cfg(test)]
mod tests {
    use super::{Unflushed, is_worth_flushing};

    fn over_tables(writes: u64, tombstones: u64) -> Unflushed {
        let (table_entries, table_bytes, memtable_bytes) = (800_000, 80_000_000, 50 * writes);
        Unflushed {
            writes,
            tombstones,
            memtable_bytes,
            table_entries,
            table_bytes,
            ..Default::default()
        }
    }

    #[test]
    fn tombstones_are_flushed_once_they_would_free_an_eighth() {
        let deleting = |count| is_worth_flushing(&[over_tables(count, count)]);
        assert_eq!([99_999, 100_000].map(deleting), [false, true]);
    }

    #[test]
    fn a_few_writes_are_flushed_if_a_sample_says_that_they_free_an_eighth() {
        let freeing =
            |sampled_bytes| is_worth_flushing(&[Unflushed { sampled_bytes, ..over_tables(9, 9) }]);
        assert_eq!([9_990_000, 10_010_000].map(freeing), [false, true]);
    }

    #[test]
    fn a_small_keyspace_does_not_force_the_flush_of_a_large_memtable() {
        let emptied = over_tables(100_000, 100_000);
        assert!(!is_worth_flushing(&[emptied, over_tables(1_000_000, 0)]));
    }

    #[test]
    fn reads_must_have_cost_as_much_as_the_flush_will() {
        let read =
            |read_cost| is_worth_flushing(&[Unflushed { read_cost, ..over_tables(1000, 0) }]);
        assert_eq!([853_999, 854_000].map(read), [false, true]);
    }
}
