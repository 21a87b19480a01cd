//! The options of a keyspace.

use remix_index::{Compression, SegmentSize};

use super::{MAX_TABLE_BYTES, MIN_BUFFER_BYTES, check_between};
use crate::{Error, Result};

const COMPRESSION_LEVELS: (i32, i32) = (-7, 22);
const DEFAULT_COMPRESSION_LEVEL: i32 = 6;
const BLOCK_BYTES: (u64, u64) = (1 << 10, 64 << 10);
const DEFAULT_BLOCK_BYTES: u64 = 8 << 10;
/// A reference takes about half of this.
const MIN_LARGE_VALUE_BYTES: u64 = 16;
/// Smaller values would cost gets and scans a quarter of their speed or more, if stored apart.
const LARGE_VALUE_BYTES: u64 = 4 << 10;
/// Values that share a block and a dictionary compress far better than each alone.
const LARGE_COMPRESSED_VALUE_BYTES: u64 = 16 << 10;
/// A value file holds each key again, so by default a value must be this many times its key.
const LARGE_VALUE_KEYS: u64 = 8;

/// The options of one keyspace. They are stored, and apply to the files written from then on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct KeyspaceOptions {
    pub(crate) compression: Compression,
    pub(crate) compression_level: i32,
    pub(crate) block_bytes: u64,
    pub(crate) segment_size: SegmentSize,
    pub(crate) table_bytes: Option<u64>,
    pub(crate) large_value_bytes: Option<u64>,
}

impl Default for KeyspaceOptions {
    fn default() -> Self {
        Self {
            compression: Compression::default(),
            compression_level: DEFAULT_COMPRESSION_LEVEL,
            block_bytes: DEFAULT_BLOCK_BYTES,
            segment_size: SegmentSize::default(),
            table_bytes: None,
            large_value_bytes: None,
        }
    }
}

impl KeyspaceOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How tables and large values are compressed. The default is not at all.
    ///
    /// [`Compression::Zstd`] needs the Cargo feature `zstd`. It trains a dictionary for each large
    /// table, and leaves staged runs, which are soon rewritten, to LZ4.
    pub fn compression(self, compression: Compression) -> Self {
        Self { compression, ..self }
    }

    /// Zstandard's level, from -7 to 22. A higher one writes less, and more slowly. The default is 6.
    pub fn compression_level(self, compression_level: i32) -> Self {
        Self { compression_level, ..self }
    }

    /// How much of a table is compressed together, from 1 to 64 KiB. Larger blocks take less disk,
    /// but a get that misses the cache expands a whole one. The default is 8 KiB.
    pub fn block_bytes(self, block_bytes: u64) -> Self {
        Self { block_bytes, ..self }
    }

    /// Values of this size and more are stored apart, in files that compaction does not rewrite.
    /// The least is 16, and `u64::MAX` keeps all values in tables.
    ///
    /// The default is 4 KiB, or 16 KiB with compression, and at least eight times the value's key.
    pub fn large_value_bytes(self, large_value_bytes: u64) -> Self {
        Self { large_value_bytes: Some(large_value_bytes), ..self }
    }

    /// The most keys in a segment of the index. The default is 32.
    pub fn segment_size(self, segment_size: SegmentSize) -> Self {
        Self { segment_size, ..self }
    }

    /// Takes the place of the store's [`Options::table_bytes`](crate::Options::table_bytes).
    pub fn table_bytes(self, table_bytes: u64) -> Self {
        Self { table_bytes: Some(table_bytes), ..self }
    }

    /// What [`compression`](Self::compression) set.
    pub fn get_compression(&self) -> Compression {
        self.compression
    }

    /// What [`compression_level`](Self::compression_level) set.
    pub fn get_compression_level(&self) -> i32 {
        self.compression_level
    }

    /// What [`block_bytes`](Self::block_bytes) set.
    pub fn get_block_bytes(&self) -> u64 {
        self.block_bytes
    }

    /// What [`large_value_bytes`](Self::large_value_bytes) set, if anything.
    pub fn get_large_value_bytes(&self) -> Option<u64> {
        self.large_value_bytes
    }

    /// What [`segment_size`](Self::segment_size) set.
    pub fn get_segment_size(&self) -> SegmentSize {
        self.segment_size
    }

    /// What [`table_bytes`](Self::table_bytes) set, if anything.
    pub fn get_table_bytes(&self) -> Option<u64> {
        self.table_bytes
    }

    pub(crate) fn check(&self) -> Result<()> {
        if !self.compression.is_available() {
            let reason = format!("{0} needs the Cargo feature `{0}`", self.compression);
            return Err(Error::InvalidOption { name: "compression", reason });
        }
        self.check_ranges()
    }

    /// The checks that hold in any build.
    pub(crate) fn check_ranges(&self) -> Result<()> {
        let (least, most) = COMPRESSION_LEVELS;
        check_between("compression_level", self.compression_level, least, most)?;
        check_between("block_bytes", self.block_bytes, BLOCK_BYTES.0, BLOCK_BYTES.1)?;
        let large_value_bytes = self.least_large_bytes(&[]);
        check_between("large_value_bytes", large_value_bytes, MIN_LARGE_VALUE_BYTES, u64::MAX)?;
        let Some(table_bytes) = self.table_bytes else { return Ok(()) };
        check_between("table_bytes", table_bytes, MIN_BUFFER_BYTES, MAX_TABLE_BYTES)
    }

    /// Whether a table keeps this value apart.
    #[inline]
    pub(crate) fn is_large(&self, key: &[u8], value: &[u8]) -> bool {
        value.len() as u64 >= self.least_large_bytes(key)
    }

    /// The size from which a value of `key` is stored apart.
    #[inline]
    pub(crate) fn least_large_bytes(&self, key: &[u8]) -> u64 {
        let for_key = LARGE_VALUE_KEYS * key.len() as u64;
        self.large_value_bytes.unwrap_or(match self.compression {
            Compression::None => for_key.max(LARGE_VALUE_BYTES),
            _ => for_key.max(LARGE_COMPRESSED_VALUE_BYTES),
        })
    }
}
