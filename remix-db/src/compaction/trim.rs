//! Freeing the tables that range deletes cover, on a disk with no space for a flush or a drain.
//!
//! The deletes stay in their own layer, where they already hide those tables.

use super::context::CompactionContext;
use super::input::{FlushInput, Source};
use super::job::{Job, entries};
use super::picker::Plan;
use crate::Result;
use crate::catalog::{Depth, Splice};
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::version::Version;

/// One level, and the range deletes of all the layers above it.
pub(super) struct Trim {
    pub(super) keyspace: KeyspaceId,
    depth: Depth,
    /// A union, which is not empty.
    deleted: Vec<Span>,
}

impl Trim {
    /// One for each level that lies under any range delete.
    pub(super) fn all(version: &Version) -> Result<Vec<Self>> {
        let (at, mut all) = (version.visible(), Vec::new());
        for (keyspace, layers) in version.keyspaces() {
            for (depth, _) in layers.levels.iter() {
                let deleted = layers.deleted_above(depth, at)?;
                all.extend((!deleted.is_empty()).then_some(Self {
                    keyspace: keyspace.id,
                    depth,
                    deleted,
                }));
            }
        }
        Ok(all)
    }

    /// The numbers of the partitions that the deletes may reach.
    pub(super) fn reach(&self, context: &CompactionContext<'_>) -> std::ops::Range<usize> {
        let hull = self.deleted.iter().cloned().reduce(|hull, span| hull.hull(&span));
        context.level(self.depth).meeting(&hull.unwrap_or_default())
    }

    /// The splices that drop the wholly covered partitions, which needs no space.
    pub(super) fn drop_partitions(&self, context: CompactionContext<'_>) -> Vec<Splice> {
        let jobs = self.reach(&context).map(|number| Job::new(context, self.depth, number));
        jobs.filter(|job| job.survivors(&self.deleted).is_empty())
            .map(|job| job.replace(Vec::new()))
            .collect()
    }

    /// Whether partition `number` has a covered table with entries.
    pub(super) fn frees_tables_of(&self, context: CompactionContext<'_>, number: usize) -> bool {
        let job = Job::new(context, self.depth, number);
        entries(&job.survivors(&self.deleted)) < entries(job.old_tables())
    }

    /// Drops those tables, with the least possible writing.
    pub(super) fn drop_tables(
        &self,
        context: CompactionContext<'_>,
        number: usize,
    ) -> Result<Vec<Splice>> {
        let job = Job::new(context, self.depth, number);
        let input = FlushInput::new(Source::Deletes(&self.deleted), job.span.clone())?;
        let meets = |span| job.survivors(&self.deleted).iter().any(|table| table.meets(span));
        let plan = if input.deleted.iter().any(meets) { Plan::Minor } else { Plan::Keep };
        Ok(Vec::from_iter(job.run(&input, plan)?))
    }
}
