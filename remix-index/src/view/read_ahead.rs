//! Prefetching for scans: the selectors tell every entry that a scan will reach.

use core::ops::Range;

use super::lanes::Lanes;
use super::layout::RUN;
use super::segment::{Segment, Visit, slots_of_run};
use super::slots;
use crate::kernel::{Job, Vector};
use crate::{BlockSource, KeyOrder, Remix, Run, Runs};

/// A set of runs, one bit for each.
pub(crate) type RunSet = u64;

/// Hints the entries in a span of slots, which are numbered through the whole view.
pub(crate) struct ReadAhead<'a, S: BlockSource, C: Runs, O, const N: usize> {
    pub(crate) view: &'a Remix<S, C, O>,
    pub(crate) span: Range<u64>,
    pub(crate) visit: Visit,
    pub(crate) pin: &'a mut S::Pin,
    pub(crate) lanes: &'a mut Lanes<C::Run, N>,
    pub(crate) announced: &'a mut RunSet,
}

impl<S: BlockSource, C: Runs, O: KeyOrder, const N: usize> Job for ReadAhead<'_, S, C, O, N> {
    /// `None` after a failure, which the read itself will report.
    type Output = Option<()>;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run<V: Vector>(self, vector: V) -> Option<()> {
        let Self { view, span, visit, pin, lanes, announced } = self;
        let runs: &[C::Run] = &view.runs;
        let shift = view.shape.slots.trailing_zeros();
        let end = span.end.min(u64::from(view.segment_count) << shift);
        let mut at = span.start;
        while at < end {
            let segment = view.segment((at >> shift) as u32, pin).ok()?;
            segment.prefetch_next();
            let base = at >> shift << shift;
            let stop = end.min(base + (1 << shift));
            let (first, beyond) = ((at - base) as u32, (stop - base) as u32);
            let present = runs_of(segment.selectors.get(first as usize..beyond as usize)?);
            announce(vector, runs, (&segment, first), present & !*announced, lanes);
            *announced |= present;

            let within = slots::from(first) & slots::before(beyond);
            let wanted = visit.slots(vector, segment.selectors) & within;
            for number in members(present) {
                let of_run = slots_of_run(vector, segment.selectors, number);
                if of_run & wanted != 0 {
                    let first = of_run & slots::before(slots::first(of_run & wanted));
                    let end = of_run & slots::through(slots::last(of_run & wanted));
                    runs.get(usize::from(number))?.prefetch(
                        segment.cursor_offset(number).ok()?,
                        first.count_ones()..end.count_ones(),
                        &mut lanes.claim(number).state,
                    );
                }
            }
            at = stop;
        }
        Some(())
    }
}

impl<S: BlockSource, C: Runs, O: KeyOrder> Remix<S, C, O> {
    /// After a search for `key` has failed at a leaf of the anchor tree, hints all segments that the
    /// leaf leads to, and so many slots before and after them.
    #[cold]
    pub(crate) fn hint_beneath_leaf(&self, key: &[u8], slots: [u32; 2]) {
        let [before, after] = slots.map(|slots| slots.div_ceil(self.shape.slots.into()));
        let Some(segments) = self.anchors.beneath_failed_leaf(&self.source, &self.order, key)
        else {
            return;
        };
        let first = segments.start.saturating_sub(before);
        let end = segments.end.saturating_add(after).min(self.segment_count);
        if first < end {
            let records = self.record_range(first).start..self.record_range(end - 1).end;
            self.source.prefetch(&[records]);
        }
    }
}

/// Gives an empty hint to each of some runs, at its first entry from a slot on.
///
/// The first touch of a mapped page waits for its address to be translated, which can take longer
/// than the load. Only in a loop as short as this one do those waits overlap.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn announce<R: Run, const N: usize>(
    vector: impl Vector,
    runs: &[R],
    (segment, slot): (&Segment<'_>, u32),
    numbers: RunSet,
    lanes: &mut Lanes<R, N>,
) -> Option<()> {
    for number in members(numbers) {
        let (run, offset) = (runs.get(usize::from(number))?, segment.cursor_offset(number).ok()?);
        let passed =
            (slots_of_run(vector, segment.selectors, number) & slots::before(slot)).count_ones();
        run.prefetch(offset, passed..passed, &mut lanes.claim(number).state);
    }
    Some(())
}

/// The runs that these selectors name.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn runs_of(selectors: &[u8]) -> RunSet {
    let placeholder = 1 << RUN;
    selectors.iter().fold(0, |set, &selector| set | 1 << (selector & RUN)) & !placeholder
}

/// Those of `runs` that a segment's selectors name. For a few, it is quicker than [`runs_of`].
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn runs_among(vector: impl Vector, selectors: &[u8], runs: RunSet) -> RunSet {
    let is_named = |run| slots_of_run(vector, selectors, run) != 0;
    members(runs).fold(0, |set, run| set | RunSet::from(is_named(run)) << run)
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn members(mut set: RunSet) -> impl Iterator<Item = u8> {
    core::iter::from_fn(move || {
        let first = (set != 0).then_some(set.trailing_zeros() as u8);
        set &= set.wrapping_sub(1);
        first
    })
}
