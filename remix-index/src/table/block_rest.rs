//! The entries that a scan has still to pass in one block that lies in memory.

use crate::Entry;
use crate::data_block::{self, offset_of_offset};
use crate::source::{LINE_BYTES, Needed, prefetch_cache_line, prefetch_span};

/// The block has been checked, and is an ordinary one.
#[derive(Clone, Copy)]
pub(crate) struct BlockRest<'a> {
    block: &'a [u8],
    slot: u16,
    entries: u16,
    /// How far beyond an entry its read prefetches. In a map, the next block follows this one.
    lead_bytes: u16,
}

impl<'a> BlockRest<'a> {
    pub(crate) const EMPTY: Self = Self { block: &[], slot: 0, entries: 0, lead_bytes: 0 };

    /// It starts to fetch the bytes that the reads will not.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn new(block: &'a [u8], [slot, entries]: [u16; 2], lead_bytes: u16) -> Self {
        let offsets = block.get(offset_of_offset((slot as u8).into())..);
        if let Some(&start) = offsets.and_then(<[u8]>::first_chunk) {
            let start = block.as_ptr().wrapping_add(u16::from_le_bytes(start).into());
            prefetch_span(start, lead_bytes.into(), Needed::Now);
        }
        Self { block, slot, entries, lead_bytes }
    }

    /// `None` past the block's end, or if the entry is malformed.
    #[inline(always)]
    pub(crate) fn peek(&self) -> Option<Entry<'a>> {
        let stored = self.stored()?;
        prefetch_span(self.ahead_of(stored), stored.len(), Needed::Now);
        data_block::decode(stored)
    }

    /// As [`peek`](Self::peek) in fewer steps, but only for a value with a short key.
    #[inline(always)]
    pub(crate) fn peek_short(&self) -> Option<Entry<'a>> {
        let stored = self.stored()?;
        let (mut line, end) =
            (self.ahead_of(stored), self.ahead_of(stored).wrapping_add(stored.len()));
        // One round serves most entries, and so spares them a loop.
        loop {
            for _ in 0..3 {
                prefetch_cache_line(line);
                line = line.wrapping_add(LINE_BYTES);
            }
            if line >= end {
                return data_block::decode_short(stored);
            }
        }
    }

    #[inline(always)]
    fn stored(&self) -> Option<&'a [u8]> {
        if self.slot >= self.entries {
            return None;
        }
        data_block::stored(self.block, (self.slot as u8).into())
    }

    #[inline(always)]
    fn ahead_of(&self, stored: &[u8]) -> *const u8 {
        stored.as_ptr().wrapping_add(self.lead_bytes.into())
    }

    #[inline(always)]
    pub(crate) fn skip(&mut self) {
        self.slot = self.slot.saturating_add(1);
    }
}
