//! Cutting entries into blocks that are stored as they are.
//!
//! Blocks that fill whole pages are the quickest to find, so a table pads its blocks for as long as
//! that is cheap. From then on, the entry that crosses the end of a page closes its block, and the
//! next block starts right behind it. Either way, at most one block starts in each page.

use alloc::vec::Vec;

use zerocopy::IntoBytes;
use zerocopy::little_endian::U16;

use super::data::Data;
use crate::PAGE_BYTES;
use crate::data_block::{Encoded, MAX_ORDINARY_BYTES};
use crate::frame::FrameWriter;
use crate::page::CHECKSUM_BYTES;
use crate::table::layout::{BLOCK_STARTS, NO_START, START_ARRAY};

/// Padding is cheap while it is at most one byte in so many.
const PADDING_SHARE: usize = 12;

/// So much more is allowed, so that a table's first few entries do not decide for all the rest.
const FREE_PADDING_BYTES: u64 = 16 << 10;

// An entry for which padding is not cheap fits an ordinary block.
const _: () = assert!((PADDING_SHARE + 2) * PAGE_BYTES <= MAX_ORDINARY_BYTES);

#[derive(Debug, Default)]
pub(super) struct PlainBlocks {
    /// Where in each page a block starts.
    starts: Vec<U16>,
    /// The padding that could have been avoided.
    padding_bytes: u64,
    is_unpadded: bool,
}

/// The bytes from the start of the open block to the end of its page.
#[inline(always)]
fn room(data: &Data) -> usize {
    PAGE_BYTES - (data.out.end() % PAGE_BYTES as u64) as usize
}

impl PlainBlocks {
    #[inline(always)]
    pub(super) fn add(&mut self, entry: &Encoded<'_>, data: &mut Data) {
        if data.open.fits(entry, room(data)) {
            data.open.push(entry);
        } else {
            self.add_past_page(entry, data);
        }
    }

    fn add_past_page(&mut self, entry: &Encoded<'_>, data: &mut Data) {
        match data.open.entry_count() {
            0 | u8::MAX => {}
            _ => {
                // A large entry is worth some padding in any table: its neighbours' block stays
                // small, and its own key can be read alone.
                let gap = room(data) - data.open.bytes();
                if gap <= entry.bytes() / PADDING_SHARE {
                    self.padding_bytes += gap as u64;
                } else if !self.choose_padding(gap, PAGE_BYTES, data) {
                    return self.close_with(entry, data);
                }
            }
        }
        self.close_block(data);
        if data.open.fits(entry, room(data)) {
            return data.open.push(entry);
        }
        let padded_bytes = entry.jumbo_bytes().next_multiple_of(PAGE_BYTES);
        let is_padded = self.choose_padding(padded_bytes - entry.jumbo_bytes(), padded_bytes, data);
        // A reader takes a block of one entry for a jumbo if it reaches the ends of two pages.
        if !is_padded && data.open.fits(entry, room(data) + PAGE_BYTES - 1) {
            self.close_with(entry, data);
        } else {
            self.write_jumbo(
                entry,
                if is_padded { padded_bytes } else { entry.jumbo_bytes() },
                data,
            );
        }
    }

    /// Whether to pad the next block by `gap`, to `block_bytes`. One refusal is final.
    fn choose_padding(&mut self, gap: usize, block_bytes: usize, data: &mut Data) -> bool {
        self.padding_bytes += gap as u64;
        let cheap_bytes = (data.out.end() + block_bytes as u64) / PADDING_SHARE as u64;
        self.is_unpadded |= self.padding_bytes > cheap_bytes + FREE_PADDING_BYTES;
        data.needs_version_2 |= self.is_unpadded;
        !self.is_unpadded
    }

    fn close_with(&mut self, entry: &Encoded<'_>, data: &mut Data) {
        data.open.push(entry);
        self.close_block(data);
    }

    /// Stores the open block, padded if it would not reach the end of its page.
    pub(super) fn close_block(&mut self, data: &mut Data) {
        if data.open.entry_count() > 0 {
            let (start, bytes) = (data.out.bytes.len(), data.open.bytes().max(room(data)));
            let pages = self.note_start(bytes, data);
            data.open.write(&mut data.out.bytes);
            data.out.bytes.resize(start + bytes, 0);
            data.out.seal(start, start + bytes);
            data.count_open_block(pages);
        }
    }

    fn write_jumbo(&mut self, entry: &Encoded<'_>, bytes: usize, data: &mut Data) {
        let (start, pages) = (data.out.bytes.len(), self.note_start(bytes, data));
        entry.write_jumbo(&mut data.out.bytes);
        data.out.bytes.resize(start + bytes, 0);
        data.out.seal(start + CHECKSUM_BYTES, start + PAGE_BYTES);
        data.out.seal(start, start + bytes);
        data.count_block(1, pages);
    }

    /// Notes that a block of `bytes` comes next, and returns how many pages' ends it reaches.
    fn note_start(&mut self, bytes: usize, data: &Data) -> usize {
        let within = PAGE_BYTES - room(data);
        let pages = (within + bytes) / PAGE_BYTES;
        self.starts.push(U16::new(within as u16));
        self.starts.resize(self.starts.len() + pages - 1, U16::new(NO_START));
        pages
    }

    pub(super) fn write_sections(mut self, data_end: u64, frame: &mut FrameWriter) {
        if self.is_unpadded {
            self.starts.push(U16::new((data_end % PAGE_BYTES as u64) as u16));
            frame.array(BLOCK_STARTS, START_ARRAY, self.starts.as_bytes());
        }
    }
}
