//! Prefetching a table's entries, whose places in a block are guessed from their mean size.
//!
//! Over many runs, a scan asks each for a few entries at a time, and to hint those would cost as
//! much as to read them. So small entries get one hint for each block, which is all that a source
//! that reads whole blocks needs. After it, each read prefetches a little further on.

use core::ops::Range;

use super::{Extent, PAGE, Placement, Table, TableState};
use crate::data_block;
use crate::source::{LINE_BYTES, Needed, prefetch_span};
use crate::table::layout::{COUNT_ARRAY, START_ARRAY, page_and_slot};
use crate::{BlockSource, PAGE_BYTES, Position};

/// How much a read prefetches, and so the most that a small entry has.
const READ_BYTES: u32 = 128;

/// How many entries ahead the reads of a scan prefetch.
const LEAD: u32 = 3;

/// A guess at where entries lie is worth no more I/O than this.
const MOST_GUESSED_PAGES: u64 = 8;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Hints {
    /// Whether a scan of small entries has been announced.
    is_scan: bool,
    /// In such a scan, the slot after the last hint in the current block; otherwise zero.
    end: u8,
}

impl Hints {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn leave_block(&mut self) {
        self.end = 0;
    }
}

impl<P> TableState<P> {
    /// Whether these entries are few, and lie further on in a block that has had its hint.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn reads_will_prefetch(&self, from: Position, entries: &Range<u32>) -> bool {
        let is_later = |last| last >= u32::from(self.hints.end);
        self.hints.end != 0
            && entries.end - entries.start <= 2 * LEAD
            && self.extent.slot(from, entries.end - 1).is_some_and(is_later)
    }
}

impl<S: BlockSource> Table<S> {
    /// Readies for reads near the entry `entries` after `from`. It guesses where that lies, and so
    /// waits for no count and causes no I/O.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn announce(&self, from: Position, entries: u32, state: &mut TableState<S::Pin>) {
        state.hints = Hints { is_scan: self.mean_entry_bytes <= READ_BYTES, end: 0 };
        self.prefetch_guess(from, entries);
        if !self.stays_in_block(from, entries) {
            let count = self.counts + COUNT_ARRAY.offset(page_and_slot(from).0);
            self.source.prefetch(core::slice::from_ref(&(count..count)));
            if self.placement == Placement::Unpadded {
                let start = self.places + START_ARRAY.offset(page_and_slot(from).0);
                self.source.prefetch(core::slice::from_ref(&(start..start)));
            }
        }
    }

    /// Gives empty hints for an entry and its block's header.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn prefetch_guess(&self, from: Position, entries: u32) {
        let ((page, slot), page_entries) = (page_and_slot(from), u32::from(self.page_entries));
        let slot = slot.saturating_add(entries);
        let block = (u64::from(page) + u64::from(slot / page_entries)) * PAGE;
        let extent = Extent { entries: page_entries, ..Extent::default() };
        let entry = block + self.guess(extent, slot % page_entries) as u64;
        let line = LINE_BYTES as u64;
        self.source.prefetch(&[block, entry, entry + line, entry + 2 * line].map(|at| at..at));
    }

    /// Hints one or more entries. The read itself will report any failure.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn hint(&self, from: Position, entries: Range<u32>, state: &mut TableState<S::Pin>) {
        let Ok(first) = self.reach(from, entries.start, state) else {
            return self.hint_without_counts(from, entries);
        };
        let (extent, wanted) = (state.extent, entries.end - entries.start);
        let taken = wanted.min(extent.entries - first);
        let mut end = first + taken;
        if state.hints.is_scan {
            state.hints.end = end as u8;
            end = end.max(first + LEAD).min(extent.entries);
        }
        self.hint_slots(extent, first..end);
        if taken < wanted {
            let next_page = extent.first_page + extent.pages;
            self.hint_blocks(next_page, wanted - taken, &mut state.metadata);
        }
    }

    /// For a source that fails a read whose bytes are on their way: hints all else that the entries
    /// are likely to need, so that it comes in the same round trip as their counts.
    #[cold]
    fn hint_without_counts(&self, from: Position, entries: Range<u32>) {
        let (page, slot) = page_and_slot(from);
        if let Some(array) = self.placement.array().filter(|_| page < self.data_pages) {
            let place = self.places + array.offset(page);
            self.source.prefetch(core::slice::from_ref(&(place..place + 1)));
        }
        if let Some(lazy) = self.dictionary.as_ref().filter(|lazy| lazy.get().is_none()) {
            self.source.prefetch(&[lazy.block.range()]);
        }
        let pages_to = |entry: u32| {
            (u64::from(slot) + u64::from(entry)) * u64::from(self.data_pages)
                / self.entry_count.max(1)
        };
        let first = u64::from(page) + pages_to(entries.start).saturating_sub(1);
        let end = (u64::from(page) + pages_to(entries.end) + 2).min(first + MOST_GUESSED_PAGES);
        let guess = first * PAGE..self.data_end.min(end * PAGE);
        if self.placement != Placement::Compressed && !guess.is_empty() {
            self.source.prefetch(&[guess]);
        }
    }

    /// Outside a scan, it keeps the entry's cache miss from waiting for that of its offset.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn prefetch_for_read(&self, block: &[u8], extent: Extent, slot: u32, hints: Hints) {
        let guess = self.guess(extent, if hints.end != 0 { slot + LEAD } else { slot });
        prefetch_span(block.as_ptr().wrapping_add(guess), READ_BYTES as usize, Needed::Now);
    }

    /// Hints `wanted` entries, from the first of `page` on.
    #[inline(never)]
    fn hint_blocks(&self, mut page: u32, mut wanted: u32, pin: &mut S::Pin) {
        while wanted > 0 {
            let Ok((extent, _)) = self.find(page, 0, pin) else { return };
            let taken = wanted.min(extent.entries);
            self.hint_slots(extent, 0..taken);
            (page, wanted) = (extent.first_page + extent.pages, wanted - taken);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn hint_slots(&self, extent: Extent, slots: Range<u32>) {
        if self.placement == Placement::Compressed {
            self.source.prefetch(&[self.block(extent).range()]);
        } else if extent.is_jumbo() {
            // The value may never be wanted.
            let first_page = extent.offset..extent.offset + PAGE;
            self.source.prefetch(&[first_page]);
        } else if self.placement == Placement::Unpadded {
            self.hint_unpadded(extent, slots);
        } else {
            let at = |within: usize| extent.offset + within.min(PAGE_BYTES) as u64;
            let offsets = at(data_block::offset_of_offset((slots.start as u8).into()))
                ..at(data_block::header_bytes((slots.end as u8).into()));
            let entries = at(self.guess(extent, slots.start))..at(self.guess(extent, slots.end));
            self.source.prefetch(&[offsets, entries]);
        }
    }

    /// A cache knows the block by its start, and a read needs all its pages. So the hints begin
    /// with the block's first byte and touch each page.
    #[inline(never)]
    fn hint_unpadded(&self, extent: Extent, slots: Range<u32>) {
        let block = self.block(extent).range();
        if extent.pages > 1 {
            return self.source.prefetch(&[block]);
        }
        let at = |within: usize| (block.start + within as u64).min(block.end);
        let offsets = block.start..at(data_block::header_bytes(slots.end as usize));
        let entries = at(self.guess(extent, slots.start))..at(self.guess(extent, slots.end));
        self.source.prefetch(&[offsets, entries, block.end - 1..block.end]);
    }

    /// Where an entry would start in its block if all were of the mean size.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn guess(&self, extent: Extent, slot: u32) -> usize {
        data_block::header_bytes(extent.entries as usize) + (slot * self.mean_entry_bytes) as usize
    }
}
