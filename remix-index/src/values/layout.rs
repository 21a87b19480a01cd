//! The stored form of a value file. `docs/format.md` gives every byte.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::frame::{Array, Format};

/// The most that the values and keys of one file may take. Offsets in it have 32 bits.
pub const MAX_VALUE_FILE_BYTES: u64 = 2 << 30;

pub(super) const FORMAT: Format = Format { magic: *b"REMIXVAL", version: 1, last_section: 3 };

pub(super) const DATA: u16 = 1;
pub(super) const KEYS: u16 = 2;
pub(super) const DIRECTORY: u16 = 3;

pub(super) const ITEM_ARRAY: Array = Array::of(size_of::<Item>());

/// Names a value for all its life, whichever file holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ValueId {
    /// The number of the file to which it was first written.
    pub origin: u64,
    /// How many values came before it there.
    pub slot: u32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Header {
    pub(super) first_origin: U64,
    pub(super) last_origin: U64,
    pub(super) value_count: U32,
}

/// One value's item in the directory.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Item {
    pub(super) origin: U64,
    pub(super) slot: U32,
    pub(super) block_offset: U32,
    pub(super) stored_bytes: U32,
    /// Zero for a block that is not compressed.
    pub(super) expanded_bytes: U32,
    /// Where the value starts in its block.
    pub(super) start: U32,
    pub(super) value_bytes: U32,
}

const _: () = assert!(size_of::<Header>() == 20 && size_of::<Item>() == 32);

impl Item {
    #[inline]
    pub(super) fn id(&self) -> ValueId {
        ValueId { origin: self.origin.get(), slot: self.slot.get() }
    }
}
