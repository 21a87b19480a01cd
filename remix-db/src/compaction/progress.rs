//! How far a flush has come, for the writers that pace themselves by it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// In bytes to be written. It is only an estimate, so no ordering matters.
#[derive(Default)]
pub(crate) struct Progress {
    planned: AtomicU64,
    done: AtomicU64,
}

impl Progress {
    pub(crate) fn begin(&self, planned: u64) {
        self.done.store(0, Relaxed);
        self.planned.store(planned, Relaxed);
    }

    pub(super) fn add(&self, done: u64) {
        self.done.fetch_add(done, Relaxed);
    }

    /// The work that is left, for each unit that is done. `None` until some is.
    pub(crate) fn left_for_done(&self) -> Option<f64> {
        let (planned, done) = (self.planned.load(Relaxed), self.done.load(Relaxed));
        (done > 0).then(|| planned.saturating_sub(done) as f64 / done as f64)
    }
}
