//! How far a flush has come, with the compactions that go before it, for the writers that pace themselves by it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// In bytes to be written. It is only an estimate, so no ordering matters.
#[derive(Default)]
pub(crate) struct Progress {
    planned: AtomicU64,
    done: AtomicU64,
}

impl Progress {
    /// The memtables have just been frozen.
    pub(super) fn reset(&self) {
        self.done.store(0, Relaxed);
        self.planned.store(0, Relaxed);
    }

    /// Sets how much is left to do until the flush ends.
    pub(crate) fn expect(&self, left: u64) {
        self.planned.store(self.done.load(Relaxed) + left, Relaxed);
    }

    pub(crate) fn add(&self, done: u64) {
        self.done.fetch_add(done, Relaxed);
    }

    /// The work that is left, for each unit that is done. `None` until some is.
    pub(super) fn left_for_done(&self) -> Option<f64> {
        let (planned, done) = (self.planned.load(Relaxed), self.done.load(Relaxed));
        (done > 0).then(|| planned.saturating_sub(done) as f64 / done as f64)
    }
}
