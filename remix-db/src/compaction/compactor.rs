//! Running flushes and compactions, one at a time, and committing each by itself.
//!
//! No one waits on a condition. Whoever needs a flush takes the compactor's lock, and then either
//! finds it done or does it. So a store works the same with no background thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::collection::collect;
use super::context::CompactionContext;
use super::input::Source;
use super::ledger::Outcome;
use super::picker::{Collection, Urge, ValueShape, due_collection};
use super::pool::Pool;
use super::task::{self, Pick};
use super::transfer::{self, Transfer};
use crate::catalog::{COLLECTION_PAUSE, Catalog, Depth, KeyspaceEntry, Splice, VersionEdit};
use crate::operation::KeyspaceId;
use crate::parallel::map_in_parallel;
use crate::range::Span;
use crate::read::carry_counts;
use crate::scheduler::{Duty, HealthMonitor, Task};
use crate::shared::Shared;
use crate::sync::{Mutex, MutexGuard};
use crate::write::{Committer, Effects, SpaceManager, WritePipeline};
use crate::{Error, Result};

/// The most collections that go before one flush. Some write nothing, but still look up keys.
const COLLECTIONS_FOR_A_FLUSH: usize = 16;

pub(crate) struct Compactor {
    pub(super) shared: Arc<Shared>,
    pub(super) writes: Arc<WritePipeline>,
    pub(super) space: Arc<SpaceManager>,
    pub(super) committer: Arc<Committer>,
    max_table_bytes: u64,
    /// Each ingest holds a clone until its commit. Its value files will come between those of later
    /// flushes, which must not have been joined across them.
    pub(super) ingests: Arc<()>,
    /// Held from reading a keyspace's levels until the commit that changes them.
    running: Mutex<Running>,
}

struct Running {
    /// Whether the first task must test for free space. One that is due at an opening may have been
    /// put off for lack of it, and would fill the disk at each opening.
    doubts_space: bool,
    /// The free space to ask for after a task has run out of it. It doubles with each failure, so
    /// that no task is tried for ever.
    lacked_bytes: u64,
}

/// When to report a drain or merge that fails ahead of a flush. The flush goes on in either case.
#[derive(Clone, Copy)]
pub(crate) enum Report {
    /// Once the flush is done.
    Now,
    /// In the next `wait_idle` or `close`. A write must not fail for it.
    Later,
}

/// The right to change levels. While one exists, no other job runs.
pub(crate) struct Exclusive<'a> {
    pub(super) compactor: &'a Compactor,
}

impl Exclusive<'_> {
    /// Runs `work` on a keyspace as it is now, and commits the splices that it returns. It does
    /// nothing if the keyspace has been dropped.
    pub(super) fn edit(
        &self,
        id: KeyspaceId,
        work: impl FnOnce(CompactionContext<'_>, &Pool) -> Result<Vec<Splice>>,
    ) -> Result<()> {
        let compactor = self.compactor;
        compactor.health().check_writable()?;
        let catalog = compactor.shared.versions.catalog();
        let Some(keyspace) = catalog.keyspace(id) else { return Ok(()) };
        let outcome = Outcome::of((&compactor.shared, &catalog), 0, |pool| {
            work(compactor.context(&catalog, keyspace), pool)
        })?;
        if outcome.splices.is_empty() {
            return Ok(());
        }
        compactor.commit(Effects::default(), outcome.into_edit(&compactor.shared, &catalog))
    }

    /// Runs the collection of a keyspace's value files that `pick` gives, and commits it. Returns
    /// whether there was one.
    pub(super) fn collect(
        &self,
        id: KeyspaceId,
        pick: impl FnOnce(&CompactionContext<'_>) -> Option<Collection>,
    ) -> Result<bool> {
        let compactor = self.compactor;
        compactor.health().check_writable()?;
        let catalog = compactor.shared.versions.catalog();
        let context = catalog.keyspace(id).map(|keyspace| compactor.context(&catalog, keyspace));
        let Some((context, collection)) = context.and_then(|it| Some((it, pick(&it)?))) else {
            return Ok(false);
        };
        let edit =
            VersionEdit { values: vec![collect(context, &collection)?], ..Default::default() };
        compactor.commit(Effects::default(), edit).map(|()| true)
    }

    /// Does one collection that is due in any keyspace, and returns whether it did. A lack of space
    /// is no failure.
    pub(super) fn collect_due(&self, urge: Urge) -> Result<bool> {
        let compactor = self.compactor;
        let ids =
            Vec::from_iter(compactor.shared.versions.catalog().keyspaces.iter().map(|it| it.id));
        for id in ids {
            match self.collect(id, |context| compactor.due_collection(context, urge)) {
                Ok(false) => {}
                Ok(true) => return Ok(true),
                Err(error) => return compactor.note_failure(error).map(|()| false),
            }
        }
        Ok(false)
    }
}

impl Compactor {
    pub(crate) fn new(
        shared: Arc<Shared>,
        (writes, space): (Arc<WritePipeline>, Arc<SpaceManager>),
        committer: Arc<Committer>,
        max_table_bytes: u64,
    ) -> Self {
        let running = Mutex::new(Running { doubts_space: false, lacked_bytes: 0 });
        let compactor = Self {
            shared,
            writes,
            space,
            committer,
            max_table_bytes,
            ingests: Arc::default(),
            running,
        };
        compactor.running.lock().doubts_space = compactor.due_bytes() > 0;
        compactor
    }

    fn health(&self) -> &HealthMonitor {
        &self.shared.scheduler.health
    }

    pub(super) fn context<'a>(
        &'a self,
        catalog: &Catalog,
        keyspace: &'a KeyspaceEntry,
    ) -> CompactionContext<'a> {
        let storage = (catalog.store_id, self.max_table_bytes);
        let is_short = self.health().is_short_of_space() || self.health().is_out_of_space();
        CompactionContext::new(&self.shared, keyspace, storage, is_short)
    }

    /// Runs `work` while no job does. A flush that waits goes before the caller's next job.
    pub(crate) fn exclusively<T>(&self, work: impl FnOnce(Exclusive<'_>) -> T) -> T {
        self.locked(|_| work(Exclusive { compactor: self }))
    }

    fn locked<T>(&self, work: impl FnOnce(&mut Running) -> T) -> T {
        let mut running = self.running.lock();
        let result = work(&mut running);
        MutexGuard::unlock_fair(running);
        result
    }

    fn commit(&self, effects: Effects<'_>, edit: VersionEdit) -> Result<()> {
        self.committer.commit(effects, |_| Ok(edit))?;
        let has_failed = || {
            let catalog = self.shared.versions.catalog();
            catalog.partitions().any(|it| it.has_failed.load(Relaxed))
                || catalog.value_files().any(|it| it.file.has_failed())
        };
        if self.health().is_degraded(Duty::Compaction) && !has_failed() {
            self.health().set_degraded(Duty::Compaction, None);
        }
        Ok(())
    }

    /// Moves the frozen memtables into tables, or waits for whoever is doing so. Returns whether
    /// it did the work.
    pub(crate) fn flush_frozen(&self, report: Report) -> Result<bool> {
        self.locked(|running| {
            self.health().check_writable()?;
            if !self.writes.has_frozen() {
                return Ok(false);
            }
            let mut outcome = Ok(true);
            if let Err(error) = self.catch_up(running) {
                // Unless it has ended all writing, the flush can still be done.
                self.health().check_writable().map_err(|_| error.clone())?;
                match report {
                    Report::Now if !error.is_out_of_space() => outcome = Err(error),
                    _ => self.health().keep_for_caller(error),
                }
            }
            self.space.lend_to_flush()?;
            let Err(error) = self.write_frozen() else { return outcome };
            // The memtables cannot grow for ever, so a failure here must stop writes too.
            if !error.is_out_of_space() {
                return Err(self.health().fail(error));
            }
            self.health().set_short_of_space(true);
            let error = self.space.run_out(error);
            self.committer.delete_unused();
            Err(error)
        })
    }

    /// Does the work that goes before a flush, for a bulk write. A failure is kept for a later call.
    pub(crate) fn catch_up_for_write(&self) {
        if let Err(error) = self.locked(|running| self.catch_up(running)) {
            self.health().keep_for_caller(error);
        }
    }

    /// Does the drains and merges that earlier flushes have made due, as far as one flush pays for.
    /// Writers that never pause would otherwise leave no time for them.
    fn catch_up(&self, running: &mut Running) -> Result<()> {
        let catalog = self.shared.versions.catalog();
        let allowance = |it| self.context(&catalog, it).geometry().work_between_flushes();
        let mut left = catalog.keyspaces.iter().map(allowance).max().unwrap_or(0);
        let has_values = catalog.value_files().next().is_some();
        drop(catalog);
        // One of each kind is always done, so that neither can starve the other.
        for pick in [task::due_drain, task::pressing_upkeep, task::due_sweeps] {
            while let Some(bytes) = self.run_due(running, pick)? {
                self.committer.delete_unused();
                left = left.saturating_sub(bytes.max(1));
                if left == 0 {
                    break;
                }
            }
        }
        // A busy store rewrites only files that are over half garbage. So to write one memtable's
        // worth frees as much as one flush can bring.
        let written = || self.shared.counters.get().written.collection;
        let most = written().saturating_add(self.shared.options.memtable_bytes);
        for _ in (0..COLLECTIONS_FOR_A_FLUSH).take_while(|_| has_values && written() < most) {
            if !self.run_collection(Urge::Busy)? {
                break;
            }
            self.committer.delete_unused();
        }
        Ok(())
    }

    fn write_frozen(&self) -> Result<()> {
        self.health().check_writable()?;
        let (start, version) = (Instant::now(), self.shared.versions.current.load_full());
        let transfers = Vec::from_iter(version.keyspaces().filter_map(|(keyspace, layers)| {
            let source = Source::Memtable(layers.frozen.as_deref()?);
            let (context, span) = (self.context(&version.catalog, keyspace), Span::default());
            Some(Transfer { context, source, span, target: Depth::Upper(0), may_stage: true })
        }));
        let threads = self.shared.options.background_threads;
        let frozen = version.keyspaces().flat_map(|(_, layers)| &layers.frozen);
        let outcome = Outcome::of(
            (&self.shared, &version.catalog),
            frozen.map(|it| it.bytes() as u64).sum(),
            |pool| transfer::run_all(&transfers, threads, &self.writes.progress, pool),
        )?;
        let edit = outcome.into_edit(&self.shared, &version.catalog);
        self.writes.prepare_next_log()?()?;
        let present = self.shared.versions.current.load_full();
        present.keyspaces().for_each(|(_, layers)| carry_counts(layers, present.visible()));
        drop(present);
        self.commit(Effects { is_flush: true, ..Effects::default() }, edit)?;
        self.shared.counters.update(|counts| counts.flushes += 1);
        tracing::info!(keyspaces = transfers.len(), took = ?start.elapsed(), "flushed the memtables");
        Ok(())
    }

    /// Drains one partition, if one is due, and returns whether one was.
    pub(crate) fn drain(&self) -> Result<bool> {
        self.locked(|running| self.run_due(running, task::due_drain)).map(|bytes| bytes.is_some())
    }

    /// The same, for a drain that is not due but helps to leave a small keyspace with nothing staged.
    pub(crate) fn tidy(&self) -> Result<bool> {
        self.locked(|running| self.run_due(running, task::tidying_drain))
            .map(|bytes| bytes.is_some())
    }

    /// Does a few of the sweeps, merges, cleanings and joins that are due, and returns whether any were.
    pub(crate) fn keep_up(&self) -> Result<bool> {
        self.locked(|running| {
            // A store with nothing due must also find out that it has space again.
            Ok(self.run_due(running, task::due_sweeps)?.is_some()
                || self.run_due(running, task::due_upkeep)?.is_some()
                || self.regain_space(running))
        })
    }

    /// The same, for the sweeps of expired keys that wait for a pause in the writes.
    pub(crate) fn sweep(&self) -> Result<bool> {
        self.locked(|running| self.run_due(running, task::quiet_sweeps)).map(|it| it.is_some())
    }

    /// Drops or rewrites some value files, if that is due, and returns whether it did.
    pub(crate) fn collect_values(&self, urge: Urge) -> Result<bool> {
        self.locked(|_| self.run_collection(urge))
    }

    /// The caller must hold the lock.
    fn run_collection(&self, urge: Urge) -> Result<bool> {
        if self.health().admit()?.is_some() {
            return Ok(false);
        }
        let urge = if self.health().is_short_of_space() { Urge::Full } else { urge };
        Exclusive { compactor: self }.collect_due(urge)
    }

    fn due_collection(&self, context: &CompactionContext<'_>, urge: Urge) -> Option<Collection> {
        let shapes =
            Vec::from_iter(context.keyspace.levels.values().files().iter().map(ValueShape::of));
        let due = |may_join| due_collection(&shapes, context.limits.table_bytes, urge, may_join);
        let fits = |due: &Collection| {
            let needed_bytes = due.written_bytes(&shapes);
            urge != Urge::Full || needed_bytes == 0 || self.space.has_free(needed_bytes)
        };
        let first = due(Arc::strong_count(&self.ingests) == 1)?;
        // The reserve has room for one file. Its rewrite makes room for more.
        if fits(&first) { Some(first) } else { due(false).filter(|one| *one != first && fits(one)) }
    }

    /// Shows a job's failure in the store's health, and gives it back unless it is a lack of space.
    fn note_failure(&self, error: Error) -> Result<()> {
        self.health().check_writable().map_err(|_| error.clone())?;
        if error.is_out_of_space() {
            self.health().set_short_of_space(true);
            return Ok(());
        }
        tracing::warn!(%error, "a collection of value files failed");
        self.health().set_degraded(Duty::Compaction, Some(error.clone()));
        self.shared.scheduler.queue.push_after(Task::CollectValues, COLLECTION_PAUSE);
        Err(error)
    }

    fn regain_space(&self, running: &mut Running) -> bool {
        if !self.health().is_short_of_space() {
            return false;
        }
        if self.due_bytes() == 0 {
            running.lacked_bytes = 0;
        }
        self.has_space_to_merge(running)
    }

    /// Runs the first keyspace's due tasks of one kind, one for each thread, and commits those that
    /// succeed. Returns how much they wrote, or `None` if there were none or no space for them.
    fn run_due(&self, running: &mut Running, pick: Pick) -> Result<Option<u64>> {
        if self.health().admit()?.is_some() {
            return Ok(None);
        }
        let (catalog, threads) =
            (self.shared.versions.catalog(), self.shared.options.background_threads);
        let mut due = catalog.keyspaces.iter().map(|it| (it, pick(&self.context(&catalog, it))));
        let Some((keyspace, mut tasks)) = due.find(|(_, tasks)| !tasks.is_empty()) else {
            return Ok(None);
        };
        if !self.has_space_to_merge(running) {
            return Ok(None);
        }
        tasks.truncate(threads.max(1));
        let (context, cost) =
            (self.context(&catalog, keyspace), tasks.iter().map(|it| it.cost).sum());
        let written = || self.shared.counters.get().written.total();
        let before = written();
        let outcomes = map_in_parallel(&tasks, threads, |task| {
            Ok(Outcome::of((&self.shared, &catalog), 0, |pool| task.run(context, pool)))
        })?;

        let (mut made, mut result) = (Outcome::default(), Ok(Some(written() - before)));
        for (task, outcome) in tasks.iter().zip(outcomes) {
            match outcome {
                Ok(outcome) => made.append(outcome),
                Err(error) if error.is_out_of_space() => {
                    running.lacked_bytes = running.lacked_bytes.max(cost).max(1).saturating_mul(2);
                    self.health().set_short_of_space(true);
                }
                Err(error) => {
                    // The picker passes these over, so that they are not tried again and again.
                    task.partitions(&context)
                        .iter()
                        .for_each(|it| it.has_failed.store(true, Relaxed));
                    tracing::warn!(%error, "a compaction failed");
                    self.health().set_degraded(Duty::Compaction, Some(error.clone()));
                    result = Err(error);
                }
            }
        }
        if made.splices.is_empty() {
            return result.map(|_| None);
        }
        if !self.health().is_short_of_space() {
            running.lacked_bytes = 0;
        }
        self.commit(Effects::default(), made.into_edit(&self.shared, &catalog)).and(result)
    }

    /// Tests for free space, if there is any doubt that the disk could hold a merge on each thread
    /// and a drain.
    fn has_space_to_merge(&self, running: &mut Running) -> bool {
        if !std::mem::take(&mut running.doubts_space) && !self.health().is_short_of_space() {
            return true;
        }
        let catalog = self.shared.versions.catalog();
        let largest = catalog.levels().map(|level| level.totals().largest_partition_bytes).max();
        let copies = self.shared.options.background_threads as u64 + 3;
        let needed_bytes = largest.unwrap_or(0).saturating_mul(copies).max(running.lacked_bytes);
        let has_space = self.space.has_free(needed_bytes);
        self.health().set_short_of_space(!has_space);
        has_space
    }

    /// About how much the drains and upkeep that are due now will write.
    pub(crate) fn due_bytes(&self) -> u64 {
        let catalog = self.shared.versions.catalog();
        let contexts = catalog.keyspaces.iter().map(|keyspace| self.context(&catalog, keyspace));
        let picks = [task::due_drain, task::due_upkeep, task::due_sweeps];
        let tasks = contexts.flat_map(|it| picks.into_iter().flat_map(move |pick| pick(&it)));
        tasks.map(|task| task.cost.max(1)).fold(0, u64::saturating_add)
    }
}
