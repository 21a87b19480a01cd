//! An open index, joined to its runs.

use core::fmt;
use core::ops::Range;

use super::anchor::AnchorTree;
use super::hiders::Hiders;
use super::layout::{self, Headers, RunIdentity, Shape};
use super::records::Records;
use super::segment::{Segment, SegmentSearch};
use crate::frame::{self, Trailer, U64_ARRAY};
use crate::{
    BlockSource, Bytewise, Corruption, Damage, Error, FileError, Kernel, KeyOrder, MAX_RUNS,
    Position, Run, Runs, Slot,
};

/// The error of a view whose index is read from `S`, and whose runs are `C`.
pub type ViewError<S, C> = Error<<S as BlockSource>::Error, <<C as Runs>::Run as Run>::Error>;

/// The sorted view of up to 63 runs: an index file, read in place, and the runs that it names.
///
/// It never changes, so threads can share it. Whatever a read must hold lives in the caller's
/// [`Cursor`](crate::Cursor) or [`Scratch`](crate::Scratch).
pub struct Remix<S, C, O = Bytewise> {
    pub(crate) source: S,
    pub(crate) runs: C,
    pub(crate) order: O,
    pub(crate) kernel: Kernel,
    pub(crate) search: SegmentSearch,
    /// That of the widest records.
    pub(crate) shape: Shape,
    records: Records,
    pub(crate) anchors: AnchorTree,
    pub(crate) file_id: u64,
    pub(crate) fingerprint: u64,
    pub(crate) segment_count: u32,
    overflowed_segments: u32,
    live_keys: u64,
    pub(crate) live_counts: u64,
    /// `None` if every group has a live key.
    pub(crate) jumps: Option<u64>,
    pub(crate) hiders: Hiders,
}

impl<S: BlockSource, C: Runs> Remix<S, C> {
    /// Opens the index that fills the `file_bytes` bytes of `source`, over the runs that it was
    /// built from, in the same order. It reads only the trailer, and allocates nothing.
    pub fn open(source: S, file_bytes: u64, runs: C) -> Result<Self, ViewError<S, C>> {
        Self::open_with_order(source, file_bytes, runs, Bytewise)
    }
}

impl<S: BlockSource, C: Runs, O: KeyOrder> Remix<S, C, O> {
    /// As [`open`](Remix::open), for an index that was built with a host's own key order.
    pub fn open_with_order(
        source: S,
        file_bytes: u64,
        runs: C,
        order: O,
    ) -> Result<Self, ViewError<S, C>> {
        if runs.len() > MAX_RUNS {
            return Err(Error::TooManyRuns(runs.len()));
        }
        let mut pin = S::Pin::default();
        let trailer = Trailer::read(&layout::FORMAT, &source, file_bytes, &mut pin)?;
        let Headers { header, widening, runs: identities, order_name } = Headers::of(&trailer)?;
        let (segment_count, live_keys) = (header.segments.get(), header.live_keys.get());
        let is_bytewise = header.flags & layout::BYTEWISE != 0;
        let sound = matches!(header.slots, 16 | 32 | 64)
            && identities.len() <= MAX_RUNS
            && segment_count <= layout::MAX_SEGMENTS
            && header.anchors.get() <= segment_count
            && live_keys <= u64::from(segment_count) * u64::from(header.slots)
            && (is_bytewise || header.flags & (layout::TAGS | layout::SPLITS) == 0);
        if !sound {
            return Err(trailer.invalid().into());
        }
        if is_bytewise != O::IS_BYTEWISE || order_name != layout::order_name(&order) {
            return Err(Error::WrongOrder);
        }
        let is_named = |(run, identity): (&C::Run, &RunIdentity)| RunIdentity::of(run) == *identity;
        if runs.len() != identities.len() || !runs.iter().zip(identities).all(is_named) {
            return Err(Error::WrongRuns);
        }

        let shape = Shape::new(header.slots, header.runs, header.flags);
        let groups = segment_count.div_ceil(layout::GROUP_SEGMENTS);
        Ok(Self {
            kernel: Kernel::detect(),
            search: SegmentSearch::default(),
            shape,
            anchors: AnchorTree::new(&trailer, header.anchors.get())?,
            file_id: trailer.file_id,
            fingerprint: trailer.fingerprint(),
            segment_count,
            overflowed_segments: header.overflowed_segments.get(),
            live_keys,
            records: Records::new(&trailer, &header, widening)?,
            hiders: Hiders::new(&trailer)?,
            live_counts: trailer.array(layout::LIVE_COUNTS, U64_ARRAY, groups)?,
            jumps: (!trailer.section(layout::JUMPS).is_empty())
                .then(|| trailer.array(layout::JUMPS, layout::JUMP_ARRAY, groups))
                .transpose()?,
            source,
            runs,
            order,
        })
    }

    /// The same view, read from another source of the same index, and from the run that `run`
    /// gives in the place of each. This reads nothing.
    pub fn with_sources<T, D: Runs + FromIterator<D::Run>>(
        &self,
        source: T,
        run: impl FnMut(&C::Run) -> D::Run,
    ) -> Remix<T, D, O>
    where
        O: Clone,
    {
        Remix {
            source,
            runs: self.runs.iter().map(run).collect(),
            order: self.order.clone(),
            kernel: self.kernel,
            search: self.search,
            shape: self.shape,
            anchors: self.anchors.clone(),
            file_id: self.file_id,
            fingerprint: self.fingerprint,
            segment_count: self.segment_count,
            overflowed_segments: self.overflowed_segments,
            live_keys: self.live_keys,
            records: self.records,
            hiders: self.hiders,
            live_counts: self.live_counts,
            jumps: self.jumps,
        }
    }

    /// Searches with this kernel and not the fastest.
    #[must_use]
    pub fn with_kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// Searches inside a segment in this way and not the default one.
    #[must_use]
    pub fn with_search(self, search: SegmentSearch) -> Self {
        Self { search, ..self }
    }

    /// The source of the index file.
    pub fn source(&self) -> &S {
        &self.source
    }

    /// The runs, from oldest to newest.
    #[inline(always)]
    pub fn runs(&self) -> &[C::Run] {
        &self.runs
    }

    /// The kernel that searches.
    pub fn kernel(&self) -> Kernel {
        self.kernel
    }

    /// How many keys have a newest version that is not deleted.
    #[inline(always)]
    pub fn live_keys(&self) -> u64 {
        self.live_keys
    }

    /// How many segments the view has.
    pub fn segment_count(&self) -> u64 {
        self.segment_count.into()
    }

    /// The paper's D: the most entries in a segment.
    pub fn segment_slots(&self) -> usize {
        self.shape.slots.into()
    }

    /// How many segments have no split bits, and so are searched as the paper does.
    pub fn segments_without_splits(&self) -> u64 {
        let has_splits = self.shape.has(layout::SPLITS);
        if has_splits { self.overflowed_segments } else { self.segment_count }.into()
    }

    /// The two small parts of the index that searches begin in: the anchor tree's inner nodes, and their
    /// tails. A host that stores these can fetch them with the trailer, and so save round trips.
    pub fn top_of_tree(&self) -> Result<[Range<u64>; 2], FileError<S::Error>> {
        self.anchors.top(&self.source)
    }

    /// Calls `each` with every run's cursor offset in the segment that would hold `key`, and returns
    /// that segment's number. It reads no run. The offset of a run that has ended means nothing.
    pub fn visit_cursor_offsets(
        &self,
        key: &[u8],
        mut each: impl FnMut(Position),
    ) -> Result<u64, FileError<S::Error>> {
        let mut pin = S::Pin::default();
        let anchor = self.anchors.search(&self.source, &self.order, key, &mut pin)?;
        let number = anchor.map_or(0, |anchor| anchor.segment);
        if number < self.segment_count {
            let segment = self.segment(number, &mut pin)?;
            for run in 0..self.runs.len() as u8 {
                each(segment.cursor_offset(run)?);
            }
        }
        Ok(number.into())
    }

    /// Calls `each` with the slot of every entry, in order. It reads no run, and takes a fraction of
    /// a cursor's time.
    pub fn visit_slots(&self, mut each: impl FnMut(Slot)) -> Result<(), FileError<S::Error>> {
        let mut pin = S::Pin::default();
        for segment in 0..self.segment_count {
            for (index, &selector) in (0..).zip(self.segment(segment, &mut pin)?.selectors) {
                if selector & layout::RUN != layout::PLACEHOLDER {
                    each(Slot { segment, index, selector });
                }
            }
        }
        Ok(())
    }

    /// Where a segment's record lies in the file.
    #[inline(always)]
    pub(crate) fn record_range(&self, number: u32) -> Range<u64> {
        let (shape, offset) = self.records.find(number);
        offset..offset + u64::from(shape.record_bytes)
    }

    #[inline(always)]
    pub(crate) fn segment<'a>(
        &'a self,
        number: u32,
        pin: &'a mut S::Pin,
    ) -> Result<Segment<'a>, FileError<S::Error>> {
        debug_assert!(number < self.segment_count);
        let (shape, offset) = self.records.find(number);
        let bytes = frame::read_to_page_end(&self.source, self.file_id, offset, pin)?;
        // With `ok_or_else` the compiler may make a call, and copy the segment through memory.
        match Segment::new(number, shape, offset, bytes) {
            Some(segment) => Ok(segment),
            None => Err(self.invalid_segment(number).into()),
        }
    }

    #[cold]
    pub(crate) fn invalid_segment(&self, number: u32) -> Corruption {
        Corruption::new(self.record_range(number).start, Damage::Segment)
    }
}

impl<S, C, O> fmt::Debug for Remix<S, C, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Remix")
            .field("segments", &self.segment_count)
            .field("segment_slots", &self.shape.slots)
            .field("live_keys", &self.live_keys)
            .field("kernel", &self.kernel)
            .finish_non_exhaustive()
    }
}
