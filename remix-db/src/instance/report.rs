//! Gathering [`Stats`].

use std::sync::atomic::Ordering::Relaxed;

use remix_index::Kernel;

use super::Handle;
use super::handle::Role;
use crate::catalog::KeyspaceEntry;
use crate::version::Layers;
use crate::{KeyspaceStats, Stats};

pub(crate) fn stats(handle: &Handle) -> Stats {
    if !handle.is_in_own_process() {
        // A lock may be held for ever, by a thread that does not exist here.
        return Stats::default();
    }
    let (version, folder, counters) =
        (handle.versions.current.load_full(), &handle.folder, &handle.counters);
    let of_role = match &handle.role {
        Role::Primary(primary) => {
            let frozen = version.keyspaces().flat_map(|(_, layers)| &layers.frozen);
            let flush_bytes: u64 = frozen.map(|memtable| memtable.bytes() as u64).sum();
            let garbage = primary.committer.collection.tally();
            Stats {
                garbage_bytes: garbage.waiting_bytes,
                collected_bytes: garbage.collected_bytes,
                due_bytes: primary.compactor.due_bytes().saturating_add(flush_bytes),
                ..primary.writes.stats()
            }
        }
        Role::Secondary(secondary) => {
            let (lag, log_bytes) = secondary.lag_and_log_bytes();
            Stats { follower_lag: Some(lag), log_bytes, ..counters.get() }
        }
    };
    Stats {
        keyspaces: version
            .keyspaces()
            .map(|(entry, layers)| keyspace_stats(entry, layers))
            .collect(),
        kernel: Kernel::detect().name(),
        requests: folder.access().requests(folder.store()),
        cache_hits: folder.cache.hits(),
        cache_misses: folder.cache.misses(),
        cache_bytes: folder.cache.used_bytes(),
        snapshots: counters.snapshots.load(Relaxed),
        transaction_bytes: counters.transaction_bytes.load(Relaxed),
        held_memory_bytes: handle.versions.held_memory_bytes(),
        held_file_bytes: folder.trash.held_bytes(),
        ..of_role
    }
}

fn keyspace_stats(entry: &KeyspaceEntry, layers: &Layers) -> KeyspaceStats {
    let (levels, bottom) = (&layers.levels, layers.levels.bottom());
    let tables = || bottom.partitions().iter().flat_map(|partition| &partition.tables);
    let staged = || levels.upper().flat_map(|(_, level)| level.partitions());
    KeyspaceStats {
        name: entry.name.to_string(),
        memtable_bytes: layers.memtable_bytes(),
        partitions: bottom.partitions().len() as u64,
        tables: tables().count() as u64,
        most_runs: bottom.totals().most_runs as u64,
        table_bytes: tables().map(|table| table.file.bytes).sum(),
        index_bytes: bottom.partitions().iter().map(|partition| partition.index.bytes).sum(),
        entries: bottom.entries(),
        live_keys: bottom.live_keys(),
        dead_bytes: levels.dead_bytes(),
        staged_runs: staged().map(|partition| partition.tables.len() as u64).sum(),
        staged_bytes: staged().map(|partition| partition.bytes()).sum(),
        levels: levels.iter().filter(|(_, level)| !level.is_empty()).count() as u64,
        value_files: levels.values().files().len() as u64,
        value_bytes: levels.values().totals().file_bytes,
        dead_value_bytes: levels.values().totals().dead_bytes,
        expired_bytes: if levels.has_expiring() {
            let (now, all) = (layers.clock.now(), bottom.partitions().iter().chain(staged()));
            all.map(|partition| partition.expired_bytes(now)).fold(0, u64::saturating_add)
        } else {
            0
        },
    }
}
