//! The background work that writes make due, as the memtables fill.

use std::mem;
use std::time::{Duration, Instant};

use super::writer::{Active, Writer};
use crate::Options;
use crate::scheduler::{QUIET_TIME, Task, TaskQueue};

/// A smaller log is soon synced in any case, and needs no sync ahead of its switch.
const LEAST_EARLY_SYNC_BYTES: u64 = 12 << 20;

/// The background thread readies more memory each time that the memtables have grown by this.
const GROWTH_STEP_BYTES: u64 = 2 << 20;

/// Covered tables that take this part of the memtables' size are worth an early flush to free.
const COVERED_PART: u64 = 8;

/// How long after a write an early flush is weighed, for the space that deletes would free.
const REVIEW_DELAY: Duration = Duration::from_secs(1);

/// An opening replays this much in a few milliseconds, so a close need not flush it.
const MOST_BYTES_AT_REST: u64 = 512 << 10;

/// Where each new reader must download the log, it is flushed in the background from the first size
/// on. From the second it is flushed by a close, and once the writes have stopped.
const MOST_FETCHED_LOG_BYTES: u64 = 8 << 20;
const MOST_FETCHED_LOG_BYTES_AT_REST: u64 = 64 << 10;

pub(super) struct Triggers {
    is_log_fetched: bool,
    /// How full the memtables are when the log is synced in the background, so that the switch,
    /// which all writers wait for, has little left to sync.
    early_sync_bytes: u64,
    most_covered_bytes: u64,
    sync_interval: Duration,
    has_threads: bool,
}

/// What one write has made due. It is queued once the writers' lock is let go.
#[must_use]
pub(super) struct Due {
    sync_after: Option<Duration>,
    syncs_early: bool,
    faults_in: bool,
    flushes_early: bool,
    starts_review: bool,
}

impl Triggers {
    pub(super) fn new(options: &Options, sync_interval: Duration, is_log_fetched: bool) -> Self {
        let (memtable_bytes, has_threads) =
            (options.memtable_bytes, options.background_threads > 0);
        let early =
            Some(memtable_bytes / 8 * 7).filter(|&it| has_threads && it >= LEAST_EARLY_SYNC_BYTES);
        Self {
            is_log_fetched,
            early_sync_bytes: early.unwrap_or(u64::MAX),
            most_covered_bytes: memtable_bytes / COVERED_PART,
            sync_interval,
            has_threads,
        }
    }

    /// `before` are the memtables' figures from before the write.
    #[inline]
    pub(super) fn after_write(&self, writer: &mut Writer, before: Active, is_synced: bool) -> Due {
        let starts_timer = !is_synced && !mem::replace(&mut writer.is_sync_scheduled, true);
        let starts_review = !mem::replace(&mut writer.is_review_scheduled, true);
        let is_log_long = self.is_log_long(writer);
        let (used_bytes, active) = (writer.used_bytes(), &mut writer.active);
        let steps = |active: &Active| active.memtable_bytes / GROWTH_STEP_BYTES;
        Due {
            sync_after: (starts_timer && self.has_threads).then_some(self.sync_interval),
            syncs_early: used_bytes >= self.early_sync_bytes
                && !mem::replace(&mut active.has_synced_early, true),
            faults_in: self.has_threads && steps(active) > steps(&before),
            flushes_early: (is_log_long && !mem::replace(&mut active.has_long_log, true))
                || (active.covered_bytes > before.covered_bytes && self.is_worth_freeing(active)),
            starts_review: starts_review && self.has_threads,
        }
    }

    /// Whether the memtables should be flushed although they are not full.
    pub(super) fn wants_early_flush(&self, writer: &mut Writer, queue: &TaskQueue) -> bool {
        self.is_worth_freeing(&writer.active)
            || self.is_log_long(writer)
            || (self.has_threads && self.is_log_long_at_rest(writer) && has_stopped(writer, queue))
    }

    /// Whether an opening would have so much to read that a flush is worth while.
    pub(super) fn is_slow_to_replay(&self, writer: &Writer) -> bool {
        writer.used_bytes() > MOST_BYTES_AT_REST || self.is_log_long_at_rest(writer)
    }

    #[inline]
    fn is_log_long(&self, writer: &Writer) -> bool {
        self.is_log_fetched && writer.active_log_bytes() > MOST_FETCHED_LOG_BYTES
    }

    fn is_log_long_at_rest(&self, writer: &Writer) -> bool {
        self.is_log_fetched && writer.active_log_bytes() > MOST_FETCHED_LOG_BYTES_AT_REST
    }

    /// Whether range deletes cover so many tables that the memtables should be flushed early.
    fn is_worth_freeing(&self, active: &Active) -> bool {
        active.covered_bytes > self.most_covered_bytes
    }
}

/// Whether nothing has been written for a while. If not, the question is asked again later.
fn has_stopped(writer: &mut Writer, queue: &TaskQueue) -> bool {
    let sequence = writer.sequence;
    writer.last_seen.take_if(|(seen, _)| *seen != sequence);
    let (_, since) = writer.last_seen.get_or_insert_with(|| (sequence, Instant::now()));
    let left = REVIEW_DELAY.saturating_sub(since.elapsed());
    if !left.is_zero() {
        queue.push_after(Task::FlushEarly, left);
    }
    left.is_zero()
}

impl Due {
    #[inline]
    pub(super) fn push_to(self, queue: &TaskQueue) {
        if let Some(delay) = self.sync_after {
            queue.push_after(Task::SyncLog, delay);
        }
        if self.syncs_early {
            queue.push(Task::SyncLog);
        }
        if self.faults_in {
            queue.push(Task::FaultIn);
        }
        if self.starts_review {
            queue.push_after(Task::FlushEarly, REVIEW_DELAY);
            queue.push_after(Task::AwaitQuiet, QUIET_TIME);
        }
        if self.flushes_early {
            queue.push(Task::FlushEarly);
        }
    }
}
