//! Telling a long scan or a rebuild from point reads, so that only they cause read-ahead.

use core::ops::Range;

use super::{Table, TableState};
use crate::table::layout::page_and_slot;
use crate::{BlockSource, Position};

/// A move of up to this many pages is part of a streak. A rebuild skips most blocks of a table,
/// but to read them all is cheaper than to wait for each that it needs.
const NEAR_PAGES: u32 = 32;

/// How many such moves in a row start read-ahead.
const LEAST_MOVES: u8 = 12;

/// The stride doubles with each hint, from 64 KiB to 1 MiB.
const LEAST_STRIDE_PAGES: u32 = 16;
const MOST_DOUBLINGS: u8 = 4;

/// Packed, so that it takes only what would be padding in a [`TableState`].
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(2))]
pub(super) struct Streak {
    /// The page at which the last hint was given, or the streak became long.
    mark: u32,
    moves: u8,
    hints: u8,
}

impl Streak {
    /// Takes note of a move between blocks, and returns whether the streak is long.
    #[inline(always)]
    pub(super) fn goes_on(&mut self, from: u32, to: u32) -> bool {
        self.moves = if from.abs_diff(to) <= NEAR_PAGES { self.moves.saturating_add(1) } else { 0 };
        self.moves >= LEAST_MOVES
    }

    /// The pages to hint on reaching `page`: after each stride, the two strides that lie ahead.
    /// The way is told from the mark, since a cursor's own prefetching takes its state to and fro.
    fn next_pages(&mut self, page: u32) -> Option<Range<u32>> {
        if self.moves == LEAST_MOVES {
            (self.mark, self.hints) = (page, 0);
        }
        let (mark, stride) = (self.mark, LEAST_STRIDE_PAGES << self.hints.saturating_sub(1));
        if mark.abs_diff(page) < if self.hints == 0 { 2 } else { stride } {
            return None;
        }
        // What the last hint covered beyond this page need not be asked for again.
        let near =
            if self.hints == 0 { 0 } else { (2 * stride).saturating_sub(mark.abs_diff(page)) };
        (self.mark, self.hints) = (page, (self.hints + 1).min(MOST_DOUBLINGS + 1));
        let far = 2 * (LEAST_STRIDE_PAGES << (self.hints - 1));
        Some(match page > mark {
            true => page + near..page + far,
            false => page.saturating_sub(far)..page.saturating_sub(near),
        })
    }
}

impl<S: BlockSource> Table<S> {
    /// The read itself will report any failure.
    #[inline(never)]
    pub(super) fn read_ahead(&self, page: u32, state: &mut TableState<S::Pin>) {
        if let Some(pages) = state.streak.next_pages(page) {
            self.read_pages_ahead(pages, &mut state.metadata);
        }
    }

    /// Tells the source that most entries between two positions are about to be read. With no `end`
    /// that is up to the last.
    pub fn read_ahead_between(&self, start: Position, end: Option<Position>) {
        // The entries just past the end may lie in the next page.
        let end = end.map_or(u32::MAX, |end| page_and_slot(end).0.saturating_add(2));
        self.read_pages_ahead(page_and_slot(start).0..end, &mut S::Pin::default());
    }

    fn read_pages_ahead(&self, pages: Range<u32>, pin: &mut S::Pin) {
        let mut offset = |page: u32| self.page_offset(page.min(self.data_pages), pin).ok();
        if let (Some(start), Some(end)) = (offset(pages.start), offset(pages.end))
            && start < end
            && end <= self.data_end
        {
            self.source.read_ahead(start..end);
        }
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use core::ops::Range;
    use std::vec::Vec;

    use super::Streak;

    /// The hints for a visit to these pages, and how many of them were reached with no hint.
    fn visit(pages: impl IntoIterator<Item = u32>) -> (Vec<Range<u32>>, usize) {
        let (mut streak, mut last, mut missed) = (Streak::default(), 0, 0);
        let mut hints: Vec<Range<u32>> = Vec::new();
        for page in pages {
            missed += usize::from(!hints.iter().any(|hint| hint.contains(&page)));
            if streak.goes_on(core::mem::replace(&mut last, page), page) {
                hints.extend(streak.next_pages(page));
            }
        }
        (hints, missed)
    }

    #[test]
    fn a_long_walk_either_way_is_hinted_once_and_in_few_calls() {
        let to_and_fro = (1000..9000).flat_map(|page| [page + 1, page]);
        let walks = [
            visit(1000..9000),
            visit((1000..9000).rev()),
            visit((1000..9000).step_by(20)),
            visit(to_and_fro),
        ];
        for (hints, missed) in walks {
            let pages: usize = hints.iter().map(Range::len).sum();
            assert!(hints.len() < 40 && missed < 20 && pages < 8600, "{missed}, {hints:?}");
        }
    }

    #[test]
    fn short_walks_and_scattered_reads_get_no_hint() {
        assert_eq!(visit((0..100).flat_map(|walk| walk * 100..walk * 100 + 10)).0, []);
        assert_eq!(visit((0..1000).map(|read| read * 7919 % 10_000)).0, []);
    }
}
