//! What waits for a pause in the writes: telling such a pause, and weighing what the writes in the
//! memtables would free.

use std::sync::{Arc, Weak};

use hashbrown::HashMap;

use crate::compaction::Sampler;
use crate::entry::entry_bytes;
use crate::memtable::{Changes, Memtable, Sequence};
use crate::operation::KeyspaceId;
use crate::range::{Direction, Span};
use crate::sync::Mutex;
use crate::version::{Layers, Version};

/// A store that has logged less than this since the last look is quiet, so that a trickle of writes
/// does not put the work off for ever.
const QUIET_LOG_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub(super) struct Review(Mutex<State>);

#[derive(Default)]
struct State {
    logged_bytes: u64,
    weighed: HashMap<KeyspaceId, Weighed>,
}

/// How far one memtable has been weighed, so that no write is looked up twice.
#[derive(Clone, Default)]
struct Weighed {
    memtable: Weak<Memtable>,
    through: Sequence,
    freed_bytes: u64,
}

impl Review {
    /// `logged_bytes` is all that has been written to the log since the opening.
    pub(super) fn is_quiet(&self, logged_bytes: u64) -> bool {
        let before = std::mem::replace(&mut self.0.lock().logged_bytes, logged_bytes);
        logged_bytes.saturating_sub(before) < QUIET_LOG_BYTES
    }

    /// For each keyspace in order, about how much the large entries take that its active memtable
    /// has deleted or overwritten.
    pub(super) fn freed_bytes(&self, version: &Version) -> Vec<u64> {
        let (mut state, at) = (self.0.lock(), version.visible());
        let weighed = Vec::from_iter(version.keyspaces().map(|(keyspace, layers)| {
            let is_active = |it: &Weighed| it.memtable.as_ptr() == Arc::as_ptr(&layers.active);
            let known = state.weighed.remove(&keyspace.id).filter(is_active).unwrap_or_default();
            let freed_bytes = known.freed_bytes.saturating_add(weigh(layers, [known.through, at]));
            (
                keyspace.id,
                Weighed { memtable: Arc::downgrade(&layers.active), through: at, freed_bytes },
            )
        }));
        state.weighed = weighed.iter().cloned().collect();
        weighed.into_iter().map(|(_, it)| it.freed_bytes).collect()
    }
}

/// What the writes between two sequences would free.
fn weigh(layers: &Layers, between: [Sequence; 2]) -> u64 {
    let (memtable, all) = (&layers.active, Span::default());
    if memtable.is_empty() || between[0] >= between[1] {
        return 0;
    }
    let Some(sampler) = Sampler::new(layers.levels.iter().map(|it| it.1), &all) else { return 0 };
    // A value that is no smaller than the old one frees nothing until it has left the log.
    let by_writes = (between[0]..)
        .zip(Changes::new(memtable, between, &all, Direction::Forward))
        .map(|(number, (key, kind))| {
            sampler.freed_by_write(number, (key, kind), entry_bytes(key, kind.bytes()))
        });
    let ranges = memtable.ranges_deleted_between(between).map(|it| Span::new(it.start, it.end));
    let by_ranges = Span::union(ranges.collect()).into_iter().map(|it| sampler.freed_by_range(&it));
    by_writes.chain(by_ranges).fold(0, u64::saturating_add)
}
