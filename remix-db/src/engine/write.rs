//! The write path: the log, the memtables, group commit, and the switch to fresh ones.

use std::mem;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::MutexGuard;

use super::{Engine, Writer};
use crate::memtable::Sequence;
use crate::operation::Operation;
use crate::version::Version;
use crate::{Durability, Result};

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
        let mut writer = self.writer_with_room()?;
        if !allows(&writer.version)? {
            return Ok(false);
        }
        writer.with_log(|log| {
            log.add(|payload| operations.clone().for_each(|operation| operation.encode(payload)))?;
            // A synced write is in the operating system too before any reader can see it.
            if durability == Durability::Buffered { Ok(()) } else { log.write_out() }
        })?;
        writer.apply(operations.clone());
        writer
            .history
            .record(operations.map(|operation| (operation.keyspace, operation.change.span())));
        let sequence = writer.sequence;
        drop(writer);
        if durability == Durability::Sync {
            self.sync_through(sequence)?;
        }
        Ok(true)
    }

    /// Brings all earlier writes to a level.
    pub(crate) fn persist(&self, durability: Durability) -> Result<()> {
        let mut writer = self.writer.lock();
        match durability {
            Durability::Buffered => writer.logs().map(drop),
            Durability::Os => writer.with_log(|log| log.write_out()),
            Durability::Sync => {
                writer.logs()?;
                let sequence = writer.sequence;
                drop(writer);
                self.sync_through(sequence)
            }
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
        let (output, bytes) = writer.with_log(|log| log.begin_sync())?;
        let sequence = writer.sequence;
        let result = MutexGuard::unlocked(&mut writer, || output.sync());
        writer.with_log(|log| result.and_then(|()| log.end_sync(bytes)))?;
        *synced = sequence;
        self.counters.update(|counts| counts.log_syncs += 1);
        Ok(())
    }

    #[inline]
    fn writer_with_room(&self) -> Result<MutexGuard<'_, Writer>> {
        loop {
            let mut writer = self.writer.lock();
            let memtable_bytes = writer.memtable_bytes;
            let log = &writer.logs()?.active;
            let is_full = memtable_bytes.max(log.bytes()) >= self.options.memtable_bytes;
            if is_full && log.has_batches() {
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

        let active = &mut writer.logs()?.active;
        next.start(active.file().synced_bytes);
        let sealed = mem::replace(active, next);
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
