//! Running flushes and compactions, one job at a time, and committing each by itself.
//!
//! No one waits on a condition. Whoever needs a flush takes the compactor's lock, and then either
//! finds it done or does it. So a store works the same with no background thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::context::CompactionContext;
use super::input::Source;
use super::job::Job;
use super::output::Destination;
use super::task::{self, CompactionTask, Pick};
use super::transfer::{self, Transfer};
use super::trim::Trim;
use crate::catalog::{Catalog, Depth, KeyspaceEntry, Placed, Splice, TableFile, VersionEdit};
use crate::files::FileName;
use crate::operation::KeyspaceId;
use crate::parallel::map_in_parallel;
use crate::range::Span;
use crate::scheduler::{Duty, HealthMonitor};
use crate::shared::Shared;
use crate::sync::{Mutex, MutexGuard};
use crate::write::{Committer, Effects, Progress, SpaceManager, WritePipeline};
use crate::{Durability, Error, Result};

pub(crate) struct Compactor {
    shared: Arc<Shared>,
    writes: Arc<WritePipeline>,
    space: Arc<SpaceManager>,
    committer: Arc<Committer>,
    max_table_bytes: u64,
    /// Held from reading a keyspace's levels until the commit that changes them.
    running: Mutex<Running>,
}

struct Running {
    /// Whether the first task must test for free space. One that is due at an opening may have been
    /// put off for lack of it, and would fill the disk at each opening.
    doubts_space: bool,
}

/// One keyspace's ingested tables, which follow one another in key order. There is at least one.
pub(crate) struct Ingested {
    pub(crate) keyspace: KeyspaceId,
    pub(crate) name: Arc<str>,
    pub(crate) tables: Vec<Arc<TableFile>>,
}

impl Compactor {
    pub(crate) fn new(
        shared: Arc<Shared>,
        (writes, space): (Arc<WritePipeline>, Arc<SpaceManager>),
        committer: Arc<Committer>,
        max_table_bytes: u64,
    ) -> Self {
        let running = Mutex::new(Running { doubts_space: false });
        let compactor = Self { shared, writes, space, committer, max_table_bytes, running };
        compactor.running.lock().doubts_space = compactor.due_bytes() > 0;
        compactor
    }

    fn health(&self) -> &HealthMonitor {
        &self.shared.scheduler.health
    }

    fn context<'a>(
        &'a self,
        catalog: &Catalog,
        keyspace: &'a KeyspaceEntry,
    ) -> CompactionContext<'a> {
        let storage = (catalog.store_id, self.max_table_bytes);
        CompactionContext::new(&self.shared, keyspace, storage, self.health().is_short_of_space())
    }

    /// Where an ingest writes a keyspace's tables.
    pub(crate) fn destination(&self, catalog: &Catalog, keyspace: &KeyspaceEntry) -> Destination {
        self.context(catalog, keyspace).destination(Depth::Bottom)
    }

    /// Runs `work` while no job does. A flush that waits goes before the caller's next job.
    pub(crate) fn exclusively<T>(&self, work: impl FnOnce() -> T) -> T {
        self.locked(|_| work())
    }

    fn locked<T>(&self, work: impl FnOnce(&mut Running) -> T) -> T {
        let mut running = self.running.lock();
        let result = work(&mut running);
        MutexGuard::unlock_fair(running);
        result
    }

    /// Runs `work` on a keyspace as it is now, and commits the splices that it returns. It does
    /// nothing if the keyspace has been dropped. The lock must be held.
    fn edit(
        &self,
        id: KeyspaceId,
        work: impl FnOnce(CompactionContext<'_>) -> Result<Vec<Splice>>,
    ) -> Result<()> {
        self.health().check_writable()?;
        let catalog = self.shared.versions.catalog();
        let Some(keyspace) = catalog.keyspace(id) else { return Ok(()) };
        let splices = work(self.context(&catalog, keyspace))?;
        if splices.is_empty() { Ok(()) } else { self.commit(Effects::default(), splices) }
    }

    fn commit(&self, effects: Effects, splices: Vec<Splice>) -> Result<()> {
        self.committer.commit(effects, |_| Ok(VersionEdit::of_splices(splices)))?;
        let has_failed =
            || self.shared.versions.catalog().partitions().any(|it| it.has_failed.load(Relaxed));
        if self.health().is_degraded(Duty::Compaction) && !has_failed() {
            self.health().set_degraded(Duty::Compaction, None);
        }
        Ok(())
    }

    /// Moves the frozen memtables into tables, or waits for whoever is doing so. Returns whether
    /// it did the work.
    pub(crate) fn flush_frozen(&self) -> Result<bool> {
        self.locked(|running| {
            self.health().check_writable()?;
            if !self.writes.has_frozen() {
                return Ok(false);
            }
            let caught_up = self.catch_up(running);
            if self.health().check_writable().is_err() {
                caught_up.clone()?;
            }
            self.space.lend_to_flush()?;
            let Err(error) = self.write_frozen() else { return caught_up.map(|()| true) };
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

    /// Does the drains and merges that earlier flushes have made due, as far as one flush pays for.
    /// Writers that never pause would otherwise leave no time for them.
    fn catch_up(&self, running: &mut Running) -> Result<()> {
        let catalog = self.shared.versions.catalog();
        let allowance = |it| self.context(&catalog, it).geometry().work_between_flushes();
        let mut left = catalog.keyspaces.iter().map(allowance).max().unwrap_or(0);
        drop(catalog);
        // One of each kind is always done, so that neither can starve the other.
        for pick in [task::due_drain, task::pressing_upkeep] {
            while let Some(cost) = self.run_due(running, pick)? {
                self.committer.delete_unused();
                left = left.saturating_sub(cost.max(1));
                if left == 0 {
                    break;
                }
            }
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
        let splices = transfer::run_all(&transfers, threads, &self.writes.progress)?;
        self.writes.prepare_next_log()?()?;
        self.commit(Effects { is_flush: true, ..Effects::default() }, splices)?;
        self.shared.counters.update(|counts| counts.flushes += 1);
        tracing::info!(keyspaces = transfers.len(), took = ?start.elapsed(), "flushed the memtables");
        Ok(())
    }

    /// Drains one partition, if one is due, and returns whether one was.
    pub(crate) fn drain(&self) -> Result<bool> {
        self.locked(|running| self.run_due(running, task::due_drain)).map(|cost| cost.is_some())
    }

    /// The same, for a drain that is not due but helps to leave a small keyspace with nothing staged.
    pub(crate) fn tidy(&self) -> Result<bool> {
        self.locked(|running| self.run_due(running, task::tidying_drain)).map(|cost| cost.is_some())
    }

    /// Does a few of the merges, cleanings and joins that are due, and returns whether any were.
    pub(crate) fn keep_up(&self) -> Result<bool> {
        self.locked(|running| {
            // A store with nothing due must also find out that it has space again.
            Ok(self.run_due(running, task::due_upkeep)?.is_some() || self.regain_space(running))
        })
    }

    fn regain_space(&self, running: &mut Running) -> bool {
        self.health().is_short_of_space() && self.has_space_to_merge(running)
    }

    /// Runs the first keyspace's due tasks of one kind, one for each thread, and commits those that
    /// succeed. Returns their cost, or `None` if there were none or no space for them.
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
        self.writes.progress.expect(cost + self.shared.options.memtable_bytes);
        let outcomes = map_in_parallel(&tasks, threads, |task| Ok(task.run(context)))?;
        self.writes.progress.add(cost);

        let (mut splices, mut result) = (Vec::new(), Ok(Some(cost)));
        for (task, outcome) in tasks.iter().zip(outcomes) {
            match outcome {
                Ok(mut made) => splices.append(&mut made),
                Err(error) if error.is_out_of_space() => self.health().set_short_of_space(true),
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
        if splices.is_empty() {
            return result.map(|_| None);
        }
        self.commit(Effects::default(), splices).and(result)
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
        let has_space = self.space.has_free(largest.unwrap_or(0).saturating_mul(copies));
        self.health().set_short_of_space(!has_space);
        has_space
    }

    /// About how much the drains and upkeep that are due now will write.
    pub(crate) fn due_bytes(&self) -> u64 {
        let catalog = self.shared.versions.catalog();
        let contexts = catalog.keyspaces.iter().map(|keyspace| self.context(&catalog, keyspace));
        let tasks =
            contexts.flat_map(|it| task::due_drain(&it).into_iter().chain(task::due_upkeep(&it)));
        tasks.map(|task| task.cost.max(1)).fold(0, u64::saturating_add)
    }

    /// Frees the tables that range deletes cover, ahead of their flush or their drain.
    pub(crate) fn trim(&self) -> Result<()> {
        self.exclusively(|| {
            let trims = Trim::all(&self.shared.versions.current.load())?;
            if !trims.is_empty() {
                // A table must not go before the delete that covers it is on disk.
                self.writes.persist(Durability::Sync)?;
            }
            for trim in &trims {
                self.edit(trim.keyspace, |context| Ok(trim.drop_partitions(context)))?;
                self.committer.delete_unused();
            }
            trims.iter().try_for_each(|trim| self.trim_tables(trim))
        })
    }

    /// Each partition has its own commit, so that it makes space for the next. They go from last to
    /// first, since one may become several.
    fn trim_tables(&self, trim: &Trim) -> Result<()> {
        let catalog = self.shared.versions.catalog();
        let Some(context) = catalog.keyspace(trim.keyspace).map(|it| self.context(&catalog, it))
        else {
            return Ok(());
        };
        let numbers =
            Vec::from_iter(trim.reach(&context).filter(|&it| trim.frees_tables_of(context, it)));
        drop(catalog);
        for number in numbers.into_iter().rev() {
            self.space.lend_to_free()?;
            let trimmed = self.edit(trim.keyspace, |context| trim.drop_tables(context, number));
            self.committer.delete_unused();
            match trimmed {
                Err(error)
                    if !error.is_out_of_space() || self.health().check_writable().is_err() =>
                {
                    return Err(error);
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Rewrites the partitions that meet `span`, after moving all staged data there down into them.
    /// Each has its own commit, so that little extra space is needed and flushes can come between.
    pub(crate) fn compact(&self, id: KeyspaceId, span: &Span) -> Result<()> {
        self.drain_all(id, span, |work| self.exclusively(work))?;
        self.for_each_partition(
            id,
            Depth::Bottom,
            span,
            |work| self.exclusively(work),
            CompactionTask::rewrite,
        )
    }

    /// Drains every upper partition that could change a key of `span`, from the top level down.
    fn drain_all(
        &self,
        id: KeyspaceId,
        span: &Span,
        guard: impl Fn(Step<'_>) -> Result<bool> + Copy,
    ) -> Result<()> {
        let mut depth = Depth::Upper(0);
        while depth != Depth::Bottom {
            self.for_each_partition(id, depth, span, guard, |context, number| {
                let is_in_the_way = context.level(depth).partitions()[number].could_change(span);
                Ok(is_in_the_way.then(|| CompactionTask::forced_drain(depth, number)))
            })?;
            depth = depth.next();
        }
        Ok(())
    }

    /// Runs a task on each partition of a level that meets `span`, in key order. `guard` runs each
    /// step under the lock.
    fn for_each_partition(
        &self,
        id: KeyspaceId,
        depth: Depth,
        span: &Span,
        guard: impl Fn(Step<'_>) -> Result<bool>,
        task_for: impl Fn(&CompactionContext<'_>, usize) -> Result<Option<CompactionTask>>,
    ) -> Result<()> {
        let mut rest = span.clone();
        loop {
            let has_more = guard(&mut || {
                let mut end = None;
                self.edit(id, |context| {
                    let Some(number) = context.level(depth).meeting(&rest).next() else {
                        return Ok(Vec::new());
                    };
                    end = context.level(depth).span(number).end;
                    task_for(&context, number)?.map_or(Ok(Vec::new()), |task| task.run(context))
                })?;
                Ok(end.map(|end| rest.start = end).is_some())
            });
            self.committer.delete_unused();
            if !has_more? {
                return Ok(());
            }
        }
    }

    /// Moves down the staged data that an ingest's tables must lie over. Writers need not wait for it.
    pub(crate) fn prepare_ingest(&self, ingested: &[Ingested]) -> Result<()> {
        ingested.iter().try_for_each(|it| {
            self.drain_all(it.keyspace, &it.span(), |work| self.exclusively(work))
        })
    }

    /// Puts ingested tables into the bottom level. The memtables must be empty, and stay so.
    pub(crate) fn ingest(&self, ingested: &[Ingested]) -> Result<()> {
        let _running = self.running.lock();
        ingested
            .iter()
            .try_for_each(|it| self.drain_all(it.keyspace, &it.span(), |work| work()))?;
        let (catalog, mut transfers) = (self.shared.versions.catalog(), Vec::new());
        for item in ingested {
            let context = self.context(&catalog, item.keyspace_in(&catalog)?);
            let (source, span) = (Source::Tables(&item.tables), Span::default());
            transfers.push(Transfer {
                context,
                source,
                span,
                target: Depth::Bottom,
                may_stage: false,
            });
        }
        let threads = self.shared.options.background_threads;
        let splices = transfer::run_all(&transfers, threads, &Progress::default())?;
        let tables = || {
            ingested.iter().flat_map(|item| item.tables.iter().map(|table| (item.keyspace, table)))
        };
        let changed = tables().map(|(keyspace, table)| (keyspace, table.span())).collect();
        self.committer.commit(Effects { changed, ..Effects::default() }, |catalog| {
            ingested.iter().try_for_each(|item| item.keyspace_in(catalog).map(drop))?;
            Ok(VersionEdit::of_splices(splices))
        })?;
        let bytes: u64 = tables().map(|(_, table)| table.file.bytes).sum();
        self.shared.counters.update(|counts| counts.written.ingest += bytes);
        tracing::info!(tables = tables().count(), bytes, "ingested tables");
        Ok(())
    }

    /// Builds anew, from their tables alone, the indexes of a keyspace that have these names.
    pub(crate) fn rebuild_indexes(&self, id: KeyspaceId, names: &[FileName]) -> Result<()> {
        let _running = self.running.lock();
        self.edit(id, |context| {
            let mut splices = Vec::new();
            for (depth, level) in context.keyspace.levels.iter() {
                for (number, old) in
                    level.iter().enumerate().filter(|it| names.contains(&it.1.partition.index.name))
                {
                    let mut partition = context.index(depth, old.partition.tables.clone(), None)?;
                    partition.pending = old.partition.pending;
                    let added = vec![Placed { partition: Arc::new(partition), ..old }];
                    splices.push(Job::new(context, depth, number).replace(added));
                }
            }
            Ok(splices)
        })
    }
}

/// One step of a longer task. It returns whether there is another.
type Step<'a> = &'a mut dyn FnMut() -> Result<bool>;

impl Ingested {
    /// The keys from its first to its last.
    fn span(&self) -> Span {
        let spans = self.tables.iter().map(|table| table.span());
        spans.reduce(|hull, span| hull.hull(&span)).unwrap_or_default()
    }

    fn keyspace_in<'a>(&self, catalog: &'a Catalog) -> Result<&'a KeyspaceEntry> {
        let dropped = || Error::NoSuchKeyspace { name: self.name.to_string() };
        catalog.keyspace(self.keyspace).ok_or_else(dropped)
    }
}
