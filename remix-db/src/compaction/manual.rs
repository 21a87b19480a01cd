//! The jobs that a caller asks for: `compact`, the commit of an ingest, and the repair of indexes.

use std::sync::Arc;

use super::compactor::{Compactor, Exclusive};
use super::context::CompactionContext;
use super::input::Source;
use super::job::Job;
use super::task::CompactionTask;
use super::transfer::{self, Transfer};
use crate::catalog::{Catalog, Depth, KeyspaceEntry, Placed, TableFile, VersionEdit};
use crate::files::FileName;
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::write::{Effects, Progress};
use crate::{Error, Result};

/// One keyspace's ingested tables, which follow one another in key order. There is at least one.
pub(crate) struct Ingested {
    pub(crate) keyspace: KeyspaceId,
    pub(crate) name: Arc<str>,
    pub(crate) tables: Vec<Arc<TableFile>>,
}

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

/// Rewrites the partitions that meet `span`, after moving all staged data there down into them.
pub(crate) fn compact(compactor: &Compactor, id: KeyspaceId, span: &Span) -> Result<()> {
    drain_all(compactor, id, span)?;
    for_each_partition(compactor, (id, Depth::Bottom), span, CompactionTask::rewrite)
}

/// Drains every upper partition that could change a key of `span`, from the top level down.
fn drain_all(compactor: &Compactor, id: KeyspaceId, span: &Span) -> Result<()> {
    let mut depth = Depth::Upper(0);
    while depth != Depth::Bottom {
        for_each_partition(compactor, (id, depth), span, |context, number| {
            let is_in_the_way = context.level(depth).partitions()[number].could_change(span);
            Ok(is_in_the_way.then(|| CompactionTask::forced_drain(depth, number)))
        })?;
        depth = depth.next();
    }
    Ok(())
}

/// Runs a task on each partition of a level that meets `span`, in key order. Each has its own
/// commit, so that little extra space is needed and flushes can come between.
fn for_each_partition(
    compactor: &Compactor,
    (id, depth): (KeyspaceId, Depth),
    span: &Span,
    task_for: impl Fn(&CompactionContext<'_>, usize) -> Result<Option<CompactionTask>>,
) -> Result<()> {
    let mut rest = span.clone();
    loop {
        let mut end = None;
        let work = |context: CompactionContext<'_>| {
            let Some(number) = context.level(depth).meeting(&rest).next() else {
                return Ok(Vec::new());
            };
            end = context.level(depth).span(number).end;
            task_for(&context, number)?.map_or(Ok(Vec::new()), |task| task.run(context))
        };
        let edited = compactor.exclusively(|levels| levels.edit(id, work));
        compactor.committer.delete_unused();
        edited?;
        let Some(end) = end else { return Ok(()) };
        rest.start = end;
    }
}

/// Moves down the staged data that an ingest's tables must lie over.
pub(crate) fn clear_for_ingest(compactor: &Compactor, ingested: &[Ingested]) -> Result<()> {
    ingested.iter().try_for_each(|item| drain_all(compactor, item.keyspace, &item.span()))
}

/// Puts ingested tables into the bottom level. The memtables must be empty, and stay so.
pub(crate) fn ingest(compactor: &Compactor, ingested: &[Ingested]) -> Result<()> {
    clear_for_ingest(compactor, ingested)?;
    compactor.exclusively(|levels| commit_ingest(levels, ingested))
}

fn commit_ingest(Exclusive { compactor }: Exclusive<'_>, ingested: &[Ingested]) -> Result<()> {
    let (shared, mut transfers) = (&compactor.shared, Vec::new());
    shared.scheduler.health.check_writable()?;
    let catalog = shared.versions.catalog();
    for item in ingested {
        let context = compactor.context(&catalog, item.keyspace_in(&catalog)?);
        let (source, span) = (Source::Tables(&item.tables), Span::default());
        transfers.push(Transfer { context, source, span, target: Depth::Bottom, may_stage: false });
    }
    let threads = shared.options.background_threads;
    let splices = transfer::run_all(&transfers, threads, &Progress::default())?;
    let tables =
        || ingested.iter().flat_map(|item| item.tables.iter().map(|table| (item.keyspace, table)));
    let changed = tables().map(|(keyspace, table)| (keyspace, table.span()));
    compactor.committer.commit(Effects::changing(changed), |catalog| {
        ingested.iter().try_for_each(|item| item.keyspace_in(catalog).map(drop))?;
        Ok(VersionEdit::of_splices(splices))
    })?;
    let bytes: u64 = tables().map(|(_, table)| table.file.bytes).sum();
    shared.counters.update(|counts| counts.written.ingest += bytes);
    tracing::info!(tables = tables().count(), bytes, "ingested tables");
    Ok(())
}

/// Builds anew, from their tables alone, the indexes of a keyspace that have these names.
pub(crate) fn rebuild_indexes(
    compactor: &Compactor,
    id: KeyspaceId,
    names: &[FileName],
) -> Result<()> {
    let rebuild = |context: CompactionContext<'_>| {
        let mut splices = Vec::new();
        for (depth, level) in context.keyspace.levels.iter() {
            let is_named = |(_, old): &(usize, Placed)| names.contains(&old.partition.index.name);
            for (number, old) in level.iter().enumerate().filter(is_named) {
                let mut partition = context.index(depth, old.partition.tables.clone(), None)?;
                partition.pending = old.partition.pending;
                let added = vec![Placed { partition: Arc::new(partition), ..old }];
                splices.push(Job::new(context, depth, number).replace(added));
            }
        }
        Ok(splices)
    };
    compactor.exclusively(|levels| levels.edit(id, rebuild))
}
