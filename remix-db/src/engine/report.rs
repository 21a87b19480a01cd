//! Gathering [`Stats`].

use std::sync::Weak;
use std::sync::atomic::Ordering;

use remix_index::Kernel;

use super::Engine;
use crate::catalog::KeyspaceEntry;
use crate::version::Layers;
use crate::{KeyspaceStats, Stats};

impl Engine {
    pub(crate) fn stats(&self) -> Stats {
        let mut writer = self.writer.lock();
        let mut stats = self.counters.get();
        stats.written.log += writer.logs().map_or(0, |logs| logs.active.bytes());
        (stats.slowdowns, stats.slowdown_time) = (writer.throttle.waits, writer.throttle.waited);
        let held: Vec<_> = writer.retired.iter().filter_map(Weak::upgrade).collect();
        drop(writer);

        let (version, cache) = (self.current.load_full(), &self.folder.cache);
        let keyspaces = version.catalog.keyspaces.iter().zip(&version.keyspaces);
        Stats {
            keyspaces: keyspaces.map(|(entry, layers)| keyspace_stats(entry, layers)).collect(),
            kernel: Kernel::detect().name(),
            requests: self.folder.requests(),
            cache_hits: cache.hits(),
            cache_misses: cache.misses(),
            cache_bytes: cache.used_bytes(),
            snapshots: self.snapshots.load(Ordering::Relaxed),
            held_memory_bytes: held.iter().map(|memtable| memtable.bytes() as u64).sum(),
            held_file_bytes: self.folder.trash.held_bytes.load(Ordering::Relaxed),
            ..stats
        }
    }
}

fn keyspace_stats(entry: &KeyspaceEntry, layers: &Layers) -> KeyspaceStats {
    let partitions = layers.views.partitions.all();
    let staged = layers.views.staged.as_ref().map(|staged| staged.runs());
    let tables = || partitions.iter().flat_map(|partition| &partition.tables);
    let runs = partitions.iter().map(|partition| partition.tables.len() as u64);
    KeyspaceStats {
        name: entry.name.to_string(),
        memtable_bytes: layers.memtables().map(|memtable| memtable.bytes() as u64).sum(),
        partitions: partitions.len() as u64,
        tables: tables().count() as u64,
        most_runs: runs.max().unwrap_or(0),
        table_bytes: tables().map(|table| table.file.bytes).sum(),
        index_bytes: partitions.iter().map(|partition| partition.index.bytes).sum(),
        entries: tables().map(|table| table.entries).sum(),
        live_keys: layers.views.partitions.live_keys(),
        staged_runs: staged.map_or(0, |runs| runs.tables.len() as u64),
        staged_bytes: staged.map_or(0, |runs| runs.bytes()),
    }
}
