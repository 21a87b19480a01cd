//! The jobs that a caller asks for: `compact`, and the repair of indexes.

use std::sync::Arc;

use super::compactor::Compactor;
use super::context::CompactionContext;
use super::job::Job;
use super::picker::{Collection, CollectionKind};
use super::pool::Pool;
use super::task::CompactionTask;
use crate::Result;
use crate::catalog::{Counted, Depth, Placed};
use crate::files::FileName;
use crate::operation::KeyspaceId;
use crate::range::Span;

/// Rewrites the partitions that meet `span`, after moving all staged data there down into them.
/// Then it does the same for the value files. `after_each` follows each rewrite, with no lock held.
pub(crate) fn compact(
    compactor: &Compactor,
    id: KeyspaceId,
    span: &Span,
    after_each: &mut dyn FnMut() -> Result<()>,
) -> Result<()> {
    let catalog = compactor.shared.versions.catalog();
    let filter = catalog.keyspace(id).and_then(|it| it.options.get_compaction_filter());
    filter.map(|name| compactor.shared.options.definitions.filter(name)).transpose()?;
    drop(catalog);
    drain_all(compactor, id, span)?;
    for_each_partition(compactor, (id, Depth::Bottom), span, CompactionTask::rewrite, after_each)?;
    rewrite_value_files(compactor, id, span)
}

/// Rewrites each value file that meets `span`, if it has garbage or another codec than the keyspace.
fn rewrite_value_files(compactor: &Compactor, id: KeyspaceId, span: &Span) -> Result<()> {
    // The files that writers add meanwhile are left out, or there might be no end.
    let mut origins = 0..compactor.shared.folder.next_number();
    loop {
        let pick = |context: &CompactionContext<'_>| {
            let files = context.keyspace.levels.values().files();
            let is_stale = |Counted { file, live_bytes }: &Counted| {
                let facts = &file.facts;
                origins.contains(facts.origins.end())
                    && span.meets(&facts.least_key, &facts.greatest_key)
                    && (*live_bytes < facts.value_bytes
                        || facts.compression != context.keyspace.options.compression)
            };
            let passed = files.partition_point(|it| *it.file.facts.origins.end() < origins.start);
            let number = passed + files[passed..].iter().position(is_stale)?;
            origins.start = files[number].file.facts.origins.end() + 1;
            Some(Collection { files: vec![number], kind: CollectionKind::Recode })
        };
        let collected = compactor.exclusively(|levels| levels.collect(id, pick));
        compactor.committer.delete_unused();
        if !collected? {
            return Ok(());
        }
    }
}

/// Drains every upper partition that could change a key of `span`, from the top level down.
pub(super) fn drain_all(compactor: &Compactor, id: KeyspaceId, span: &Span) -> Result<()> {
    let mut depth = Depth::Upper(0);
    while depth != Depth::Bottom {
        for_each_partition(
            compactor,
            (id, depth),
            span,
            |context, number| {
                let is_in_the_way = context.level(depth).partitions()[number].could_change(span);
                Ok(is_in_the_way.then(|| CompactionTask::forced_drain(depth, number)))
            },
            &mut || Ok(()),
        )?;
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
    after_each: &mut dyn FnMut() -> Result<()>,
) -> Result<()> {
    let mut rest = span.clone();
    loop {
        let mut end = None;
        let work = |context: CompactionContext<'_>, pool: &Pool| {
            let Some(number) = context.level(depth).meeting(&rest).next() else {
                return Ok(Vec::new());
            };
            end = context.level(depth).span(number).end;
            let Some(task) = task_for(&context, number)? else { return Ok(Vec::new()) };
            let splices = task.run(context, pool)?;
            if task.leaves_work(&context, &splices) {
                end = Some(rest.start.clone());
            }
            Ok(splices)
        };
        let edited = compactor.exclusively(|levels| levels.edit(id, work));
        compactor.committer.delete_unused();
        edited.and_then(|()| after_each())?;
        let Some(end) = end else { return Ok(()) };
        rest.start = end;
    }
}

/// Builds anew, from their tables alone, the indexes of a keyspace that have these names.
pub(crate) fn rebuild_indexes(
    compactor: &Compactor,
    id: KeyspaceId,
    names: &[FileName],
) -> Result<()> {
    let rebuild = |context: CompactionContext<'_>, _: &Pool| {
        let mut splices = Vec::new();
        for (depth, level) in context.keyspace.levels.iter() {
            let is_named = |(_, old): &(usize, Placed)| names.contains(&old.partition.index.name);
            for (number, old) in level.iter().enumerate().filter(is_named) {
                let mut partition = context.index(depth, old.partition.tables.clone(), None)?;
                (partition.pending, partition.dead) =
                    (old.partition.pending, old.partition.dead.clone());
                let added = vec![Placed { partition: Arc::new(partition), ..old }];
                splices.push(Job::new(context, depth, number).replace(added));
            }
        }
        Ok(splices)
    };
    compactor.exclusively(|levels| levels.edit(id, rebuild))
}
