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
    free_values(&levels)
}

/// How many tables have wholly expired.
pub(crate) fn spent_tables(version: &Version) -> usize {
    version.keyspaces().map(|(_, layers)| spent_in(layers)).sum()
}

fn spent_in(layers: &Layers) -> usize {
    let expiring = layers.levels.iter().filter(|it| it.1.totals().earliest_expiry.is_some());
    let spent = |(_, level): (Depth, &Level)| {
        let now = layers.clock.now();
        level.tables_near(&Span::default()).filter(|table| table.is_spent(now)).count()
    };
    expiring.map(spent).sum()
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
    /// Whether any of the keyspace's tables has wholly expired. Tombstones at any level may hold it back.
    has_spent: bool,
}

impl Trim {
    /// One for each level that lies under any range delete, or whose keyspace has such a table. The
    /// deeper levels go first, since a spent table stays while any lies beneath it.
    fn all(version: &Version) -> Result<Vec<Self>> {
        let (at, mut all) = (version.visible(), Vec::new());
        for (keyspace, layers) in version.keyspaces() {
            let has_spent = spent_in(layers) > 0;
            for (depth, _) in layers.levels.iter().rev() {
                let deleted = layers.deleted_above(depth, at)?;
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

    fn job<'a>(&self, context: CompactionContext<'a>, number: usize) -> Job<'a> {
        let mut job = Job::new(context, self.depth, number);
        job.is_thorough = self.has_spent;
        job
    }

    /// The numbers of the partitions in which it may free anything.
    fn reach(&self, context: &CompactionContext<'_>) -> std::ops::Range<usize> {
        let hull = self.deleted.iter().cloned().reduce(|hull, span| hull.hull(&span));
        context.level(self.depth).meeting(&hull.filter(|_| !self.has_spent).unwrap_or_default())
    }

    /// The splices that drop the wholly covered partitions, which needs no space.
    fn drop_partitions(&self, context: CompactionContext<'_>) -> Vec<Splice> {
        let jobs = self.reach(&context).map(|number| self.job(context, number));
        jobs.filter(|job| job.survivors(&self.deleted).is_empty())
            .map(|job| job.replace(Vec::new()))
            .collect()
    }

    /// Whether partition `number` has a covered table with entries, or covered values that take more
    /// than its index.
    fn frees_space_of(&self, context: CompactionContext<'_>, number: usize) -> Result<bool> {
        let (job, level) = (self.job(context, number), context.level(self.depth));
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
        let job = self.job(context, number);
        let input = FlushInput::new(Source::Deletes(&self.deleted), job.span.clone())?;
        let meets = |span| job.survivors(&self.deleted).iter().any(|table| table.meets(span));
        let plan = if input.deleted.iter().any(meets) { Plan::Minor } else { Plan::Keep };
        Ok(Vec::from_iter(job.run(&input, plan, pool)?))
    }
}
