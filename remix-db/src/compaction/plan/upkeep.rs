//! Planning the work that needs no new data.

use std::ops::Range;

use super::merge::{PARTITION_TABLES, best_merge};
use super::{Plan, Shape};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Chore {
    /// A major or a split compaction of one partition, which a flush put off.
    Merge(usize, Plan),
    /// Rewrite one partition without its dead entries.
    Clean(usize),
    /// Rewrite these neighbours as one.
    Join(Range<usize>),
}

impl Chore {
    pub(crate) fn partitions(&self) -> Range<usize> {
        match self {
            Self::Merge(number, _) | Self::Clean(number) => *number..number + 1,
            Self::Join(numbers) => numbers.clone(),
        }
    }
}

/// All that is due among a keyspace's partitions, in key order. No two share a partition.
pub(crate) fn chores(shapes: &[Shape], table_bytes: u64) -> Vec<Chore> {
    let (mut chores, mut number) = (Vec::new(), 0);
    while let Some(shape) = shapes.get(number) {
        let mut live_bytes = 0;
        let small = shapes[number..].iter().take_while(|shape| {
            live_bytes += shape.live_bytes();
            live_bytes <= table_bytes
        });
        let joined = small.count();
        if joined > 1 {
            chores.push(Chore::Join(number..number + joined));
        } else if shape.is_too_dead(table_bytes) {
            chores.push(Chore::Clean(number));
        } else if shape.tables.len() as u64 > PARTITION_TABLES {
            chores.push(Chore::Merge(number, best_merge(&shape.tables, 0, table_bytes)));
        }
        number += joined.max(1);
    }
    chores
}

#[cfg(test)]
mod tests {
    use super::{Chore, Plan, Shape, chores};

    fn shape(tables: &[u64], live_percent: u64) -> Shape {
        Shape { tables: tables.into(), entries: 100, live_keys: live_percent }
    }

    #[test]
    fn neighbours_are_joined_if_their_live_data_fits_one_table() {
        let shapes = [(200, 100), (40, 100), (200, 10), (40, 100), (1, 100), (100, 100), (1, 100)];
        let shapes = shapes.map(|(bytes, live_percent)| shape(&[bytes], live_percent));
        assert_eq!(chores(&shapes, 100), [Chore::Join(1..4)]);
    }

    #[test]
    fn dead_and_crowded_partitions_are_due_and_others_are_not() {
        let shapes = [shape(&[100; 10], 60), shape(&[100; 4], 59), shape(&[100; 11], 100)];
        assert_eq!(chores(&shapes, 100), [Chore::Clean(1), Chore::Merge(2, Plan::Split)]);
        assert_eq!(chores(&[shape(&[5; 11], 100)], 100), [Chore::Merge(0, Plan::Major(11))]);
    }
}
