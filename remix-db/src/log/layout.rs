//! The headers of a log and of its records.

use std::ops::Range;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::codec::{Decoder, put_number};

pub(super) const MAGIC: [u8; 8] = *b"REMIXLOG";
pub(super) const VERSION: u32 = 1;

pub(crate) const FILE_HEADER_BYTES: usize = size_of::<FileHeader>();
pub(crate) const MAX_PAYLOAD_BYTES: usize = u32::MAX as usize;

/// A record starts with a check of its header, and a checksum that covers its payload too.
const CHECK_BYTES: usize = 2 + 4;

/// The checks, and two numbers of the greatest length.
pub(crate) const MAX_RECORD_HEADER_BYTES: usize = CHECK_BYTES + 2 * 10;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct FileHeader {
    pub(super) magic: [u8; 8],
    pub(super) store_id: U64,
    pub(super) number: U64,
    pub(super) version: U32,
    checksum: U32,
}

const _: () = assert!(size_of::<FileHeader>() == 32);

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

/// Writes the header of the record at `offset` into `out`, in place of what that held. `synced`
/// is how much of the log is known to be on disk.
#[inline]
pub(super) fn put_record_header(
    out: &mut Vec<u8>,
    seed: u64,
    offset: u64,
    synced: u64,
    payload: &[u8],
) {
    out.clear();
    out.extend_from_slice(&[0; CHECK_BYTES]);
    put_number(out, payload.len() as u64);
    put_number(out, synced);
    let hash = HeaderHash::of(&out[CHECK_BYTES..], seed, offset);
    out[..2].copy_from_slice(&hash.check());
    out[2..CHECK_BYTES].copy_from_slice(&hash.checksum(payload));
}

/// The header of a record. Only its own short check has been tested.
pub(super) struct RecordHeader {
    /// Where the payload lies, counting from the start of the record.
    pub(super) payload: Range<usize>,
    /// How much of the log was known to be synced when the record was written.
    pub(super) synced: u64,
    hash: HeaderHash,
}

impl RecordHeader {
    /// Reads the header at the start of `bytes`, which lie at `offset` in their log. The short
    /// check comes first, so that a search at every offset seldom hashes a payload.
    pub(super) fn parse(bytes: &[u8], seed: u64, offset: u64) -> Option<Self> {
        let (checks, rest) = bytes.split_first_chunk::<CHECK_BYTES>()?;
        let mut input = Decoder::new(rest);
        let (payload_bytes, synced) = (usize::try_from(input.number()?).ok()?, input.number()?);
        let start = bytes.len() - input.len();
        let hash = HeaderHash::of(&bytes[CHECK_BYTES..start], seed, offset);
        let payload = start..start.checked_add(payload_bytes)?;
        (checks[..2] == hash.check()).then_some(Self { payload, synced, hash })
    }

    /// Whether `bytes` start with the whole of this record.
    pub(super) fn is_whole_in(&self, bytes: &[u8]) -> bool {
        let payload = bytes.get(self.payload.clone());
        payload.is_some_and(|payload| bytes[2..CHECK_BYTES] == self.hash.checksum(payload))
    }

    /// As [`parse`](Self::parse), but only if the record is whole.
    pub(super) fn of_whole(bytes: &[u8], seed: u64, offset: u64) -> Option<Self> {
        Self::parse(bytes, seed, offset).filter(|header| header.is_whole_in(bytes))
    }
}

/// Ties a record to its log and its place.
struct HeaderHash(u64);

impl HeaderHash {
    #[inline]
    fn of(numbers: &[u8], seed: u64, offset: u64) -> Self {
        Self(xxh3_64_with_seed(numbers, seed.wrapping_add(offset)))
    }

    #[inline]
    fn check(&self) -> [u8; 2] {
        ((self.0 >> 48) as u16).to_le_bytes()
    }

    /// The payload's own hash is unseeded, which is faster if it is long.
    #[inline]
    fn checksum(&self, payload: &[u8]) -> [u8; 4] {
        ((self.0 ^ xxh3_64(payload)) as u32).to_le_bytes()
    }
}
