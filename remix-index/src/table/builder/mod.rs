//! Writing a table, one entry at a time.

mod codec_input;
mod compressed;
mod data;
#[cfg(feature = "zstd")]
mod held_back;
mod plain;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::cmp::Ordering;

use zerocopy::IntoBytes;

use self::codec_input::Settings;
use self::compressed::CompressedBlocks;
use self::data::Data;
use self::plain::PlainBlocks;
use super::layout::{self, Header, MAX_KEY_BYTES, MAX_OPERANDS_BYTES, MAX_VALUE_BYTES};
use crate::data_block::{Encoded, MAX_ORDINARY_BYTES};
use crate::frame::FrameWriter;
use crate::{Bytewise, Compression, Entry, KeyOrder, Kind, PAGE_BYTES, TableError};

/// Builds a [`Table`](crate::Table) from entries in ascending order.
///
/// It does no I/O. [`finish`](Self::finish) returns the file; to stream a large one, write out
/// [`output`](Self::output) and call [`clear_output`](Self::clear_output) along the way.
#[derive(Debug)]
pub struct TableBuilder<O = Bytewise> {
    order: O,
    settings: Settings,
    entry_count: u64,
    last_key: Vec<u8>,
    data: Data,
    blocks: Blocks,
    deleted_ranges: Vec<u8>,
    deleted_range_count: u32,
    annex: Vec<u8>,
}

/// What cuts the entries into blocks and stores them.
#[derive(Debug)]
enum Blocks {
    Plain(PlainBlocks),
    Compressed(Box<CompressedBlocks>),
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
        let settings = Settings {
            codec: Compression::None,
            level: Compression::DEFAULT_LEVEL,
            block_bytes: PAGE_BYTES,
            dictionary_bytes: 0,
        };
        Self {
            order,
            settings,
            entry_count: 0,
            last_key: Vec::new(),
            data: Data::new(id),
            blocks: Blocks::Plain(PlainBlocks::default()),
            deleted_ranges: Vec::new(),
            deleted_range_count: 0,
            annex: Vec::new(),
        }
    }

    /// Compresses each data block. Fails if the codec's feature is off, or after the first entry.
    pub fn compression(self, compression: Compression) -> Result<Self, TableError> {
        if !compression.is_available() || self.entry_count > 0 {
            return Err(TableError::Compression(compression));
        }
        Ok(self.with(|settings| settings.codec = compression))
    }

    /// Sets Zstandard's level, which it holds to its own range: up to 22, and below 1 for speed. A
    /// higher level writes more slowly, and reads about as fast. LZ4 has no levels.
    ///
    /// This has no effect after the first entry.
    #[must_use]
    pub fn compression_level(self, level: i32) -> Self {
        self.with(|settings| settings.level = level)
    }

    /// Sets the most that a compressed block of several entries expands to, from 1 to 64 KiB.
    /// Larger blocks compress better, but a get that misses the cache expands a whole one. A block
    /// has at most 255 entries whatever its size.
    ///
    /// This has no effect on a plain table, or after the first entry.
    #[must_use]
    pub fn block_bytes(self, bytes: usize) -> Self {
        self.with(|settings| settings.block_bytes = bytes.clamp(1 << 10, MAX_ORDINARY_BYTES))
    }

    /// Trains a Zstandard dictionary of at most this size, up to 1 MiB, on the table's own blocks.
    /// With 0, the default, there is none. A small table gets a smaller one, or none if that would
    /// not pay. The table's source must implement
    /// [`read_block_with`](crate::BlockSource::read_block_with).
    ///
    /// Until it trains, the builder holds blocks back: 512 times this size, and at most 32 MiB.
    ///
    /// This has no effect with another codec, or after the first entry.
    #[must_use]
    pub fn dictionary_bytes(self, bytes: usize) -> Self {
        self.with(|settings| settings.dictionary_bytes = bytes.min(layout::MAX_DICTIONARY_BYTES))
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        if self.entry_count == 0 {
            change(&mut self.settings);
            self.blocks = match self.settings.codec {
                Compression::None => Blocks::Plain(PlainBlocks::default()),
                _ => Blocks::Compressed(Box::new(CompressedBlocks::new(self.settings))),
            };
        }
        self
    }

    /// Appends an entry, whose key must be greater than every key before it.
    #[inline]
    pub fn add(&mut self, entry: Entry<'_>) -> Result<(), TableError> {
        if entry.key.len() > MAX_KEY_BYTES {
            return Err(TableError::KeyTooLong(entry.key.len()));
        }
        let most = if entry.kind == Kind::Operands { MAX_OPERANDS_BYTES } else { MAX_VALUE_BYTES };
        let value_bytes = entry.value.len().checked_sub(entry.kind.expiry_bytes());
        if value_bytes.ok_or(TableError::NoExpiry)? > most {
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
        // The block being filled and the entry's own may each round up to a page.
        let bytes = self.data.open.entry_bytes() + encoded.bytes();
        if self.data.counts.len() + bytes / PAGE_BYTES + 3 > layout::MAX_DATA_PAGES as usize {
            return Err(TableError::Full);
        }

        match &mut self.blocks {
            Blocks::Plain(blocks) => blocks.add(&encoded, &mut self.data),
            Blocks::Compressed(blocks) => blocks.add(&encoded, &mut self.data),
        }
        self.data.needs_version_2 |= !matches!(entry.kind, Kind::Value | Kind::Tombstone);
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

    /// Appends to the table's [annex](crate::Table::annex), which is for the host's own use.
    pub fn add_to_annex(&mut self, bytes: &[u8]) -> Result<(), TableError> {
        if self.annex.len() + bytes.len() > i32::MAX as usize {
            return Err(TableError::Full);
        }
        self.annex.extend_from_slice(bytes);
        self.data.needs_version_2 |= !bytes.is_empty();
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

    /// About the size of the data so far, as stored. It counts the block being filled, and has an
    /// estimate for blocks that wait for a dictionary, so it can fall as well as rise. It is exact
    /// after [`end_data`](Self::end_data).
    pub fn data_bytes(&self) -> u64 {
        let held_back = match &self.blocks {
            Blocks::Plain(_) => 0,
            Blocks::Compressed(blocks) => blocks.held_back_bytes(),
        };
        self.data.out.end() + held_back + self.data.open.entry_bytes() as u64
    }

    /// Moves every entry so far into the [`output`](Self::output). Unless more are added,
    /// [`data_bytes`](Self::data_bytes) is then where the table's data ends.
    pub fn end_data(&mut self) {
        match &mut self.blocks {
            Blocks::Plain(blocks) => blocks.close_block(&mut self.data),
            Blocks::Compressed(blocks) => blocks.flush(&mut self.data),
        }
    }

    /// Finished bytes of the file that have not been cleared.
    pub fn output(&self) -> &[u8] {
        &self.data.out.bytes
    }

    /// Forgets [`output`](Self::output), once the caller has written it.
    pub fn clear_output(&mut self) {
        self.data.out.clear();
    }

    /// Ends the table, and returns all of the file that has not been cleared.
    pub fn finish(mut self) -> Vec<u8> {
        self.end_data();
        let header = Header {
            entry_count: self.entry_count.into(),
            data_pages: (self.data.counts.len() as u32).into(),
            mean_entry_bytes: self.data.mean_entry_bytes().into(),
            compression: self.settings.codec.code(),
        };
        let Data { out, counts, needs_version_2, .. } = self.data;
        let data_end = out.end();
        let mut frame = FrameWriter::new(out.file_id, out.bytes, out.offset);
        frame.close_section(layout::DATA, 0);
        frame.array(layout::COUNTS, layout::COUNT_ARRAY, &counts);
        match self.blocks {
            Blocks::Plain(blocks) => blocks.write_sections(data_end, &mut frame),
            Blocks::Compressed(blocks) => blocks.write_sections(data_end, &mut frame),
        }
        for (section, count, body) in [
            (layout::DELETED_RANGES, self.deleted_range_count, &self.deleted_ranges),
            (layout::ANNEX, self.annex.len() as u32, &self.annex),
        ] {
            if count > 0 {
                frame.counted_section(section, count, body);
            }
        }
        let format = if needs_version_2 { &layout::FORMAT } else { &layout::FIRST_FORMAT };
        frame.finish(format, header.as_bytes())
    }
}
