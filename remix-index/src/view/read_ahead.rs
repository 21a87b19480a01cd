//! Prefetching for scans: the selectors tell every entry that a scan will reach.

use core::ops::Range;

use super::lanes::Lanes;
use super::layout::RUN;
use super::segment::{Visit, slots_of_run};
use super::slots;
use crate::kernel::{Job, Vector};
use crate::{BlockSource, KeyOrder, Remix, Run, Runs};

/// Hints the entries in a span of slots, which are numbered through the whole view.
pub(crate) struct ReadAhead<'a, S: BlockSource, C: Runs, O, const N: usize> {
    pub(crate) view: &'a Remix<S, C, O>,
    pub(crate) span: Range<u64>,
    pub(crate) visit: Visit,
    pub(crate) pin: &'a mut S::Pin,
    pub(crate) lanes: &'a mut Lanes<C::Run, N>,
}

impl<S: BlockSource, C: Runs, O: KeyOrder, const N: usize> Job for ReadAhead<'_, S, C, O, N> {
    /// `None` after a failure, which the read itself will report.
    type Output = Option<()>;

    #[inline(always)]
    fn run<V: Vector>(self, vector: V) -> Option<()> {
        let Self { view, span, visit, pin, lanes } = self;
        let shift = view.shape.slots.trailing_zeros();
        let end = span.end.min(u64::from(view.segment_count) << shift);
        let mut at = span.start;
        while at < end {
            let segment = view.segment((at >> shift) as u32, pin).ok()?;
            let base = at >> shift << shift;
            let stop = end.min(base + (1 << shift));
            let within = slots::from((at - base) as u32) & slots::before((stop - base) as u32);
            let mut wanted = visit.slots(vector, segment.selectors) & within;
            while wanted != 0 {
                let number = segment.selector(slots::first(wanted)) & RUN;
                let of_run = slots_of_run(vector, segment.selectors, number);
                let first = (of_run & slots::before(slots::first(wanted))).count_ones();
                let end = (of_run & slots::through(slots::last(wanted & of_run))).count_ones();
                let offset = segment.cursor_offset(number).ok()?;
                let run = view.runs.get(usize::from(number))?;
                run.prefetch(offset, first..end, &mut lanes.claim(number).state);
                wanted &= !of_run;
            }
            at = stop;
        }
        Some(())
    }
}
