//! The background work that writes make due, as the memtables fill.

use std::mem;
use std::time::Duration;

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

pub(super) struct Triggers {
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
    frees_tables: bool,
    starts_review: bool,
}

impl Triggers {
    pub(super) fn new(options: &Options, sync_interval: Duration) -> Self {
        let (memtable_bytes, has_threads) =
            (options.memtable_bytes, options.background_threads > 0);
        let early =
            Some(memtable_bytes / 8 * 7).filter(|&it| has_threads && it >= LEAST_EARLY_SYNC_BYTES);
        Self {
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
        let (used_bytes, active) = (writer.used_bytes(), &mut writer.active);
        let steps = |active: &Active| active.memtable_bytes / GROWTH_STEP_BYTES;
        Due {
            sync_after: (starts_timer && self.has_threads).then_some(self.sync_interval),
            syncs_early: used_bytes >= self.early_sync_bytes
                && !mem::replace(&mut active.has_synced_early, true),
            faults_in: self.has_threads && steps(active) > steps(&before),
            frees_tables: active.covered_bytes > before.covered_bytes
                && self.is_worth_freeing(active),
            starts_review: starts_review && self.has_threads,
        }
    }

    /// Whether range deletes cover so many tables that the memtables should be flushed early.
    pub(super) fn is_worth_freeing(&self, active: &Active) -> bool {
        active.covered_bytes > self.most_covered_bytes
    }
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
        if self.frees_tables {
            queue.push(Task::FlushEarly);
        }
    }
}
