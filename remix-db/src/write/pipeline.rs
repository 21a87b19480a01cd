//! The write pipeline: a batch's way through the log and into the memtables.
//!
//! It never flushes or makes space itself. A write that cannot go on comes back [`Blocked`], and
//! its caller clears the way with no lock held.
//!
//! Its locks are taken in this order: `pause`, `synced`, `writer`. Only `writer` is needed for a
//! write, and no sync is ever done under it.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Progress;
use super::history::{History, Watch};
use super::writer::{Active, Writer};
use crate::catalog::Catalog;
use crate::error::catch_panic;
use crate::log::{LogExtent, RecordBuffer};
use crate::memtable::Sequence;
use crate::operation::{KeyspaceId, Operation};
use crate::range::Span;
use crate::scheduler::Task;
use crate::shared::Shared;
use crate::storage::{ActiveLog, Log, SlowIo};
use crate::sync::{Mutex, MutexGuard};
use crate::version::Version;
use crate::{Durability, Error, Result, Stats};

/// A smaller log is soon synced in any case, and needs no sync ahead of its switch.
const LEAST_EARLY_SYNC_BYTES: u64 = 12 << 20;

/// The background thread readies more memory each time that the memtables have grown by this.
const GROWTH_STEP_BYTES: u64 = 2 << 20;

/// Covered tables that take this part of the memtables' size are worth an early flush to free.
const COVERED_PART: u64 = 8;

/// On a full disk, deletes stop once the memtables are this many times their usual size.
const MOST_GROWTH_FOR_DELETES: u64 = 3;

/// An opening replays this much in a few milliseconds, so a close need not flush it.
const MOST_BYTES_AT_REST: u64 = 512 << 10;

pub(crate) struct WritePipeline {
    settings: Settings,
    shared: Arc<Shared>,
    pub(crate) progress: Progress,
    /// The size up to which the reserve covers the log.
    log_limit: AtomicU64,
    /// Held while writes are paused.
    pause: Mutex<()>,
    /// The last write that is known to be on disk. Two syncs of one file must not overlap: only one
    /// of them would hear of a failure.
    synced: Mutex<Sequence>,
    /// Boxed, to keep what every write changes away from what every write only reads.
    writer: Box<Mutex<Writer>>,
}

struct Settings {
    memtable_bytes: u64,
    /// How full the memtables are when the log is synced in the background, so that the switch,
    /// which all writers wait for, has little left to sync.
    early_sync_bytes: u64,
    sync_level: Durability,
    sync_interval: Duration,
    has_threads: bool,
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

/// What takes effect in memory together with a commit.
#[derive(Default)]
pub(crate) struct Effects {
    /// Whether the commit holds the frozen memtables.
    pub(crate) is_flush: bool,
    /// Keys that change without a write, for transactions to know of.
    pub(crate) changed: Vec<(KeyspaceId, Span)>,
}

/// Writers wait until this is dropped.
pub(crate) struct Pause<'a> {
    pipeline: &'a WritePipeline,
    _held: MutexGuard<'a, ()>,
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.pipeline.writer.lock().is_paused = false;
    }
}

impl WritePipeline {
    pub(crate) fn new(shared: Arc<Shared>, log: ActiveLog) -> Self {
        let Shared { options, counters, versions, .. } = &*shared;
        let (memtable_bytes, has_threads) =
            (options.memtable_bytes, options.background_threads > 0);
        let early =
            Some(memtable_bytes / 8 * 7).filter(|&it| has_threads && it >= LEAST_EARLY_SYNC_BYTES);
        let ActiveLog { sync_level, sync_interval, .. } = log;
        let early_sync_bytes = early.unwrap_or(u64::MAX);
        let history = History::new(memtable_bytes, Arc::clone(&counters.transaction_bytes));
        let writer = Writer::new(versions.current.load_full(), log, history);
        Self {
            settings: Settings {
                memtable_bytes,
                early_sync_bytes,
                sync_level,
                sync_interval,
                has_threads,
            },
            shared,
            progress: Progress::default(),
            log_limit: AtomicU64::new(0),
            pause: Mutex::new(()),
            synced: Mutex::new(writer.sequence),
            writer: Box::new(Mutex::new(writer)),
        }
    }

    /// Writes a batch, which must not be empty, if `allows` agrees. No other write comes between
    /// the two, so `allows` must do no I/O. Returns what it said. A blocked write has not asked it.
    #[inline]
    pub(crate) fn write<'a>(
        &self,
        operations: impl Iterator<Item = Operation<'a>> + Clone,
        durability: Durability,
        admission: Admission,
        allows: impl FnOnce(&Version) -> Result<bool>,
    ) -> Result<Result<bool, Blocked>> {
        let mut writer = self.lock_for_write();
        let (settings, out_of_space) = (&self.settings, self.shared.scheduler.health.admit()?);
        if let Some(cause) = out_of_space {
            let is_full =
                writer.active.memtable_bytes >= MOST_GROWTH_FOR_DELETES * settings.memtable_bytes;
            let is_delete = operations.clone().all(|operation| operation.change.is_delete());
            if admission == Admission::Usual && (is_full || !is_delete) {
                return Ok(Err(Blocked::OutOfSpace(cause)));
            }
        } else if writer.used_bytes() >= settings.memtable_bytes && writer.has_batches() {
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
        // A synced write is in the operating system too before any reader can see it.
        if durability != Durability::Buffered || writer.records.is_full() {
            writer.prepare(operations.clone());
            self.with_log(&mut writer, |log, records| log.write_out(records))?;
        }
        let before = (writer.active.memtable_bytes, writer.active.covered_bytes);
        writer.apply(operations.clone());
        writer.history.record(operations.map(|it| (it.keyspace, it.change.span())));
        self.finish_write(writer, before, durability).map(|()| Ok(true))
    }

    /// Takes the writers' lock, once no pause or switch is in the way.
    #[inline]
    fn lock_for_write(&self) -> MutexGuard<'_, Writer> {
        loop {
            let writer = self.writer.lock();
            let (is_paused, is_switching) = (writer.is_paused, writer.is_switching);
            if !is_paused && !is_switching {
                return writer;
            }
            drop(writer);
            if is_paused { drop(self.pause.lock()) } else { drop(self.synced.lock()) }
        }
    }

    /// Queues the background work that a write has made due, and then waits for its sync and for
    /// the throttle. `before` are the sizes of the memtables and of the covered tables before it.
    fn finish_write(
        &self,
        mut writer: MutexGuard<'_, Writer>,
        before: (u64, u64),
        durability: Durability,
    ) -> Result<()> {
        let (settings, queue) = (&self.settings, &self.shared.scheduler.queue);
        let (sequence, used_bytes) = (writer.sequence, writer.used_bytes());
        let waits_for_sync = durability >= settings.sync_level;
        let wait = writer.throttle.wait(used_bytes, settings.memtable_bytes, &self.progress);
        let starts_timer = !waits_for_sync && !mem::replace(&mut writer.is_sync_scheduled, true);
        let active = &mut writer.active;
        let syncs_early = used_bytes >= settings.early_sync_bytes
            && !mem::replace(&mut active.has_synced_early, true);
        let has_grown = active.memtable_bytes / GROWTH_STEP_BYTES > before.0 / GROWTH_STEP_BYTES;
        let frees_tables = active.covered_bytes > before.1 && self.is_worth_freeing(active);
        drop(writer);

        if starts_timer && settings.has_threads {
            queue.push_after(Task::SyncLog, settings.sync_interval);
        }
        if syncs_early {
            queue.push(Task::SyncLog);
        }
        if has_grown && settings.has_threads {
            queue.push(Task::FaultIn);
        }
        if frees_tables {
            queue.push(Task::FlushEarly);
        }
        if waits_for_sync {
            self.sync_through(sequence)?;
        }
        wait.into_iter().for_each(std::thread::sleep);
        Ok(())
    }

    /// Brings all earlier writes to a level.
    pub(crate) fn persist(&self, durability: Durability) -> Result<()> {
        let mut writer = self.writer.lock();
        if durability == Durability::Buffered {
            return self.shared.scheduler.health.check_writable();
        }
        if durability < self.settings.sync_level {
            return self.with_log(&mut writer, |log, records| log.write_out(records));
        }
        // There may be nothing left to sync, and then only this finds a removed folder.
        self.with_log(&mut writer, |log, _| log.check_exists())?;
        let sequence = writer.sequence;
        drop(writer);
        self.sync_through(sequence).map(drop)
    }

    /// The background sync. Returns whether any write needed it.
    pub(crate) fn sync_in_background(&self) -> Result<bool> {
        let mut writer = self.writer.lock();
        writer.is_sync_scheduled = false;
        let sequence = writer.sequence;
        drop(writer);
        self.sync_through(sequence)
    }

    /// Group commit. Writers go on during a sync, and then queue here; the first in the queue syncs
    /// for them all. Returns whether this call synced.
    fn sync_through(&self, sequence: Sequence) -> Result<bool> {
        let mut synced = self.synced.lock();
        let is_needed = *synced < sequence;
        let result =
            if is_needed { self.sync_log(&mut synced, &mut self.writer.lock()) } else { Ok(()) };
        if is_needed && result.is_ok() {
            self.shared.counters.update(|counts| counts.log_syncs += 1);
        }
        // The writers that this sync covered should not wait behind the next.
        MutexGuard::unlock_fair(synced);
        result.map(|()| is_needed)
    }

    /// Syncs every write so far. It lets go of the writers' lock meanwhile.
    fn sync_log(&self, synced: &mut Sequence, writer: &mut MutexGuard<'_, Writer>) -> Result<()> {
        let sync = self.with_log(writer, |log, records| log.begin_sync(records))?;
        let sequence = writer.sequence;
        let result = MutexGuard::unlocked(writer, || catch_panic(sync));
        if result.is_ok() && self.shared.scheduler.health.check_writable().is_err() {
            // Another thread has ended all writing meanwhile, but these writes are durable.
            *synced = sequence;
            return Ok(());
        }
        let is_fragmented = self.with_log(writer, |log, records| {
            result.and_then(|()| log.end_sync(records)).map(|()| log.is_fragmented(false))
        })?;
        if is_fragmented {
            self.shared.scheduler.queue.push(Task::FlushEarly);
        }
        *synced = sequence;
        Ok(())
    }

    /// Does I/O on the log. A failure leaves its state unknown, and so ends all writing.
    #[inline]
    fn with_log<T>(
        &self,
        writer: &mut Writer,
        io: impl FnOnce(&mut dyn Log, &mut RecordBuffer) -> Result<T>,
    ) -> Result<T> {
        let health = &self.shared.scheduler.health;
        health.check_writable()?;
        let (log, records) = writer.log()?;
        catch_panic(|| io(log, records)).map_err(|error| health.fail(error))
    }

    /// The active memtables, if their log has any batch.
    pub(crate) fn unflushed(&self) -> Option<Generation> {
        let writer = self.writer.lock();
        writer.has_batches().then_some(Generation(writer.active.generation))
    }

    /// Syncs the log of the memtables of `generation` and freezes them, unless that has been done.
    /// Returns `false` if those before them must be flushed first.
    pub(crate) fn switch(&self, generation: Generation) -> Result<bool> {
        let (mut synced, mut writer) = (self.synced.lock(), self.writer.lock());
        self.shared.scheduler.health.check_writable()?;
        if Generation(writer.active.generation) != generation {
            return Ok(true);
        }
        if writer.frozen_log_bytes.is_some() {
            return Ok(false);
        }
        if *synced < writer.sequence {
            // No batch may follow this sync in the same log, or the next log could outlast it.
            writer.is_switching = true;
            let result = self.sync_log(&mut synced, &mut writer);
            writer.is_switching = false;
            result.and_then(|()| self.shared.scheduler.health.check_writable())?;
        }
        writer.frozen_log_bytes = Some(writer.active_log_bytes());
        self.shared.counters.update(|counts| counts.written.log += writer.records.bytes());
        writer.records = writer.log()?.0.switch();
        writer.active = Active { generation: generation.0 + 1, ..Active::default() };
        // With no thread to flush, waiting would gain nothing.
        if self.settings.has_threads {
            self.progress.reset();
            writer.throttle.begin(self.settings.memtable_bytes);
        }
        let catalog = Arc::clone(&writer.version.catalog);
        let version =
            self.shared.versions.install(&writer.version, catalog, writer.sequence, |layers| {
                let active = Arc::clone(&layers.active);
                if active.is_empty() { (active, None) } else { (Arc::default(), Some(active)) }
            });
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
        self.is_worth_freeing(&writer.active)
            || writer.log().is_ok_and(|it| it.0.is_fragmented(false))
    }

    /// Whether an opening would have so much to replay that a flush is worth while.
    pub(crate) fn is_slow_to_replay(&self) -> bool {
        let mut writer = self.writer.lock();
        writer.frozen_log_bytes.is_some()
            || writer.used_bytes() > MOST_BYTES_AT_REST
            || writer.log().is_ok_and(|(log, _)| log.is_fragmented(true))
    }

    fn is_worth_freeing(&self, active: &Active) -> bool {
        active.covered_bytes > self.settings.memtable_bytes / COVERED_PART
    }

    /// Keeps writers waiting, so that flushed memtables stay empty.
    pub(crate) fn pause(&self) -> Pause<'_> {
        let pause = Pause { pipeline: self, _held: self.pause.lock() };
        self.writer.lock().is_paused = true;
        pause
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
    pub(super) fn install(&self, catalog: Arc<Catalog>, effects: Effects) -> Arc<Version> {
        let (mut writer, Effects { is_flush, changed }) = (self.writer.lock(), effects);
        if is_flush && let Ok((log, _)) = writer.log() {
            log.retire_frozen();
            writer.frozen_log_bytes = None;
            writer.throttle.end();
        }
        writer.history.record(changed.into_iter());
        let version =
            self.shared.versions.install(&writer.version, catalog, writer.sequence, |layers| {
                (Arc::clone(&layers.active), layers.frozen.clone().filter(|_| !is_flush))
            });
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
        let (_synced, mut writer) = (self.synced.lock(), self.writer.lock());
        self.shared.counters.update(|counts| counts.written.log += writer.records.bytes());
        let empty = self.shared.versions.replace(&writer.version, Version::closed());
        writer.close(empty);
    }

    /// The counts of work done, with the figures that only the pipeline has.
    pub(crate) fn stats(&self) -> Stats {
        let (writer, mut stats) = (self.writer.lock(), self.shared.counters.get());
        stats.written.log += writer.records.bytes();
        let (slowdowns, slowdown_time) = (writer.throttle.waits, writer.throttle.waited);
        Stats { log_bytes: writer.log_bytes(), slowdowns, slowdown_time, ..stats }
    }
}
