//! The old view of a rebuild, read in order, with its runs numbered as in the new one.

use alloc::vec::Vec;
use core::cmp::Ordering;

use super::cutter::OldSegments;
use super::draft::{Item, Version, WHOLE_KEY};
use super::merge::KEY_BYTES_LIMIT;
use crate::view::hiders::{Hider, NO_HIDER};
use crate::view::layout::{self, OLD_VERSION, PLACEHOLDER, RUN, SPLITS, TOMBSTONE};
use crate::view::split_bits::BITS_PER_BYTE;
use crate::{BlockSource, FileError, KeyOrder, Position, Remix, Run, Runs};

/// In the place of a run's number: it is not in the new view.
pub(super) const DROPPED: u8 = RUN;

const MAX_SLOTS: usize = 64;

/// A segment and a slot of the old view.
pub(super) type Place = (u32, u32);

/// Each old run's number among `new`, or [`DROPPED`]. `None` if the old view is of no use: no
/// entry of it is kept, or the kept runs have changed their order.
pub(super) fn renumber(old: &[impl Run], new: &[impl Run]) -> Option<Vec<u8>> {
    let number_of = |run| {
        let identity = layout::RunIdentity::of(run);
        new.iter().position(|other| layout::RunIdentity::of(other) == identity)
    };
    let numbers: Vec<u8> =
        old.iter().map(|run| number_of(run).map_or(DROPPED, |n| n as u8)).collect();
    let kept = || numbers.iter().filter(|&&number| number != DROPPED);
    let is_useful = kept().is_sorted() && kept().any(|&n| new[usize::from(n)].entry_count() > 0);
    is_useful.then_some(numbers)
}

/// The entries of the old view, one after another.
pub(super) struct OldEntries<'a, S: BlockSource, C, O> {
    view: &'a Remix<S, C, O>,
    pin: S::Pin,
    /// The next entry. Past the last, the segment is the number of segments, and has no entries.
    segment: u32,
    slot: usize,
    entries: usize,
    /// The segment's entries, with the new numbers of their runs.
    items: [Item; MAX_SLOTS],
    /// How much of the segment's first key its anchor holds.
    anchor_bytes: u32,
    runs: Vec<OldRun>,
}

struct OldRun {
    new_number: u8,
    entries_left: u64,
    /// The hider last looked up, and the place up to which it holds.
    hider: (u64, u64),
}

impl<'a, S: BlockSource, C: Runs, O: KeyOrder> OldEntries<'a, S, C, O> {
    /// `numbers` comes from [`renumber`].
    pub(super) fn new(
        view: &'a Remix<S, C, O>,
        numbers: &[u8],
    ) -> Result<Self, FileError<S::Error>> {
        let run = |(run, &new_number): (&C::Run, &u8)| OldRun {
            new_number,
            entries_left: run.entry_count(),
            hider: (NO_HIDER, 0),
        };
        let mut entries = Self {
            view,
            pin: S::Pin::default(),
            segment: 0,
            slot: 0,
            entries: 0,
            items: [Item { selector: 0, tag: 0, is_added: false, split: 0, hider: NO_HIDER }; _],
            anchor_bytes: 0,
            runs: view.runs.iter().zip(numbers).map(run).collect(),
        };
        entries.load()?;
        if entries.is_on_old_version() { Err(view.invalid_segment(0).into()) } else { Ok(entries) }
    }

    /// Decodes the present segment, and holds its selectors to the runs' counts.
    fn load(&mut self) -> Result<(), FileError<S::Error>> {
        let (view, number) = (self.view, self.segment);
        (self.slot, self.entries) = (0, 0);
        if number == view.segment_count {
            let is_whole = self.runs.iter().all(|run| run.entries_left == 0);
            return if is_whole { Ok(()) } else { Err(view.invalid_segment(0).into()) };
        }
        let segment = view.segment(number, &mut self.pin)?;
        let (tags, splits) = (segment.tags().unwrap_or(&[0; MAX_SLOTS]), segment.splits());
        let stored = segment.selectors.iter().take_while(|&&it| it != PLACEHOLDER).zip(tags);
        let mut entries = 0;
        for ((&selector, &tag), item) in stored.zip(&mut self.items) {
            let run = self.runs.get_mut(usize::from(selector & RUN));
            let run = run.filter(|run| run.entries_left > 0).ok_or_else(|| segment.invalid())?;
            run.entries_left -= 1;
            let split = splits.map_or(0, |splits| splits.get(entries));
            item.split = if selector & OLD_VERSION == 0 { split } else { 0 };
            (item.selector, item.tag) = (selector & !RUN | run.new_number, tag);
            entries += 1;
        }
        if entries == 0 {
            return Err(segment.invalid().into());
        }
        self.entries = entries as usize;
        self.anchor_bytes = match splits {
            _ if number == 0 || !view.shape.has(SPLITS) => WHOLE_KEY,
            Some(_) => self.items[0].split / BITS_PER_BYTE + 1,
            None => 0,
        };
        if view.hiders.are_stored() { self.load_hiders() } else { Ok(()) }
    }

    fn load_hiders(&mut self) -> Result<(), FileError<S::Error>> {
        let (view, mut pin) = (self.view, S::Pin::default());
        let selectors = view.segment(self.segment, &mut self.pin)?.selectors;
        for ((slot, &selector), item) in (0..).zip(selectors).zip(&mut self.items[..self.entries]) {
            item.hider = NO_HIDER;
            if selector & TOMBSTONE != 0 {
                let place = Hider::place(selector & RUN, self.segment, slot);
                let known = &mut self.runs[usize::from(selector & RUN)].hider;
                if place >= known.1 {
                    *known = view.hiders.find(&view.source, place, &mut pin)?;
                }
                item.hider = known.0;
            }
        }
        Ok(())
    }

    /// Where the next entry is.
    #[inline(always)]
    pub(super) fn place(&self) -> Place {
        (self.segment, self.slot as u32)
    }

    #[inline(always)]
    pub(super) fn is_at_end(&self) -> bool {
        self.entries == 0
    }

    #[inline(always)]
    pub(super) fn is_on_old_version(&self) -> bool {
        !self.is_at_end() && self.next().is_old_version()
    }

    /// The tag and the split of the next entry, which is a newest version.
    #[inline(always)]
    pub(super) fn key(&self) -> (u8, u32) {
        (self.next().tag, self.next().split)
    }

    /// Sets the next entry's split, when an added key comes just before it.
    pub(super) fn set_split(&mut self, split: u32) {
        self.items[self.slot % MAX_SLOTS].split = split;
    }

    /// The segment that the next entry starts, if it does, and how much of its key the anchor holds.
    #[inline(always)]
    pub(super) fn cut(&self) -> Option<(u32, u32)> {
        (self.slot == 0 && !self.is_on_old_version()).then_some((self.segment, self.anchor_bytes))
    }

    /// Moves past the next entry, and returns it unless its run is dropped.
    #[inline(always)]
    pub(super) fn take(&mut self) -> Result<Option<Version>, FileError<S::Error>> {
        let &Item { selector, hider, .. } = self.next();
        self.pass(1)?;
        Ok((selector & RUN != DROPPED)
            .then_some(Version { selector: selector & !OLD_VERSION, hider }))
    }

    /// The next entries, as far as the segment goes and no further than `end`.
    #[inline(always)]
    pub(super) fn items_before(&self, (segment, slot): Place) -> &[Item] {
        let end = match self.segment.cmp(&segment) {
            Ordering::Less => self.entries,
            Ordering::Equal => self.entries.min(slot as usize),
            Ordering::Greater => 0,
        };
        self.items.get(self.slot..end).unwrap_or_default()
    }

    /// Moves past some of the segment's entries.
    #[inline(always)]
    pub(super) fn pass(&mut self, count: usize) -> Result<(), FileError<S::Error>> {
        self.slot += count;
        if self.slot < self.entries {
            return Ok(());
        }
        self.segment += 1;
        self.load()
    }

    #[inline(always)]
    fn next(&self) -> &Item {
        &self.items[self.slot % MAX_SLOTS]
    }
}

/// The anchors and cursor offsets of the old view. It lags behind [`OldEntries`], and so has pins
/// of its own.
pub(super) struct OldCuts<'a, S: BlockSource, C, O> {
    view: &'a Remix<S, C, O>,
    numbers: &'a [u8],
    segment_pin: S::Pin,
    anchor_pins: [S::Pin; 2],
    anchor: Vec<u8>,
    /// Forged nodes could share one long anchor, of which the new tree would hold every copy.
    anchor_bytes_left: u64,
}

impl<'a, S: BlockSource, C, O: KeyOrder> OldCuts<'a, S, C, O> {
    pub(super) fn new(view: &'a Remix<S, C, O>, numbers: &'a [u8]) -> Self {
        let (segment_pin, anchor_pins, anchor) = Default::default();
        let anchor_bytes_left = view.anchors.most_bytes(O::IS_BYTEWISE);
        Self { view, numbers, segment_pin, anchor_pins, anchor, anchor_bytes_left }
    }
}

impl<S: BlockSource, C: Runs, O: KeyOrder> OldSegments<S::Error> for OldCuts<'_, S, C, O> {
    fn anchor(&mut self, segment: u32) -> Result<&[u8], FileError<S::Error>> {
        let Remix { anchors, source, .. } = self.view;
        let parts = anchors.parts_of(source, O::IS_BYTEWISE, segment, &mut self.anchor_pins)?;
        parts.join_into(&mut self.anchor);
        let left = self.anchor_bytes_left.checked_sub(self.anchor.len() as u64);
        let left = left.filter(|_| self.anchor.len() < KEY_BYTES_LIMIT);
        self.anchor_bytes_left = left.ok_or_else(|| anchors.invalid())?;
        Ok(&self.anchor)
    }

    fn cursor_offsets(
        &mut self,
        segment: u32,
        each: &mut dyn FnMut(u8, Position),
    ) -> Result<(), FileError<S::Error>> {
        let segment = self.view.segment(segment, &mut self.segment_pin)?;
        for (old, &new) in (0..).zip(self.numbers).filter(|(_, new)| **new != DROPPED) {
            each(new, segment.cursor_offset(old)?);
        }
        Ok(())
    }
}
