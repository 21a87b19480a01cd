//! Compactions that take no new data from outside: which are due, and what each does.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::context::CompactionContext;
use super::input::{FlushInput, Source};
use super::job::{Job, entries};
use super::picker::{
    self, DrainKind, ExpiryShape, Plan, SPLIT_TABLES, Shape, Sweep, Upkeep, UpperShape, Urge,
    WAITING_TABLES,
};
use super::pool::Pool;
use super::read_ahead::expect_merge;
use super::rewrite::{misplaces_values, rewrite};
use super::transfer::{self, Transfer};
use crate::Result;
use crate::catalog::{Depth, Level, Partition, Splice, TableFile};
use crate::stats::Cause;
use crate::write::Progress;

pub(super) struct CompactionTask {
    action: Action,
    /// About how much it will write.
    pub(super) cost: u64,
}

enum Action {
    /// Of the partition with this number in an upper level.
    Drain(Depth, usize, DrainKind),
    Upkeep(Upkeep),
    /// Of the bottom partition with this number, to be rid of expired keys.
    Sweep(usize, Sweep),
    /// Of the bottom partition with this number, on request.
    Rewrite(usize),
}

/// Lists a keyspace's tasks of one kind, the most pressing first. No two share a partition.
pub(super) type Pick = fn(&CompactionContext<'_>) -> Vec<CompactionTask>;

/// The drain that is due, if any. A deeper level goes first, so that it has space for the next.
pub(super) fn due_drain(context: &CompactionContext<'_>) -> Vec<CompactionTask> {
    let due = context.keyspace.levels.upper().rev().find_map(|(depth, level)| {
        let Depth::Upper(level_number) = depth else { return None };
        let sound =
            level.partitions().iter().enumerate().filter(|(_, it)| !it.has_failed.load(Relaxed));
        let shapes = sound.map(|(number, _)| (number, upper_shape(context, depth, number)));
        let (number, shape, kind) = picker::due_drain(&context.geometry(), level_number, shapes)?;
        Some(CompactionTask {
            action: Action::Drain(depth, number, kind),
            cost: shape.drain_bytes(kind),
        })
    });
    Vec::from_iter(due)
}

/// The next drain that a flush on request adds, if a few cheap ones will leave nothing staged.
pub(super) fn tidying_drain(context: &CompactionContext<'_>) -> Vec<CompactionTask> {
    let places =
        Vec::from_iter(context.keyspace.levels.upper().rev().flat_map(|(depth, level)| {
            (0..level.partitions().len()).map(move |number| (depth, number))
        }));
    let shapes = places.iter().map(|&(depth, number)| upper_shape(context, depth, number));
    let is_top_in_bucket = |(depth, level): &(Depth, &Level)| {
        *depth == Depth::Upper(0) && level.totals().has_round_trips
    };
    let top = context.keyspace.levels.upper().filter(is_top_in_bucket);
    let moved = top.flat_map(|(_, level)| level.partitions()).map(|it| it.index.bytes).max();
    let is_worth_it = picker::is_worth_emptying(&context.geometry(), moved.unwrap_or(0), shapes);
    let first = places.first().filter(|_| is_worth_it);
    let mut tasks =
        Vec::from_iter(first.map(|&(depth, it)| CompactionTask::forced_drain(depth, it)));
    tasks.retain(|task| !task.partitions(context)[0].has_failed.load(Relaxed));
    tasks
}

fn upper_shape(context: &CompactionContext<'_>, depth: Depth, number: usize) -> UpperShape {
    let level = context.level(depth);
    let partition = &level.partitions()[number];
    UpperShape {
        runs: partition.tables.len(),
        entries: partition.entries(),
        bytes: partition.data_bytes(),
        deleted_bytes: partition
            .pending
            .freed_bytes()
            .saturating_add(partition.expired_bytes(context.now)),
        read_cost: partition.read_cost.load(Relaxed),
        has_urgent_deletes: partition.pending.is_urgent,
        entries_beneath: context.entries_beneath(&level.span(number)),
    }
}

/// The merges, cleanings and joins that are due at the bottom, the most crowded partition's first.
pub(super) fn due_upkeep(context: &CompactionContext<'_>) -> Vec<CompactionTask> {
    let bottom = context.level(Depth::Bottom);
    if bottom.tidy_for.load(Relaxed) == context.limits.table_bytes {
        return Vec::new();
    }
    let shapes = Vec::from_iter(bottom.partitions().iter().map(|partition| Shape::of(partition)));
    let mut due = picker::due_upkeep(&shapes, context.limits.table_bytes);
    due.retain(|upkeep| {
        let is_join = matches!(upkeep, Upkeep::Join(_));
        let is_barred = |it: &Arc<Partition>| {
            it.has_failed.load(Relaxed) || (is_join && it.resists_joins.load(Relaxed))
        };
        !bottom.partitions()[upkeep.partitions()].iter().any(is_barred)
    });
    if due.is_empty() {
        bottom.tidy_for.store(context.limits.table_bytes, Relaxed);
    }
    due.sort_by_key(|upkeep| Reverse(shapes[upkeep.partitions().start].tables.len()));
    let task = |upkeep: Upkeep| CompactionTask {
        cost: upkeep.cost(&shapes),
        action: Action::Upkeep(upkeep),
    };
    due.into_iter().map(task).collect()
}

/// The upkeep that cannot wait for an idle moment, since reads and later merges would suffer.
pub(super) fn pressing_upkeep(context: &CompactionContext<'_>) -> Vec<CompactionTask> {
    if context.level(Depth::Bottom).totals().most_runs <= WAITING_TABLES {
        return Vec::new();
    }
    let mut due = due_upkeep(context);
    due.retain(|task| task.partitions(context).iter().any(|it| it.tables.len() > WAITING_TABLES));
    due
}

/// The sweeps that are due even in a busy store.
pub(super) fn due_sweeps(context: &CompactionContext<'_>) -> Vec<CompactionTask> {
    sweeps(context, Urge::Busy)
}

/// Those that are due once the writes have paused.
pub(super) fn quiet_sweeps(context: &CompactionContext<'_>) -> Vec<CompactionTask> {
    sweeps(context, Urge::Quiet)
}

fn sweeps(context: &CompactionContext<'_>, urge: Urge) -> Vec<CompactionTask> {
    let (bottom, now) = (context.level(Depth::Bottom), context.now);
    let partitions = if bottom.has_expired(now) { bottom.partitions() } else { &[] };
    let weight = |tables: &[Arc<TableFile>]| tables.iter().map(|it| it.weight()).sum::<u64>();
    let sweep = |(number, partition): (usize, &Arc<Partition>)| {
        if partition.earliest_expiry() > now || partition.has_failed.load(Relaxed) {
            return None;
        }
        let others = Job::new(*context, Depth::Bottom, number).survivors(&[]);
        let dead_value_bytes = partition.sizes().value_bytes - partition.live_value_bytes();
        let shape = ExpiryShape {
            bytes: weight(&partition.tables),
            expired_bytes: partition.expired_bytes(now),
            dead_bytes: partition.dead_bytes() + dead_value_bytes,
            spent_bytes: weight(&partition.tables) - weight(&others),
            other_entries: entries(&others),
        };
        let (sweep, cost) = picker::due_sweep(shape, context.limits.table_bytes, urge)?;
        Some(CompactionTask { action: Action::Sweep(number, sweep), cost })
    };
    partitions.iter().enumerate().filter_map(sweep).collect()
}

impl CompactionTask {
    /// Moves an upper partition as far down as it can go, whether or not that is due.
    pub(super) fn forced_drain(depth: Depth, number: usize) -> Self {
        Self { action: Action::Drain(depth, number, DrainKind::ToBottom), cost: 0 }
    }

    /// Rewrites a bottom partition, unless that would change nothing that matters.
    pub(super) fn rewrite(context: &CompactionContext<'_>, number: usize) -> Result<Option<Self>> {
        let old = &context.level(Depth::Bottom).partitions()[number];
        let (options, table_bytes) = (&context.keyspace.options, context.limits.table_bytes);
        // The entry that fills a table takes it past the limit, so only a wide margin tells.
        let is_oversize = |it: &TableFile| it.entries > 1 && it.data_bytes / 2 > table_bytes;
        let is_stale = |it: &Arc<TableFile>| {
            it.has_range_deletes
                || it.has_unfolded
                || it.earliest_expiry() <= context.now
                || it.compression != options.compression
                || is_oversize(it)
                || misplaces_values(it, options)
        };
        let is_worth_it = old.entries() > old.live_keys
            || options.get_compaction_filter().is_some()
            || old.tables.len() >= 2 * SPLIT_TABLES
            || old.tables.iter().any(is_stale)
            || !old.tables.is_sorted_by(|a, b| a.last_key < b.first_key)
            || old.view()?.segment_slots() != options.segment_size as usize;
        Ok(is_worth_it.then_some(Self { action: Action::Rewrite(number), cost: 0 }))
    }

    /// The partitions that it replaces, not counting those that a drain moves data into.
    pub(super) fn partitions<'a>(&self, context: &CompactionContext<'a>) -> &'a [Arc<Partition>] {
        let (depth, numbers) = match &self.action {
            Action::Drain(depth, number, _) => (*depth, *number..number + 1),
            Action::Upkeep(upkeep) => (Depth::Bottom, upkeep.partitions()),
            Action::Sweep(number, _) | Action::Rewrite(number) => {
                (Depth::Bottom, *number..number + 1)
            }
        };
        &context.level(depth).partitions()[numbers]
    }

    /// Whether it is a rewrite that has brought back only some of the values that are no longer large.
    pub(super) fn leaves_work(&self, context: &CompactionContext<'_>, splices: &[Splice]) -> bool {
        let mut tables =
            splices.iter().flat_map(|it| &it.added).flat_map(|it| &it.partition.tables);
        matches!(self.action, Action::Rewrite(_))
            && tables.any(|table| misplaces_values(table, &context.keyspace.options))
    }

    /// Writes its files, and returns the splices that put them in place.
    pub(super) fn run(&self, context: CompactionContext<'_>, pool: &Pool) -> Result<Vec<Splice>> {
        match self.action {
            Action::Drain(depth, number, DrainKind::InPlace) => {
                merge(&Job::new(context, depth, number), Plan::Major(usize::MAX), pool)
            }
            Action::Drain(depth, number, kind) => {
                drain(context, depth, number, kind == DrainKind::ToNextLevel, pool)
            }
            Action::Upkeep(Upkeep::Merge(number, plan)) => {
                let job = Job::new(context, Depth::Bottom, number);
                let splices = merge(&job, plan, pool)?;
                // Tables that compress very well end short of their size, and no merge makes them fewer.
                let mut added = splices.iter().flat_map(|splice| &splice.added);
                match added.any(|it| it.partition.tables.len() >= job.old_tables().len()) {
                    true => merge(&job, Plan::Split, pool),
                    false => Ok(splices),
                }
            }
            Action::Sweep(number, Sweep::DropTables) => {
                merge(&Job::new(context, Depth::Bottom, number), Plan::Keep, pool)
            }
            Action::Upkeep(Upkeep::Clean(number)) | Action::Sweep(number, Sweep::Rewrite) => {
                Ok(vec![rewrite(context, number..number + 1, Cause::Cleaning, pool)?])
            }
            Action::Upkeep(Upkeep::Join(ref numbers)) => {
                let splice = rewrite(context, numbers.clone(), Cause::Join, pool)?;
                // Tables that compress very well end short of their size, and could never fit one.
                if splice.added.len() >= numbers.len() {
                    splice
                        .added
                        .iter()
                        .for_each(|it| it.partition.resists_joins.store(true, Relaxed));
                }
                Ok(vec![splice])
            }
            Action::Rewrite(number) => {
                Ok(vec![rewrite(context, number..number + 1, Cause::Manual, pool)?])
            }
        }
    }
}

fn merge(job: &Job<'_>, plan: Plan, pool: &Pool) -> Result<Vec<Splice>> {
    Ok(Vec::from_iter(job.run(&FlushInput::new(Source::NOTHING, job.span.clone())?, plan, pool)?))
}

fn drain(
    context: CompactionContext<'_>,
    depth: Depth,
    number: usize,
    may_stage: bool,
    pool: &Pool,
) -> Result<Vec<Splice>> {
    let (level, threads) = (context.level(depth), context.shared.options.background_threads);
    let (source, span) = (Source::Partition(&level.partitions()[number]), level.span(number));
    expect_merge(source.tables());
    let transfer = Transfer { context, source, span, target: depth.next(), may_stage };
    let mut splices = transfer::run_all(&[transfer], threads, &Progress::default(), pool)?;
    splices.push(Job::new(context, depth, number).replace(Vec::new()));
    context.shared.counters.update(|counts| counts.drains += 1);
    tracing::debug!(keyspace = &*context.keyspace.name, ?depth, "drained a partition");
    Ok(splices)
}
