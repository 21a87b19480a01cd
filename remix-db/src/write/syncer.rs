//! Syncs of the log, each of which serves all the writers that wait for it.

use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use super::writer::Writer;
use crate::Result;
use crate::error::catch_panic;
use crate::memtable::Sequence;
use crate::scheduler::{Scheduler, Task};
use crate::shared::Shared;
use crate::sync::atomic::{AtomicU64, Ordering};
use crate::sync::{Mutex, MutexGuard, system, yield_until};

/// A sync waits for more writers for at most the time that the last one took, and at most this.
const LONGEST_GATHERING: Duration = Duration::from_micros(300);

pub(super) struct Syncer {
    shared: Arc<Shared>,
    /// The last write that is known to be on disk. Two syncs of one file must not overlap: only one
    /// of them would hear of a failure.
    synced: Mutex<Sequence>,
    /// Callers wait here and not for `synced`, so that those whom a sync has covered leave at once.
    rounds: system::Mutex<Rounds>,
    round_ended: system::Condvar,
    /// How many callers have ever needed a round.
    arrivals: AtomicU64,
}

/// In a round, one caller syncs for all.
#[derive(Default)]
struct Rounds {
    is_running: bool,
    /// Whether the round has yet to serve the queue, so that more writes can join it.
    is_gathering: bool,
    /// Whether any has.
    has_joiners: bool,
    ended: u64,
    synced: Sequence,
    /// The last ticket of the queue that is known to be on disk.
    synced_ticket: u64,
    /// The number of arrivals before the last round's sync.
    covered_arrivals: u64,
    /// What the number of arrivals will be once all whom that sync covered have come again.
    expected_arrivals: u64,
    last_sync_time: Duration,
}

/// Its drop ends the round, after a panic too.
struct Round<'a>(&'a Syncer);

impl Drop for Round<'_> {
    fn drop(&mut self) {
        let mut rounds = self.0.rounds();
        (rounds.is_running, rounds.is_gathering) = (false, false);
        rounds.ended += 1;
        drop(rounds);
        self.0.round_ended.notify_all();
    }
}

/// While this is held, no other sync runs.
pub(super) struct SyncLock<'a> {
    scheduler: &'a Scheduler,
    synced: MutexGuard<'a, Sequence>,
}

impl Syncer {
    pub(super) fn new(shared: Arc<Shared>, synced: Sequence) -> Self {
        Self {
            shared,
            synced: Mutex::new(synced),
            rounds: system::Mutex::new(Rounds { synced, ..Rounds::default() }),
            round_ended: system::Condvar::new(),
            arrivals: AtomicU64::new(0),
        }
    }

    /// Waits for any sync, and keeps others out. Take it before the writers' lock.
    pub(super) fn lock(&self) -> SyncLock<'_> {
        SyncLock { scheduler: &self.shared.scheduler, synced: self.synced.lock() }
    }

    /// If a round is gathering, has `push` queue a write for it, and waits for its end. Returns the
    /// write's ticket, and whether the write is durable. If it is not, it may still be queued.
    pub(super) fn join(&self, push: impl FnOnce() -> u64) -> Option<(u64, bool)> {
        let mut rounds = Some(self.rounds()).filter(|rounds| rounds.is_gathering)?;
        let (ticket, ended) = (push(), rounds.ended);
        rounds.has_joiners = true;
        self.arrivals.fetch_add(1, Ordering::Relaxed);
        while rounds.ended == ended {
            rounds = self.round_ended.wait(rounds).unwrap_or_else(PoisonError::into_inner);
        }
        Some((ticket, rounds.synced_ticket >= ticket))
    }

    /// Makes all writes up to `sequence` durable. Returns whether this call synced.
    ///
    /// `serve` does the queued writes if it can, and returns the last ticket and the last write
    /// that have been done by then.
    pub(super) fn sync_through(
        &self,
        mut sequence: Sequence,
        writer: &Mutex<Writer>,
        serve: &dyn Fn() -> Result<(u64, Sequence)>,
    ) -> Result<bool> {
        let mut rounds = self.rounds();
        if rounds.synced < sequence {
            self.arrivals.fetch_add(1, Ordering::Relaxed);
        }
        while rounds.synced < sequence && rounds.is_running {
            rounds = self.round_ended.wait(rounds).unwrap_or_else(PoisonError::into_inner);
        }
        if rounds.synced >= sequence {
            return Ok(false);
        }
        (rounds.is_running, rounds.is_gathering, rounds.has_joiners) = (true, true, false);
        let (expected, patience) = (rounds.expected_arrivals, rounds.last_sync_time);
        drop(rounds);
        let _round = Round(self);
        // Writers that the last sync let go are likely to be back in a moment. Without them, all
        // would settle into two groups that take turns, and each would wait for two syncs.
        let arrivals = || self.arrivals.load(Ordering::Relaxed);
        yield_until(patience.min(LONGEST_GATHERING), || arrivals() >= expected);
        let mut rounds = self.rounds();
        rounds.is_gathering = false;
        let (has_joiners, mut ticket) = (rounds.has_joiners, rounds.synced_ticket);
        drop(rounds);
        if has_joiners {
            (ticket, sequence) = serve()?;
        }

        let (mut lock, start, covered) = (self.lock(), Instant::now(), arrivals());
        let is_needed = *lock.synced < sequence;
        if is_needed {
            lock.sync(&mut writer.lock())?;
            self.shared.counters.update(|counts| counts.log_syncs += 1);
        }
        let synced = *lock.synced;
        // A switch that waits should not wait behind the next round.
        MutexGuard::unlock_fair(lock.synced);
        let mut rounds = self.rounds();
        rounds.expected_arrivals = arrivals() + (covered - rounds.covered_arrivals);
        (rounds.synced, rounds.synced_ticket, rounds.covered_arrivals) = (synced, ticket, covered);
        rounds.last_sync_time = start.elapsed();
        Ok(is_needed)
    }

    fn rounds(&self) -> system::MutexGuard<'_, Rounds> {
        self.rounds.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl SyncLock<'_> {
    pub(super) fn is_synced(&self, sequence: Sequence) -> bool {
        *self.synced >= sequence
    }

    /// Syncs every write so far. It lets go of the writers' lock meanwhile.
    pub(super) fn sync(&mut self, writer: &mut MutexGuard<'_, Writer>) -> Result<()> {
        let Scheduler { health, queue, .. } = self.scheduler;
        let sync = writer.with_log(health, |log, records| log.begin_sync(records))?;
        let sequence = writer.sequence;
        let result = MutexGuard::unlocked(writer, || catch_panic(sync));
        if result.is_ok() && health.check_writable().is_err() {
            // Another thread has ended all writing meanwhile, but these writes are durable.
            *self.synced = sequence;
            return Ok(());
        }
        let is_fragmented = writer.with_log(health, |log, records| {
            result.and_then(|()| log.end_sync(records)).map(|()| log.is_fragmented(false))
        })?;
        if is_fragmented {
            queue.push(Task::FlushEarly);
        }
        *self.synced = sequence;
        Ok(())
    }
}
