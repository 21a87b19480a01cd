//! Keeps two threads' batches in step.
//!
//! Left alone, one would often be making or checking a batch while the other was timed, and
//! contention in the engine would go unseen.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

/// More arrivals than any run has.
const LEFT: u64 = 1 << 60;

#[derive(Default)]
pub struct Lockstep {
    arrivals: AtomicU64,
}

/// One of the two. Once it is dropped, the other waits no more.
pub struct Walker<'a> {
    arrivals: &'a AtomicU64,
    steps: u64,
}

impl Lockstep {
    pub fn walkers(&mut self) -> [Walker<'_>; 2] {
        [(); 2].map(|()| Walker { arrivals: &self.arrivals, steps: 0 })
    }
}

impl Walker<'_> {
    /// Waits for the other. It does not sleep, since waking can take longer than a batch.
    pub fn meet(&mut self) {
        self.steps += 1;
        self.arrivals.fetch_add(1, Ordering::Relaxed);
        while self.arrivals.load(Ordering::Relaxed) < 2 * self.steps {
            thread::yield_now();
        }
    }
}

impl Drop for Walker<'_> {
    fn drop(&mut self) {
        self.arrivals.fetch_add(LEFT, Ordering::Relaxed);
    }
}
