//! Writing a table, one entry at a time.

use alloc::vec::Vec;
use core::cmp::Ordering;

use zerocopy::IntoBytes;

use super::data_block::{self, Encoded};
use super::layout::{self, Header, MAX_KEY_BYTES, MAX_VALUE_BYTES};
use crate::frame::{FrameWriter, U64_ARRAY};
use crate::source::{CHECKSUM_BYTES, pad_to_page, seal};
use crate::{Bytewise, Compression, Entry, KeyOrder, PAGE_BYTES, TableError, compression};

/// Builds a [`Table`](crate::Table) from entries in ascending order.
///
/// It does no I/O. [`finish`](Self::finish) returns the file; to stream a large one, write out
/// [`output`](Self::output) and call [`clear_output`](Self::clear_output) along the way.
#[derive(Debug)]
pub struct TableBuilder<O = Bytewise> {
    id: u64,
    order: O,
    compression: Compression,
    entry_count: u64,
    last_key: Vec<u8>,
    /// The block being filled: its entries, and where each ends.
    entries: Vec<u8>,
    ends: Vec<u16>,
    ordinary_entries: u64,
    ordinary_bytes: u64,
    counts: Vec<u8>,
    block_offsets: Vec<u8>,
    deleted_ranges: Vec<u8>,
    deleted_range_count: u32,
    out: Vec<u8>,
    out_offset: u64,
}

impl TableBuilder {
    /// Starts a table. The id seeds its checksums, and tells it from other runs of a view.
    pub fn new(id: u64) -> Self {
        Self::with_order(id, Bytewise)
    }
}

impl<O: KeyOrder> TableBuilder<O> {
    /// Starts a table whose keys ascend in a host's own order.
    pub fn with_order(id: u64, order: O) -> Self {
        Self {
            id,
            order,
            compression: Compression::None,
            entry_count: 0,
            last_key: Vec::new(),
            entries: Vec::new(),
            ends: Vec::new(),
            ordinary_entries: 0,
            ordinary_bytes: 0,
            counts: Vec::new(),
            block_offsets: Vec::new(),
            deleted_ranges: Vec::new(),
            deleted_range_count: 0,
            out: Vec::new(),
            out_offset: 0,
        }
    }

    /// Compresses each data block. Fails if the codec's feature is off, or after the first entry.
    pub fn compression(mut self, compression: Compression) -> Result<Self, TableError> {
        if !compression.is_available() || self.entry_count > 0 {
            return Err(TableError::Compression(compression));
        }
        self.compression = compression;
        Ok(self)
    }

    /// Appends an entry, whose key must be greater than every key before it.
    #[inline]
    pub fn add(&mut self, entry: Entry<'_>) -> Result<(), TableError> {
        if entry.key.len() > MAX_KEY_BYTES {
            return Err(TableError::KeyTooLong(entry.key.len()));
        }
        if entry.value.len() > MAX_VALUE_BYTES {
            return Err(TableError::ValueTooLong(entry.value.len()));
        }
        if self.entry_count > 0 {
            match self.order.compare(&self.last_key, entry.key) {
                Ordering::Less => {}
                Ordering::Equal => return Err(TableError::DuplicateKey),
                Ordering::Greater => return Err(TableError::Unsorted),
            }
        }
        let encoded = Encoded::new(entry);
        if self.counts.len() + encoded.bytes() / PAGE_BYTES + 3 > layout::MAX_DATA_PAGES as usize {
            return Err(TableError::Full);
        }

        if !self.has_room(&encoded) {
            self.close_block();
        }
        if self.has_room(&encoded) {
            encoded.write(&mut self.entries);
            self.ends.push(self.entries.len() as u16);
        } else {
            self.write_jumbo(&encoded);
        }
        self.entry_count += 1;
        self.last_key.clear();
        self.last_key.extend_from_slice(entry.key);
        Ok(())
    }

    /// Records that the keys from `start` up to, but not including, `end` are deleted from all
    /// older runs. Ranges may come in any order and at any time; an empty one is left out.
    pub fn delete_range(&mut self, start: &[u8], end: Option<&[u8]>) -> Result<(), TableError> {
        if end.is_some_and(|end| self.order.compare(start, end).is_ge()) {
            return Ok(());
        }
        let end_bytes = end.unwrap_or_default();
        if self.deleted_ranges.len() + start.len() + end_bytes.len() > i32::MAX as usize {
            return Err(TableError::Full);
        }
        let end_length = end.map_or(layout::UNBOUNDED, |end| end.len() as u32);
        let lengths = [start.len() as u32, end_length].map(u32::to_le_bytes);
        self.deleted_ranges.extend_from_slice(lengths.as_flattened());
        self.deleted_ranges.extend_from_slice(start);
        self.deleted_ranges.extend_from_slice(end_bytes);
        self.deleted_range_count += 1;
        Ok(())
    }

    /// How many entries have been added.
    pub fn entry_count(&self) -> u64 {
        self.entry_count
    }

    /// The key of the last entry added; empty if there is none.
    pub fn last_key(&self) -> &[u8] {
        &self.last_key
    }

    /// The size of the data so far, as stored, counting the block being filled.
    pub fn data_bytes(&self) -> u64 {
        self.out_offset + (self.out.len() + self.entries.len()) as u64
    }

    /// Finished bytes of the file that have not been cleared.
    pub fn output(&self) -> &[u8] {
        &self.out
    }

    /// Forgets [`output`](Self::output), once the caller has written it.
    pub fn clear_output(&mut self) {
        self.out_offset += self.out.len() as u64;
        self.out.clear();
    }

    /// Ends the table, and returns all of the file that has not been cleared.
    pub fn finish(mut self) -> Vec<u8> {
        self.close_block();
        self.record_block_offset(1);
        let header = Header {
            entry_count: self.entry_count.into(),
            data_pages: (self.counts.len() as u32).into(),
            mean_entry_bytes: ((self.ordinary_bytes / self.ordinary_entries.max(1)) as u32).into(),
            compression: self.compression.code(),
        };
        let mut frame = FrameWriter::new(self.id, self.out, self.out_offset);
        frame.close_section(layout::DATA, 0);
        frame.array(layout::COUNTS, layout::COUNT_ARRAY, &self.counts);
        frame.array(layout::BLOCK_OFFSETS, U64_ARRAY, &self.block_offsets);
        if self.deleted_range_count > 0 {
            let count = self.deleted_range_count.to_le_bytes();
            let block = [&[0; CHECKSUM_BYTES], &count, &self.deleted_ranges[..]].concat();
            let start = frame.end();
            frame.block(&block);
            frame.close_section(layout::DELETED_RANGES, start);
        }
        frame.finish(&layout::FORMAT, header.as_bytes())
    }

    #[inline(always)]
    fn has_room(&self, entry: &Encoded<'_>) -> bool {
        let entries = self.ends.len() + 1;
        entries <= u8::MAX.into()
            && data_block::header_bytes(entries) + self.entries.len() + entry.bytes() <= PAGE_BYTES
    }

    fn close_block(&mut self) {
        if self.ends.is_empty() {
            return;
        }
        self.record_block_offset(1);
        self.counts.push(self.ends.len() as u8);
        self.ordinary_entries += self.ends.len() as u64;
        self.ordinary_bytes += self.entries.len() as u64;
        let start = self.out.len();
        data_block::write(&self.entries, &self.ends, &mut self.out);
        self.entries.clear();
        self.ends.clear();
        self.store_block(start);
    }

    fn write_jumbo(&mut self, entry: &Encoded<'_>) {
        let pages = entry.jumbo_bytes().div_ceil(PAGE_BYTES);
        self.record_block_offset(pages);
        self.counts.push(1);
        self.counts.resize(self.counts.len() + pages - 1, 0);
        let start = self.out.len();
        entry.write_jumbo(&mut self.out);
        if self.compression == Compression::None {
            let inner = start + CHECKSUM_BYTES;
            seal(self.id, self.out_offset + inner as u64, &mut self.out[inner..start + PAGE_BYTES]);
        }
        self.store_block(start);
    }

    /// Gives the block that was just appended at `start` its stored form.
    fn store_block(&mut self, start: usize) {
        if self.compression == Compression::None {
            pad_to_page(&mut self.out, start);
        } else {
            let block = self.out.split_off(start);
            compression::compress(self.compression, &block[CHECKSUM_BYTES..], &mut self.out);
        }
        seal(self.id, self.out_offset + start as u64, &mut self.out[start..]);
    }

    /// Notes that the next `pages` pages belong to the block that starts here.
    fn record_block_offset(&mut self, pages: usize) {
        if self.compression != Compression::None {
            let offset = self.out_offset + self.out.len() as u64;
            for _ in 0..pages {
                self.block_offsets.extend_from_slice(&offset.to_le_bytes());
            }
        }
    }
}
