//! Where the segments' records lie.
//!
//! A builder that streams cannot know whether a later segment will need wide splits or offsets. So
//! records may widen twice along the section, each time on a new page.

use super::layout::{self, Header, Shape, WIDE_OFFSETS, WIDE_SPLITS, Widening};
use crate::frame::Trailer;
use crate::hint::cold_path;
use crate::{Corruption, PAGE_BYTES};

/// Records of one shape.
#[derive(Clone, Copy, Debug)]
struct Stretch {
    shape: Shape,
    first_segment: u32,
    offset: u64,
}

/// In order. Any may be empty.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Records([Stretch; 3]);

impl Records {
    pub(crate) fn new(
        trailer: &Trailer<'_>,
        header: &Header,
        widening: Widening,
    ) -> Result<Self, Corruption> {
        let (segments, section) = (header.segments.get(), trailer.section(layout::SEGMENTS));
        let from = |flag, from: u32| if header.flags & flag == 0 { segments } else { from };
        let splits_from = from(WIDE_SPLITS, widening.splits_from.get());
        let offsets_from = from(WIDE_OFFSETS, widening.offsets_from.get());
        let bounds = [0, splits_from.min(offsets_from), splits_from.max(offsets_from), segments];
        if !bounds.is_sorted() || !section.start.is_multiple_of(PAGE_BYTES as u64) {
            return Err(trailer.invalid());
        }

        let mut end = section.start;
        let stretches = core::array::from_fn(|number| {
            let (first_segment, offset) = (bounds[number], end);
            let narrow = |flag, from| if first_segment < from { flag } else { 0 };
            let narrow = narrow(WIDE_SPLITS, splits_from) | narrow(WIDE_OFFSETS, offsets_from);
            let shape = Shape::new(header.slots, header.runs, header.flags & !narrow);
            let pages = shape.array.pages(bounds[number + 1] - first_segment);
            end = end.saturating_add(pages * PAGE_BYTES as u64);
            Stretch { shape, first_segment, offset }
        });
        if end == section.end { Ok(Self(stretches)) } else { Err(trailer.invalid()) }
    }

    /// The shape of a segment's record, and its offset in the file.
    #[inline(always)]
    pub(crate) fn find(&self, segment: u32) -> (&Shape, u64) {
        let [first, second, third] = &self.0;
        // Nearly always so. A branch lets the offset be worked out without waiting for the choice.
        if segment < second.first_segment {
            return (&first.shape, first.offset + first.shape.array.offset(segment));
        }
        cold_path();
        let stretch = if segment < third.first_segment { second } else { third };
        let offset = stretch.shape.array.offset(segment - stretch.first_segment);
        (&stretch.shape, stretch.offset + offset)
    }
}
