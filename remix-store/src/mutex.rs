//! The mutex of RemixDB's crates, which is no part of their API.
//!
//! Group commit needs a fair unlock, which the standard library's mutex lacks. `parking_lot` has
//! one, but lists all waiting threads in one table for the whole process. A child of `fork`
//! inherits that table without the threads, and then hangs on locks of its own. So here each mutex
//! keeps its own queue.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, OnceLock, PoisonError};
use std::time::{Duration, Instant};
use std::{hint, thread};

/// A mutex that is never poisoned, and whose guard can be unlocked fairly.
pub type Mutex<T> = lock_api::Mutex<RawMutex, T>;

/// The guard of a [`Mutex`].
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, RawMutex, T>;

const LOCKED: u8 = 1;
/// Set exactly while the queue is not empty, and changed only under the queue's lock.
const QUEUED: u8 = 2;

/// Before it sleeps, a thread spins for so many rounds, and yields for the rest.
const SPIN_ROUNDS: u32 = 3;
const ROUNDS: u32 = 10;

/// A running thread may overtake the queue, which is faster. So that no waiter starves, one unlock
/// in each such interval is fair.
const FAIR_INTERVAL: Duration = Duration::from_micros(500);

/// The lock inside a [`Mutex`].
#[derive(Debug)]
pub struct RawMutex {
    state: AtomicU8,
    queue: std::sync::Mutex<Queue>,
}

#[derive(Debug)]
struct Queue {
    /// Each is woken with whether it has been handed the lock.
    waiters: VecDeque<Arc<OnceLock<bool>>>,
    last_fair: Option<Instant>,
}

impl RawMutex {
    #[cold]
    fn lock_contended(&self) {
        loop {
            for round in 1..=ROUNDS {
                if lock_api::RawMutex::try_lock(self) {
                    return;
                } else if self.state.load(Relaxed) & QUEUED != 0 {
                    break;
                } else if round <= SPIN_ROUNDS {
                    (0..1 << round).for_each(|_| hint::spin_loop());
                } else {
                    thread::yield_now();
                }
            }
            if self.enqueue().is_some_and(|waiter| *waiter.wait()) {
                return;
            }
        }
    }

    /// `None` if the lock has been freed, since no one would then wake the caller.
    fn enqueue(&self) -> Option<Arc<OnceLock<bool>>> {
        let waiter = Arc::default();
        let mut queue = self.queue.lock().unwrap_or_else(PoisonError::into_inner);
        let mark = |state| (state & LOCKED != 0).then_some(state | QUEUED);
        self.state.fetch_update(Relaxed, Relaxed, mark).ok()?;
        queue.waiters.push_back(Arc::clone(&waiter));
        Some(waiter)
    }

    #[inline]
    fn release(&self, is_fair: bool) {
        if self.state.compare_exchange(LOCKED, 0, Release, Relaxed).is_err() {
            self.wake_first(is_fair);
        }
    }

    /// The caller holds the lock, and takes the queue's, so no one else can change the state.
    #[cold]
    fn wake_first(&self, is_fair: bool) {
        let now = Instant::now();
        let mut queue = self.queue.lock().unwrap_or_else(PoisonError::into_inner);
        let first = queue.waiters.pop_front();
        let is_due = now - *queue.last_fair.get_or_insert(now) >= FAIR_INTERVAL;
        let hands_over = first.is_some() && (is_fair || is_due);
        if hands_over {
            queue.last_fair = Some(now);
        }
        let queued = if queue.waiters.is_empty() { 0 } else { QUEUED };
        self.state.store(if hands_over { LOCKED | queued } else { queued }, Release);
        drop(queue);
        if let Some(waiter) = first {
            waiter.get_or_init(|| hands_over);
        }
    }
}

// SAFETY: the lock must be exclusive. A thread gets it only by setting `LOCKED` where that was
// clear, or from the holder, who leaves it set and names one waiter. The first is an acquire of the
// holder's release, and the second is ordered by the waiter's `OnceLock`.
unsafe impl lock_api::RawMutex for RawMutex {
    const INIT: Self = Self {
        state: AtomicU8::new(0),
        queue: std::sync::Mutex::new(Queue { waiters: VecDeque::new(), last_fair: None }),
    };

    type GuardMarker = lock_api::GuardNoSend;

    #[inline]
    fn lock(&self) {
        if self.state.compare_exchange_weak(0, LOCKED, Acquire, Relaxed).is_err() {
            self.lock_contended();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        let take = |state| (state & LOCKED == 0).then_some(state | LOCKED);
        self.state.fetch_update(Acquire, Relaxed, take).is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.release(false);
    }
}

// SAFETY: a fair unlock keeps the lock exclusive, as above.
unsafe impl lock_api::RawMutexFair for RawMutex {
    #[inline]
    unsafe fn unlock_fair(&self) {
        self.release(true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_update_is_lost_and_no_waiter_is_forgotten() {
        let count = Mutex::new(0);
        let add = |round: u32| {
            let mut guard = count.lock();
            let before = *guard;
            if round.is_multiple_of(16) {
                thread::sleep(Duration::from_micros(1));
            }
            *guard = before + 1;
            if round.is_multiple_of(7) {
                MutexGuard::unlock_fair(guard);
            }
        };
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| (0..1000).for_each(add));
            }
        });
        assert_eq!(count.into_inner(), 8000);
    }

    #[test]
    fn a_fair_unlock_lets_the_waiter_in_first() {
        let order = Mutex::new(Vec::new());
        thread::scope(|scope| {
            let guard = order.lock();
            scope.spawn(|| order.lock().push("waiter"));
            // SAFETY: the raw lock is only looked at, and is not unlocked.
            while unsafe { order.raw() }.state.load(Relaxed) & QUEUED == 0 {
                thread::yield_now();
            }
            MutexGuard::unlock_fair(guard);
            order.lock().push("holder");
        });
        assert_eq!(order.into_inner(), ["waiter", "holder"]);
    }
}
