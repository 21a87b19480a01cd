//! The sequence numbers from which range deletes hide entries.
//!
//! An entry's *hider* is the least sequence number of the range deletes that cover it. A snapshot
//! from before its hider still sees the entry, though its selector marks it as deleted.

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::layout;
use crate::frame::{self, Array, Trailer};
use crate::{BlockSource, Corruption, Damage, FileError, PAGE_BYTES};

/// No hider is stored: the entry is a tombstone itself, or no range delete has a sequence number.
pub(crate) const NO_HIDER: u64 = u64::MAX;

pub(crate) const HIDER_ARRAY: Array = Array::of(size_of::<Hider>());

/// The hider of a run's deleted entries, from one of them up to the run's next item.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Hider {
    /// See [`Hider::place`].
    pub(crate) from: U64,
    pub(crate) sequence: U64,
}

const _: () = assert!(size_of::<Hider>() == 16);

const RUN_SHIFT: u32 = 56;

impl Hider {
    /// What fills the last page.
    pub(crate) const END: Self = Self { from: U64::MAX_VALUE, sequence: U64::new(NO_HIDER) };

    /// A number that orders entries by run, and then as the view does.
    #[inline]
    pub(crate) fn place(run: u8, segment: u32, slot: u32) -> u64 {
        u64::from(run) << RUN_SHIFT | u64::from(segment) << 8 | u64::from(slot)
    }
}

/// The section of hiders, which most indexes lack.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hiders {
    file_id: u64,
    offset: u64,
    items: u32,
}

impl Hiders {
    pub(crate) fn new(trailer: &Trailer<'_>) -> Result<Self, Corruption> {
        let section = trailer.section(layout::HIDERS);
        let pages = (section.end - section.start) / PAGE_BYTES as u64;
        let items = u32::try_from(pages * HIDER_ARRAY.per_page() as u64);
        let items = items.map_err(|_| trailer.invalid())?;
        let offset = trailer.array(layout::HIDERS, HIDER_ARRAY, items)?;
        Ok(Self { file_id: trailer.file_id, offset, items })
    }

    #[inline]
    pub(crate) fn are_stored(&self) -> bool {
        self.items > 0
    }

    /// The hider of the deleted entry at a [place](Hider::place), and the place of the next item.
    pub(crate) fn find<S: BlockSource>(
        &self,
        source: &S,
        place: u64,
        pin: &mut S::Pin,
    ) -> Result<(u64, u64), FileError<S::Error>> {
        let (mut among, mut before, mut after) = (0..self.items, Hider::END, Hider::END);
        while !among.is_empty() {
            let middle = among.start.midpoint(among.end);
            let offset = self.offset + HIDER_ARRAY.offset(middle);
            let bytes = frame::read_to_page_end(source, self.file_id, offset, pin)?;
            let (item, _) = Hider::read_from_prefix(bytes)
                .map_err(|_| Corruption::new(offset, Damage::Truncated))?;
            if item.from.get() <= place {
                (among.start, before) = (middle + 1, item);
            } else {
                (among.end, after) = (middle, item);
            }
        }
        let is_of_run = before.from.get() >> RUN_SHIFT == place >> RUN_SHIFT;
        Ok((if is_of_run { before.sequence.get() } else { NO_HIDER }, after.from.get()))
    }
}
