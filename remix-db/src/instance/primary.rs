//! A store that is open for writing: its parts, and the calls that need several of them.

use std::sync::Arc;

use remix_store::Lock;

use super::atomic::{CheckedWrites, PopTurns};
use super::filtering::delete_condemned;
use super::flusher::Flusher;
use crate::catalog::manifest::Stored;
use crate::compaction::{self, Bulk, Compactor, Ingested, Report, Urge};
use crate::error::catch_panic;
use crate::log::MAX_PAYLOAD_BYTES;
use crate::operation::{KeyspaceId, Operation, decode_all};
use crate::range::Span;
use crate::scheduler::{HealthMonitor, QUIET_TIME, Runner, Task};
use crate::shared::Shared;
use crate::storage::{Recovered, Reserve};
use crate::version::Version;
use crate::write::{
    Admission, Blocked, Committer, ManifestWriter, Precondition, SpaceManager, WritePipeline,
};
use crate::{Durability, Error, Result};

pub(crate) struct Primary {
    shared: Arc<Shared>,
    pub(crate) writes: Arc<WritePipeline>,
    space: Arc<SpaceManager>,
    pub(crate) committer: Arc<Committer>,
    pub(crate) compactor: Arc<Compactor>,
    pub(crate) flusher: Flusher,
    pub(crate) pop_turns: PopTurns,
}

/// What has been tried so far for a write that was blocked.
struct Attempts {
    admission: Admission,
    has_sought_space: bool,
}

impl Primary {
    /// Gives the store's lock back, which must outlive all use of the result.
    pub(super) fn open(shared: Arc<Shared>, recovered: Recovered) -> Result<(Arc<Self>, Lock)> {
        let Recovered { lock, stored: Stored { catalog, chain }, log, .. } = recovered;
        let share = || Arc::clone(&shared);
        shared.counters.update(|counts| counts.written.manifest += recovered.manifest_bytes);
        let mut reserve = Reserve::new(Arc::clone(&shared.folder));
        reserve.measure(&catalog, chain.bytes());
        let writes = Arc::new(WritePipeline::new(share(), log));
        let space = Arc::new(SpaceManager::new(reserve, Arc::clone(&writes), share()));
        let base = || (Arc::clone(&writes), Arc::clone(&space));
        let manifest = ManifestWriter::new(Arc::clone(&shared.folder), recovered.manifests, chain);
        let committer = Arc::new(Committer::new(share(), base(), manifest, recovered.collector));
        let compactor = Arc::new(Compactor::new(
            share(),
            base(),
            Arc::clone(&committer),
            recovered.max_table_bytes,
        ));
        let flusher = Flusher::new(share(), base(), Arc::clone(&committer), Arc::clone(&compactor));
        tracing::info!(
            path = shared.folder.path(),
            log_bytes = writes.stats().log_bytes,
            "opened the store"
        );

        // This asks more than a running store needs. Whoever reopens on a nearly full disk means to
        // shrink the store, and only a store that is out of space lends its reserve for that.
        if space.check().is_ok() && writes.is_slow_to_replay() {
            writes.unflushed().map(|generation| writes.switch(generation)).transpose()?;
        }
        Task::COMPACTIONS
            .into_iter()
            .chain([Task::DeleteFiles])
            .for_each(|task| shared.scheduler.queue.push(task));
        shared.scheduler.queue.push_after(Task::AwaitQuiet, QUIET_TIME);
        let pop_turns = PopTurns::default();
        Ok((
            Arc::new(Self { shared, writes, space, committer, compactor, flusher, pop_turns }),
            lock,
        ))
    }

    fn health(&self) -> &HealthMonitor {
        &self.shared.scheduler.health
    }

    /// Writes a batch, which must not be empty, if `allows` agrees, and returns what that said. No
    /// other write comes between the two.
    #[inline]
    pub(crate) fn write<'a>(
        &self,
        operations: impl Iterator<Item = Operation<'a>> + Clone,
        durability: Durability,
        allows: impl FnOnce(&Version) -> Result<bool>,
    ) -> Result<bool> {
        self.write_if(operations, durability, Precondition::Checked, allows)
    }

    /// As [`write`](Self::write). A blind write may be done without asking `allows`.
    #[inline]
    pub(crate) fn write_if<'a>(
        &self,
        operations: impl Iterator<Item = Operation<'a>> + Clone,
        durability: Durability,
        precondition: Precondition,
        allows: impl FnOnce(&Version) -> Result<bool>,
    ) -> Result<bool> {
        let mut allows = Some(allows);
        let mut attempts = Attempts { admission: Admission::Usual, has_sought_space: false };
        loop {
            // A write that uses the reserve is synced, so that no recovery needs space to copy it.
            let level =
                if attempts.admission == Admission::Usual { durability } else { Durability::Sync };
            let ask = |version: &Version| allows.take().map_or(Ok(false), |allows| allows(version));
            match self.writes.write(
                operations.clone(),
                (level, attempts.admission),
                precondition,
                ask,
            )? {
                Ok(is_written) => return Ok(is_written),
                Err(blocked) => self.unblock(blocked, &mut operations.clone(), &mut attempts)?,
            }
        }
    }

    /// Writes `bulk` straight into tables, unless `check` fails. No other write comes between its
    /// last call and the commit.
    pub(crate) fn write_bulk(
        &self,
        bulk: &Bulk<'_>,
        durability: Durability,
        check: impl FnMut(&Version) -> Result<()>,
    ) -> Result<()> {
        let mut check = Some(check);
        if self.health().admit()?.is_none() {
            let outcome = self.write_tables(bulk, &mut check);
            self.committer.delete_unused();
            let can_log = check.is_some() && self.health().check_writable().is_ok();
            if !(can_log && outcome.as_ref().is_err_and(Error::is_out_of_space)) {
                return outcome;
            }
        }
        // On a full disk the log's rules decide, which still let deletes in.
        let mut encoded = Vec::new();
        bulk.operations().for_each(|operation| operation.encode(&mut encoded));
        Error::check_size("log record", encoded.len(), MAX_PAYLOAD_BYTES)?;
        let allows = |version: &Version| check.map_or(Ok(()), |mut it| it(version)).map(|()| true);
        self.write(decode_all(&encoded).flatten(), durability, allows).map(drop)
    }

    /// It takes `check` for its last call, so that a transaction stops watching before its own
    /// writes are recorded.
    fn write_tables(
        &self,
        bulk: &Bulk<'_>,
        check: &mut Option<impl FnMut(&Version) -> Result<()>>,
    ) -> Result<()> {
        // The tables must lie over all earlier writes. Most of those go before writers have to wait.
        self.flusher.flush_memtables(Report::Later)?;
        self.compactor.catch_up_for_write();
        let _pause = self.writes.pause();
        check.as_mut().map_or(Ok(()), |check| check(&self.shared.versions.current.load()))?;
        self.flusher.flush_memtables(Report::Later)?;
        compaction::commit_bulk(&self.compactor, bulk, |version| {
            check.take().map_or(Ok(()), |mut check| check(version))
        })
    }

    /// Clears the way for a write, or fails if there is none.
    #[cold]
    fn unblock(
        &self,
        blocked: Blocked,
        operations: &mut dyn Iterator<Item = Operation<'_>>,
        attempts: &mut Attempts,
    ) -> Result<()> {
        let was_out_of_space = self.health().is_out_of_space();
        let outcome = match blocked {
            Blocked::Full(generation) => self.flusher.switch(generation),
            Blocked::Reserve { log_bytes, pending_bytes } => {
                self.space.cover(log_bytes, pending_bytes)
            }
            Blocked::OutOfSpace(cause) => return self.find_space(cause, operations, attempts),
        };
        match outcome {
            Err(error) if self.health().is_out_of_space() => match was_out_of_space {
                true => self.find_space(error, operations, attempts),
                // The store has only now run out of space, and still takes deletes.
                false => Ok(()),
            },
            outcome => outcome,
        }
    }

    /// For a write that a lack of space keeps out: first tries to free some, and then lets it use
    /// the reserve if it would itself free some. So a full disk can always be shrunk.
    fn find_space(
        &self,
        cause: Error,
        operations: &mut dyn Iterator<Item = Operation<'_>>,
        attempts: &mut Attempts,
    ) -> Result<()> {
        if !std::mem::replace(&mut attempts.has_sought_space, true) {
            return self
                .flusher
                .seek_space()
                .or_else(|it| if it.is_out_of_space() { Ok(()) } else { Err(it) });
        }
        if self.flusher.lend_to_deletes(operations)? {
            attempts.admission = Admission::Freeing;
            return Ok(());
        }
        Err(cause)
    }

    /// Flushes, and then rewrites the partitions that meet `span`.
    pub(crate) fn compact(&self, id: KeyspaceId, span: &Span) -> Result<()> {
        let mut has_deleted = false;
        // A second round frees the space of what the filter has had deleted in the first.
        for _ in 0..2 {
            self.flusher.flush()?;
            let delete = &mut || delete_condemned(&self.shared, self).map(|any| has_deleted |= any);
            compaction::compact(&self.compactor, id, span, delete)?;
            if !has_deleted {
                break;
            }
        }
        self.health().take_unreported_if(|it| matches!(it, Error::FunctionPanicked { .. }))
    }

    /// The tables must lie over all earlier writes, and the memtables lie over all tables. So the
    /// memtables are flushed, and kept empty until the commit.
    pub(crate) fn ingest(&self, ingested: &[Ingested]) -> Result<()> {
        // Most of the work is done before writers have to wait.
        self.flusher.flush()?;
        compaction::clear_for_ingest(&self.compactor, ingested)?;
        let _pause = self.writes.pause();
        self.flusher.flush()?;
        compaction::ingest(&self.compactor, ingested)
    }

    /// Takes one step of background work for a caller, who may also flush on a full disk. No thread
    /// does that unasked: it would take the space that the deletes need.
    pub(super) fn step(&self, run_a_task: impl FnOnce() -> Result<bool>) -> Result<bool> {
        // No timer runs without threads, and these fall due with time.
        self.shared.scheduler.queue.push(Task::DeleteFiles);
        self.shared.scheduler.queue.push(Task::FlushEarly);
        self.shared.scheduler.queue.push(Task::Settle);
        self.flusher.look_for_expired();
        if self.health().is_out_of_space()
            && (self.flusher.is_worth_retrying() || self.writes.has_frozen())
        {
            return self.flusher.flush().map(|()| true);
        }
        match run_a_task() {
            Err(_) if self.health().is_out_of_space() => self.flusher.flush().map(|()| true),
            result => result,
        }
    }

    /// Makes all writes durable and cheap to replay, and then ends all writing. The threads must
    /// have ended. Drains and upkeep wait for the next opening.
    pub(super) fn close(&self) -> Result<()> {
        let _pause = self.writes.pause();
        let sealed = catch_panic(|| self.seal());
        self.compactor.exclusively(|_| self.committer.close());
        sealed.and_then(|()| self.health().take_unreported_if(|_| true))
    }

    /// Queues `tasks` unless one has found nothing to do. More may be due, after a failure too.
    fn repeat(&self, outcome: Result<bool>, tasks: &[Task]) -> Result<bool> {
        if !matches!(outcome, Ok(false)) {
            tasks.iter().for_each(|&task| self.shared.scheduler.queue.push(task));
        }
        outcome
    }

    fn seal(&self) -> Result<()> {
        self.writes.persist(Durability::Sync)?;
        let wants_flush = self.writes.is_slow_to_replay() && !self.health().is_out_of_space();
        let flushed = match if wants_flush { self.flusher.flush_for_close() } else { Ok(()) } {
            // The log stays, and the next opening replays it.
            Err(_) if self.health().is_out_of_space() => Ok(()),
            flushed => flushed,
        };
        match flushed.and_then(|()| self.committer.seal()) {
            // A writer that has taken over has the whole log, so nothing is lost.
            Err(Error::Fenced) => return Ok(()),
            outcome => outcome?,
        }
        if !self.committer.collection.is_remote() {
            self.committer.delete_unused();
            self.space.fit();
        }
        Ok(())
    }
}

impl CheckedWrites for Primary {
    fn pipeline(&self) -> &WritePipeline {
        &self.writes
    }

    fn write_checked(
        &self,
        operation: Operation<'_>,
        durability: Durability,
        allows: &mut dyn FnMut(&Version) -> Result<bool>,
    ) -> Result<bool> {
        self.write(std::iter::once(operation), durability, allows)
    }
}

impl Runner for Primary {
    fn run(&self, task: Task) -> Result<bool> {
        let is_out_of_space = self.health().admit()?.is_some();
        let outcome = match task {
            Task::FaultIn => {
                let version = self.shared.versions.current.load_full();
                version.keyspaces().for_each(|(_, layers)| layers.active.fault_in_ahead());
                return Ok(false);
            }
            Task::DeleteFiles if self.committer.collection.is_remote() => {
                self.committer.collection.wake();
                return Ok(false);
            }
            Task::DeleteFiles | Task::CollectGarbage => return Ok(self.committer.collection.run()),
            Task::SyncLog => return self.writes.sync_in_background(),
            Task::Refresh => return Ok(false),
            // They are queued again once there is space.
            _ if is_out_of_space => return Ok(false),
            Task::Flush => return self.compactor.flush_frozen(Report::Now),
            Task::FlushEarly => return self.flusher.flush_early(),
            Task::DeleteCondemned => return delete_condemned(&self.shared, self),
            Task::CollectValues => {
                return self
                    .repeat(self.compactor.collect_values(Urge::Busy), &[Task::CollectValues]);
            }
            Task::AwaitQuiet => {
                self.flusher.await_quiet();
                return Ok(false);
            }
            Task::Settle => return self.repeat(self.flusher.settle(), &[Task::AwaitQuiet]),
            Task::Drain => self.flusher.drain(),
            Task::Upkeep => self.compactor.keep_up(),
        };
        self.repeat(outcome, &[Task::Drain, Task::Upkeep])
    }
}
