//! Compactions that take no new data from outside: which are due, and what each does.

use std::cmp::{Ordering, Reverse};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use remix_index::Visit;

use super::context::CompactionContext;
use super::cursor::PartitionCursor;
use super::input::{FlushInput, Source};
use super::job::Job;
use super::picker::{
    self, DrainKind, Plan, SPLIT_TABLES, Shape, Upkeep, UpperShape, WAITING_TABLES,
};
use super::table_writer::TableWriter;
use super::transfer::{self, Transfer};
use super::value_writer::ValuePool;
use crate::catalog::{Depth, KeyspaceEntry, Levels, Partition, Splice, TableFile};
use crate::entry::EntryKind;
use crate::range::Direction;
use crate::read::LayerCursor;
use crate::reference::Reference;
use crate::stats::Cause;
use crate::write::Progress;
use crate::{KeyspaceOptions, Result};

/// One rewrite brings back values for up to so many tables, so that no job grows with the store.
const RETURNED_TABLES: u64 = 8;

pub(super) struct CompactionTask {
    action: Action,
    /// About how much it will write.
    pub(super) cost: u64,
}

enum Action {
    /// Of the partition with this number in an upper level.
    Drain(Depth, usize, DrainKind),
    Upkeep(Upkeep),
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
    let first = places.first().filter(|_| picker::is_worth_emptying(&context.geometry(), shapes));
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
        deleted_bytes: partition.pending.freed_bytes(),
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

/// About how much of the bottom level's tables is overwritten or deleted, there or from above.
pub(crate) fn dead_bytes(levels: &Levels) -> u64 {
    let partitions = || levels.iter().flat_map(|(_, level)| level.partitions());
    let pending = partitions().map(|it| it.pending.bytes).fold(0, u64::saturating_add);
    let dead: u64 = levels.bottom().partitions().iter().map(|it| it.dead_bytes()).sum();
    dead.saturating_add(pending).min(levels.bottom().totals().data_bytes)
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
                || it.compression != options.compression
                || is_oversize(it)
                || misplaces_values(it, options)
        };
        let is_worth_it = old.entries() > old.live_keys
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
            Action::Rewrite(number) => (Depth::Bottom, *number..number + 1),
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
    pub(super) fn run(
        &self,
        context: CompactionContext<'_>,
        pool: &ValuePool,
    ) -> Result<Vec<Splice>> {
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
            Action::Upkeep(Upkeep::Clean(number)) => {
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

fn merge(job: &Job<'_>, plan: Plan, pool: &ValuePool) -> Result<Vec<Splice>> {
    Ok(Vec::from_iter(job.run(&FlushInput::new(Source::NOTHING, job.span.clone())?, plan, pool)?))
}

fn drain(
    context: CompactionContext<'_>,
    depth: Depth,
    number: usize,
    may_stage: bool,
    pool: &ValuePool,
) -> Result<Vec<Splice>> {
    let (level, threads) = (context.level(depth), context.shared.options.background_threads);
    let (source, span) = (Source::Partition(&level.partitions()[number]), level.span(number));
    let transfer = Transfer { context, source, span, target: depth.next(), may_stage };
    let mut splices = transfer::run_all(&[transfer], threads, &Progress::default(), pool)?;
    splices.push(Job::new(context, depth, number).replace(Vec::new()));
    context.shared.counters.update(|counts| counts.drains += 1);
    tracing::debug!(keyspace = &*context.keyspace.name, ?depth, "drained a partition");
    Ok(splices)
}

/// Writes the live keys of some neighbouring bottom partitions anew.
fn rewrite(
    context: CompactionContext<'_>,
    numbers: Range<usize>,
    cause: Cause,
    pool: &ValuePool,
) -> Result<Splice> {
    let bottom = context.level(Depth::Bottom);
    let (start, old) = (bottom.span(numbers.start).start, &bottom.partitions()[numbers.clone()]);
    let (written, mut unsynced) = context.write_tables(Depth::Bottom, pool, |writer| {
        // Only `compact` brings values back, since they can take a thousand times their references.
        let is_manual = matches!(cause, Cause::Manual);
        let most_bytes = if is_manual { RETURNED_TABLES * context.limits.table_bytes } else { 0 };
        old.iter().try_for_each(|it| copy_live(context.keyspace, it, most_bytes, writer))
    })?;
    unsynced.sync()?;
    context.note(cause, old.iter().map(|partition| partition.tables.len()).sum(), &written);
    let added = context.share_out(&written, Some(&start))?;
    Ok(Splice { keyspace: context.keyspace.id, depth: Depth::Bottom, replaced: numbers, added })
}

/// Values that are no longer large, since the keyspace's options have changed, come back into the
/// tables until they make `most_bytes`.
fn copy_live(
    keyspace: &KeyspaceEntry,
    partition: &Partition,
    mut most_bytes: u64,
    writer: &mut TableWriter,
) -> Result<()> {
    let KeyspaceEntry { levels, options, .. } = keyspace;
    let mut has_misplaced = partition.tables.iter().any(|table| misplaces_values(table, options));
    let view = partition.view_to_read_whole()?;
    let mut entries = Some(PartitionCursor::new((partition, &view), u64::MAX, Visit::Live, &[])?);
    while let Some((key, kind)) = entries.entry() {
        if has_misplaced && most_bytes == 0 {
            writer.inherit(&partition.tables);
            has_misplaced = false;
        }
        let may_be_small = |it: Reference| u64::from(it.bytes) < options.least_large_bytes(key);
        let value = match kind {
            EntryKind::Apart(encoded)
                if has_misplaced && kind.reference().is_some_and(may_be_small) =>
            {
                Some(levels.value_afresh(encoded)?).filter(|value| !options.is_large(key, value))
            }
            _ => None,
        };
        most_bytes = most_bytes.saturating_sub(value.as_ref().map_or(0, |it| it.len() as u64));
        writer.add(key, value.as_deref().map_or(kind, EntryKind::Value))?;
        entries.step(Direction::Forward)?;
    }
    Ok(())
}

/// Whether a table may keep other values apart than one that was written now would.
fn misplaces_values(table: &TableFile, options: &KeyspaceOptions) -> bool {
    let now = options.least_large_bytes(&[]);
    match table.large_value_bytes.cmp(&now) {
        Ordering::Less => table.sizes.has_references(),
        Ordering::Equal => false,
        Ordering::Greater => table.sizes.largest_bytes >= now,
    }
}
