//! The compaction policy. All of it is a function of sizes, and does no I/O.
//!
//! | Module | Decides |
//! |---|---|
//! | `merge` | what one partition does with new data: a minor, major or split compaction |
//! | `flush` | whether a flush is staged, which partitions abort, and which merges wait |
//! | `upkeep` | what is merged or joined between flushes |
//! | `simulation` | nothing: it runs the others on a store of sizes alone |

mod flush;
mod merge;
#[cfg(test)]
mod simulation;
mod upkeep;

use std::sync::Arc;

pub(crate) use flush::{Limits, Route, Share, route};
pub(super) use merge::{SPLIT_TABLES, share_out};
pub(crate) use upkeep::{Chore, chores};

use crate::catalog::{Partition, TableFile};

/// About what an index takes for each entry. A file's true size would count its padding too.
const INDEX_BYTES_PER_ENTRY: u64 = 5;

/// The share of dead entries at which a partition is rewritten. With blocks' padding and the
/// index, that keeps a store under twice its live data.
const MOST_DEAD: (u64, u64) = (2, 5);

/// Dead entries that take less than this part of one table are not worth a rewrite.
const LEAST_DEAD_PART: u64 = 8;

/// What becomes of one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Plan {
    /// It has no new data.
    Keep,
    /// Its new data waits in the staged view.
    Abort,
    /// The new data lies past all its keys, and makes partitions of its own.
    Append,
    /// Write the new data as new tables.
    Minor,
    /// Merge it with this many of the newest tables.
    Major(usize),
    /// Merge it with all tables, into new partitions.
    Split,
}

/// A partition or a staged view, by its sizes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Shape {
    /// The size of each table, from oldest to newest.
    pub(crate) tables: Vec<u64>,
    pub(crate) entries: u64,
    pub(crate) live_keys: u64,
}

impl Shape {
    pub(super) fn of(runs: &Partition) -> Self {
        Self { live_keys: runs.live_keys, ..Self::of_tables(&runs.tables) }
    }

    /// With no index to tell, all entries count as live.
    pub(super) fn of_tables(tables: &[Arc<TableFile>]) -> Self {
        let entries = tables.iter().map(|table| table.entries).sum();
        Self {
            tables: tables.iter().map(|table| table.data_bytes).collect(),
            entries,
            live_keys: entries,
        }
    }

    fn bytes(&self) -> u64 {
        self.tables.iter().sum()
    }

    /// As if all entries were of one size.
    fn bytes_of(&self, entries: u64) -> u64 {
        (self.bytes() as f64 * entries as f64 / self.entries.max(1) as f64) as u64
    }

    fn live_bytes(&self) -> u64 {
        self.bytes_of(self.live_keys)
    }

    fn index_bytes(&self) -> u64 {
        self.entries * INDEX_BYTES_PER_ENTRY
    }

    fn is_too_dead(&self, table_bytes: u64) -> bool {
        self.entries.saturating_sub(self.live_keys) * MOST_DEAD.1 > self.entries * MOST_DEAD.0
            && self.bytes().saturating_sub(self.live_bytes()) >= table_bytes / LEAST_DEAD_PART
    }

    /// The old bytes that `plan` writes again.
    pub(crate) fn rewritten_bytes(&self, plan: Plan) -> u64 {
        match plan {
            Plan::Keep | Plan::Abort | Plan::Append | Plan::Minor => 0,
            Plan::Major(merged) => self.tables.iter().rev().take(merged).sum(),
            Plan::Split => self.live_bytes(),
        }
    }
}
