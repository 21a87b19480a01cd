//! What a memtable has cost the reads that passed it.

use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// It starts anew after each write: under a stream of those, a flush would spare reads nothing.
///
/// It is an estimate, so readers may race to change it.
#[derive(Default)]
pub(crate) struct Toll {
    cost: AtomicU64,
    /// How many writes the memtable had taken when that began.
    writes: AtomicU64,
}

impl Toll {
    /// Returns the new total.
    pub(crate) fn add(&self, cost: u64, writes: u64) -> u64 {
        let total = self.since(writes) + cost;
        self.writes.store(writes, Relaxed);
        self.cost.store(total, Relaxed);
        total
    }

    pub(crate) fn since(&self, writes: u64) -> u64 {
        if self.writes.load(Relaxed) == writes { self.cost.load(Relaxed) } else { 0 }
    }
}
