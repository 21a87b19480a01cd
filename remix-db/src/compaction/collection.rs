//! Collecting the garbage of value files.
//!
//! A value keeps its id when it moves, so no table changes. It is dropped only once its key has
//! been looked up, and no partition's live entry refers to it. The counts of live bytes merely say
//! where to look.

use std::slice;

use remix_index::values::ValuePlace;
use remix_index::{BlockSource, Scratch, Visit};

use super::context::CompactionContext;
use super::cursor::PartitionCursor;
use super::picker::{Collection, CollectionKind};
use super::sampler::{LOOK_UPS_IN_FLIGHT, prefetch};
use super::value_writer::OpenValueFile;
use crate::catalog::{
    Counted, Depth, Level, Levels, Partition, SortedView, Value, ValueEdit, ValueFile,
};
use crate::entry::EntryKind;
use crate::range::Direction;
use crate::read::LayerCursor;
use crate::reference::Reference;
use crate::{Bytes, Result};

/// Values that would take more than this with no compression keep their codec. They must fit one file.
const MOST_RECODED_BYTES: u64 = 1 << 30;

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
    let collected = collect_files(context, &files, collection.kind, &mut suspects);
    collected.inspect_err(|error| {
        if !error.is_out_of_space() {
            suspects.iter().for_each(|it| it.file.note_failure(it.live_bytes, error));
        }
    })
}

/// It keeps `suspects` to those files that a failure would be put down to.
fn collect_files<'a>(
    context: CompactionContext<'_>,
    files: &'a [&'a Counted],
    kind: CollectionKind,
    suspects: &mut &'a [&'a Counted],
) -> Result<ValueEdit> {
    let (levels, mut edit) = (&context.keyspace.levels, ValueEdit::new(context.keyspace.id));
    let mut output = None;
    for counted @ Counted { file, .. } in files {
        *suspects = slice::from_ref(counted);
        let live = live_values(levels, file)?;
        if !live.is_empty() && kind == CollectionKind::Drop {
            let live_bytes: u64 =
                live.iter().flat_map(|it| it.reference).map(|it| u64::from(it.bytes)).sum();
            edit.live_bytes
                .push((file.first_origin(), live_bytes.min(file.facts.value_bytes).max(1)));
            file.note_success();
            continue;
        }
        if !live.is_empty() {
            let output = match &mut output {
                Some(output) => output,
                none => none.insert(start_file(context, files, &live, kind)?),
            };
            copy(file, &live, output)?;
        }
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

/// The new file for `files`, the first of which has these live values.
fn start_file(
    context: CompactionContext<'_>,
    files: &[&Counted],
    live: &[Candidate],
    kind: CollectionKind,
) -> Result<OpenValueFile> {
    let mut destination = context.destination(Depth::Bottom);
    let plain_bytes: u64 = live.iter().map(|it| u64::from(it.place.value_bytes())).sum();
    if kind != CollectionKind::Recode || plain_bytes > MOST_RECODED_BYTES {
        // A later codec is a stronger one, so the values take no more than they did.
        let old = files.iter().map(|it| it.file.facts.compression).filter(|it| it.is_available());
        let codecs = old.chain([destination.options.compression]);
        destination.options.compression = codecs.max_by_key(|it| it.code()).unwrap_or_default();
    }
    OpenValueFile::create(&destination)
}

fn copy(file: &ValueFile, live: &[Candidate], output: &mut OpenValueFile) -> Result<()> {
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
    let mut all = match candidates(file) {
        // A file that is lost or damaged must still go once its keys have.
        Err(error) if error.is_damage() && !is_referred_to(levels, file)? => Vec::new(),
        all => all?,
    };
    levels.iter().try_for_each(|(_, level)| look_up(level, &mut all))?;
    all.retain(|it| it.reference.is_some());
    Ok(all)
}

fn candidates(file: &ValueFile) -> Result<Vec<Candidate>> {
    let mut all = Vec::new();
    let visited = file.reader_afresh()?.visit(|key, place| {
        all.push(Candidate { key: key.into(), place, reference: None });
    });
    visited.map(|()| all).map_err(|error| file.error(error))
}

/// Whether any live entry refers to `file`. It reads all entries within the file's span, and nothing
/// of the file.
fn is_referred_to(levels: &Levels, file: &ValueFile) -> Result<bool> {
    let span = file.span();
    for partition in levels.iter().flat_map(|(_, level)| &level.partitions()[level.meeting(&span)])
    {
        let view = partition.view_afresh()?;
        let mut entries =
            Some(PartitionCursor::new((partition, &view), u64::MAX, Visit::Live, &span.start)?);
        while let Some((_, kind)) = entries.entry().filter(|(key, _)| span.ends_after(key)) {
            if reference_of(partition, kind)?
                .is_some_and(|it| file.facts.origins.contains(&it.id.origin))
            {
                return Ok(true);
            }
            entries.step(Direction::Forward)?;
        }
    }
    Ok(false)
}

/// A reference that cannot be decoded might be to any value, so it is an error.
fn reference_of(partition: &Partition, kind: EntryKind<'_>) -> Result<Option<Reference>> {
    match kind.lasting() {
        EntryKind::Apart(_) => kind.reference().map(Some).ok_or_else(|| partition.dangling(None)),
        _ => Ok(None),
    }
}

/// Gives their references to those candidates that are live in `level`.
fn look_up(level: &Level, all: &mut [Candidate]) -> Result<()> {
    // Bytes that have rotted since their check must not cost a value, so each view is opened afresh.
    let mut open = None::<(usize, SortedView)>;
    for batch in all.chunks_mut(LOOK_UPS_IN_FLIGHT) {
        prefetch(level, batch.iter().map(|it| &*it.key));
        for candidate in batch.iter_mut().filter(|it| it.reference.is_none()) {
            let Ok(number) = level.locate(&candidate.key) else { continue };
            let (partition, mut scratch) = (&level.partitions()[number], Scratch::default());
            let view = match &mut open {
                Some((opened, view)) if *opened == number => view,
                other => &mut other.insert((number, partition.view_afresh()?)).1,
            };
            let entry = view.get_key(&candidate.key, &mut scratch);
            let kind = entry.map_err(|error| partition.error(error))?.map(EntryKind::of);
            let reference = kind.map_or(Ok(None), |kind| reference_of(partition, kind))?;
            candidate.reference = reference.filter(|it| it.id == candidate.place.id);
        }
    }
    Ok(())
}
