//! The headers of a log and of its records.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub(super) const MAGIC: [u8; 8] = *b"REMIXLOG";
pub(super) const VERSION: u32 = 1;

pub(crate) const FILE_HEADER_BYTES: usize = size_of::<FileHeader>();
pub(super) const RECORD_HEADER_BYTES: usize = size_of::<RecordHeader>();
pub(crate) const MAX_PAYLOAD_BYTES: usize = u32::MAX as usize;

/// In the place of a record's distance from the synced offset: it is too great to store.
const FAR: u32 = u32::MAX;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct FileHeader {
    pub(super) magic: [u8; 8],
    pub(super) store_id: U64,
    pub(super) number: U64,
    pub(super) version: U32,
    checksum: U32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct RecordHeader {
    /// Of the rest of the header, so that a search for records need not trust a length.
    checksum: U32,
    payload_checksum: U32,
    pub(super) payload_bytes: U32,
    /// How far before this record the part of the log that was known to be synced ended.
    unsynced_bytes: U32,
}

const _: () = assert!(size_of::<FileHeader>() == 32 && size_of::<RecordHeader>() == 16);

impl FileHeader {
    pub(super) fn new(store_id: u64, number: u64) -> Self {
        let (store_id, number, version) = (store_id.into(), number.into(), VERSION.into());
        let header = Self { magic: MAGIC, store_id, number, version, checksum: 0.into() };
        Self { checksum: (header.seed() as u32).into(), ..header }
    }

    pub(super) fn is_intact(&self) -> bool {
        self.checksum.get() == self.seed() as u32
    }

    /// Ties each record to its store and its log.
    pub(super) fn seed(&self) -> u64 {
        xxh3_64(&self.as_bytes()[..FILE_HEADER_BYTES - size_of::<U32>()])
    }
}

#[inline]
fn checksum(bytes: &[u8], seed: u64, offset: u64) -> u32 {
    xxh3_64_with_seed(bytes, seed.wrapping_add(offset)) as u32
}

impl RecordHeader {
    #[inline]
    pub(super) fn new(seed: u64, offset: u64, synced: u64, payload: &[u8]) -> Self {
        let header = Self {
            checksum: 0.into(),
            // Unseeded, which is faster for long payloads. The header's checksum covers it.
            payload_checksum: (xxh3_64(payload) as u32).into(),
            payload_bytes: (payload.len() as u32).into(),
            unsynced_bytes: u32::try_from(offset - synced).unwrap_or(FAR).into(),
        };
        Self { checksum: checksum(header.covered(), seed, offset).into(), ..header }
    }

    #[inline]
    fn covered(&self) -> &[u8] {
        &self.as_bytes()[size_of::<U32>()..]
    }

    pub(super) fn is_intact(&self, seed: u64, offset: u64) -> bool {
        self.checksum.get() == checksum(self.covered(), seed, offset)
    }

    pub(super) fn is_of(&self, payload: &[u8]) -> bool {
        self.payload_checksum.get() == xxh3_64(payload) as u32
    }

    /// How much of the log was known to be synced when the record at `offset` was written.
    pub(super) fn synced(&self, offset: u64) -> u64 {
        match self.unsynced_bytes.get() {
            FAR => 0,
            unsynced => offset.saturating_sub(unsynced.into()),
        }
    }
}
