//! How far a flush has come, for the writers that pace themselves by it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// It is only an estimate, so no ordering matters.
pub(crate) struct Progress {
    origin: Instant,
    /// When, after `origin`, the flush began to write. Drains and merges may have gone before it.
    start_micros: AtomicU64,
    planned_bytes: AtomicU64,
    done_bytes: AtomicU64,
}

impl Default for Progress {
    fn default() -> Self {
        let [start_micros, planned_bytes, done_bytes] = Default::default();
        Self { origin: Instant::now(), start_micros, planned_bytes, done_bytes }
    }
}

impl Progress {
    /// The memtables have just been frozen.
    pub(super) fn reset(&self) {
        self.done_bytes.store(0, Relaxed);
    }

    /// The flush begins, and will write about so much.
    pub(crate) fn begin(&self, planned_bytes: u64) {
        self.reset();
        self.planned_bytes.store(planned_bytes, Relaxed);
        self.start_micros.store(self.origin.elapsed().as_micros() as u64, Relaxed);
    }

    pub(crate) fn add(&self, done_bytes: u64) {
        self.done_bytes.fetch_add(done_bytes, Relaxed);
    }

    /// How many seconds the rest will take, at the rate so far. `None` until some is done.
    pub(super) fn seconds_left(&self) -> Option<f64> {
        let (planned, done) = (self.planned_bytes.load(Relaxed), self.done_bytes.load(Relaxed));
        let start = Duration::from_micros(self.start_micros.load(Relaxed));
        let spent = self.origin.elapsed().saturating_sub(start).as_secs_f64();
        (done > 0).then(|| spent * planned.saturating_sub(done) as f64 / done as f64)
    }
}
