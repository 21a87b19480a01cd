//! Applying range deletes to the index, so that reads do not pay for them.

use alloc::vec::Vec;

use super::draft::Draft;
use super::segments::Segments;
use crate::view::lanes::{Lanes, failed};
use crate::view::layout::{RUN, TOMBSTONE};
use crate::{Error, KeyOrder, Remix, Run};

pub(super) fn has_any<I, R: Run>(run: &R) -> Result<bool, Error<I, R::Error>> {
    let mut has_any = false;
    run.deleted_ranges(|_, _| has_any = true).map_err(failed(run))?;
    Ok(has_any)
}

/// Marks as tombstones the entries that run `number` deletes from older runs. `view` is the draft
/// as it was encoded, and finds the bounds.
pub(super) fn apply<I, R: Run, O: KeyOrder>(
    view: &Remix<&[u8], &[R], O>,
    segments: &Segments,
    number: usize,
    draft: &mut Draft,
) -> Result<(), Error<I, R::Error>> {
    let mut lanes = Lanes::<R, 16>::new();
    let mut entry_of = |key: &[u8]| -> Result<usize, Error<I, R::Error>> {
        let at = view.locate(key, view.search, &mut (), &mut lanes).map_err(Error::widen)?;
        Ok(draft.key_from(segments.entry(at.segment, at.slot)))
    };
    let mut spans = Ok(Vec::new());
    let run = &view.runs[number];
    run.deleted_ranges(|start, end| {
        let Ok(found) = &mut spans else { return };
        match (entry_of(start), end.map_or(Ok(usize::MAX), &mut entry_of)) {
            (Ok(start), Ok(end)) => found.push((start, end)),
            (Err(error), _) | (_, Err(error)) => spans = Err(error),
        }
    })
    .map_err(failed(run))?;

    // In order, so that overlapping ranges cost no more than their union.
    let mut spans = spans?;
    spans.sort_unstable();
    let mut done = 0;
    for (start, end) in spans {
        let end = end.min(draft.len());
        for selector in draft.selectors.get_mut(done.max(start)..end).unwrap_or_default() {
            *selector |= if usize::from(*selector & RUN) < number { TOMBSTONE } else { 0 };
        }
        done = done.max(end);
    }
    Ok(())
}
