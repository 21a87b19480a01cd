//! Freeing the tables and values that range deletes cover, and the tables that have wholly expired, on a
//! disk with no space for a flush or a drain.
//!
//! The deletes stay in their own layer, where they already hide those tables.

use super::compactor::{Compactor, Exclusive};
use super::context::CompactionContext;
use super::input::{FlushInput, Source};
use super::job::{Job, entries};
use super::picker::{Plan, Urge};
use super::pool::Pool;
use super::sampler::Sampler;
use crate::catalog::{Depth, Level, Splice};
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::version::{Layers, Version};
use crate::{Durability, Result};

/// Frees the tables that range deletes cover, ahead of their flush or their drain, and then the
/// garbage of value files.
pub(crate) fn trim(levels: Exclusive<'_>) -> Result<()> {
    let Compactor { shared, writes, committer, .. } = levels.compactor;
    let trims = Trim::all(&shared.versions.current.load())?;
    if !trims.is_empty() {
        // A table must not go before the delete that covers it is on disk.
        writes.persist(Durability::Sync)?;
    }
    for trim in &trims {
        levels.edit(trim.keyspace, |context, _| Ok(trim.drop_partitions(context)))?;
        committer.delete_unused();
    }
    // Whole value files may be free by now, and make space for the indexes that free the rest.
    free_values(&levels)?;
    trims.iter().try_for_each(|trim| trim_tables(&levels, trim))?;
    drop_spent_staged(&levels)?;
    free_values(&levels)
}

/// How many tables have wholly expired.
pub(crate) fn spent_tables(version: &Version) -> usize {
    let spent =
        |layers: &Layers| layers.levels.iter().map(|it| spent_in(layers, it.1)).sum::<usize>();
    version.keyspaces().map(|(_, layers)| spent(layers)).sum()
}

fn spent_in(layers: &Layers, level: &Level) -> usize {
    let Some(now) = level.totals().earliest_expiry.map(|_| layers.clock.now()) else { return 0 };
    level.tables_near(&Span::default()).filter(|table| table.is_spent(now)).count()
}

/// Drops the upper partitions that have wholly expired and lie over no table, since there may be no
/// space for their drains. The deeper levels go first.
fn drop_spent_staged(levels: &Exclusive<'_>) -> Result<()> {
    let mut places = Vec::new();
    for (keyspace, layers) in levels.compactor.shared.versions.current.load().keyspaces() {
        let upper = layers.levels.upper().rev().filter(|(_, level)| spent_in(layers, level) > 0);
        places.extend(upper.map(|(depth, _)| (keyspace.id, depth)));
    }
    for (keyspace, depth) in places {
        levels.edit(keyspace, |context, _| {
            let lies_over_tables = |span| {
                let mut beneath = context.keyspace.levels.iter().filter(|it| it.0 > depth);
                beneath.any(|(_, level)| level.tables_near(&span).any(|table| table.meets(&span)))
            };
            let numbers = 0..context.level(depth).partitions().len();
            let jobs = numbers.map(|number| Job::new(context, depth, number)).filter(|job| {
                job.old_tables().iter().all(|table| table.is_spent(context.now))
                    && !lies_over_tables(job.span.clone())
            });
            Ok(jobs.map(|job| job.replace(Vec::new())).collect())
        })?;
        levels.compactor.committer.delete_unused();
    }
    Ok(())
}

/// Each value file that is rewritten makes space for the next.
pub(crate) fn free_values(levels: &Exclusive<'_>) -> Result<()> {
    let Compactor { shared, space, committer, .. } = levels.compactor;
    while shared.versions.catalog().dead_value_bytes() > 0 {
        space.lend_to_free()?;
        let collected = levels.collect_due(Urge::Full);
        committer.delete_unused();
        if !collected? {
            break;
        }
    }
    Ok(())
}

/// Each partition has its own commit, so that it makes space for the next. They go from last to
/// first, since one may become several.
fn trim_tables(levels: &Exclusive<'_>, trim: &Trim) -> Result<()> {
    let (Compactor { shared, space, committer, .. }, mut numbers) = (levels.compactor, Vec::new());
    levels.edit(trim.keyspace, |context, _| {
        for number in trim.reach(&context) {
            numbers.extend(trim.frees_space_of(context, number)?.then_some(number));
        }
        Ok(Vec::new())
    })?;
    for number in numbers.into_iter().rev() {
        space.lend_to_free()?;
        let trimmed =
            levels.edit(trim.keyspace, |context, pool| trim.drop_tables(context, number, pool));
        committer.delete_unused();
        let can_go_on = shared.scheduler.health.check_writable().is_ok();
        trimmed.or_else(|it| if it.is_out_of_space() && can_go_on { Ok(()) } else { Err(it) })?;
    }
    Ok(())
}

/// One level, and the range deletes of all the layers above it.
struct Trim {
    keyspace: KeyspaceId,
    depth: Depth,
    /// A union.
    deleted: Vec<Span>,
    /// Whether any of the level's tables has wholly expired.
    has_spent: bool,
}

impl Trim {
    /// One for each level that lies under any range delete, or has such a table.
    fn all(version: &Version) -> Result<Vec<Self>> {
        let (at, mut all) = (version.visible(), Vec::new());
        for (keyspace, layers) in version.keyspaces() {
            for (depth, level) in layers.levels.iter() {
                let deleted = layers.deleted_above(depth, at)?;
                let has_spent = depth == Depth::Bottom && spent_in(layers, level) > 0;
                all.extend((has_spent || !deleted.is_empty()).then_some(Self {
                    keyspace: keyspace.id,
                    depth,
                    deleted,
                    has_spent,
                }));
            }
        }
        Ok(all)
    }

    /// The numbers of the partitions in which it may free anything.
    fn reach(&self, context: &CompactionContext<'_>) -> std::ops::Range<usize> {
        let hull = self.deleted.iter().cloned().reduce(|hull, span| hull.hull(&span));
        context.level(self.depth).meeting(&hull.filter(|_| !self.has_spent).unwrap_or_default())
    }

    /// The splices that drop the wholly covered partitions, which needs no space.
    fn drop_partitions(&self, context: CompactionContext<'_>) -> Vec<Splice> {
        let jobs = self.reach(&context).map(|number| Job::new(context, self.depth, number));
        jobs.filter(|job| job.survivors(&self.deleted).is_empty())
            .map(|job| job.replace(Vec::new()))
            .collect()
    }

    /// Whether partition `number` has a covered table with entries, or covered values that take more
    /// than its index.
    fn frees_space_of(&self, context: CompactionContext<'_>, number: usize) -> Result<bool> {
        let (job, level) = (Job::new(context, self.depth, number), context.level(self.depth));
        if entries(&job.survivors(&self.deleted)) < entries(job.old_tables()) {
            return Ok(true);
        }
        let partition = &level.partitions()[number];
        let sampler = Sampler::new([level], &job.span).filter(|_| partition.live_value_bytes() > 0);
        let Some(sampler) = sampler else { return Ok(false) };
        let input = FlushInput::new(Source::Deletes(&self.deleted), job.span)?;
        Ok(sampler.freed_by_ranges(&input.deleted)? > partition.index.bytes)
    }

    /// Drops those tables and marks those values, with the least possible writing.
    fn drop_tables(
        &self,
        context: CompactionContext<'_>,
        number: usize,
        pool: &Pool,
    ) -> Result<Vec<Splice>> {
        let job = Job::new(context, self.depth, number);
        let input = FlushInput::new(Source::Deletes(&self.deleted), job.span.clone())?;
        let meets = |span| job.survivors(&self.deleted).iter().any(|table| table.meets(span));
        let plan = if input.deleted.iter().any(meets) { Plan::Minor } else { Plan::Keep };
        Ok(Vec::from_iter(job.run(&input, plan, pool)?))
    }
}
