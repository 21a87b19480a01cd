//! What all compactions of one keyspace share: where their files go, and how they are counted.

use std::sync::Arc;

use super::output::Destination;
use super::plan;
use crate::catalog::{Partition, Pieces, TableFile};
use crate::stats::{Cause, Counters};
use crate::{Bytes, Result};

pub(super) type Tables = Vec<Arc<TableFile>>;

pub(crate) struct Workshop<'a> {
    pub(crate) keyspace: &'a str,
    pub(crate) destination: Destination,
    pub(crate) counters: &'a Counters,
}

impl Workshop<'_> {
    /// Makes partitions of tables that follow one another in key order. Each starts at its first
    /// key, but the first at `start` if that is given.
    pub(super) fn share_out(
        &self,
        tables: &[Arc<TableFile>],
        mut start: Option<&Bytes>,
    ) -> Result<Pieces> {
        let mut pieces = Pieces::new();
        for tables in plan::share_out(tables) {
            let start = start.take().unwrap_or(&tables[0].first_key);
            pieces.extend(self.piece(start, tables.to_vec(), None)?);
        }
        Ok(pieces)
    }

    /// `None` if no key is live.
    pub(super) fn piece(
        &self,
        start: &Bytes,
        tables: Tables,
        old: Option<&Partition>,
    ) -> Result<Option<(Bytes, Arc<Partition>)>> {
        if tables.is_empty() {
            return Ok(None);
        }
        let partition = self.index(tables, old)?;
        Ok((partition.live_keys > 0).then(|| (start.clone(), Arc::new(partition))))
    }

    pub(super) fn index(&self, tables: Tables, old: Option<&Partition>) -> Result<Partition> {
        let partition = self.destination.partition(tables, old)?;
        self.counters.update(|counts| counts.written.index += partition.index.bytes);
        Ok(partition)
    }

    /// Counts the tables that came of new data and so many `merged` ones.
    pub(super) fn note(&self, cause: Cause, merged: usize, written: &[Arc<TableFile>]) {
        let bytes = written.iter().map(|table| table.file.bytes).sum();
        self.counters.update(|counts| counts.add_compaction(cause, bytes));
        let (keyspace, written_tables) = (self.keyspace, written.len());
        tracing::debug!(keyspace, ?cause, merged, written_tables, bytes, "compacted a partition");
    }
}
