//! The write pipeline: a batch's way through the log and into the memtables.
//!
//! It never flushes or makes space itself. A write that cannot go on comes back [`Blocked`], and
//! its caller clears the way with no lock held.
//!
//! Its locks are taken in this order: `pause`, the syncer's, `writer`. Only `writer` is needed for a
//! write, and no sync is ever done under it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{iter, mem, thread};

use super::Progress;
use super::history::{History, Watch};
use super::queue::{Group, Turn, WriteQueue};
use super::syncer::Syncer;
use super::triggers::Triggers;
use super::writer::{Active, Writer};
use crate::catalog::Catalog;
use crate::error::catch_panic;
use crate::log::{LogExtent, MAX_RECORD_HEADER_BYTES};
use crate::memtable::Sequence;
use crate::operation::{KeyspaceId, Operation};
use crate::range::Span;
use crate::scheduler::{HealthMonitor, Task};
use crate::shared::Shared;
use crate::storage::{ActiveLog, SlowIo};
use crate::sync::{Mutex, MutexGuard};
use crate::version::Version;
use crate::{Durability, Error, Result, Stats};

/// On a full disk, deletes stop once the memtables are this many times their usual size.
const MOST_GROWTH_FOR_DELETES: u64 = 3;

pub(crate) struct WritePipeline {
    memtable_bytes: u64,
    /// The least level at which a write waits for a sync.
    sync_level: Durability,
    triggers: Triggers,
    shared: Arc<Shared>,
    pub(crate) progress: Progress,
    /// The size up to which the reserve covers the log.
    log_limit: AtomicU64,
    /// Held while writes are paused.
    pause: Mutex<()>,
    syncer: Box<Syncer>,
    queue: Box<WriteQueue>,
    /// Boxed, to keep what every write changes away from what every write only reads.
    writer: Box<Mutex<Writer>>,
}

/// Tells one set of active memtables from the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Generation(u64);

/// Why a write cannot go on. Nothing of it has been logged.
pub(crate) enum Blocked {
    /// These memtables are full.
    Full(Generation),
    /// The reserve must first cover a log of `log_bytes`, of which some are still in memory.
    Reserve {
        log_bytes: u64,
        pending_bytes: u64,
    },
    OutOfSpace(Error),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admission {
    Usual,
    /// The write frees space, and has been lent a part of the reserve.
    Freeing,
}

/// What a write depends on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Precondition {
    /// Only that the keyspaces of its operations exist and take them. Another thread may check that
    /// and do it.
    Blind,
    /// Something that only its own thread can check.
    Checked,
}

/// What takes effect in memory together with a commit.
#[derive(Default)]
pub(crate) struct Effects<'a> {
    /// Whether the commit holds the frozen memtables.
    pub(crate) is_flush: bool,
    /// Keys that change without a write, for transactions to know of.
    pub(crate) changed: Option<Box<dyn Iterator<Item = (KeyspaceId, Span)> + 'a>>,
}

impl<'a> Effects<'a> {
    /// The keys are gone through only if a transaction is open.
    pub(crate) fn changing(keys: impl Iterator<Item = (KeyspaceId, Span)> + 'a) -> Self {
        Self { is_flush: false, changed: Some(Box::new(keys)) }
    }
}

/// Writers wait until this is dropped.
pub(crate) struct Pause<'a> {
    pipeline: &'a WritePipeline,
    _held: MutexGuard<'a, ()>,
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        let mut writer = self.pipeline.writer.lock();
        (writer.is_paused, writer.exempt) = (false, None);
    }
}

impl WritePipeline {
    pub(crate) fn new(shared: Arc<Shared>, log: ActiveLog) -> Self {
        let Shared { options, counters, versions, folder, .. } = &*shared;
        let (memtable_bytes, sync_level) = (options.memtable_bytes, log.sync_level);
        let triggers = Triggers::new(options, log.sync_interval, folder.access().has_round_trips());
        let history = History::new(memtable_bytes, Arc::clone(&counters.transaction_bytes));
        let writer = Writer::new(versions.current.load_full(), log, history);
        Self {
            memtable_bytes,
            sync_level,
            triggers,
            progress: Progress::default(),
            log_limit: AtomicU64::new(0),
            pause: Mutex::new(()),
            syncer: Box::new(Syncer::new(Arc::clone(&shared), writer.sequence)),
            queue: Box::default(),
            writer: Box::new(Mutex::new(writer)),
            shared,
        }
    }

    #[inline]
    fn health(&self) -> &HealthMonitor {
        &self.shared.scheduler.health
    }

    /// Writes a batch, which must not be empty, if `allows` agrees. No other write comes between
    /// the two, so `allows` must do no I/O. Returns what it said. A blocked write has not asked it.
    #[inline]
    pub(crate) fn write<'a>(
        &self,
        operations: impl Iterator<Item = Operation<'a>> + Clone,
        (durability, admission): (Durability, Admission),
        precondition: Precondition,
        allows: impl FnOnce(&Version) -> Result<bool>,
    ) -> Result<Result<bool, Blocked>> {
        let turn = match precondition {
            Precondition::Checked => Some(self.writer.lock()),
            _ if durability < self.sync_level => {
                self.write_in_group(operations.clone(), durability)?
            }
            _ => self.write_with_sync(operations.clone(), durability)?,
        };
        let Some(mut writer) = turn else { return Ok(Ok(true)) };
        while writer.is_held_up() {
            let is_paused = writer.is_paused && writer.exempt != Some(thread::current().id());
            if !is_paused && !writer.is_switching {
                break;
            }
            MutexGuard::unlocked(&mut writer, || match is_paused {
                true => drop(self.pause.lock()),
                false => drop(self.syncer.lock()),
            });
        }
        if let Some(cause) = self.health().admit()? {
            let is_full =
                writer.active.memtable_bytes >= MOST_GROWTH_FOR_DELETES * self.memtable_bytes;
            let is_delete = operations.clone().all(|operation| operation.change.is_delete());
            if admission == Admission::Usual && (is_full || !is_delete) {
                return Ok(Err(Blocked::OutOfSpace(cause)));
            }
        } else if self.is_full(&writer) {
            return Ok(Err(Blocked::Full(Generation(writer.active.generation))));
        }

        let batch = writer.records.encode(|out| operations.clone().for_each(|it| it.encode(out)));
        let log_bytes = writer.log_bytes();
        if log_bytes > self.log_limit.load(Relaxed) && admission == Admission::Usual {
            let pending_bytes = writer.records.pending().len() as u64;
            writer.records.withdraw(batch);
            return Ok(Err(Blocked::Reserve { log_bytes, pending_bytes }));
        }
        let verdict = allows(&writer.version);
        if !matches!(verdict, Ok(true)) {
            writer.records.withdraw(batch);
            drop(writer);
            // A refusal tells of earlier writes, which must be as durable as this would have been.
            return self.persist(durability).and(verdict).map(Ok);
        }
        writer.records.keep(batch);
        writer.write_out(self.health(), durability, operations.clone().next())?;
        let before = writer.active;
        writer.apply(operations);
        self.finish_write(writer, before, durability).map(|()| Ok(true))
    }

    #[inline]
    fn is_full(&self, writer: &Writer) -> bool {
        writer.used_bytes() >= self.memtable_bytes && writer.has_batches()
    }

    /// Does a blind write together with others, if there are any. Otherwise returns the writers' lock.
    #[inline]
    fn write_in_group<'a>(
        &self,
        operations: impl Iterator<Item = Operation<'a>> + Clone,
        durability: Durability,
    ) -> Result<Option<MutexGuard<'_, Writer>>> {
        let writer = match self.writer.try_lock() {
            Some(writer) => writer,
            None if WriteQueue::size_of(operations.clone()).is_none() => self.writer.lock(),
            None => match self.queue.follow(operations.clone(), durability, &self.writer)? {
                Turn::Served => return Ok(None),
                Turn::Leads(writer) => writer,
            },
        };
        match self.queue.has_writes() {
            true => self.lead(writer, operations, durability),
            false => Ok(Some(writer)),
        }
    }

    /// Leaves a blind write to the thread that is about to sync, if there is one, and waits until it
    /// is durable. Otherwise returns the writers' lock.
    fn write_with_sync<'a>(
        &self,
        operations: impl Iterator<Item = Operation<'a>> + Clone,
        durability: Durability,
    ) -> Result<Option<MutexGuard<'_, Writer>>> {
        let joined = WriteQueue::size_of(operations.clone())
            .and_then(|_| self.syncer.join(|| self.queue.push(operations, durability).0));
        let Some((ticket, is_durable)) = joined else { return Ok(Some(self.writer.lock())) };
        if is_durable {
            return Ok(None);
        }
        let writer = self.writer.lock();
        if self.queue.last_served() < ticket {
            return self.queue.withdraw(ticket, false).map(|()| Some(writer));
        }
        let sequence = writer.sequence;
        drop(writer);
        self.sync_through(sequence).map(|_| None)
    }

    /// Makes all writes up to `sequence` durable, with any that join meanwhile. Returns whether this
    /// call synced.
    pub(crate) fn sync_through(&self, sequence: Sequence) -> Result<bool> {
        self.syncer.sync_through(sequence, &self.writer, &|| {
            let kept = self.lead(self.writer.lock(), iter::empty(), Durability::Buffered)?;
            let writer = kept.unwrap_or_else(|| self.writer.lock());
            Ok((self.queue.last_served(), writer.sequence))
        })
    }

    /// Does the queued writes and then any of the caller's, with one write to the log. If any of them might
    /// be blocked or refused it gives the lock back, and each finds its own outcome alone.
    #[inline(never)]
    fn lead<'a, 'w>(
        &self,
        mut writer: MutexGuard<'w, Writer>,
        own: impl Iterator<Item = Operation<'a>> + Clone,
        durability: Durability,
    ) -> Result<Option<MutexGuard<'w, Writer>>> {
        let is_usual = matches!(self.health().admit(), Ok(None))
            && !writer.is_held_up()
            && !self.is_full(&writer);
        let Some(own_bytes) = WriteQueue::size_of(own.clone()).filter(|_| is_usual) else {
            return Ok(Some(writer));
        };
        let mut group = mem::take(&mut writer.group);
        let is_allowed = |Operation { keyspace, change }: Operation<'_>| {
            writer.version.layers(keyspace).is_some_and(|layers| layers.check(change).is_ok())
        };
        let accepts = |group: &Group| {
            let bytes = group.bytes() + own_bytes + (group.len() + 1) * MAX_RECORD_HEADER_BYTES;
            writer.log_bytes() + bytes as u64 <= self.log_limit.load(Relaxed)
                && group.operations().all(is_allowed)
                && own.clone().all(is_allowed)
        };
        if !self.queue.take(&mut group, accepts) {
            return Ok(Some(writer));
        }

        // The followers go first, so that they can queue their next writes while this one is applied.
        let before = writer.active;
        let served = catch_panic(|| {
            group.batches().for_each(|batch| writer.records.add(batch));
            if own_bytes > 0 {
                let batch = writer.records.encode(|out| own.clone().for_each(|it| it.encode(out)));
                writer.records.keep(batch);
            }
            let highest = durability.max(group.durability());
            writer.write_out(self.health(), highest, group.operations().next())?;
            writer.apply(group.operations());
            Ok(())
        });
        served.map_err(|error| self.health().fail(error)).inspect_err(|it| self.queue.fail(it))?;
        self.queue.finish(&group);
        writer.apply(own);
        writer.group = group;
        self.finish_write(writer, before, durability).map(|()| None)
    }

    /// Queues the background work that a write has made due, and then waits for its sync and for
    /// the throttle. `before` are the memtables' figures from before it.
    fn finish_write(
        &self,
        mut writer: MutexGuard<'_, Writer>,
        before: Active,
        durability: Durability,
    ) -> Result<()> {
        let (sequence, used_bytes) = (writer.sequence, writer.used_bytes());
        let waits_for_sync = durability >= self.sync_level;
        let wait = writer.throttle.wait(used_bytes, self.memtable_bytes, &self.progress);
        let due = self.triggers.after_write(&mut writer, before, waits_for_sync);
        drop(writer);
        due.push_to(&self.shared.scheduler.queue);
        if waits_for_sync {
            self.sync_through(sequence)?;
        }
        wait.into_iter().for_each(thread::sleep);
        Ok(())
    }

    /// The highest level, up to `durability`, at which a write waits for no sync.
    pub(crate) fn short_of_sync(&self, durability: Durability) -> Durability {
        let levels = [Durability::Os, Durability::Buffered].into_iter();
        levels
            .filter(|&it| it < self.sync_level)
            .fold(Durability::Buffered, Ord::max)
            .min(durability)
    }

    /// Brings all earlier writes to a level.
    pub(crate) fn persist(&self, durability: Durability) -> Result<()> {
        self.persist_through(Sequence::MAX, durability)
    }

    /// The same for the writes up to `sequence`, which another caller's sync may have covered.
    pub(crate) fn persist_through(&self, sequence: Sequence, durability: Durability) -> Result<()> {
        let mut writer = self.writer.lock();
        if durability == Durability::Buffered {
            return self.health().check_writable();
        }
        if durability < self.sync_level {
            return writer.write_out(self.health(), durability, None);
        }
        // There may be nothing left to sync, and then only this finds a removed folder.
        writer.with_log(self.health(), |log, _| log.check_exists())?;
        let sequence = sequence.min(writer.sequence);
        drop(writer);
        self.sync_through(sequence).map(drop)
    }

    #[cfg(feature = "async")]
    pub(crate) fn last_write(&self) -> Sequence {
        self.writer.lock().sequence
    }

    /// The background sync. Returns whether any write needed it.
    pub(crate) fn sync_in_background(&self) -> Result<bool> {
        let mut writer = self.writer.lock();
        writer.is_sync_scheduled = false;
        let sequence = writer.sequence;
        drop(writer);
        self.sync_through(sequence)
    }

    /// The active memtables, if their log has any batch.
    pub(crate) fn unflushed(&self) -> Option<Generation> {
        let writer = self.writer.lock();
        writer.has_batches().then_some(Generation(writer.active.generation))
    }

    /// Syncs the log of the memtables of `generation` and freezes them, unless that has been done.
    /// Returns `false` if those before them must be flushed first.
    pub(crate) fn switch(&self, generation: Generation) -> Result<bool> {
        let (mut syncs, mut writer) = (self.syncer.lock(), self.writer.lock());
        self.health().check_writable()?;
        if Generation(writer.active.generation) != generation {
            return Ok(true);
        }
        if writer.frozen_log_bytes.is_some() {
            return Ok(false);
        }
        if !syncs.is_synced(writer.sequence) {
            // No batch may follow this sync in the same log, or the next log could outlast it.
            writer.is_switching = true;
            let result = syncs.sync(&mut writer);
            writer.is_switching = false;
            result.and_then(|()| self.health().check_writable())?;
        }
        writer.frozen_log_bytes = Some(writer.active_log_bytes());
        self.shared.counters.update(|counts| counts.written.log += writer.records.bytes());
        writer.records = writer.log()?.0.switch();
        writer.active = Active { generation: generation.0 + 1, ..Active::default() };
        // With no thread to flush, waiting would gain nothing.
        if self.shared.options.background_threads > 0 {
            self.progress.reset();
            writer.throttle.begin(self.memtable_bytes);
        }
        let catalog = Arc::clone(&writer.version.catalog);
        let version = self.shared.versions.install(
            &writer.version,
            catalog,
            writer.sequence,
            &[],
            |layers| {
                let active = Arc::clone(&layers.active);
                if active.is_empty() { (active, None) } else { (Arc::default(), Some(active)) }
            },
        );
        let _old = writer.adopt(version);
        drop(writer);
        self.shared.scheduler.queue.push(Task::Flush);
        Ok(true)
    }

    pub(crate) fn has_frozen(&self) -> bool {
        self.writer.lock().frozen_log_bytes.is_some()
    }

    /// Whether the memtables should be flushed although they are not full.
    pub(crate) fn wants_early_flush(&self) -> bool {
        let mut writer = self.writer.lock();
        writer.is_review_scheduled = false;
        self.triggers.wants_early_flush(&mut writer, &self.shared.scheduler.queue)
            || writer.log().is_ok_and(|it| it.0.is_fragmented(false))
    }

    /// Whether an opening would have so much to replay that a flush is worth while.
    pub(crate) fn is_slow_to_replay(&self) -> bool {
        let mut writer = self.writer.lock();
        writer.frozen_log_bytes.is_some()
            || self.triggers.is_slow_to_replay(&writer)
            || writer.log().is_ok_and(|(log, _)| log.is_fragmented(true))
    }

    /// Keeps writers waiting, so that flushed memtables stay empty.
    pub(crate) fn pause(&self) -> Pause<'_> {
        let pause = Pause { pipeline: self, _held: self.pause.lock() };
        self.writer.lock().is_paused = true;
        pause
    }

    /// Keeps the writers of all other threads waiting. `None` if the caller is doing so already.
    pub(crate) fn pause_others(&self) -> Option<Pause<'_>> {
        let caller = Some(thread::current().id());
        let is_exempt = self.writer.lock().exempt == caller;
        (!is_exempt).then(|| self.pause()).inspect(|_| self.writer.lock().exempt = caller)
    }

    /// The present moment, and a watch on the writes that follow it.
    pub(crate) fn begin_transaction(&self) -> (Arc<Version>, Sequence, Watch) {
        let mut writer = self.writer.lock();
        (Arc::clone(&writer.version), writer.sequence, writer.history.watch())
    }

    /// The I/O that a flush must do before its commit.
    pub(crate) fn prepare_next_log(&self) -> Result<SlowIo> {
        Ok(self.writer.lock().log()?.0.prepare_next())
    }

    /// What a commit should say of the log.
    pub(crate) fn log_extent(&self, is_flush: bool) -> Result<LogExtent> {
        Ok(self.writer.lock().log()?.0.extent(is_flush))
    }

    /// Shows a committed catalog to readers. Returns the old version, which may be slow to drop.
    #[must_use]
    pub(super) fn install(
        &self,
        catalog: Arc<Catalog>,
        effects: Effects<'_>,
        filtered: &[(KeyspaceId, Span)],
    ) -> Arc<Version> {
        let (mut writer, Effects { is_flush, changed }) = (self.writer.lock(), effects);
        if is_flush && let Ok((log, _)) = writer.log() {
            log.retire_frozen();
            writer.frozen_log_bytes = None;
            writer.throttle.end();
        }
        let changes_keys = changed.is_some();
        writer.history.record(changed.into_iter().flatten().chain(filtered.iter().cloned()));
        let version = self.shared.versions.install(
            &writer.version,
            catalog,
            writer.sequence,
            filtered,
            |layers| {
                // Keys have changed with no write, so the memos of an empty memtable no longer hold.
                let is_kept = !changes_keys || !layers.active.is_empty();
                let active = if is_kept { Arc::clone(&layers.active) } else { Arc::default() };
                (active, layers.frozen.clone().filter(|_| !is_flush))
            },
        );
        writer.adopt(version)
    }

    /// The size of the log: all of it, and the part of the active memtables.
    pub(super) fn log_bytes(&self) -> (u64, u64) {
        let writer = self.writer.lock();
        (writer.log_bytes(), writer.active_log_bytes())
    }

    /// Lets writers make the log this long. Any later reading of its size sees all that they wrote
    /// under an earlier limit.
    pub(super) fn set_log_limit(&self, log_bytes: u64) {
        self.log_limit.store(log_bytes, Relaxed);
    }

    /// Waits for any sync, closes the log, and shows readers an empty store.
    pub(super) fn close(&self) {
        let (_syncs, mut writer) = (self.syncer.lock(), self.writer.lock());
        self.shared.counters.update(|counts| counts.written.log += writer.records.bytes());
        let empty = self.shared.versions.replace(&writer.version, Version::closed());
        writer.close(empty);
    }

    /// How many writes wait for a leader.
    #[cfg(all(test, not(loom)))]
    pub(super) fn queued(&self) -> usize {
        self.queue.len()
    }

    /// The counts of work done, with the figures that only the pipeline has.
    pub(crate) fn stats(&self) -> Stats {
        let (writer, mut stats) = (self.writer.lock(), self.shared.counters.get());
        stats.written.log += writer.records.bytes();
        let (slowdowns, slowdown_time) = (writer.throttle.waits, writer.throttle.waited);
        Stats { log_bytes: writer.log_bytes(), slowdowns, slowdown_time, ..stats }
    }
}
