//! The inside of a data block.
//!
//! An ordinary block is a checksum, the offset of each entry and of their end, and the entries.
//! A jumbo block holds one entry that needs several pages. Its first page, past the checksum, is a
//! block of its own, so that the key can be read and checked without the value.

#[cfg(feature = "alloc")]
pub(crate) mod columns;

#[cfg(feature = "alloc")]
use alloc::vec::Vec;

use crate::page::CHECKSUM_BYTES;
use crate::{Entry, Kind};

/// A first byte below this is the key length of a value. From here up, its low bits are the kind
/// and a two-byte key length follows.
const LONG_HEADER: u8 = 0xF0;

const OFFSET_BYTES: usize = 2;

/// The largest ordinary block, whose end an offset can still give.
#[cfg(feature = "alloc")]
pub(crate) const MAX_ORDINARY_BYTES: usize = u16::MAX as usize;

/// Two checksums and the entry's length come before a jumbo block's entry.
const JUMBO_LENGTH: usize = 2 * CHECKSUM_BYTES;
const JUMBO_ENTRY: usize = JUMBO_LENGTH + 4;

/// The bytes that come before the first entry of an ordinary block.
#[inline(always)]
pub(crate) const fn header_bytes(entries: usize) -> usize {
    offset_of_offset(entries + 1)
}

#[inline(always)]
pub(crate) const fn offset_of_offset(slot: usize) -> usize {
    CHECKSUM_BYTES + OFFSET_BYTES * slot
}

/// How many entries an ordinary block has.
#[inline(always)]
pub(crate) fn entry_count(block: &[u8]) -> Option<u8> {
    let first = u16::from_le_bytes(*block.get(CHECKSUM_BYTES..)?.first_chunk()?);
    (usize::from(first).checked_sub(header_bytes(0))? / OFFSET_BYTES).try_into().ok()
}

#[inline(always)]
pub(crate) fn entry(block: &[u8], slot: u32) -> Option<Entry<'_>> {
    decode(stored(block, slot)?)
}

/// The bytes of an entry in an ordinary block.
#[inline(always)]
pub(crate) fn stored(block: &[u8], slot: u32) -> Option<&[u8]> {
    let at = offset_of_offset(slot as usize);
    let &[a, b, c, d] = block.get(at..at + 2 * OFFSET_BYTES)?.first_chunk()?;
    let (start, end) = (u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d]));
    block.get(start.into()..end.into())
}

#[inline(always)]
pub(crate) fn jumbo_entry(block: &[u8]) -> Option<Entry<'_>> {
    let (length, rest) = block.get(JUMBO_LENGTH..)?.split_first_chunk()?;
    decode(rest.get(..u32::from_le_bytes(*length) as usize)?)
}

/// The key of a jumbo block and any time of expiry, if they end within the inner block of the first
/// page. A reference is never left out, and so needs the whole block.
pub(crate) fn jumbo_key(inner: &[u8]) -> Option<Entry<'_>> {
    let entry = decode(inner.get(JUMBO_ENTRY - CHECKSUM_BYTES..)?)?;
    let value = entry.value.get(..entry.kind.expiry_bytes())?;
    let is_reference = matches!(entry.kind, Kind::Reference | Kind::ExpiringReference);
    (!is_reference).then_some(Entry { value, ..entry })
}

/// `None` unless it is a value whose key length fits its first byte.
#[inline(always)]
pub(crate) fn decode_short(bytes: &[u8]) -> Option<Entry<'_>> {
    let (&first, rest) = bytes.split_first().filter(|(first, _)| **first < LONG_HEADER)?;
    let (key, value) = rest.split_at_checked(first.into())?;
    Some(Entry::new(key, value))
}

#[inline(always)]
pub(crate) fn decode(bytes: &[u8]) -> Option<Entry<'_>> {
    let (&first, rest) = bytes.split_first()?;
    if first < LONG_HEADER {
        return decode_short(bytes);
    }
    let kind = kind_of(first - LONG_HEADER)?;
    let (key_bytes, rest) = rest.split_first_chunk()?;
    let (key, value) = rest.split_at_checked(u16::from_le_bytes(*key_bytes).into())?;
    (value.len() >= kind.expiry_bytes()).then_some(Entry { kind, ..Entry::new(key, value) })
}

/// `None` for a reserved code. A table that uses one must have a later version.
#[inline(always)]
pub(crate) fn kind_of(code: u8) -> Option<Kind> {
    Some(match code {
        0 => Kind::Value,
        1 => Kind::Tombstone,
        2 => Kind::Reference,
        3 => Kind::Operand,
        4 => Kind::Operands,
        5 => Kind::Expiring,
        6 => Kind::ExpiringReference,
        _ => return None,
    })
}

#[cfg(feature = "alloc")]
#[inline(always)]
pub(crate) fn code_of(kind: Kind) -> u8 {
    match kind {
        Kind::Value => 0,
        Kind::Tombstone => 1,
        Kind::Reference => 2,
        Kind::Operand => 3,
        Kind::Operands => 4,
        Kind::Expiring => 5,
        Kind::ExpiringReference => 6,
    }
}

/// The bytes that come before the key of an entry, and how many of the three are used.
#[cfg(feature = "alloc")]
#[inline(always)]
pub(crate) fn entry_header(kind: Kind, key_bytes: usize) -> ([u8; 3], usize) {
    let [low, high] = (key_bytes as u16).to_le_bytes();
    match kind {
        Kind::Value if key_bytes < LONG_HEADER.into() => ([low, 0, 0], 1),
        _ => ([LONG_HEADER | code_of(kind), low, high], 3),
    }
}

/// An entry on its way into a block.
#[cfg(feature = "alloc")]
pub(crate) struct Encoded<'a> {
    header: [u8; 3],
    header_bytes: usize,
    key: &'a [u8],
    value: &'a [u8],
}

#[cfg(feature = "alloc")]
impl<'a> Encoded<'a> {
    #[inline(always)]
    pub(crate) fn new(entry: Entry<'a>) -> Self {
        let (header, header_bytes) = entry_header(entry.kind, entry.key.len());
        let value = if entry.is_value() { entry.value } else { &[] };
        Self { header, header_bytes, key: entry.key, value }
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> usize {
        self.header_bytes + self.key.len() + self.value.len()
    }

    /// The size of a jumbo block that holds it, before padding.
    pub(crate) fn jumbo_bytes(&self) -> usize {
        JUMBO_ENTRY + self.bytes()
    }

    #[inline(always)]
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.push(self.header[0]);
        if self.header_bytes > 1 {
            out.extend_from_slice(&self.header[1..]);
        }
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.value);
    }

    /// Appends a jumbo block with zeros for its checksums.
    pub(crate) fn write_jumbo(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&[0; JUMBO_LENGTH]);
        out.extend_from_slice(&(self.bytes() as u32).to_le_bytes());
        self.write(out);
    }
}

/// An ordinary block that is being filled.
#[cfg(feature = "alloc")]
#[derive(Debug, Default)]
pub(crate) struct OpenBlock {
    entries: Vec<u8>,
    /// Where each entry ends in `entries`.
    ends: Vec<u16>,
}

#[cfg(feature = "alloc")]
impl OpenBlock {
    pub(crate) fn entry_count(&self) -> u8 {
        self.ends.len() as u8
    }

    /// The size of the entries alone.
    pub(crate) fn entry_bytes(&self) -> usize {
        self.entries.len()
    }

    /// The size of the block, before any padding.
    pub(crate) fn bytes(&self) -> usize {
        header_bytes(self.ends.len()) + self.entries.len()
    }

    /// Whether the block can take `entry` and stay within `room` bytes.
    #[inline(always)]
    pub(crate) fn fits(&self, entry: &Encoded<'_>, room: usize) -> bool {
        self.ends.len() < u8::MAX.into() && self.bytes() + OFFSET_BYTES + entry.bytes() <= room
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, entry: &Encoded<'_>) {
        entry.write(&mut self.entries);
        self.ends.push(self.entries.len() as u16);
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts
            .zip(&self.ends)
            .filter_map(|(start, &end)| decode(&self.entries[start.into()..end.into()]))
    }

    /// Appends the block, with zeros for its checksum.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let first = header_bytes(self.ends.len()) as u16;
        out.extend_from_slice(&[0; CHECKSUM_BYTES]);
        out.extend_from_slice(&first.to_le_bytes());
        for end in &self.ends {
            out.extend_from_slice(&(first + end).to_le_bytes());
        }
        out.extend_from_slice(&self.entries);
    }

    pub(crate) fn clear(&mut self) {
        self.entries.clear();
        self.ends.clear();
    }
}
