//! The stored form of an index, apart from its anchor tree. `docs/format.md` gives every byte.

use xxhash_rust::xxh3::xxh3_64;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::frame::{Array, Format};
use crate::{KeyOrder, Run};

pub(crate) const FORMAT: Format = Format { magic: *b"REMIXIDX", version: 1, last_section: 5 };

pub(crate) const SEGMENTS: u16 = 1;
pub(crate) const LIVE_COUNTS: u16 = 2;
pub(crate) const ANCHOR_NODES: u16 = 3;
pub(crate) const ANCHOR_TAILS: u16 = 4;
pub(crate) const JUMPS: u16 = 5;

pub(crate) const MAX_SEGMENTS: u32 = 1 << 31;

/// The segments that share one count of the live keys before them.
pub(crate) const GROUP_SEGMENTS: u32 = 8;

/// The parts of a run selector.
pub(crate) const OLD_VERSION: u8 = 0x80;
pub(crate) const TOMBSTONE: u8 = 0x40;
pub(crate) const RUN: u8 = 0x3F;
pub(crate) const PLACEHOLDER: u8 = RUN;

/// In the place of a segment's least split: they lie too far apart to be stored.
pub(crate) const SPLITS_OVERFLOW: u32 = u32::MAX;

/// The header's flags.
pub(crate) const BYTEWISE: u8 = 1;
pub(crate) const TAGS: u8 = 2;
pub(crate) const SPLITS: u8 = 4;
pub(crate) const WIDE_SPLITS: u8 = 8;
pub(crate) const WIDE_OFFSETS: u8 = 16;
pub(crate) const KNOWN_FLAGS: u8 = 31;

/// A [`RunIdentity`] for each run follows it, and then the name of the key order.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Header {
    pub(crate) live_keys: U64,
    pub(crate) segments: U32,
    pub(crate) anchors: U32,
    pub(crate) overflowed_segments: U32,
    pub(crate) slots: u8,
    pub(crate) runs: u8,
    pub(crate) flags: u8,
}

#[derive(PartialEq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct RunIdentity {
    pub(crate) id: U64,
    entry_count: U64,
}

/// The ways out of a group of segments that has no live key. Any other group's lead to itself.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Jump {
    /// The first group from this one on that has a live key, or the number of groups.
    pub(crate) start: U32,
    /// One past the last such group up to this one, or zero.
    pub(crate) end: U32,
}

pub(crate) const JUMP_ARRAY: Array = Array::of(size_of::<Jump>());

const _: () = assert!(size_of::<Header>() == 23 && size_of::<RunIdentity>() == 16);
const _: () = assert!(size_of::<Jump>() == 8);

impl RunIdentity {
    pub(crate) fn of(run: &impl Run) -> Self {
        Self { id: run.id().into(), entry_count: run.entry_count().into() }
    }
}

pub(crate) fn order_name(order: &impl KeyOrder) -> &[u8] {
    let name = order.name().as_bytes();
    &name[..name.len().min(255)]
}

#[inline(always)]
pub(crate) fn tag(key: &[u8]) -> u8 {
    xxh3_64(key) as u8
}

/// Where the parts of a segment's record lie. The run selectors come first.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    /// The paper's D.
    pub(crate) slots: u8,
    pub(crate) flags: u8,
    /// The low bytes; if they are wide, the high bytes follow. Then comes the least split.
    pub(crate) splits_at: u16,
    pub(crate) offsets_at: u16,
    pub(crate) record_bytes: u16,
    pub(crate) array: Array,
}

impl Shape {
    pub(crate) fn new(slots: u8, runs: u8, flags: u8) -> Self {
        let present = |flag: u8, bytes: u16| if flags & flag != 0 { bytes } else { 0 };
        let array_bytes = u16::from(slots);
        let splits_at = array_bytes + present(TAGS, array_bytes);
        let offsets_at =
            splits_at + present(SPLITS, array_bytes + present(WIDE_SPLITS, array_bytes) + 4);
        let record_bytes = offsets_at + u16::from(runs) * (4 + present(WIDE_OFFSETS, 4));
        let array = Array::of(record_bytes.into());
        Self { slots, flags, splits_at, offsets_at, record_bytes, array }
    }

    #[inline(always)]
    pub(crate) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_tag_hash_is_frozen() {
        let keys: [&[u8]; 5] = [b"", b"a", b"0123456789abcdef", &[0xFF; 100], &[7; 1000]];
        assert_eq!(keys.map(super::tag), [0xC2, 0x1F, 0x2D, 0x95, 0xEA]);
    }
}
