//! Choosing a partition's compaction. It is a function of sizes, and does no I/O.

/// The paper's T: the tables that a partition may have before some are merged.
const PARTITION_TABLES: u64 = 10;

/// The same, on a disk that has had no room for a merge.
const CROWDED_PARTITION_TABLES: u64 = 32;

/// The paper's M: the tables in each partition that a split makes.
pub(super) const SPLIT_TABLES: usize = 2;

/// The least ratio of tables merged to tables written. Below it, the partition is split.
const LEAST_RATIO: (u64, u64) = (3, 2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Plan {
    /// Write the new data as new tables.
    Minor,
    /// Merge it with this many of the newest tables.
    Major(usize),
    /// Merge it with all tables, into new partitions.
    Split,
}

/// `tables` are the sizes of the partition's tables, from oldest to newest.
pub(super) fn choose(tables: &[u64], new_bytes: u64, table_bytes: u64) -> Plan {
    let tables_for = |bytes: u64| bytes.div_ceil(table_bytes).max(1);
    let count = tables.len() as u64;
    if count + tables_for(new_bytes) <= PARTITION_TABLES {
        return Plan::Minor;
    }
    let mut best = None;
    let mut bytes = new_bytes;
    for (inputs, &table) in (1..).zip(tables.iter().rev()) {
        // A full table is a little over the limit, and should not count as two.
        bytes += table.min(table_bytes);
        let outputs = tables_for(bytes);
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

pub(super) fn can_put_off_merging(tables: &[u64], new_bytes: u64, table_bytes: u64) -> bool {
    tables.len() as u64 + new_bytes.div_ceil(table_bytes).max(1) <= CROWDED_PARTITION_TABLES
}

#[cfg(test)]
mod tests {
    use super::{Plan, choose};

    #[test]
    fn new_tables_are_added_until_there_would_be_more_than_ten() {
        assert_eq!(choose(&[], 1000, 100), Plan::Minor);
        assert_eq!(choose(&[], 1001, 100), Plan::Split);
        assert_eq!(choose(&[100; 9], 100, 100), Plan::Minor);
        assert_eq!(choose(&[100; 9], 101, 100), Plan::Split);
        assert_eq!(choose(&[100; 10], 0, 100), Plan::Split);
    }

    #[test]
    fn a_major_compaction_takes_the_newest_tables_with_the_best_ratio() {
        let tables = [100, 100, 100, 100, 100, 100, 100, 30, 20, 20];
        assert_eq!(choose(&tables, 20, 100), Plan::Major(3));
        assert_eq!(choose(&[5; 10], 5, 100), Plan::Major(10));
        assert_eq!(choose(&tables, 40, 100), Plan::Major(2));
    }

    #[test]
    fn a_partition_of_large_tables_is_split() {
        assert_eq!(choose(&[85; 10], 40, 100), Plan::Split);
    }
}
