//! How far a flush has come, for the writers that pace themselves by it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The rest of a flush is taken to need at least this part of the time so far. A job can outlast
/// its plan, and the commit is not in it; with no room kept for them, writers would stall.
const LEAST_LEFT: f64 = 0.25;

/// It is only an estimate, so no ordering matters.
pub(crate) struct Progress {
    origin: Instant,
    /// When, after `origin`, the memtables were frozen.
    switch_micros: AtomicU64,
    /// When, after `origin`, the flush began to write. Drains and merges may have gone before it.
    start_micros: AtomicU64,
    planned_bytes: AtomicU64,
    done_bytes: AtomicU64,
}

impl Default for Progress {
    fn default() -> Self {
        let [switch_micros, start_micros, planned_bytes, done_bytes] = Default::default();
        Self { origin: Instant::now(), switch_micros, start_micros, planned_bytes, done_bytes }
    }
}

impl Progress {
    /// The memtables have just been frozen.
    pub(super) fn reset(&self) {
        self.done_bytes.store(0, Relaxed);
        self.switch_micros.store(self.origin.elapsed().as_micros() as u64, Relaxed);
    }

    /// The flush begins, and will write about so much.
    pub(crate) fn begin(&self, planned_bytes: u64) {
        self.done_bytes.store(0, Relaxed);
        self.planned_bytes.store(planned_bytes, Relaxed);
        self.start_micros.store(self.origin.elapsed().as_micros() as u64, Relaxed);
    }

    pub(crate) fn add(&self, done_bytes: u64) {
        self.done_bytes.fetch_add(done_bytes, Relaxed);
    }

    /// How many seconds the rest will take, at the rate so far. `None` until some is done.
    pub(super) fn seconds_left(&self) -> Option<f64> {
        let (planned, done) = (self.planned_bytes.load(Relaxed), self.done_bytes.load(Relaxed));
        let now = self.origin.elapsed();
        let since = |micros: &AtomicU64| {
            now.saturating_sub(Duration::from_micros(micros.load(Relaxed))).as_secs_f64()
        };
        let estimate =
            since(&self.start_micros) * planned.saturating_sub(done) as f64 / done as f64;
        (done > 0).then(|| estimate.max(LEAST_LEFT * since(&self.switch_micros)))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Progress;

    #[test]
    fn time_is_left_for_the_commit_once_all_that_was_planned_is_written() {
        let progress = Progress::default();
        progress.reset();
        std::thread::sleep(Duration::from_millis(8));
        progress.begin(100);
        assert_eq!(progress.seconds_left(), None);
        progress.add(100);
        assert!(progress.seconds_left() > Some(0.001));
    }
}
