//! One segment of the sorted view, read in place.

use super::layout::{
    OLD_VERSION, PLACEHOLDER, RUN, SPLITS, Shape, TAGS, TOMBSTONE, WIDE_OFFSETS, WIDE_SPLITS,
};
use super::slots::Slots;
use super::split_bits::Splits;
use crate::kernel::Vector;
use crate::source::{Needed, prefetch_span};
use crate::{Corruption, Damage, Position};

/// How a key is found inside its segment. All ways give the same results.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SegmentSearch {
    /// One comparison, by split bits. Where there are none, as [`SameBlock`](Self::SameBlock).
    #[default]
    SplitBits,
    /// The paper's binary search, which tries the keys of a block that it has read before it
    /// reads another. It reads fewer blocks than [`Full`](Self::Full), but compares more keys.
    SameBlock,
    /// The paper's full binary search.
    Full,
    /// The paper's partial search: a binary search of the anchors, and then a linear one.
    Partial,
}

/// The entries that a cursor stands on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Visit {
    /// The newest version of each key, unless it is deleted: what a query wants.
    #[default]
    Live,
    /// The newest version of each key, tombstones too: for a view that lies over older data.
    Newest,
    /// Every version, the newest of each key first: for merge operands and compactions.
    Every,
}

impl Visit {
    /// The entries that a seek may stand on: none is an old version.
    #[inline(always)]
    pub(crate) fn keys(self) -> Self {
        if self == Self::Live { Self::Live } else { Self::Newest }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn slots(self, vector: impl Vector, selectors: &[u8]) -> Slots {
        match self {
            Self::Live => vector.at_most(selectors, PLACEHOLDER - 1),
            Self::Newest => {
                vector.at_most(selectors, OLD_VERSION - 1) & !vector.equal(selectors, RUN, RUN)
            }
            Self::Every => vector.at_most(selectors, u8::MAX) & !vector.equal(selectors, RUN, RUN),
        }
    }
}

/// The slots that hold entries of `run`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn slots_of_run(vector: impl Vector, selectors: &[u8], run: u8) -> Slots {
    vector.equal(selectors, RUN, run)
}

#[inline(always)]
pub(crate) fn is_tombstone(selector: u8) -> bool {
    selector & TOMBSTONE != 0
}

#[derive(Clone, Copy)]
pub(crate) struct Segment<'a> {
    pub(crate) number: u32,
    pub(crate) selectors: &'a [u8],
    record: &'a [u8],
    cursor_offsets: &'a [u8],
    has_wide_offsets: bool,
    shape: &'a Shape,
    /// Where the record lies in its file.
    offset: u64,
}

impl<'a> Segment<'a> {
    /// `bytes` starts with the record.
    #[inline(always)]
    pub(crate) fn new(number: u32, shape: &'a Shape, offset: u64, bytes: &'a [u8]) -> Option<Self> {
        let record = bytes.get(..shape.record_bytes.into())?;
        Some(Self {
            number,
            selectors: record.get(..shape.slots.into())?,
            record,
            cursor_offsets: record.get(shape.offsets_at.into()..)?,
            has_wide_offsets: shape.has(WIDE_OFFSETS),
            shape,
            offset,
        })
    }

    #[inline(always)]
    pub(crate) fn selector(&self, slot: u32) -> u8 {
        self.selectors.get(slot as usize).copied().unwrap_or(PLACEHOLDER)
    }

    #[inline(always)]
    pub(crate) fn tags(&self) -> Option<&'a [u8]> {
        let slots = self.selectors.len();
        self.record.get(slots..2 * slots).filter(|_| self.shape.has(TAGS))
    }

    /// `None` if the index has no split bits, or if this segment's did not fit.
    #[inline(always)]
    pub(crate) fn splits(&self) -> Option<Splits<'a>> {
        if !self.shape.has(SPLITS) {
            return None;
        }
        let slots = self.selectors.len();
        let (low, rest) =
            self.record.get(self.shape.splits_at.into()..)?.split_at_checked(slots)?;
        let (high, rest) =
            rest.split_at_checked(if self.shape.has(WIDE_SPLITS) { slots } else { 0 })?;
        Splits::new(low, high, u32::from_le_bytes(*rest.first_chunk()?))
    }

    /// The position of the run's first entry in this segment.
    #[inline(always)]
    pub(crate) fn cursor_offset(&self, run: u8) -> Result<Position, Corruption> {
        let offsets = self.cursor_offsets;
        let offset = if self.has_wide_offsets {
            offsets.as_chunks().0.get(usize::from(run)).map(|&bytes| u64::from_le_bytes(bytes))
        } else {
            let bytes = offsets.as_chunks().0.get(usize::from(run));
            bytes.map(|&bytes| u32::from_le_bytes(bytes).into())
        };
        offset.map(Position).ok_or_else(|| self.invalid())
    }

    /// Starts to load the two records after this one, for a scan. Unless the file is mapped, those
    /// of the next page lie elsewhere, and the loads are merely wasted.
    #[inline(always)]
    pub(crate) fn prefetch_next(&self) {
        prefetch_span(self.record.as_ptr_range().end, 2 * self.record.len(), Needed::Later);
    }

    #[inline(always)]
    pub(crate) fn record(&self) -> &'a [u8] {
        self.record
    }

    #[inline(always)]
    pub(crate) fn invalid(&self) -> Corruption {
        Corruption::new(self.offset, Damage::Segment)
    }
}
