//! The full check of one table or value file, and of one index against its tables.

use remix_index::{CheckOnce, Cursor, Remix, RemixBuilder, Run, Scratch, Slot, Visit, check_index};

use crate::Result;
use crate::catalog::{
    Levels, Located, Partition, SortedView, SortedViewError, TableFile, TableWalk, ValueFile,
};
use crate::clock::Time;
use crate::entry::EntryKind;
use crate::files::StoredFile;
use crate::fold::{Form, decode_list};
use crate::range::Span;

/// Reads every block, and holds the keys to their order, the manifest and the partition's `span`.
pub(super) fn table(file: &TableFile, span: &Span) -> Result<()> {
    let invalid = |problem| Err(file.file.folder.damaged(file.file.name, 0, problem));
    let (table, blame) = (file.open()?, |error| file.error(error));
    let mut has_range_deletes = false;
    table.deleted_ranges(|_, _| has_range_deletes = true).map_err(blame)?;

    let (mut walk, mut last_key) = (TableWalk::new(table), Vec::new());
    let stretches = file.stretches()?;
    let mut stretches = stretches.iter().peekable();
    for number in 0..file.entries {
        walk.advance().map_err(blame)?;
        // A jumbo block's key has a checksum of its own.
        walk.key().map_err(blame)?;
        let entry = walk.entry().map_err(blame)?;
        // Neither the check of references nor a collection looks in a table that is said to have none.
        let kind = EntryKind::of(entry);
        if matches!(kind.lasting(), EntryKind::Apart(_)) && !file.sizes.has_references() {
            return invalid("it refers to a value file, and the manifest says that it does not");
        }
        if kind.is_live() && file.has_only_tombstones {
            return invalid("it has a live entry, and the manifest says that it has none");
        }
        let key = entry.key;
        // Counts and sweeps go by what the annex and the manifest say of expiries.
        let mut is_listed = || {
            while stretches.next_if(|(span, _)| !span.ends_after(key)).is_some() {}
            let mut near = stretches.clone().take_while(|(span, _)| span.starts_by(key));
            near.any(|&(_, earliest)| earliest <= kind.expiry())
        };
        let is_described = match kind.expiry() {
            Time::NEVER => {
                !kind.is_live() || file.expiries.as_ref().is_none_or(|it| it.has_lasting)
            }
            expiry => file.expiries.as_ref().is_some_and(|it| it.spans(expiry)) && is_listed(),
        };
        if !is_described {
            return invalid("its keys expire at other times than it or the manifest says");
        }
        match number {
            0 if file.first_key != key => return invalid("its first key is not the manifest's"),
            1.. if *key <= *last_key => return invalid("its keys are out of order"),
            _ => key.clone_into(&mut last_key),
        }
    }
    if file.last_key != last_key || file.has_range_deletes != has_range_deletes {
        return invalid("it is not as the manifest describes it");
    }
    if file.entries > 0 && !file.is_within(span) {
        return invalid("it has keys outside its partition");
    }
    Ok(())
}

/// Reads every value, and holds the file to the manifest.
pub(super) fn value_file(file: &ValueFile) -> Result<()> {
    let (reader, span, mut outcome) = (file.reader()?, file.span(), Ok(()));
    reader.check_blocks().map_err(|error| file.error(error))?;
    let mut is_as_described = true;
    let visited = reader.visit(|key, place| {
        is_as_described &= span.has(key);
        if outcome.is_ok() {
            outcome = Located { file, place }.read().map(drop);
        }
    });
    visited.map_err(|error| file.error(error)).and(outcome)?;
    let StoredFile { folder, name, .. } = &file.file;
    let invalid = || folder.damaged(*name, 0, "it is not as the manifest describes it");
    if is_as_described { Ok(()) } else { Err(invalid()) }
}

/// Requires that some value file of `levels` has the value of each live entry that refers to one, and
/// that no live list of operands has lost a part.
pub(super) fn references(partition: &Partition, levels: &Levels) -> Result<()> {
    if !partition.sizes().has_references() && !partition.tables.iter().any(|it| it.has_unfolded) {
        return Ok(());
    }
    let (view, mut cursor) = (partition.view()?, Cursor::new(Visit::Live));
    while cursor.next(view).map_err(|error| partition.error(error))? {
        let slot = cursor.slot();
        let entry = cursor.entry(view).map_err(|error| partition.error(error))?;
        match entry.map(|it| EntryKind::of(it).lasting()) {
            Some(EntryKind::Apart(it)) if levels.locate_value(it)?.is_none() => {
                return Err(partition.dangling(slot));
            }
            Some(EntryKind::Unfolded(list)) if decode_list(list).0 == Form::Cut => {
                return Err(partition.fault_in(slot, "it has operands whose older value is lost"));
            }
            _ => {}
        }
    }
    Ok(())
}

/// Builds the index anew, and requires the stored one to give the same answers: every step of a
/// scan, a seek and a get of every key, and the count before every segment. The bytes may differ,
/// since a rebuild keeps old segments.
pub(super) fn index(partition: &Partition) -> Result<()> {
    let view = partition.view()?;
    let file = &partition.index;
    check_index(view.source(), file.bytes, view.runs().iter().map(Run::id))
        .map_err(|error| file.folder.read_error(file.name, error))?;
    let agrees = agrees_with_tables(view).map_err(|error| partition.error(error))?;
    if agrees { Ok(()) } else { Err(partition.misleads()) }
}

fn agrees_with_tables(view: &SortedView) -> Result<bool, SortedViewError> {
    let built = RemixBuilder::new(0).build(view.runs()).map_err(|error| error.widen())?;
    let source = CheckOnce::new(&built[..], built.len() as u64);
    let fresh =
        Remix::open(source, built.len() as u64, view.runs()).map_err(|error| error.widen())?;
    let (mut expected, mut stored) = (Cursor::new(Visit::Every), Cursor::new(Visit::Every));
    let (mut seeker, mut scratch) = (Cursor::new(Visit::Newest), Scratch::default());
    let selector = |slot: Slot| (slot.run(), slot.is_old_version(), slot.is_deleted());
    let mut live_keys = 0;
    loop {
        expected.next(&fresh).map_err(|error| error.widen())?;
        stored.next(view)?;
        if stored.slot().map(selector) != expected.slot().map(selector) {
            return Ok(false);
        }
        let entry = expected.key(&fresh).map_err(|error| error.widen())?;
        let (Some(slot), Some(entry)) = (stored.slot(), entry) else {
            return Ok(live_keys == view.live_keys());
        };
        if stored.key(view)? != Some(entry)
            || (slot.index() == 0 && stored.rank(view)? != live_keys)
        {
            return Ok(false);
        }
        if !slot.is_old_version() {
            seeker.seek(view, entry.key)?;
            if seeker.slot() != Some(slot) || view.get_key(entry.key, &mut scratch)? != Some(entry)
            {
                return Ok(false);
            }
            live_keys += u64::from(!slot.is_deleted());
        }
    }
}
