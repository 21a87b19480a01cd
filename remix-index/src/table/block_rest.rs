//! The entries that a scan has still to pass in one block that lies in memory.

use super::data_block::{self, offset_of_offset};
use crate::source::{Needed, prefetch_span};
use crate::{Entry, PAGE_BYTES};

/// The block has been checked, and is an ordinary one.
#[derive(Clone, Copy)]
pub(crate) struct BlockRest<'a> {
    block: Option<&'a [u8; PAGE_BYTES]>,
    slot: u16,
    entries: u16,
    /// How far beyond an entry its read prefetches. In a map, the next block follows this one.
    lead_bytes: u16,
}

impl<'a> BlockRest<'a> {
    pub(crate) const EMPTY: Self = Self { block: None, slot: 0, entries: 0, lead_bytes: 0 };

    /// It starts to fetch the bytes that the reads will not.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn new(
        block: &'a [u8; PAGE_BYTES],
        [slot, entries]: [u16; 2],
        lead_bytes: u16,
    ) -> Self {
        if let Some(&start) = block[offset_of_offset((slot as u8).into())..].first_chunk() {
            let start = block.as_ptr().wrapping_add(u16::from_le_bytes(start).into());
            prefetch_span(start, lead_bytes.into(), Needed::Now);
        }
        Self { block: Some(block), slot, entries, lead_bytes }
    }

    /// `None` past the block's end, or if the entry is malformed.
    #[inline(always)]
    pub(crate) fn peek(&self) -> Option<Entry<'a>> {
        let block = self.block.filter(|_| self.slot < self.entries)?;
        let entry = data_block::entry(block, (self.slot as u8).into())?;
        let ahead = entry.key.as_ptr().wrapping_add(self.lead_bytes.into());
        prefetch_span(ahead, entry.key.len() + entry.value.len(), Needed::Now);
        Some(entry)
    }

    #[inline(always)]
    pub(crate) fn skip(&mut self) {
        self.slot = self.slot.saturating_add(1);
    }
}
