//! Writing a value file, one value at a time.

use alloc::vec::Vec;

use zerocopy::{FromZeros, IntoBytes};

use super::layout::{self, Header, Item, MAX_VALUE_FILE_BYTES, ValueId};
use crate::compression::{Compressor, Form};
use crate::frame::FrameWriter;
use crate::page::CHECKSUM_BYTES;
use crate::source::seal;
use crate::{Compression, MAX_KEY_BYTES, MAX_VALUE_BYTES, PAGE_BYTES, TableError};

/// A value of this size starts a block, so that no read of a small one has to check it.
const LONE_VALUE_BYTES: usize = 64 << 10;

/// A block is compressed only if that saves this part of it, since a plain one is read in place.
const LEAST_SAVED_PART: usize = 8;

/// Builds a [`ValueFile`](super::ValueFile). It streams as a [`TableBuilder`](crate::TableBuilder)
/// does.
#[derive(Debug)]
pub struct ValueFileBuilder {
    id: u64,
    /// `None` if the values are stored as they are.
    compressor: Option<Compressor>,
    items: Vec<Item>,
    /// The block of keys, with room for its checksum.
    keys: Vec<u8>,
    /// Finished blocks, and from `block_start` on the one being filled.
    out: Vec<u8>,
    out_offset: u64,
    block_start: usize,
    /// The number of that block's first item.
    block_item: usize,
    compressed: Vec<u8>,
}

impl ValueFileBuilder {
    /// Starts a file whose checksums `id` seeds. Fails if the codec's feature is off.
    pub fn new(id: u64, compression: Compression, level: i32) -> Result<Self, TableError> {
        if !compression.is_available() {
            return Err(TableError::Compression(compression));
        }
        Ok(Self {
            id,
            compressor: (compression != Compression::None)
                .then(|| Compressor::new(compression, level)),
            items: Vec::new(),
            keys: [0; CHECKSUM_BYTES].into(),
            out: Vec::new(),
            out_offset: 0,
            block_start: 0,
            block_item: 0,
            compressed: Vec::new(),
        })
    }

    /// Appends a value, whose id must be greater than all before it. Returns about how many bytes
    /// it takes in the file: at least one, and no more than its length if it has any.
    pub fn add(&mut self, id: ValueId, key: &[u8], value: &[u8]) -> Result<u32, TableError> {
        if key.len() > MAX_KEY_BYTES {
            return Err(TableError::KeyTooLong(key.len()));
        }
        if value.len() > MAX_VALUE_BYTES {
            return Err(TableError::ValueTooLong(value.len()));
        }
        if self.items.last().is_some_and(|last| last.id() >= id) {
            return Err(TableError::Unsorted);
        }
        if self.bytes() + (key.len() + value.len()) as u64 > MAX_VALUE_FILE_BYTES {
            return Err(TableError::Full);
        }
        if value.len() >= LONE_VALUE_BYTES {
            self.close_block();
        }
        if self.block_item == self.items.len() {
            self.out.extend_from_slice(&[0; CHECKSUM_BYTES]);
        }
        self.items.push(Item {
            origin: id.origin.into(),
            slot: id.slot.into(),
            start: ((self.out.len() - self.block_start) as u32).into(),
            value_bytes: (value.len() as u32).into(),
            ..Item::new_zeroed()
        });
        self.out.extend_from_slice(value);
        self.keys.extend_from_slice(&(key.len() as u16).to_le_bytes());
        self.keys.extend_from_slice(key);

        let block_bytes = self.out.len() - self.block_start;
        let stored_bytes = if block_bytes >= PAGE_BYTES { self.close_block() } else { block_bytes };
        Ok((value.len() as u64 * stored_bytes as u64 / block_bytes as u64).max(1) as u32)
    }

    /// How many values have been added.
    pub fn value_count(&self) -> u32 {
        self.items.len() as u32
    }

    /// About the size of the file so far.
    pub fn bytes(&self) -> u64 {
        self.out_offset + (self.out.len() + self.keys.len() + self.items.as_bytes().len()) as u64
    }

    /// Finished bytes of the file that have not been cleared.
    pub fn output(&self) -> &[u8] {
        &self.out[..self.block_start]
    }

    /// Forgets [`output`](Self::output), once the caller has written it.
    pub fn clear_output(&mut self) {
        self.out.drain(..self.block_start);
        self.out_offset += core::mem::take(&mut self.block_start) as u64;
    }

    /// Ends the file. Returns all of it that has not been cleared, and the offset of its directory.
    pub fn finish(mut self) -> (Vec<u8>, u64) {
        self.close_block();
        let origin = |item: Option<&Item>| item.map_or(0, |item| item.origin.get()).into();
        let header = Header {
            first_origin: origin(self.items.first()),
            last_origin: origin(self.items.last()),
            value_count: self.value_count().into(),
        };
        let mut frame = FrameWriter::new(self.id, self.out, self.out_offset);
        frame.close_section(layout::DATA, 0);
        let keys = frame.end();
        frame.block(&self.keys);
        frame.close_section(layout::KEYS, keys);
        let directory = frame.end();
        frame.array(layout::DIRECTORY, layout::ITEM_ARRAY, self.items.as_bytes());
        (frame.finish(&layout::FORMAT, header.as_bytes()), directory)
    }

    /// Seals the block being filled, if there is one, and returns its stored size.
    fn close_block(&mut self) -> usize {
        let (start, offset) = (self.block_start, self.out_offset + self.block_start as u64);
        let block_bytes = self.out.len() - start;
        if block_bytes == 0 {
            return 0;
        }
        let is_compressed = self.compress_block();
        if !is_compressed {
            // A map remembers a block's check by its last page, so no two blocks may end in one.
            self.out.resize(start + block_bytes.max(PAGE_BYTES), 0);
        }
        seal(self.id, offset, &mut self.out[start..]);
        let stored_bytes = self.out.len() - start;
        for item in &mut self.items[self.block_item..] {
            item.block_offset = (offset as u32).into();
            item.stored_bytes = (stored_bytes as u32).into();
            item.expanded_bytes = if is_compressed { block_bytes as u32 } else { 0 }.into();
        }
        (self.block_start, self.block_item) = (self.out.len(), self.items.len());
        stored_bytes
    }

    /// Returns whether it has put the compressed form in the block's place.
    fn compress_block(&mut self) -> bool {
        let Some(compressor) = &mut self.compressor else { return false };
        let block = &self.out[self.block_start..];
        self.compressed.clear();
        compressor.compress(Form::Opaque, &block[CHECKSUM_BYTES..], &mut self.compressed);
        let is_worth_it = self.compressed.len() <= block.len() - block.len() / LEAST_SAVED_PART;
        if is_worth_it {
            self.out.truncate(self.block_start);
            self.out.extend_from_slice(&self.compressed);
        }
        is_worth_it
    }
}
