//! The paper's choice for one partition.

use std::iter;

use super::{Plan, Shape};

/// The paper's T: the tables that a partition may have before some are merged.
pub(super) const PARTITION_TABLES: u64 = 10;

/// The paper's M: the tables in each partition that a split makes.
pub(crate) const SPLIT_TABLES: usize = 2;

/// The least ratio of tables merged to tables written. Below it, the partition is split.
const LEAST_RATIO: (u64, u64) = (3, 2);

/// A major compaction stops short of a table that is this many times all that it has taken.
const MOST_GROWTH: u64 = 2;

/// How many tables `old` would have after a minor compaction.
pub(super) fn tables_after_minor(old: &Shape, new_bytes: u64, table_bytes: u64) -> u64 {
    old.tables.len() as u64 + new_bytes.div_ceil(table_bytes).max(1)
}

pub(super) fn choose(old: &Shape, new_bytes: u64, table_bytes: u64) -> Plan {
    if old.is_too_dead(table_bytes) {
        Plan::Split
    } else if tables_after_minor(old, new_bytes, table_bytes) <= PARTITION_TABLES {
        Plan::Minor
    } else {
        best_merge(&old.tables, new_bytes, table_bytes)
    }
}

/// The newest tables with the best ratio of inputs to outputs, if any ratio is good enough.
pub(super) fn best_merge(tables: &[u64], new_bytes: u64, table_bytes: u64) -> Plan {
    let count = tables.len() as u64;
    let mut best = None;
    let mut bytes = new_bytes;
    for (inputs, &table) in (1..).zip(tables.iter().rev()) {
        // By the ratio alone, one table would be rewritten for every few small ones until full.
        if best.is_some() && table > MOST_GROWTH * bytes {
            break;
        }
        // A full table is a little over the limit, and should not count as two.
        bytes += table.min(table_bytes);
        let outputs = bytes.div_ceil(table_bytes).max(1);
        let is_better = match best {
            None => inputs * LEAST_RATIO.1 >= outputs * LEAST_RATIO.0,
            Some((best_inputs, best_outputs)) => inputs * best_outputs > outputs * best_inputs,
        };
        if is_better && count - inputs + outputs <= PARTITION_TABLES {
            best = Some((inputs, outputs));
        }
    }
    best.map_or(Plan::Split, |(inputs, _)| Plan::Major(inputs as usize))
}

/// Cuts the tables that a split wrote into partitions. One left over would make a partition of
/// perhaps a few keys, so it stays with those before it.
pub(crate) fn share_out<T>(mut tables: &[T]) -> impl Iterator<Item = &[T]> {
    iter::from_fn(move || {
        let count = if tables.len() < 2 * SPLIT_TABLES { tables.len() } else { SPLIT_TABLES };
        tables.split_off(..count).filter(|taken| !taken.is_empty())
    })
}

#[cfg(test)]
mod tests {
    use super::{Plan, Shape, share_out};

    fn choose(tables: &[u64], new_bytes: u64) -> Plan {
        super::choose(
            &Shape { tables: tables.into(), entries: 1, live_keys: 1, dead_bytes: None },
            new_bytes,
            100,
        )
    }

    #[test]
    fn new_tables_are_added_until_there_would_be_more_than_ten() {
        assert_eq!(choose(&[], 1000), Plan::Minor);
        assert_eq!(choose(&[], 1001), Plan::Split);
        assert_eq!(choose(&[100; 9], 100), Plan::Minor);
        assert_eq!(choose(&[100; 9], 101), Plan::Split);
        assert_eq!(choose(&[100; 10], 0), Plan::Split);
    }

    #[test]
    fn a_major_compaction_takes_the_newest_tables_with_the_best_ratio() {
        let tables = [100, 100, 100, 100, 100, 100, 100, 30, 20, 20];
        assert_eq!(choose(&tables, 20), Plan::Major(3));
        assert_eq!(choose(&[5; 10], 5), Plan::Major(10));
        assert_eq!(choose(&tables, 40), Plan::Major(2));
    }

    #[test]
    fn a_major_compaction_leaves_a_much_larger_table_alone() {
        assert_eq!(choose(&[100, 100, 50, 1, 1, 1, 1, 1, 1, 1], 1), Plan::Major(7));
    }

    #[test]
    fn a_partition_of_large_tables_is_split() {
        assert_eq!(choose(&[85; 10], 40), Plan::Split);
    }

    #[test]
    fn a_partition_is_rewritten_once_over_two_fifths_of_it_are_dead() {
        let plan = |bytes: u64, live_keys: u64| {
            super::choose(
                &Shape { tables: vec![bytes], entries: 100, live_keys, dead_bytes: None },
                1,
                100,
            )
        };
        assert_eq!([plan(100, 60), plan(100, 59)], [Plan::Minor, Plan::Split]);
        assert_eq!(plan(10, 1), Plan::Minor);
    }

    #[test]
    fn a_split_leaves_no_table_by_itself() {
        let sizes = |count: usize| Vec::from_iter(share_out(&vec![(); count]).map(<[()]>::len));
        assert_eq!([0, 1, 4, 7].map(sizes), [vec![], vec![1], vec![2, 2], vec![2, 2, 3]]);
    }
}
