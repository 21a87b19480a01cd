//! What waits for a pause in the writes: telling such a pause, and weighing what the writes in the
//! memtables would free.

use std::mem;
use std::sync::{Arc, Weak};

use hashbrown::HashMap;

use crate::Result;
use crate::catalog::KeyspaceEntry;
use crate::compaction::Sampler;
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
#[derive(Default)]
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
    pub(super) fn freed_bytes(&self, version: &Version) -> Result<Vec<u64>> {
        let (weighed, at) = (&mut self.0.lock().weighed, version.visible());
        weighed.retain(|&id, it| {
            version
                .layers(id)
                .is_some_and(|layers| it.memtable.as_ptr() == Arc::as_ptr(&layers.active))
        });
        let weigh_more = |(keyspace, layers): (&KeyspaceEntry, &Layers)| {
            let known = weighed.entry(keyspace.id).or_default();
            known.memtable = Arc::downgrade(&layers.active);
            // Writes that cannot be weighed are not tried again.
            let freed_bytes = weigh(layers, [mem::replace(&mut known.through, at), at])?;
            known.freed_bytes = known.freed_bytes.saturating_add(freed_bytes);
            Ok(known.freed_bytes)
        };
        version.keyspaces().map(weigh_more).collect()
    }
}

/// What the writes between two sequences would free.
fn weigh(layers: &Layers, between: [Sequence; 2]) -> Result<u64> {
    let (memtable, all) = (&layers.active, Span::default());
    if memtable.is_empty() || between[0] >= between[1] {
        return Ok(0);
    }
    let Some(sampler) = Sampler::new(layers.levels.iter().map(|it| it.1), &all) else {
        return Ok(0);
    };
    let ranges = memtable.ranges_deleted_between(between).map(|it| it.span());
    let mut sample = sampler.sample(between[0]);
    for (key, kind) in Changes::new(memtable, between, &all, Direction::Forward) {
        // A large value counts in full here, since the log has it until the flush.
        sample.add(key, kind, kind.table_bytes(key))?;
    }
    Ok(sample.finish()?.saturating_add(sampler.freed_by_ranges(&Span::union(ranges.collect()))?))
}
