//! Finding the place of a key in the sorted view.

use core::cmp::Ordering;

use super::anchor::Anchor;
use super::lanes::{Lanes, failed};
use super::layout::{RUN, SPLITS};
use super::segment::{Segment, SegmentSearch, Visit, slots_of_run};
use super::slots::{self, Slots};
use super::split_bits;
use crate::kernel::{BASELINE, Job, Vector};
use crate::source::prefetch_lines;
use crate::{BlockSource, KeyOrder, Remix, Run, Runs, ViewError};

/// Where a key is or would be. A slot past the segment's last key means "after them all".
#[derive(Clone, Copy, Debug)]
pub(crate) struct Location {
    pub(crate) segment: u32,
    pub(crate) slot: u32,
    pub(crate) relation: Relation,
}

/// How a key stands to its [`Location`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    /// The slot holds its newest version.
    Equal,
    /// It is absent, and parts from the key in the slot at this bit.
    Below(u32),
    /// It is absent, and parts from the key before the slot at this bit.
    Above(u32),
    /// It is absent.
    Unknown,
}

impl<S: BlockSource, C: Runs, O: KeyOrder> Remix<S, C, O> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn locate<const N: usize>(
        &self,
        key: &[u8],
        search: SegmentSearch,
        pin: &mut S::Pin,
        lanes: &mut Lanes<C::Run, N>,
    ) -> Result<Location, ViewError<S, C>> {
        self.kernel.run(Locate { view: self, key, search, pin, lanes })
    }

    /// The segment that would hold `key`, and whether its anchor is that key.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn segment_of<'a>(
        &'a self,
        key: &[u8],
        pin: &'a mut S::Pin,
    ) -> Result<Option<(Segment<'a>, Anchor)>, ViewError<S, C>> {
        let Some(anchor) = self.anchors.search(&self.source, &self.order, key, pin)? else {
            return Ok(None);
        };
        let segment = self.segment(anchor.segment, pin)?;
        prefetch_lines(segment.record());
        Ok(Some((segment, anchor)))
    }

    /// The place of `key` in the segment that would hold it. Its nearest slot may be known.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn locate_in<const N: usize>(
        &self,
        vector: impl Vector,
        (segment, anchor, nearest): (&Segment<'_>, Anchor, Option<u32>),
        key: &[u8],
        search: SegmentSearch,
        lanes: &mut Lanes<C::Run, N>,
    ) -> Result<Location, ViewError<S, C>> {
        let keys = Visit::Newest.slots(vector, segment.selectors);
        let (slot, relation) = match segment.splits() {
            Some(splits) if search == SegmentSearch::SplitBits => {
                let nearest = match nearest {
                    Some(slot) => slot,
                    None => splits.nearest(vector, keys, key),
                };
                let (run, position, state) = lanes.reach(vector, &self.runs, segment, nearest)?;
                let entry = run.key(position, state).map_err(failed(run))?;
                match split_bits::compare(key, entry.key) {
                    (Ordering::Equal, _) => (nearest, Relation::Equal),
                    (order, bit) => (
                        splits.successor(vector, keys, nearest, order.is_lt(), bit),
                        if order.is_lt() { Relation::Below(bit) } else { Relation::Above(bit) },
                    ),
                }
            }
            _ => match self.compare_keys((*segment, anchor), keys, key, search, lanes)? {
                Ok(slot) => (slot, Relation::Equal),
                Err(slot) => (slot, Relation::Unknown),
            },
        };
        Ok(Location { segment: segment.number, slot, relation })
    }

    /// The paper's search among `candidates`: `Ok` with the slot of `key`, or `Err` with the
    /// first candidate after it. It waits on reads, so one copy serves every kernel.
    #[inline(never)]
    pub(crate) fn compare_keys<const N: usize>(
        &self,
        (segment, anchor): (Segment<'_>, Anchor),
        mut candidates: Slots,
        key: &[u8],
        search: SegmentSearch,
        lanes: &mut Lanes<C::Run, N>,
    ) -> Result<Result<u32, u32>, ViewError<S, C>> {
        if !self.shape.has(SPLITS) {
            // Then anchors are whole keys, so the first key has been compared already.
            if anchor.equals_key {
                return Ok(Ok(0));
            }
            candidates &= !1;
        }
        let mut successor = Slots::BITS;
        let mut in_same_block = 0;
        while candidates != 0 {
            let free = candidates & in_same_block;
            let among = if free != 0 { free } else { candidates };
            let slot = match search {
                SegmentSearch::Partial => slots::first(among),
                _ => {
                    let middle = slots::first(among).midpoint(slots::last(among));
                    slots::last(among & slots::through(middle))
                }
            };
            let (run, position, state) = lanes.reach(BASELINE, &self.runs, &segment, slot)?;
            let entry = run.key(position, state).map_err(failed(run))?;
            match self.order.compare(key, entry.key) {
                Ordering::Equal => return Ok(Ok(slot)),
                Ordering::Less => {
                    (candidates, successor) = (candidates & slots::before(slot), slot)
                }
                Ordering::Greater => candidates &= slots::after(slot),
            }
            if free == 0 && matches!(search, SegmentSearch::SameBlock | SegmentSearch::SplitBits) {
                let of_run =
                    slots_of_run(BASELINE, segment.selectors, segment.selector(slot) & RUN);
                in_same_block = around(of_run, slot, run.block_neighbours(position, state));
            }
        }
        Ok(Err(successor))
    }
}

/// Those of `slots` that are at most this many of them before or after `slot`.
#[inline]
fn around(slots: Slots, slot: u32, (before, after): (u32, u32)) -> Slots {
    let earlier = (slots & slots::before(slot)).count_ones();
    let too_late = slots::without_first(slots & slots::after(slot), after);
    slots::without_first(slots, earlier.saturating_sub(before)) & !too_late
}

struct Locate<'a, S: BlockSource, C: Runs, O, const N: usize> {
    view: &'a Remix<S, C, O>,
    key: &'a [u8],
    search: SegmentSearch,
    pin: &'a mut S::Pin,
    lanes: &'a mut Lanes<C::Run, N>,
}

impl<S: BlockSource, C: Runs, O: KeyOrder, const N: usize> Job for Locate<'_, S, C, O, N> {
    type Output = Result<Location, ViewError<S, C>>;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run<V: Vector>(self, vector: V) -> Self::Output {
        let Self { view, key, search, pin, lanes } = self;
        let Some((segment, anchor)) = view.segment_of(key, pin)? else {
            return Ok(Location { segment: 0, slot: 0, relation: Relation::Unknown });
        };
        view.locate_in(vector, (&segment, anchor, None), key, search, lanes)
    }
}
