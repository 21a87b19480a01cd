//! Every state that a memtable's range deletes have been in, so that a reader finds its own.

use std::iter;

use super::{DeletedRange, DeletedRanges, Sequence};
use crate::sync::OnceLock;

const FIRST_PAGE_STATES: usize = 4;

/// An append-only list of states by rising sequence, in pages that double and never move.
/// Readers call only [`OnceLock::get`], which neither waits nor writes.
#[derive(Default)]
pub(super) struct RangeHistory {
    first: OnceLock<Box<Page>>,
}

struct Page {
    /// The sequence of the first state.
    starts_at: Sequence,
    states: Box<[OnceLock<State>]>,
    next: OnceLock<Box<Page>>,
}

struct State {
    sequence: Sequence,
    ranges: DeletedRanges,
}

impl RangeHistory {
    /// The deletes whose sequence is `at` or less, if there are any.
    #[inline]
    pub(super) fn as_of(&self, at: Sequence) -> Option<&DeletedRanges> {
        let (page, len) = self.first.get()?.end_as_of(at)?;
        Some(&page.states[len - 1].get()?.ranges)
    }

    /// Adds a delete that is newer than all before it, and returns the bytes that it took.
    /// Only one thread at a time may call this.
    pub(super) fn push(&self, range: DeletedRange<'_>) -> usize {
        let sequence = range.sequence;
        let none = DeletedRanges::default();
        let (ranges, bytes) = self.as_of(Sequence::MAX).unwrap_or(&none).with(range);
        let state = State { sequence, ranges };
        let end = self.first.get().and_then(|first| first.end_as_of(Sequence::MAX));
        let stored = match end {
            Some((page, len)) if len < page.states.len() => page.states[len].set(state).is_ok(),
            Some((page, len)) => page.next.set(Page::new(state, 2 * len)).is_ok(),
            None => self.first.set(Page::new(state, FIRST_PAGE_STATES)).is_ok(),
        };
        assert!(stored, "a memtable has one writer at a time");
        bytes + size_of::<OnceLock<State>>()
    }
}

impl Page {
    fn new(first: State, capacity: usize) -> Box<Self> {
        let starts_at = first.sequence;
        let states = iter::once(first.into()).chain(iter::repeat_with(OnceLock::new));
        Box::new(Self { starts_at, states: states.take(capacity).collect(), next: OnceLock::new() })
    }

    /// The last page from here on with a state as of `at`, and how many such states it has.
    fn end_as_of(&self, at: Sequence) -> Option<(&Self, usize)> {
        let pages = iter::successors(Some(self), |page| page.next.get().map(Box::as_ref));
        let page = pages.take_while(|page| page.starts_at <= at).last()?;
        let is_visible = |cell: &OnceLock<State>| cell.get().is_some_and(|it| it.sequence <= at);
        Some((page, page.states.partition_point(is_visible)))
    }
}
