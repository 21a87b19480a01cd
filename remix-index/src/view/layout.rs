//! The stored form of an index, apart from its anchor tree. `docs/format.md` gives every byte.

use xxhash_rust::xxh3::xxh3_64;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::frame::{Array, Format, Trailer};
use crate::{FileError, KeyOrder, Run};

pub(crate) const FORMAT: Format = Format { magic: *b"REMIXIDX", version: 1, last_section: 6 };

pub(crate) const SEGMENTS: u16 = 1;
pub(crate) const LIVE_COUNTS: u16 = 2;
pub(crate) const ANCHOR_NODES: u16 = 3;
pub(crate) const ANCHOR_TAILS: u16 = 4;
pub(crate) const JUMPS: u16 = 5;
pub(crate) const HIDERS: u16 = 6;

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
pub(crate) const WIDENS: u8 = 32;
const KNOWN_FLAGS: u8 = 63;

/// The start of [`Headers`].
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

/// The first segments whose splits and cursor offsets are wide, if any are.
#[derive(Clone, Copy, PartialEq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Widening {
    pub(crate) splits_from: U32,
    pub(crate) offsets_from: U32,
}

impl Widening {
    /// That of an index without the flag [`WIDENS`].
    pub(crate) const AT_ONCE: Self = Self { splits_from: U32::ZERO, offsets_from: U32::ZERO };
}

/// All that a trailer says of an index, in its order there.
pub(crate) struct Headers<'a> {
    pub(crate) header: Header,
    pub(crate) widening: Widening,
    pub(crate) runs: &'a [RunIdentity],
    pub(crate) order_name: &'a [u8],
}

impl<'a> Headers<'a> {
    pub(crate) fn of<E>(trailer: &Trailer<'a>) -> Result<Self, FileError<E>> {
        let invalid = trailer.invalid();
        let (header, rest) = Header::read_from_prefix(trailer.header).map_err(|_| invalid)?;
        if header.flags & !KNOWN_FLAGS != 0 {
            return Err(FileError::NewerFormat);
        }
        let (widening, rest) = match header.flags & WIDENS {
            0 => (Widening::AT_ONCE, rest),
            _ => Widening::read_from_prefix(rest).map_err(|_| invalid)?,
        };
        let (runs, order_name) =
            <[RunIdentity]>::ref_from_prefix_with_elems(rest, header.runs.into())
                .map_err(|_| invalid)?;
        Ok(Self { header, widening, runs, order_name })
    }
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
const _: () = assert!(size_of::<Jump>() == 8 && size_of::<Widening>() == 8);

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
