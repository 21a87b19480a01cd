//! The state that the write pipeline's lock guards.

use std::sync::Arc;
use std::thread::ThreadId;
use std::time::Instant;

use super::history::History;
use super::queue::Group;
use super::throttle::Throttle;
use crate::error::catch_panic;
use crate::log::RecordBuffer;
use crate::memtable::Sequence;
use crate::operation::{Change, Operation};
use crate::range::Span;
use crate::scheduler::HealthMonitor;
use crate::storage::{ActiveLog, Log};
use crate::version::{Layers, Version};
use crate::{Durability, Error, Result};

pub(super) struct Writer {
    /// `None` once the store is closed.
    log: Option<Box<dyn Log>>,
    pub(super) records: RecordBuffer,
    pub(super) version: Arc<Version>,
    /// The last write.
    pub(super) sequence: Sequence,
    pub(super) active: Active,
    /// The size of the frozen memtables' log, from a switch until their flush.
    pub(super) frozen_log_bytes: Option<u64>,
    /// Why writers must wait, if they must.
    pub(super) is_paused: bool,
    pub(super) is_switching: bool,
    /// The one thread, if any, that a pause lets through.
    pub(super) exempt: Option<ThreadId>,
    /// Whether a background sync is on its way for the writes so far.
    pub(super) is_sync_scheduled: bool,
    /// Whether the timer is set that weighs an early flush.
    pub(super) is_review_scheduled: bool,
    /// The last write that a review has seen, and when one first did.
    pub(super) last_seen: Option<(Sequence, Instant)>,
    pub(super) throttle: Throttle,
    pub(super) history: History,
    /// The last group that was served, whose memory the next one reuses.
    pub(super) group: Group,
}

/// Figures of the active memtables, which start afresh at each switch.
#[derive(Clone, Copy, Default)]
pub(super) struct Active {
    /// How many switches came before.
    pub(super) generation: u64,
    pub(super) memtable_bytes: u64,
    /// The size of the logs of earlier openings that they hold.
    pub(super) inherited_log_bytes: u64,
    /// The size of the tables that their range deletes cover, some perhaps more than once.
    pub(super) covered_bytes: u64,
    pub(super) has_synced_early: bool,
    /// Whether the length of their log has asked for a flush.
    pub(super) has_long_log: bool,
}

impl Writer {
    pub(super) fn new(version: Arc<Version>, log: ActiveLog, history: History) -> Self {
        let covered = version.keyspaces().map(|(_, layers)| covered_bytes(layers));
        Self {
            log: Some(log.log),
            records: log.records,
            sequence: version.visible(),
            active: Active {
                memtable_bytes: active_bytes(&version),
                inherited_log_bytes: log.inherited_bytes,
                covered_bytes: covered.fold(0, u64::saturating_add),
                ..Active::default()
            },
            version,
            frozen_log_bytes: None,
            is_paused: false,
            is_switching: false,
            exempt: None,
            is_sync_scheduled: false,
            is_review_scheduled: false,
            last_seen: None,
            throttle: Throttle::default(),
            history,
            group: Group::default(),
        }
    }

    #[inline]
    pub(super) fn log(&mut self) -> Result<(&mut dyn Log, &mut RecordBuffer)> {
        Ok((self.log.as_deref_mut().ok_or(Error::Closed)?, &mut self.records))
    }

    /// Does I/O on the log. A failure leaves its state unknown, and so ends all writing.
    #[inline]
    pub(super) fn with_log<T>(
        &mut self,
        health: &HealthMonitor,
        io: impl FnOnce(&mut dyn Log, &mut RecordBuffer) -> Result<T>,
    ) -> Result<T> {
        health.check_writable()?;
        let (log, records) = self.log()?;
        catch_panic(|| io(log, records)).map_err(|error| health.fail(error))
    }

    /// Closes the log's files, and lets go of the store's data.
    pub(super) fn close(&mut self, empty: Arc<Version>) {
        (self.log, self.records, self.version) = (None, RecordBuffer::default(), empty);
        (self.active, self.frozen_log_bytes) = (Active::default(), None);
    }

    /// The size of the active memtables' log.
    #[inline]
    pub(super) fn active_log_bytes(&self) -> u64 {
        self.active.inherited_log_bytes + self.records.bytes()
    }

    /// The size of all that an opening would replay.
    #[inline]
    pub(super) fn log_bytes(&self) -> u64 {
        self.frozen_log_bytes.unwrap_or(0) + self.active_log_bytes()
    }

    /// What counts toward the next switch.
    #[inline]
    pub(super) fn used_bytes(&self) -> u64 {
        self.active.memtable_bytes.max(self.active_log_bytes())
    }

    /// Whether the active memtables' log has any batch.
    #[inline]
    pub(super) fn has_batches(&self) -> bool {
        self.records.has_batches() || self.active.inherited_log_bytes > 0
    }

    /// Whether writers must wait for a pause or a switch to end.
    #[inline]
    pub(super) fn is_held_up(&self) -> bool {
        self.is_paused || self.is_switching
    }

    /// Hands the records to the operating system, unless `durability` lets them wait. Even a synced
    /// write must be there before any reader can see it. `next` is the first operation to be applied.
    #[inline]
    pub(super) fn write_out(
        &mut self,
        health: &HealthMonitor,
        durability: Durability,
        next: Option<Operation<'_>>,
    ) -> Result<()> {
        if durability == Durability::Buffered && !self.records.is_full() {
            return Ok(());
        }
        // The insert's cache miss passes during the log's write.
        if let Some(Operation { keyspace, change: Change::Set(key, _) }) = next
            && let Some(layers) = self.version.layers(keyspace)
        {
            layers.active.prepare_insert(key);
        }
        self.with_log(health, |log, records| log.write_out(records))
    }

    /// Adds a batch to the memtables and the history, and shows all of it to readers at once.
    #[inline]
    pub(super) fn apply<'a>(&mut self, operations: impl Iterator<Item = Operation<'a>> + Clone) {
        let active = &mut self.active;
        for Operation { keyspace, change } in operations.clone() {
            let Some(layers) = self.version.layers(keyspace) else { continue };
            let before = layers.active.bytes();
            self.sequence += 1;
            change.apply(&layers.active, self.sequence, layers.operator.as_ref());
            if let Change::DeleteRange(start, end) = change {
                let covered = layers.levels.bytes_within(&Span::new(start, end));
                active.covered_bytes = active.covered_bytes.saturating_add(covered);
            }
            active.memtable_bytes += (layers.active.bytes() - before) as u64;
        }
        self.version.publish(self.sequence);
        self.history.record(operations.map(|it| (it.keyspace, it.change.span())));
    }

    /// Takes `version` as the current one. Returns the old one, which may be slow to drop, so let
    /// go of the lock first.
    #[must_use]
    pub(super) fn adopt(&mut self, version: Arc<Version>) -> Arc<Version> {
        self.active.memtable_bytes = active_bytes(&version);
        std::mem::replace(&mut self.version, version)
    }
}

fn active_bytes(version: &Version) -> u64 {
    version.keyspaces().map(|(_, layers)| layers.active.bytes() as u64).sum()
}

/// The size of the tables under the range deletes that an opening has replayed.
fn covered_bytes(layers: &Layers) -> u64 {
    let Some(ranges) = layers.active.deleted_ranges(Sequence::MAX) else { return 0 };
    let spans = ranges.iter_from(&[]).map(|range| range.span());
    spans.map(|span| layers.levels.bytes_within(&span)).fold(0, u64::saturating_add)
}
