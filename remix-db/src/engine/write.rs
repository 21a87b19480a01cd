//! The write path: the log, the memtables, group commit, and the switch to fresh ones.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::{Engine, Writer};
use crate::log::Staged;
use crate::memtable::Sequence;
use crate::operation::{Change, Operation};
use crate::sync::MutexGuard;
use crate::version::Version;
use crate::{Durability, Error, Options, Result};

/// A smaller log is soon synced in any case.
const LEAST_EARLY_SYNC_BYTES: u64 = 12 << 20;

/// The background thread readies more memory each time that the memtables have grown by this.
const GROWTH_STEP_BYTES: u64 = 2 << 20;

/// How full the memtables are when the log is [synced early](Engine::sync_early).
pub(super) fn early_sync_bytes(options: &Options) -> u64 {
    let bytes = options.memtable_bytes / 8 * 7;
    if options.background_threads > 0 && bytes >= LEAST_EARLY_SYNC_BYTES { bytes } else { u64::MAX }
}

impl Engine {
    /// Writes a batch, which must not be empty, if `allows` agrees. No other write comes between
    /// the two. Returns what `allows` said.
    #[inline]
    pub(crate) fn write<'a>(
        &self,
        operations: impl Iterator<Item = Operation<'a>> + Clone,
        durability: Durability,
        allows: impl FnOnce(&Version) -> Result<bool>,
    ) -> Result<bool> {
        let (mut writer, staged) = match self.stage(&operations) {
            Ok(staged) => staged,
            Err(error) => self.stage_again(&operations, error)?,
        };
        let verdict = allows(&writer.version);
        if !matches!(verdict, Ok(true)) {
            writer.logs()?.active.withdraw(staged);
            drop(writer);
            // A refusal tells of earlier writes, which must be as durable as this would have been.
            return self.persist(durability).and(verdict);
        }
        if durability != Durability::Buffered {
            writer.prepare(operations.clone());
        }
        writer.with_log(|log| {
            log.add(staged)?;
            // A synced write is in the operating system too before any reader can see it.
            if durability == Durability::Buffered { Ok(()) } else { log.write_out() }
        })?;
        let bytes_before = writer.memtable_bytes;
        writer.apply(operations.clone());
        let has_grown =
            writer.memtable_bytes / GROWTH_STEP_BYTES > bytes_before / GROWTH_STEP_BYTES;
        writer
            .history
            .record(operations.map(|operation| (operation.keyspace, operation.change.span())));
        let (sequence, used_bytes) = (writer.sequence, writer.used_bytes()?);
        let wait = writer.throttle.wait(used_bytes, self.options.memtable_bytes, &self.progress);
        let syncs_early =
            used_bytes >= self.early_sync_bytes && mem::take(&mut writer.awaits_early_sync);
        let frees_tables = self.is_flush_worth_its_deletes(&writer);
        drop(writer);
        if syncs_early {
            self.is_early_sync_due.store(true, Ordering::Relaxed);
        }
        if has_grown {
            self.have_memtables_grown.store(true, Ordering::Relaxed);
        }
        if syncs_early || has_grown || frees_tables {
            self.folder.trash.bell.ring();
        }
        if durability >= self.sync_level {
            self.sync_through(sequence)?;
        }
        wait.into_iter().for_each(std::thread::sleep);
        Ok(true)
    }

    /// Brings all earlier writes to a level.
    pub(crate) fn persist(&self, durability: Durability) -> Result<()> {
        let mut writer = self.writer.lock();
        match durability {
            Durability::Buffered => writer.logs().map(drop),
            _ if durability < self.sync_level => writer.with_log(|log| log.write_out_batches()),
            _ => {
                // There may be nothing left to sync, and then only this finds a removed folder.
                writer.with_log(|log| log.check_exists())?;
                let sequence = writer.sequence;
                drop(writer);
                self.sync_through(sequence)
            }
        }
    }

    /// Syncs the log shortly before the switch, whose own sync all writers must wait for. Returns
    /// whether that was due.
    pub(super) fn sync_early(&self) -> Result<bool> {
        let is_due = self.is_early_sync_due.swap(false, Ordering::Relaxed);
        if is_due { self.persist(Durability::Sync).map(|()| true) } else { Ok(false) }
    }

    /// Spares the writers the page faults of the memtables' growth.
    pub(super) fn ready_memory(&self) {
        if self.have_memtables_grown.swap(false, Ordering::Relaxed) {
            // Whoever waits for idleness should not find a flushed memtable held.
            let _stepping = self.stepping.lock();
            self.current.load_full().keyspaces.iter().for_each(|it| it.active.fault_in_ahead());
        }
    }

    /// Group commit. Writers go on during a sync, and then queue here; the first in the queue syncs
    /// for them all.
    fn sync_through(&self, sequence: Sequence) -> Result<()> {
        let mut synced = self.synced.lock();
        let result = if *synced < sequence { self.sync_log(&mut synced) } else { Ok(()) };
        // Those that this sync covered should not wait behind the next.
        MutexGuard::unlock_fair(synced);
        result
    }

    fn sync_log(&self, synced: &mut Sequence) -> Result<()> {
        let mut writer = self.writer.lock();
        let (sync, bytes) = writer.with_log(|log| log.begin_sync())?;
        let sequence = writer.sequence;
        let result = MutexGuard::unlocked(&mut writer, || sync.run());
        writer.with_log(|log| result.and_then(|()| log.end_sync(bytes)))?;
        *synced = sequence;
        self.counters.update(|counts| counts.log_syncs += 1);
        Ok(())
    }

    /// Finds room for a batch in the memtables and the reserve, and encodes it.
    #[inline(always)]
    fn stage<'a>(
        &self,
        operations: &(impl Iterator<Item = Operation<'a>> + Clone),
    ) -> Result<(MutexGuard<'_, Writer>, Staged)> {
        let mut writer = self.writer_with_room()?;
        let memtable_bytes = writer.memtable_bytes;
        if let Some(shortage) = &mut writer.shortage {
            let is_put = |it: Operation<'_>| matches!(it.change, Change::Set(_, Some(_)));
            if memtable_bytes >= shortage.memtable_limit || operations.clone().any(is_put) {
                return Err(shortage.cause.clone());
            }
            shortage.is_flush_due = true;
        }
        let log = &mut writer.logs()?.active;
        let staged = log.stage(|payload| operations.clone().for_each(|it| it.encode(payload)));
        if log.bytes() > writer.reserve.log_limit
            && let Err(error) = writer.cover_logs(&self.folder)
        {
            writer.logs()?.active.withdraw(staged);
            return Err(self.begin_shortage(&mut writer, error));
        }
        Ok((writer, staged))
    }

    /// The failure may have begun a shortage, which lets deletes in, and which may be ended.
    #[cold]
    fn stage_again<'a>(
        &self,
        operations: &(impl Iterator<Item = Operation<'a>> + Clone),
        error: Error,
    ) -> Result<(MutexGuard<'_, Writer>, Staged)> {
        if self.check_writable().is_err() {
            return Err(error);
        }
        self.stage(operations).or_else(|_| self.seek_room().and_then(|()| self.stage(operations)))
    }

    #[inline]
    fn writer_with_room(&self) -> Result<MutexGuard<'_, Writer>> {
        loop {
            let mut writer = self.writer.lock();
            let is_full = writer.used_bytes()? >= self.options.memtable_bytes;
            let is_short = writer.shortage.is_some();
            let log = &writer.logs()?.active;
            if is_full && log.has_batches() && !is_short {
                let number = log.file().number;
                drop(writer);
                self.make_room(number)?;
            } else if writer.is_paused {
                drop(writer);
                drop(self.pause.lock());
            } else {
                return Ok(writer);
            }
        }
    }

    #[cold]
    fn make_room(&self, log: u64) -> Result<()> {
        while !self.try_switch(log)? {
            let start = Instant::now();
            self.flush_frozen()?;
            if self.options.background_threads == 0 {
                self.empty_trash();
            }
            tracing::debug!(waited = ?start.elapsed(), "a write waited for a flush");
            self.counters.update(|counts| {
                counts.stalls += 1;
                counts.stall_time += start.elapsed();
            });
        }
        Ok(())
    }

    /// Seals `log` and freezes its memtables, unless that has been done. Returns `false` if those
    /// before it must be flushed first.
    pub(super) fn try_switch(&self, log: u64) -> Result<bool> {
        // Two syncs of one file must not overlap: only one of them would hear of a failure.
        let mut synced = self.synced.lock();
        let mut writer = self.writer.lock();
        let logs = writer.logs()?;
        if logs.active.file().number != log {
            return Ok(true);
        }
        let Some(mut next) = logs.next.take() else { return Ok(false) };
        writer.with_log(|log| log.sync())?;
        *synced = writer.sequence;

        let logs = writer.logs()?;
        logs.sealed_bytes = logs.active.file().synced_bytes;
        next.follow(&logs.active);
        let sealed = mem::replace(&mut logs.active, next);
        (writer.reserve.log_limit, writer.covered_bytes) = (0, 0);
        writer.awaits_early_sync = true;
        // With no thread to flush, waiting would gain nothing.
        if self.options.background_threads > 0 {
            self.progress.begin(0);
            writer.throttle.begin(self.options.memtable_bytes);
        }
        self.counters.update(|counts| counts.written.log += sealed.bytes());
        let catalog = Arc::clone(&writer.version.catalog);
        let _old =
            writer.install(&self.current, catalog, |layers| match layers.active.is_empty() {
                true => (Arc::clone(&layers.active), None),
                false => (Arc::default(), Some(Arc::clone(&layers.active))),
            });
        drop(writer);
        self.folder.trash.bell.ring();
        Ok(true)
    }
}
