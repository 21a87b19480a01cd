//! Writing the index file. Segments go to the sink as they come; the sections after them, which
//! are far smaller, are held until the end.

use alloc::vec::Vec;
use core::iter;

use zerocopy::IntoBytes;
use zerocopy::little_endian::U64;

use super::anchors::Anchors;
use super::draft::Item;
use crate::frame::{FrameWriter, Sink, U64_ARRAY};
use crate::view::hiders::{HIDER_ARRAY, Hider, NO_HIDER};
use crate::view::layout::{
    self, BYTEWISE, GROUP_SEGMENTS, Header, JUMP_ARRAY, Jump, MAX_SEGMENTS, PLACEHOLDER, RUN,
    RunIdentity, SPLITS, SPLITS_OVERFLOW, Shape, TAGS, TOMBSTONE, WIDE_OFFSETS, WIDE_SPLITS,
    WIDENS, Widening,
};
use crate::{BuildError, Error, KeyOrder, Position, Run};

/// The choices that do not depend on the entries.
#[derive(Clone, Copy)]
pub(super) struct Settings {
    pub(super) file_id: u64,
    pub(super) slots: u8,
    pub(super) runs: u8,
    pub(super) flags: u8,
    /// Whether any range delete has a sequence number.
    pub(super) has_hiders: bool,
}

pub(super) struct IndexWriter<'a, W> {
    frame: FrameWriter,
    sink: Sink<'a, W>,
    /// That of the last record. It only ever widens.
    shape: Shape,
    widening: Widening,
    /// The records of the page that is not full yet.
    page: Vec<u8>,
    segments: u32,
    overflowed_segments: u32,
    live_keys: u64,
    live_counts: Vec<U64>,
    anchors: Anchors,
    /// For each run, if any range delete has a sequence number.
    hiders: Option<Vec<Vec<Hider>>>,
}

impl<'a, W> IndexWriter<'a, W> {
    pub(super) fn new(settings: Settings, sink: Sink<'a, W>) -> Self {
        let Settings { file_id, slots, runs, flags, has_hiders } = settings;
        Self {
            frame: FrameWriter::new(file_id, Vec::new(), 0),
            sink,
            shape: Shape::new(slots, runs, flags),
            widening: Widening::AT_ONCE,
            page: Vec::new(),
            segments: 0,
            overflowed_segments: 0,
            live_keys: 0,
            live_counts: Vec::new(),
            anchors: Anchors::new(flags & BYTEWISE != 0),
            hiders: has_hiders.then(|| alloc::vec![Vec::new(); runs.into()]),
        }
    }

    pub(super) fn slots(&self) -> usize {
        self.shape.slots.into()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.segments == 0
    }

    /// Takes the anchor of the next segment. Segments of old versions alone, just before it, share
    /// it: a search takes the last of equal anchors, and so never lands on them.
    pub(super) fn push_anchor(&mut self, anchor: &[u8]) {
        while self.anchors.len() <= self.segments {
            self.anchors.push(anchor);
        }
    }

    #[inline]
    pub(super) fn push_segment<I, E>(
        &mut self,
        items: &[Item],
        cursor_offsets: impl ExactSizeIterator<Item = Position> + Clone,
    ) -> Result<(), Error<I, E>> {
        if self.segments + 1 == MAX_SEGMENTS {
            return Err(Error::TooLarge);
        }
        // The view's first key has no split.
        let first_split = usize::from(self.is_empty());
        let (mut least, spread) = least_split_and_spread(&items[first_split..]);
        let mut flags = self.shape.flags;
        if self.shape.has(SPLITS) && spread > u16::MAX.into() {
            least = SPLITS_OVERFLOW;
            self.overflowed_segments += 1;
        } else if self.shape.has(SPLITS) && spread > u8::MAX.into() {
            flags |= WIDE_SPLITS;
        }
        if cursor_offsets.clone().any(|offset| offset.0 > u32::MAX.into()) {
            flags |= WIDE_OFFSETS;
        }
        if flags != self.shape.flags {
            self.widen(flags, cursor_offsets.len() as u8);
        }

        let (shape, start) = (&self.shape, self.page.len());
        self.page.resize(start + usize::from(shape.record_bytes), 0);
        let (front, offsets) = self.page[start..].split_at_mut(shape.offsets_at.into());
        let (arrays, splits) = front.split_at_mut(shape.splits_at.into());
        let (selectors, tags) = arrays.split_at_mut(shape.slots.into());
        selectors.fill(PLACEHOLDER);
        selectors.iter_mut().zip(items).for_each(|(stored, item)| *stored = item.selector);
        debug_assert_eq!(tags.is_empty(), !shape.has(TAGS));
        tags.iter_mut().zip(items).for_each(|(stored, item)| *stored = item.tag);
        write_splits(splits, shape, (items, first_split), least);
        write_offsets(offsets, shape, cursor_offsets);
        let live_keys = selectors.iter().filter(|&&selector| selector < PLACEHOLDER).count();

        if self.segments.is_multiple_of(GROUP_SEGMENTS) {
            self.live_counts.push(self.live_keys.into());
        }
        self.live_keys += live_keys as u64;
        self.push_hiders(items);
        self.segments += 1;
        if self.page.len() == self.shape.array.page_bytes() {
            self.close_page();
        }
        Ok(())
    }

    /// Records of a wider shape start on a new page.
    #[cold]
    fn widen(&mut self, flags: u8, runs: u8) {
        self.close_page();
        let new_flags = flags & !self.shape.flags;
        if new_flags & WIDE_SPLITS != 0 {
            self.widening.splits_from = self.segments.into();
        }
        if new_flags & WIDE_OFFSETS != 0 {
            self.widening.offsets_from = self.segments.into();
        }
        self.shape = Shape::new(self.shape.slots, runs, flags);
    }

    fn close_page(&mut self) {
        self.frame.pages(self.shape.array, &self.page);
        self.page.clear();
    }

    /// A run's hider is stored only where it changes.
    #[inline]
    fn push_hiders(&mut self, items: &[Item]) {
        let Some(hiders) = &mut self.hiders else { return };
        for (slot, item) in (0..).zip(items).filter(|(_, item)| item.selector & TOMBSTONE != 0) {
            let (run, sequence) = (item.selector & RUN, item.hider);
            let of_run = &mut hiders[usize::from(run)];
            if of_run.last().map_or(NO_HIDER, |last| last.sequence.get()) != sequence {
                let from = Hider::place(run, self.segments, slot).into();
                of_run.push(Hider { from, sequence: sequence.into() });
            }
        }
    }

    pub(super) fn flush_if_due(&mut self) -> Result<(), W> {
        self.frame.flush_if_due(self.sink)
    }

    /// Returns the size of the file.
    pub(super) fn finish<I, R: Run>(
        mut self,
        runs: &[R],
        order: &impl KeyOrder,
    ) -> Result<u64, BuildError<I, R::Error, W>> {
        let widens = self.widening != Widening::AT_ONCE;
        let header = Header {
            live_keys: self.live_keys.into(),
            segments: self.segments.into(),
            anchors: self.anchors.len().into(),
            overflowed_segments: self.overflowed_segments.into(),
            slots: self.shape.slots,
            runs: runs.len() as u8,
            flags: self.shape.flags | if widens { WIDENS } else { 0 },
        };
        let widening = if widens { self.widening.as_bytes() } else { &[] };
        let identities: Vec<RunIdentity> = runs.iter().map(RunIdentity::of).collect();
        let header =
            [header.as_bytes(), widening, identities.as_bytes(), layout::order_name(order)]
                .concat();

        self.close_page();
        let Self { mut frame, sink, live_counts, live_keys, anchors, hiders, .. } = self;
        let tree = anchors.finish().ok_or(Error::TooLarge)?;
        let write = || {
            frame.close_section(layout::SEGMENTS, 0);
            frame.stream_array(layout::LIVE_COUNTS, U64_ARRAY, &live_counts, sink)?;
            tree.write(&mut frame, sink)?;
            frame.stream_array(layout::JUMPS, JUMP_ARRAY, &jumps(&live_counts, live_keys), sink)?;
            if let Some(hiders) = hiders {
                let count = hiders.iter().map(Vec::len).sum::<usize>();
                let padding = HIDER_ARRAY.per_page() - count % HIDER_ARRAY.per_page();
                let all = hiders.iter().flatten().chain(iter::repeat_n(&Hider::END, padding));
                frame.stream_array(layout::HIDERS, HIDER_ARRAY, all, sink)?;
            }
            frame.finish_into(&layout::FORMAT, &header, sink)
        };
        write().map_err(BuildError::Sink)
    }
}

/// None if every group has a live key.
fn jumps(live_counts: &[U64], live_keys: u64) -> Vec<Jump> {
    let groups = live_counts.len();
    let is_live = |group: usize| {
        live_counts[group].get() < live_counts.get(group + 1).map_or(live_keys, |next| next.get())
    };
    if (0..groups).all(is_live) {
        return Vec::new();
    }
    let mut jumps = Vec::with_capacity(groups);
    while jumps.len() < groups {
        let group = jumps.len();
        let dead = (group..groups).take_while(|&later| !is_live(later)).count();
        let (start, end) = (group + dead, group + usize::from(dead == 0));
        let jump = Jump { start: (start as u32).into(), end: (end as u32).into() };
        jumps.resize(group + dead.max(1), jump);
    }
    jumps
}

#[inline]
fn least_split_and_spread(items: &[Item]) -> (u32, u32) {
    // An old version's split is zero, so only the least needs to pass over it.
    let (least, greatest) = items.iter().fold((u32::MAX, 0), |(least, greatest), item| {
        let split = if item.is_old_version() { u32::MAX } else { item.split };
        (least.min(split), greatest.max(item.split))
    });
    let least = least.min(greatest);
    (least, greatest - least)
}

/// The items before `first` have no split. `out` is empty if the index has none.
#[inline]
fn write_splits(out: &mut [u8], shape: &Shape, (items, first): (&[Item], usize), least: u32) {
    let Some((arrays, stored_least)) = out.split_last_chunk_mut() else { return };
    *stored_least = least.to_le_bytes();
    // Saturation gives zero to old versions, and to all slots of a segment that has overflowed.
    let excesses = || items.iter().map(|item| item.split.saturating_sub(least));
    let (low, high) = arrays.split_at_mut(shape.slots.into());
    low.iter_mut().zip(excesses()).skip(first).for_each(|(low, it)| *low = it as u8);
    high.iter_mut().zip(excesses()).skip(first).for_each(|(high, it)| *high = (it >> 8) as u8);
}

#[inline]
fn write_offsets(out: &mut [u8], shape: &Shape, offsets: impl Iterator<Item = Position>) {
    if shape.has(WIDE_OFFSETS) {
        let stored = out.as_chunks_mut().0.iter_mut();
        stored.zip(offsets).for_each(|(stored, offset)| *stored = offset.0.to_le_bytes());
    } else {
        let stored = out.as_chunks_mut().0.iter_mut();
        stored.zip(offsets).for_each(|(stored, offset)| *stored = (offset.0 as u32).to_le_bytes());
    }
}
