//! What is kept of a table's data while it is written, however its blocks are stored.

use alloc::vec::Vec;

use crate::PAGE_BYTES;
use crate::data_block::OpenBlock;
use crate::source::seal;

#[derive(Debug)]
pub(super) struct Data {
    pub(super) open: OpenBlock,
    pub(super) out: Output,
    /// One for each page of the blocks that have been closed.
    pub(super) counts: Vec<u8>,
    pub(super) needs_version_2: bool,
    ordinary_entries: u64,
    ordinary_bytes: u64,
}

impl Data {
    pub(super) fn new(file_id: u64) -> Self {
        Self {
            open: OpenBlock::default(),
            out: Output { file_id, bytes: Vec::new(), offset: 0 },
            counts: Vec::new(),
            needs_version_2: false,
            ordinary_entries: 0,
            ordinary_bytes: 0,
        }
    }

    /// Counts the open block, which has been stored as so many pages, and empties it.
    pub(super) fn count_open_block(&mut self, pages: usize) {
        self.ordinary_entries += u64::from(self.open.entry_count());
        self.ordinary_bytes += self.open.entry_bytes() as u64;
        self.count_block(self.open.entry_count(), pages);
        self.open.clear();
    }

    pub(super) fn count_block(&mut self, entries: u8, pages: usize) {
        self.counts.push(entries);
        self.counts.resize(self.counts.len() + pages - 1, 0);
    }

    /// Over ordinary blocks, and at most a page.
    pub(super) fn mean_entry_bytes(&self) -> u32 {
        (self.ordinary_bytes / self.ordinary_entries.max(1)).min(PAGE_BYTES as u64) as u32
    }
}

/// The part of the file that the caller has not cleared.
#[derive(Debug)]
pub(super) struct Output {
    pub(super) file_id: u64,
    pub(super) bytes: Vec<u8>,
    /// Where `bytes` start in the file.
    pub(super) offset: u64,
}

impl Output {
    #[inline(always)]
    pub(super) fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }

    pub(super) fn clear(&mut self) {
        self.offset = self.end();
        self.bytes.clear();
    }

    /// Fills in the checksum of the block that takes `bytes[start..end]`.
    pub(super) fn seal(&mut self, start: usize, end: usize) {
        seal(self.file_id, self.offset + start as u64, &mut self.bytes[start..end]);
    }
}
