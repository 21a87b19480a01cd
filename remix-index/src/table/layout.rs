//! The stored form of a table, apart from its data blocks. `docs/format.md` gives every byte.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::frame::{Array, Format};
use crate::{PAGE_BYTES, Position};

/// The longest key that a table holds.
pub const MAX_KEY_BYTES: usize = u16::MAX as usize;

/// The longest value that a table holds.
pub const MAX_VALUE_BYTES: usize = 128 << 20;

/// The longest list of [operands](crate::Kind::Operands) that a table holds.
pub const MAX_OPERANDS_BYTES: usize = 1 << 30;

pub(super) const FORMAT: Format = Format { magic: *b"REMIXTBL", version: 2, last_section: 7 };

/// For a table that needs nothing of version 2, so that release 0.1.0 can read it.
#[cfg(feature = "alloc")]
pub(super) const FIRST_FORMAT: Format = Format { version: 1, last_section: 4, ..FORMAT };

pub(super) const DATA: u16 = 1;
pub(super) const COUNTS: u16 = 2;
pub(super) const BLOCK_OFFSETS: u16 = 3;
pub(super) const DELETED_RANGES: u16 = 4;
pub(super) const BLOCK_STARTS: u16 = 5;
pub(super) const DICTIONARY: u16 = 6;
pub(super) const ANNEX: u16 = 7;

pub(super) const COUNT_ARRAY: Array = Array::of(1);
pub(super) const START_ARRAY: Array = Array::of(2);

/// Among the block starts, a page in which no block starts.
pub(super) const NO_START: u16 = u16::MAX;

/// The largest dictionary.
pub(super) const MAX_DICTIONARY_BYTES: usize = 1 << 20;

/// A checksum and a length come before the dictionary in its block.
pub(super) const DICTIONARY_HEADER_BYTES: usize = 8;

/// A position has 24 bits for the page.
pub(super) const MAX_DATA_PAGES: u32 = 1 << 24;

/// The pages of the largest jumbo block.
pub(super) const MAX_BLOCK_PAGES: u32 =
    ((MAX_KEY_BYTES + MAX_OPERANDS_BYTES) / PAGE_BYTES + 2) as u32;

/// In the place of a deleted range's end length: it has no end.
pub(super) const UNBOUNDED: u32 = u32::MAX;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Header {
    pub(super) entry_count: U64,
    pub(super) data_pages: U32,
    /// Over ordinary blocks. It lets a reader guess where an entry lies before it has the offsets.
    pub(super) mean_entry_bytes: U32,
    pub(super) compression: u8,
}

const _: () = assert!(size_of::<Header>() == 17);

#[inline(always)]
pub(super) fn position(page: u32, slot: u32) -> Position {
    Position(u64::from(page) << 8 | u64::from(slot))
}

/// A page too large for any table stays so.
#[inline(always)]
pub(super) fn page_and_slot(at: Position) -> (u32, u32) {
    ((at.0 >> 8).min(MAX_DATA_PAGES.into()) as u32, u32::from(at.0 as u8))
}
