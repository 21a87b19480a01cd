//! Collecting the garbage of value files.
//!
//! A value keeps its id when it moves, so no table changes. It is dropped only once its key has
//! been looked up, and no partition's live entry refers to it. The counts of live bytes merely say
//! where to look.

use std::slice;
use std::sync::Arc;

use remix_index::values::ValuePlace;
use remix_index::{BlockSource, Scratch};

use super::context::CompactionContext;
use super::picker::Collection;
use super::value_writer::OpenValueFile;
use crate::catalog::{Counted, Depth, Level, Levels, SortedView, Value, ValueEdit, ValueFile};
use crate::entry::EntryKind;
use crate::reference::Reference;
use crate::{Bytes, Result};

/// Where reads are round trips, so many look-ups are under way at once.
const LOOK_UPS_IN_FLIGHT: usize = 128;

/// How far ahead of itself a rewrite asks for a file.
const READ_AHEAD_BYTES: u64 = 4 << 20;

/// A value of a file, and its reference once a live one has been found.
struct Candidate {
    key: Bytes,
    place: ValuePlace,
    reference: Option<Reference>,
}

/// Drops or rewrites some files. After a failure they are marked, so that the next job takes others.
pub(super) fn collect(
    context: CompactionContext<'_>,
    collection: &Collection,
) -> Result<ValueEdit> {
    let all = context.keyspace.levels.values().files();
    let files = Vec::from_iter(collection.files.iter().map(|&number| &all[number]));
    let mut suspects = &files[..];
    let collected = collect_files(context, &files, collection.rewrites, &mut suspects);
    if collected.as_ref().is_err_and(|error| !error.is_out_of_space()) {
        suspects.iter().for_each(|it| it.file.note_failure(it.live_bytes));
    }
    collected
}

/// It keeps `suspects` to those files that a failure would be put down to.
fn collect_files<'a>(
    context: CompactionContext<'_>,
    files: &'a [&'a Counted],
    rewrites: bool,
    suspects: &mut &'a [&'a Counted],
) -> Result<ValueEdit> {
    let (levels, mut edit) = (&context.keyspace.levels, ValueEdit::new(context.keyspace.id));
    let mut output = None;
    for counted @ Counted { file, .. } in files {
        *suspects = slice::from_ref(counted);
        let live = live_values(levels, file)?;
        if !live.is_empty() && !rewrites {
            let live_bytes: u64 =
                live.iter().flat_map(|it| it.reference).map(|it| u64::from(it.bytes)).sum();
            edit.live_bytes
                .push((file.first_origin(), live_bytes.min(file.facts.value_bytes).max(1)));
            continue;
        }
        copy(context, file, &live, &mut output)?;
        edit.removed.push(file.first_origin());
    }
    *suspects = files;
    if let Some((file, output)) = output.map(OpenValueFile::finish).transpose()? {
        output.sync()?;
        context.shared.counters.update(|counts| counts.written.collection += file.file.bytes);
        edit.live_bytes.push((file.first_origin(), file.facts.value_bytes));
        edit.added.push(file);
    }
    let (removed, keyspace) = (edit.removed.len(), &*context.keyspace.name);
    context.shared.counters.update(|counts| counts.collected_value_files += removed as u64);
    tracing::debug!(keyspace, removed, added = edit.added.len(), "collected value files");
    Ok(edit)
}

fn copy(
    context: CompactionContext<'_>,
    file: &Arc<ValueFile>,
    live: &[Candidate],
    output: &mut Option<OpenValueFile>,
) -> Result<()> {
    if live.is_empty() {
        return Ok(());
    }
    let output = match output {
        Some(output) => output,
        none => none.insert(OpenValueFile::create(&context.destination(Depth::Bottom))?),
    };
    let (reader, mut hinted) = (file.reader_afresh()?, 0);
    for Candidate { key, place, reference } in live {
        let block = place.block.range();
        if hinted < block.end + READ_AHEAD_BYTES / 2 {
            reader.source().read_ahead(hinted.max(block.start)..block.end + READ_AHEAD_BYTES);
            hinted = block.end + READ_AHEAD_BYTES;
        }
        let value = Value::read(&reader, place.clone()).map_err(|error| file.error(error))?;
        reference.iter().try_for_each(|&reference| output.add_moved(reference, key, &value))?;
    }
    Ok(())
}

/// The values of `file` that are live in any partition, in order of id.
///
/// One that a newer level hides stays until that level is drained, so no live entry of any
/// partition ever refers to a value that is gone.
fn live_values(levels: &Levels, file: &ValueFile) -> Result<Vec<Candidate>> {
    let span = file.span();
    let mut tables = levels.iter().flat_map(|(_, level)| level.tables_near(&span));
    if !tables.any(|table| table.sizes.has_references() && table.meets(&span)) {
        return Ok(Vec::new());
    }
    let mut all = Vec::new();
    let visited = file.reader_afresh()?.visit(|key, place| {
        all.push(Candidate { key: key.into(), place, reference: None });
    });
    visited.map_err(|error| file.error(error))?;
    levels.iter().try_for_each(|(_, level)| look_up(level, &mut all))?;
    all.retain(|it| it.reference.is_some());
    Ok(all)
}

/// Gives their references to those candidates that are live in `level`.
fn look_up(level: &Level, all: &mut [Candidate]) -> Result<()> {
    // Bytes that have rotted since their check must not cost a value, so each view is opened afresh.
    let mut open = None::<(usize, SortedView)>;
    for batch in all.chunks_mut(LOOK_UPS_IN_FLIGHT) {
        for Candidate { key, .. } in batch.iter().filter(|_| level.totals().has_round_trips) {
            if let Some(view) = level.holding(key).map(|it| it.view()).transpose()? {
                view.prefetch(key, &mut Scratch::default());
            }
        }
        for candidate in batch.iter_mut().filter(|it| it.reference.is_none()) {
            let Ok(number) = level.locate(&candidate.key) else { continue };
            let (partition, mut scratch) = (&level.partitions()[number], Scratch::default());
            let view = match &mut open {
                Some((opened, view)) if *opened == number => view,
                other => &mut other.insert((number, partition.view_afresh()?)).1,
            };
            let entry = view.get_key(&candidate.key, &mut scratch);
            let kind = entry.map_err(|error| partition.error(error))?.map(EntryKind::of);
            candidate.reference =
                kind.and_then(EntryKind::reference).filter(|it| it.id == candidate.place.id);
        }
    }
    Ok(())
}
