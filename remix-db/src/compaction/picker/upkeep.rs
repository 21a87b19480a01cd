//! The work at the bottom level that needs no new data.

use std::ops::Range;

use super::merge::{PARTITION_TABLES, best_merge};
use super::{Plan, Shape};

/// The merge of a partition with more tables than this waits no longer for an idle moment.
pub(crate) const WAITING_TABLES: usize = 12;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::compaction) enum Upkeep {
    /// A major or a split compaction of one partition, which a flush or a drain put off.
    Merge(usize, Plan),
    /// Rewrite one partition without its dead entries.
    Clean(usize),
    /// Rewrite these neighbours as one.
    Join(Range<usize>),
}

impl Upkeep {
    pub(crate) fn partitions(&self) -> Range<usize> {
        match self {
            Self::Merge(number, _) | Self::Clean(number) => *number..number + 1,
            Self::Join(numbers) => numbers.clone(),
        }
    }

    /// About what it writes. `shapes` are those of all partitions.
    pub(crate) fn cost(&self, shapes: &[Shape]) -> u64 {
        let plan = if let Self::Merge(_, plan) = *self { plan } else { Plan::Split };
        let cost = |shape: &Shape| shape.rewritten_bytes(plan) + shape.index_bytes();
        shapes[self.partitions()].iter().map(cost).sum()
    }
}

/// All that is due among a keyspace's partitions, in key order. No two share a partition.
pub(in crate::compaction) fn due_upkeep(shapes: &[Shape], table_bytes: u64) -> Vec<Upkeep> {
    let (mut due, mut number) = (Vec::new(), 0);
    while let Some(shape) = shapes.get(number) {
        let mut live_bytes = 0;
        let small = shapes[number..].iter().take_while(|shape| {
            live_bytes += shape.live_bytes();
            live_bytes <= table_bytes
        });
        let joined = small.count();
        if joined > 1 {
            due.push(Upkeep::Join(number..number + joined));
        } else if shape.is_too_dead(table_bytes) {
            due.push(Upkeep::Clean(number));
        } else if shape.tables.len() as u64 > PARTITION_TABLES {
            due.push(Upkeep::Merge(number, best_merge(&shape.tables, 0, table_bytes)));
        }
        number += joined.max(1);
    }
    due
}

#[cfg(test)]
mod tests {
    use super::{Plan, Shape, Upkeep, due_upkeep};

    fn shape(tables: &[u64], live_percent: u64) -> Shape {
        Shape { tables: tables.into(), entries: 100, live_keys: live_percent, dead_bytes: None }
    }

    #[test]
    fn neighbours_are_joined_if_their_live_data_fits_one_table() {
        let shapes = [(200, 100), (40, 100), (200, 10), (40, 100), (1, 100), (100, 100), (1, 100)];
        let shapes = shapes.map(|(bytes, live_percent)| shape(&[bytes], live_percent));
        assert_eq!(due_upkeep(&shapes, 100), [Upkeep::Join(1..4)]);
    }

    #[test]
    fn dead_and_crowded_partitions_are_due_and_others_are_not() {
        let shapes = [shape(&[100; 10], 60), shape(&[100; 4], 59), shape(&[100; 11], 100)];
        assert_eq!(due_upkeep(&shapes, 100), [Upkeep::Clean(1), Upkeep::Merge(2, Plan::Split)]);
        assert_eq!(due_upkeep(&[shape(&[5; 11], 100)], 100), [Upkeep::Merge(0, Plan::Major(11))]);
    }
}
