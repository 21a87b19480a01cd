//! Waits that are too short to be worth a sleep. No caller may rely on them for more than speed.

use std::time::{Duration, Instant};
use std::{hint, thread};

/// Spins until `is_done`, or for about `limit`. Returns whether it was done.
#[inline]
pub(crate) fn spin_until(limit: Duration, is_done: impl FnMut() -> bool) -> bool {
    poll(limit, is_done, hint::spin_loop)
}

/// As [`spin_until`], but other threads get the processor meanwhile.
pub(crate) fn yield_until(limit: Duration, is_done: impl FnMut() -> bool) -> bool {
    poll(limit, is_done, thread::yield_now)
}

#[inline]
fn poll(limit: Duration, mut is_done: impl FnMut() -> bool, pause: impl Fn()) -> bool {
    let mut start = None;
    while !is_done() {
        // loom replays each interleaving, which must not depend on the clock.
        if cfg!(all(test, loom)) || start.get_or_insert_with(Instant::now).elapsed() >= limit {
            return false;
        }
        pause();
    }
    true
}
