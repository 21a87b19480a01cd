//! The steps around a flush: the switch before it, the drains after it, and on a full disk the
//! freeing of space for it.

use std::sync::Arc;
use std::time::Instant;

use super::review::Review;
use crate::catalog::Depth;
use crate::compaction::{
    Compactor, Report, Unflushed, Urge, free_values, is_worth_flushing, spent_tables, trim,
};
use crate::memtable::{MemtableCursor, Sequence, Tally};
use crate::operation::{Change, Operation};
use crate::range::Span;
use crate::scheduler::{Duty, HealthMonitor, QUIET_TIME, Task};
use crate::shared::Shared;
use crate::sync::Mutex;
use crate::version::{Layer, Layers};
use crate::write::{Committer, Generation, SpaceManager, WritePipeline};
use crate::{Durability, Result};

pub(crate) struct Flusher {
    shared: Arc<Shared>,
    writes: Arc<WritePipeline>,
    space: Arc<SpaceManager>,
    committer: Arc<Committer>,
    compactor: Arc<Compactor>,
    /// What the store held after the last flush that left it out of space.
    stuck_at: Mutex<Option<Holdings>>,
    review: Review,
}

/// It changes with any delete, drop or expiry that might let a flush succeed.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Holdings {
    sequence: Sequence,
    keyspaces: usize,
    spent_tables: usize,
    /// What has expired in the memtables, which a flush need not write.
    expired_bytes: u64,
}

impl Flusher {
    pub(super) fn new(
        shared: Arc<Shared>,
        (writes, space): (Arc<WritePipeline>, Arc<SpaceManager>),
        committer: Arc<Committer>,
        compactor: Arc<Compactor>,
    ) -> Self {
        Self {
            shared,
            writes,
            space,
            committer,
            compactor,
            stuck_at: Mutex::default(),
            review: Review::default(),
        }
    }

    fn health(&self) -> &HealthMonitor {
        &self.shared.scheduler.health
    }

    /// Freezes full memtables for a writer. If those before them are still frozen, it stalls.
    pub(super) fn switch(&self, generation: Generation) -> Result<()> {
        while !self.writes.switch(generation)? {
            let start = Instant::now();
            self.compactor.flush_frozen(Report::Later)?;
            if self.shared.options.background_threads == 0 {
                self.committer.delete_unused();
            }
            tracing::debug!(waited = ?start.elapsed(), "a write waited for a flush");
            self.shared.counters.update(|counts| {
                counts.stalls += 1;
                counts.stall_time += start.elapsed();
            });
        }
        Ok(())
    }

    /// Moves all earlier writes into tables, and frees the tables that their range deletes cover.
    pub(crate) fn flush(&self) -> Result<()> {
        if self.health().admit()?.is_none() {
            match self.flush_memtables(Report::Now) {
                Err(_) if self.health().is_out_of_space() => {}
                flushed => {
                    flushed.and_then(|()| self.drain_all_due())?;
                    self.compactor.exclusively(|_| self.space.fit());
                    return Ok(());
                }
            }
        }
        self.flush_out_of_space()
    }

    pub(super) fn flush_memtables(&self, report: Report) -> Result<()> {
        // The switch would sync too, but writers would have to wait for all of it.
        self.writes.persist(Durability::Sync)?;
        if let Some(generation) = self.writes.unflushed() {
            while !self.writes.switch(generation)? {
                self.compactor.flush_frozen(report)?;
            }
        }
        self.compactor.flush_frozen(report)?;
        self.committer.delete_unused();
        Ok(())
    }

    /// Flushes if enough data is deleted or has expired, which an idle store would keep for good, if
    /// reads have paid for it, or if the log is in too many pieces. Returns whether it did.
    pub(super) fn flush_early(&self) -> Result<bool> {
        let unflushed = || {
            let version = self.shared.versions.current.load_full();
            Vec::from_iter(version.keyspaces().map(|(_, layers)| unflushed(layers)))
        };
        // Such a flush may need space before it frees any.
        let is_paid_for = || !self.health().is_short_of_space() && is_worth_flushing(&unflushed());
        if self.writes.wants_early_flush() || is_paid_for() {
            self.flush_memtables(Report::Now).map(|()| true)
        } else {
            Ok(false)
        }
    }

    /// Has the store settle if its writes have paused, and otherwise looks again later.
    pub(super) fn await_quiet(&self) {
        let queue = &self.shared.scheduler.queue;
        let is_quiet = self.review.is_quiet(self.writes.stats().written.log);
        if is_quiet {
            queue.push(Task::Settle);
        }
        // The caller's clock may jump, so no timer can be set for the next expiry.
        if self.look_for_expired() || !is_quiet {
            queue.push_after(Task::AwaitQuiet, QUIET_TIME);
        }
    }

    /// Queues the tasks that the passing of time can make due. Returns whether any key has an expiry.
    pub(super) fn look_for_expired(&self) -> bool {
        let has_expiring = self.shared.versions.current.load().has_expiring();
        let tasks = [Task::FlushEarly, Task::Drain, Task::Upkeep].into_iter();
        tasks.filter(|_| has_expiring).for_each(|task| self.shared.scheduler.queue.push(task));
        has_expiring
    }

    /// Flushes if that frees enough in large values, or else sweeps out some expired keys or collects
    /// some value files. Returns whether it did any of those.
    pub(super) fn settle(&self) -> Result<bool> {
        let version = self.shared.versions.current.load_full();
        let weighed = version.keyspaces().zip(self.review.freed_bytes(&version)?);
        let weighed = weighed
            .map(|((_, layers), sampled_bytes)| Unflushed { sampled_bytes, ..unflushed(layers) });
        let weighed = Vec::from_iter(weighed);
        drop(version);
        if weighed.iter().any(|it| it.sampled_bytes > 0)
            && !self.health().is_short_of_space()
            && is_worth_flushing(&weighed)
        {
            return self.flush_memtables(Report::Now).map(|()| true);
        }
        Ok(self.compactor.sweep()? || self.compactor.collect_values(Urge::Quiet)?)
    }

    /// Finishes a flush that is due. The active memtables follow only if they are slow to replay.
    pub(super) fn flush_for_close(&self) -> Result<()> {
        self.compactor.flush_frozen(Report::Later)?;
        if self.writes.is_slow_to_replay() { self.flush_memtables(Report::Later) } else { Ok(()) }
    }

    /// Drains one partition, if one is due, and returns whether it did. With no space for that, it
    /// frees the tables that staged range deletes cover.
    pub(super) fn drain(&self) -> Result<bool> {
        let has_drained = self.compactor.drain()?;
        if !has_drained
            && self.health().is_short_of_space()
            && let Err(error) = self.compactor.exclusively(trim)
        {
            // To return the error would queue this task again at once.
            self.health().check_writable()?;
            self.health().set_degraded(Duty::Compaction, Some(error));
        }
        Ok(has_drained)
    }

    /// Other writers could keep making drains due, so it does only as many as it could have caused.
    fn drain_all_due(&self) -> Result<()> {
        let catalog = self.shared.versions.catalog();
        let upper = catalog.keyspaces.iter().flat_map(|keyspace| keyspace.levels.upper());
        let most: usize = upper.map(|(_, level)| 2 * level.partitions().len()).sum();
        drop(catalog);
        for _ in 0..most {
            let has_drained = self.drain()? || self.compactor.tidy()?;
            self.committer.delete_unused();
            if !has_drained {
                break;
            }
        }
        Ok(())
    }

    /// A flush that frees what it can before it writes anything large.
    fn flush_out_of_space(&self) -> Result<()> {
        let holdings = self.holdings();
        self.committer.delete_unused();
        let flushed =
            self.compactor.exclusively(trim).and_then(|()| self.flush_memtables(Report::Now));
        let flushed =
            flushed.and_then(|()| self.compactor.exclusively(|levels| free_values(&levels)));
        self.committer.delete_unused();
        if self.health().check_writable().is_err() {
            return flushed;
        }
        let checked = self.check_space();
        *self.stuck_at.lock() = checked.is_err().then_some(holdings);
        // To stay out of space is no failure of the flush, but the end of all writing is.
        if self.health().check_writable().is_err() { checked.and(flushed) } else { flushed }
    }

    fn holdings(&self) -> Holdings {
        let version = self.shared.versions.current.load();
        let memtables = version.keyspaces().flat_map(|(_, layers)| layers.memtables());
        let expiries = memtables.filter_map(|memtable| memtable.expiries());
        Holdings {
            sequence: version.visible(),
            keyspaces: version.catalog.keyspaces.len(),
            spent_tables: spent_tables(&version),
            expired_bytes: expiries
                .map(|it| it.expired_bytes(self.shared.versions.clock.now()))
                .sum(),
        }
    }

    /// Whether a flush might free space, since none has been tried on the store as it is.
    pub(super) fn is_worth_retrying(&self) -> bool {
        *self.stuck_at.lock() != Some(self.holdings())
    }

    fn check_space(&self) -> Result<()> {
        self.compactor.exclusively(|_| self.space.check())
    }

    /// Tries to get the store out of its lack of space, and fails if it cannot.
    pub(super) fn seek_space(&self) -> Result<()> {
        self.committer.delete_unused();
        match self.check_space() {
            Err(_) if self.health().is_out_of_space() && self.is_worth_retrying() => {
                self.flush_out_of_space().and_then(|()| self.check_space())
            }
            result => result,
        }
    }

    /// Lends the reserve to a batch of deletes, if that frees space. Returns whether it did.
    pub(super) fn lend_to_deletes(
        &self,
        operations: &mut dyn Iterator<Item = Operation<'_>>,
    ) -> Result<bool> {
        let (version, mut frees, mut encoded) =
            (self.shared.versions.current.load_full(), false, Vec::new());
        for operation in operations {
            if !operation.change.is_delete() {
                return Ok(false);
            }
            operation.encode(&mut encoded);
            if let (Change::DeleteRange(..), Some(layers)) =
                (operation.change, version.layers(operation.keyspace))
            {
                frees = frees || frees_space(layers, version.visible(), &operation.change.span())?;
            }
        }
        if frees {
            self.space.lend_to_free()?;
        }
        Ok(frees && self.space.has_space_to_log(encoded.len() as u64))
    }
}

fn unflushed(layers: &Layers) -> Unflushed {
    let (Tally { writes, tombstones }, levels) = (layers.active.tally(), || layers.levels.iter());
    Unflushed {
        writes,
        tombstones,
        memtable_bytes: layers.active.bytes() as u64,
        read_cost: layers.active.memos.toll.since(writes),
        table_entries: levels().map(|(_, it)| it.live_keys()).fold(0, u64::saturating_add),
        table_bytes: levels()
            .map(|(_, it)| it.totals().data_bytes.saturating_add(it.totals().value_bytes))
            .fold(0, u64::saturating_add),
        sampled_bytes: 0,
        expired_bytes: layers
            .active
            .expiries()
            .map_or(0, |it| it.expired_bytes(layers.clock.now())),
    }
}

/// Whether `span` holds a whole table or value file, or all values of a memtable, that no range delete
/// covers yet. There are only so many of those, so such deletes cannot use up the reserve.
fn frees_space(layers: &Layers, at: Sequence, span: &Span) -> Result<bool> {
    for (number, memtable) in layers.memtables().enumerate() {
        let (mut cursor, mut values) = (MemtableCursor::new(memtable, at), None::<Span>);
        cursor.seek(&[]);
        while let Some((key, kind)) = cursor.entry() {
            if kind.is_live() {
                values = Some(Span::inclusive(values.as_ref().map_or(key, |it| &it.start), key));
            }
            cursor.next();
        }
        let newer = layers.memtables().take(number).map(|newer| Layer::Memtable(newer, at));
        let deleted = Layer::deleted_spans(newer)?;
        if values.is_some_and(|it| span.contains(&it) && !Span::any_contains(&deleted, &it)) {
            return Ok(true);
        }
    }
    for (depth, level) in layers.levels.iter() {
        let (deleted, mut tables) = (layers.deleted_above(depth, at)?, level.tables_near(span));
        if tables.any(|table| table.is_within(span) && !table.is_covered_by(&deleted)) {
            return Ok(true);
        }
    }
    let deleted = layers.deleted_above(Depth::Bottom, at)?;
    let mut spans = layers
        .levels
        .values()
        .files()
        .iter()
        .filter(|it| it.live_bytes > 0)
        .map(|it| it.file.span());
    Ok(spans.any(|it| span.contains(&it) && !Span::any_contains(&deleted, &it)))
}
