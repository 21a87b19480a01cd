//! The compaction policy. All of it is a function of sizes, and does no I/O.
//!
//! | Module | Decides |
//! |---|---|
//! | `merge` | what one bottom partition does with new data: a minor, major or split compaction |
//! | `route` | which new data is staged in an upper level, and which merges wait |
//! | `geometry` | how many upper levels a keyspace has, and how wide their partitions are |
//! | `drain` | which partition of an upper level moves down, and when |
//! | `early_flush` | whether to flush memtables that are not full |
//! | `upkeep` | what is merged, cleaned or joined at the bottom, with no new data |
//! | `expiry` | when a bottom partition is swept of its expired keys |
//! | `values` | how large value files are, and which are collected |
//! | `simulation` | nothing: it runs the others on a store of sizes alone |

mod drain;
mod early_flush;
mod expiry;
mod geometry;
mod merge;
mod route;
#[cfg(test)]
mod simulation;
mod upkeep;
mod values;

use std::sync::Arc;

pub(super) use drain::{DrainKind, UpperShape, due_drain, is_worth_emptying, plan_upper};
pub(crate) use early_flush::{Unflushed, is_worth_flushing};
pub(super) use expiry::{ExpiryShape, Sweep, due_sweep};
pub(super) use geometry::{Geometry, Stretch};
pub(super) use merge::{SPLIT_TABLES, share_out};
pub(super) use route::{Share, route};
pub(super) use upkeep::{Upkeep, WAITING_TABLES, due_upkeep};
pub(crate) use values::Urge;
pub(super) use values::{Collection, CollectionKind, ValueShape, due_collection, value_file_bytes};

use crate::catalog::{Partition, TableFile};

/// About what an index takes for each entry. A file's true size would count its padding too.
const INDEX_BYTES_PER_ENTRY: u64 = 5;

/// The files, syncs and commit of any job take about as long as to index this many entries. Reads'
/// costs are in the same unit.
const JOB_ENTRIES: u64 = 50_000;

/// The share of dead bytes at which a partition is rewritten. With blocks' padding and the
/// index, that keeps a store under twice its live data.
const MOST_DEAD: (u64, u64) = (2, 5);

/// Dead entries that take less than this part of one table are not worth a rewrite.
const LEAST_DEAD_PART: u64 = 8;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) table_bytes: u64,
    pub(super) memtable_bytes: u64,
    /// Whether to put off merges, which need space for a second copy of their tables.
    pub(super) is_short_of_space: bool,
}

/// What becomes of one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Plan {
    /// It has no new data.
    Keep,
    /// Its new data is staged in an upper level.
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

/// A partition, by its sizes.
#[derive(Clone, Debug, Default)]
pub(super) struct Shape {
    /// The size of each table, from oldest to newest.
    pub(super) tables: Vec<u64>,
    pub(super) entries: u64,
    pub(super) live_keys: u64,
    /// What its dead entries take, unless all entries are taken to be of one size.
    pub(super) dead_bytes: Option<u64>,
}

impl Shape {
    pub(super) fn of(partition: &Partition) -> Self {
        let dead_bytes = partition.dead.get().map(|_| partition.dead_bytes());
        Self { live_keys: partition.live_keys, dead_bytes, ..Self::of_tables(&partition.tables) }
    }

    /// With no index to tell, all entries count as live.
    pub(super) fn of_tables(tables: &[Arc<TableFile>]) -> Self {
        let entries = tables.iter().map(|table| table.entries).sum();
        Self {
            tables: tables.iter().map(|table| table.data_bytes).collect(),
            entries,
            live_keys: entries,
            dead_bytes: None,
        }
    }

    fn bytes(&self) -> u64 {
        self.tables.iter().sum()
    }

    /// What so many entries take, as if all were of one size.
    fn bytes_of(&self, entries: u64) -> u64 {
        (self.bytes() as f64 * entries as f64 / self.entries.max(1) as f64) as u64
    }

    fn live_bytes(&self) -> u64 {
        match self.dead_bytes {
            Some(dead_bytes) => self.bytes().saturating_sub(dead_bytes),
            None => self.bytes_of(self.live_keys),
        }
    }

    fn index_bytes(&self) -> u64 {
        index_bytes(self.entries)
    }

    fn is_too_dead(&self, table_bytes: u64) -> bool {
        let dead_entries = self.entries.saturating_sub(self.live_keys);
        let (dead, all) = match self.dead_bytes {
            Some(bytes) => (bytes + index_bytes(dead_entries), self.bytes() + self.index_bytes()),
            None => (dead_entries, self.entries),
        };
        dead * MOST_DEAD.1 > all * MOST_DEAD.0
            && self.bytes().saturating_sub(self.live_bytes()) >= table_bytes / LEAST_DEAD_PART
    }

    /// The old bytes that `plan` writes again.
    pub(super) fn rewritten_bytes(&self, plan: Plan) -> u64 {
        match plan {
            Plan::Keep | Plan::Abort | Plan::Append | Plan::Minor => 0,
            Plan::Major(merged) => self.tables.iter().rev().take(merged).sum(),
            Plan::Split => self.live_bytes(),
        }
    }
}

/// About the size of the index of so many entries.
fn index_bytes(entries: u64) -> u64 {
    entries.saturating_mul(INDEX_BYTES_PER_ENTRY)
}
