//! The options of a keyspace.

use std::sync::Arc;
use std::time::Duration;

use remix_index::{Compression, SegmentSize};

use super::{MAX_TABLE_BYTES, MIN_BUFFER_BYTES, check_between};
use crate::functions::Definitions;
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
const TIME_TO_LIVE: (Duration, Duration) =
    (Duration::from_nanos(1), Duration::from_hours(24 * 365 * 500));
const MAX_FUNCTION_NAME_BYTES: usize = 255;

/// An option that stays as it is stored unless it is named.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Setting<T> {
    Unnamed,
    Off,
    On(T),
}

impl<T> Setting<T> {
    pub(crate) fn get(&self) -> Option<&T> {
        if let Self::On(value) = self { Some(value) } else { None }
    }
}

/// The options of one keyspace. They are stored, and apply to what is written from then on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct KeyspaceOptions {
    pub(crate) compression: Compression,
    pub(crate) compression_level: i32,
    pub(crate) block_bytes: u64,
    pub(crate) segment_size: SegmentSize,
    pub(crate) table_bytes: Option<u64>,
    pub(crate) large_value_bytes: Option<u64>,
    pub(crate) merge_operator: Option<Arc<str>>,
    /// Once stored, it is `Off` only if there has been a filter. A follower must know of that.
    pub(crate) compaction_filter: Setting<Arc<str>>,
    pub(crate) time_to_live: Setting<Duration>,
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
            merge_operator: None,
            compaction_filter: Setting::Unnamed,
            time_to_live: Setting::Unnamed,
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

    /// The operator for [`merge`](crate::Keyspace::merge). It can never be changed, and a keyspace
    /// cannot have both an operator and keys that expire.
    ///
    /// | Name | The merged value is |
    /// |---|---|
    /// | `sum` | the sum of little-endian `i64`s, which wraps on overflow |
    /// | `min-bytes`, `max-bytes` | the least or the greatest, in the order of keys |
    /// | `append` | all of them, one after another |
    /// | any other | what the function given to [`define_merge`](crate::Options::define_merge) makes |
    pub fn merge_operator(self, name: impl AsRef<str>) -> Self {
        Self { merge_operator: Some(name.as_ref().into()), ..self }
    }

    /// The [filter](crate::Options::define_filter) that flushes and compactions ask about the pairs
    /// that they write. Until one has, reads still see the pair. Of a
    /// [large value](Self::large_value_bytes) only its flush and [`compact`](crate::Keyspace::compact) ask.
    /// Beside a merge operator, a key is deleted only if the filter rules against its value with all
    /// its merges.
    ///
    /// A store that is opened without the filter keeps every pair.
    pub fn compaction_filter(self, name: impl AsRef<str>) -> Self {
        Self { compaction_filter: Setting::On(name.as_ref().into()), ..self }
    }

    /// Removes a stored [filter](Self::compaction_filter).
    pub fn without_compaction_filter(self) -> Self {
        Self { compaction_filter: Setting::Off, ..self }
    }

    /// Each key that is put from now on expires so long after its write, unless it is given
    /// [its own expiry](crate::Keyspace::put_until). The most is 500 years.
    pub fn time_to_live(self, time_to_live: Duration) -> Self {
        Self { time_to_live: Setting::On(time_to_live), ..self }
    }

    /// Removes a stored [time to live](Self::time_to_live). Keys keep the expiries that they have.
    pub fn without_time_to_live(self) -> Self {
        Self { time_to_live: Setting::Off, ..self }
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

    /// What [`merge_operator`](Self::merge_operator) set, if anything.
    pub fn get_merge_operator(&self) -> Option<&str> {
        self.merge_operator.as_deref()
    }

    /// What [`compaction_filter`](Self::compaction_filter) set, if anything.
    pub fn get_compaction_filter(&self) -> Option<&str> {
        self.compaction_filter.get().map(|name| &**name)
    }

    /// What [`time_to_live`](Self::time_to_live) set, if anything.
    pub fn get_time_to_live(&self) -> Option<Duration> {
        self.time_to_live.get().copied()
    }

    /// The options to store, if a caller gives these for a keyspace that has `stored`. A function that
    /// it newly names must be defined, or a slip of the pen would be stored for good.
    pub(crate) fn over(mut self, stored: &Self, definitions: &Definitions) -> Result<Self> {
        match (&self.merge_operator, &stored.merge_operator) {
            (Some(new), Some(old)) if new != old => {
                let reason = format!("the keyspace has {old:?}, which cannot be changed");
                return Err(Error::InvalidOption { name: "merge_operator", reason });
            }
            (Some(new), None) => definitions.operator(new).check_defined()?,
            (_, old) => self.merge_operator.clone_from(old),
        }
        self.compaction_filter = match (self.compaction_filter, &stored.compaction_filter) {
            (Setting::Unnamed, old) | (Setting::Off, old @ Setting::Unnamed) => old.clone(),
            (Setting::On(new), old) if old.get() != Some(&new) => {
                definitions.filter(&new)?;
                Setting::On(new)
            }
            (new, _) => new,
        };
        self.time_to_live = match self.time_to_live {
            Setting::Unnamed => stored.time_to_live.clone(),
            Setting::Off => Setting::Unnamed,
            new => new,
        };
        self.check().map(|()| self)
    }

    /// Stored options, as a caller sees them.
    pub(crate) fn shown(&self) -> Self {
        let filter = self.compaction_filter.get().cloned().map_or(Setting::Unnamed, Setting::On);
        Self { compaction_filter: filter, ..self.clone() }
    }

    /// The same options, with no merge operator, filter or time to live.
    pub(crate) fn with_no_rules(self) -> Self {
        let (compaction_filter, time_to_live) = (Setting::Unnamed, Setting::Unnamed);
        Self { merge_operator: None, compaction_filter, time_to_live, ..self }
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
        for (option, name) in [
            ("merge_operator", self.get_merge_operator()),
            ("compaction_filter", self.get_compaction_filter()),
        ] {
            if name.is_some_and(|it| !(1..=MAX_FUNCTION_NAME_BYTES).contains(&it.len())) {
                let reason = format!("its name must have 1 to {MAX_FUNCTION_NAME_BYTES} bytes");
                return Err(Error::InvalidOption { name: option, reason });
            }
        }
        if let Some(time_to_live) = self.get_time_to_live() {
            check_between("time_to_live", time_to_live, TIME_TO_LIVE.0, TIME_TO_LIVE.1)?;
            if self.merge_operator.is_some() {
                let reason = "a keyspace cannot have both that and a merge operator".into();
                return Err(Error::InvalidOption { name: "time_to_live", reason });
            }
        }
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
