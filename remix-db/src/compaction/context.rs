//! What all compactions of one keyspace share: its levels, its limits, and where its files go.

use std::sync::Arc;

use super::destination::{Destination, Unsynced};
use super::picker::{self, Geometry, Limits};
use super::pool::Pool;
use super::table_writer::{Finished, TableWriter};
use crate::catalog::{Depth, KeyspaceEntry, Level, Partition, Placed, TableFile, Totals};
use crate::clock::Time;
use crate::functions::MergeOperator;
use crate::range::Span;
use crate::scheduler::HealthMonitor;
use crate::shared::Shared;
use crate::stats::Cause;
use crate::{Bytes, Result, SegmentSize};

pub(super) type Tables = Vec<Arc<TableFile>>;

#[derive(Clone, Copy)]
pub(super) struct CompactionContext<'a> {
    pub(super) shared: &'a Shared,
    pub(super) keyspace: &'a KeyspaceEntry,
    pub(super) limits: Limits,
    /// Whether new tables are indexed through their maps, whose pages then count as resident.
    pub(super) maps_new_tables: bool,
    /// It may drop what has expired by then, since no later read will be earlier.
    pub(super) now: Time,
    /// The expiry of new values that have none. Only a bulk write has one: the log's have theirs.
    pub(super) default_expiry: Time,
    store_id: u64,
    /// The size at which the storage needs a table to end.
    max_table_bytes: u64,
}

impl<'a> CompactionContext<'a> {
    pub(super) fn new(
        shared: &'a Shared,
        keyspace: &'a KeyspaceEntry,
        (store_id, max_table_bytes): (u64, u64),
        is_short_of_space: bool,
    ) -> Self {
        let table_bytes = keyspace.options.table_bytes.unwrap_or(shared.options.table_bytes);
        let limits = Limits {
            table_bytes: table_bytes.min(max_table_bytes),
            memtable_bytes: shared.options.memtable_bytes,
            is_short_of_space,
        };
        let now = shared.versions.clock.now();
        shared.versions.clock.reach(now);
        Self {
            shared,
            keyspace,
            limits,
            maps_new_tables: true,
            now,
            default_expiry: Time::NEVER,
            store_id,
            max_table_bytes,
        }
    }

    pub(super) fn operator(&self) -> Option<MergeOperator> {
        let name = self.keyspace.options.merge_operator.as_ref();
        name.map(|name| self.shared.options.definitions.operator(name))
    }

    pub(super) fn health(&self) -> &'a HealthMonitor {
        &self.shared.scheduler.health
    }

    pub(super) fn level(&self, depth: Depth) -> &'a Level {
        self.keyspace.levels.at(depth)
    }

    pub(super) fn geometry(&self) -> Geometry {
        let bottom = self.level(Depth::Bottom);
        let Totals { data_bytes, value_bytes, .. } = *bottom.totals();
        Geometry::new(&self.limits, bottom.entries(), [data_bytes, value_bytes])
    }

    /// The entries of the bottom partitions that `span` meets.
    pub(super) fn entries_beneath(&self, span: &Span) -> u64 {
        let bottom = self.level(Depth::Bottom);
        bottom.entries_in(bottom.meeting(span))
    }

    pub(super) fn destination(&self, depth: Depth) -> Destination {
        let options = self.keyspace.options.clone();
        let (options, table_bytes) = match depth {
            Depth::Bottom => (options, self.limits.table_bytes),
            // A run is one table. With so many runs an index is mostly cursor offsets, of which the
            // largest segments have fewest.
            Depth::Upper(_) => (options.segment_size(SegmentSize::D64), self.max_table_bytes),
        };
        let (folder, keyspace) = (Arc::clone(&self.shared.folder), self.keyspace.id);
        Destination {
            folder,
            store_id: self.store_id,
            keyspace,
            depth,
            options,
            table_bytes,
            most_value_file_bytes: self.limits.table_bytes,
            stored_value_bytes: self.keyspace.levels.values().totals().file_bytes,
        }
    }

    /// Writes the entries that `fill` gives as tables for `depth`, with their large values in `pool`.
    pub(super) fn write_tables(
        &self,
        depth: Depth,
        pool: &Pool,
        fill: impl FnOnce(&mut TableWriter) -> Result<()>,
    ) -> Result<(Tables, Unsynced)> {
        let destination = self.destination(depth);
        let values = pool.values.take(&destination);
        let mut writer = TableWriter::new(destination, values);
        fill(&mut writer)?;
        let Finished { tables, unsynced, values } = writer.finish()?;
        pool.values.give_back(values);
        Ok((tables, unsynced))
    }

    /// Writes the index of `tables`, reusing the view of `old` for those that it has too.
    pub(super) fn index(
        &self,
        depth: Depth,
        tables: Tables,
        old: Option<&Partition>,
    ) -> Result<Partition> {
        let partition = self.destination(depth).partition(tables, old, self.maps_new_tables)?;
        self.shared.counters.update(|counts| counts.written.index += partition.index.bytes);
        Ok(partition)
    }

    /// Makes bottom partitions of tables that follow one another in key order. Each starts at its
    /// first key, but the first at `start` if that is given.
    pub(super) fn share_out(
        &self,
        tables: &[Arc<TableFile>],
        mut start: Option<&Bytes>,
    ) -> Result<Vec<Placed>> {
        let mut all = Vec::new();
        for tables in picker::share_out(tables) {
            let start = start.take().unwrap_or(&tables[0].first_key);
            all.extend(self.bottom_partition(start, tables.to_vec(), None)?);
        }
        Ok(all)
    }

    /// `None` if no key is live.
    pub(super) fn bottom_partition(
        &self,
        start: &Bytes,
        tables: Tables,
        old: Option<&Partition>,
    ) -> Result<Option<Placed>> {
        if tables.is_empty() {
            return Ok(None);
        }
        let (span, partition) = (Span::new(start, None), self.index(Depth::Bottom, tables, old)?);
        Ok((partition.live_keys > 0).then(|| Placed { span, partition: Arc::new(partition) }))
    }

    /// Counts the tables that came of new data and so many `merged` ones.
    pub(super) fn note(&self, cause: Cause, merged: usize, written: &[Arc<TableFile>]) {
        let bytes = written.iter().map(|table| table.file.bytes).sum();
        self.shared.counters.update(|counts| counts.add_compaction(cause, bytes));
        let (keyspace, written_tables) = (&*self.keyspace.name, written.len());
        tracing::debug!(keyspace, ?cause, merged, written_tables, bytes, "compacted a partition");
    }
}
