//! When a cursor prefetches, and which slots. `read_ahead` turns those into hints to the runs.

use core::ops::Range;

use super::{Cursor, Outcome};
use crate::kernel::BASELINE;
use crate::view::read_ahead::{ReadAhead, RunSet, announce, runs_among, runs_of};
use crate::view::segment::Visit;
use crate::view::slots::{self, Slots};
use crate::{BlockSource, KeyOrder, Remix, Run, Runs};

impl<S: BlockSource, R: Run, const LANES: usize> Cursor<S, R, LANES> {
    /// Hints the segment that would hold `key`, and this many slots on each side.
    pub(super) fn prefetch_around<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        key: &[u8],
        before: u32,
        after: u32,
    ) {
        let expects_scan = core::mem::take(&mut self.expects_scan);
        self.leave(view);
        if !expects_scan {
            return;
        }
        // The seek itself will report any failure.
        let Ok(found) = view.segment_of(key, &mut self.pin) else {
            return view.hint_beneath_leaf(key, [before, after]);
        };
        let slots = u64::from(view.shape.slots);
        let first = found.map_or(0, |(segment, _)| u64::from(segment.number) * slots);
        let span = first.saturating_sub(before.into())..first + slots + u64::from(after);
        let Self { pin, lanes, announced, .. } = self;
        // The search may compare a deleted key.
        view.kernel.run(ReadAhead { view, span, visit: Visit::Newest, pin, lanes, announced });
    }

    /// Announces the runs that a scan from a slot will reach first, unless they have been.
    pub(super) fn announce_from<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        segment: u32,
        slot: u32,
    ) -> Option<()> {
        let segment = view.segment(segment, &mut self.pin).ok()?;
        segment.prefetch_next();
        let (all, count) = (segment.selectors, self.read_ahead.max(1) as usize);
        // With so long a reach, this segment's runs stand in for those of the next.
        let start = if count >= all.len() { 0 } else { slot as usize };
        let (near, unannounced) = (
            all.get(start..all.len().min(start + count))?,
            !(RunSet::MAX << view.runs.len() | self.announced),
        );
        let runs = match near.len() == all.len() {
            true => runs_among(BASELINE, all, unannounced),
            false => runs_of(near) & unannounced,
        };
        self.announced |= runs;
        announce(BASELINE, &view.runs, (&segment, slot), runs, &mut self.lanes)
    }

    /// The rest of `next`: it leaves the segment, or hints the slots ahead, or both.
    #[inline(never)]
    pub(super) fn next_and_hint<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        if !self.step_on(view)? {
            return Ok(false);
        }
        let (here, lead) = (self.slot_in_view(view), u64::from(self.read_ahead / 2));
        if here + lead >= self.hinted.end {
            let span = here.max(self.hinted.end)..self.aligned(here + u64::from(self.read_ahead));
            self.hinted = here..span.end;
            self.hint(view, span);
        }
        let until_due = match self.read_ahead {
            0 => Slots::BITS,
            _ => self.hinted.end.saturating_sub(here + lead).min(Slots::BITS.into()) as u32,
        };
        self.clear_stops = self.stops & slots::before((self.slot + until_due).min(Slots::BITS));
        Ok(true)
    }

    /// Rounds the end of a hint down, by under half the window, so that few hints span segments.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn aligned(&self, end: u64) -> u64 {
        end & u64::MAX << (self.read_ahead / 2).max(1).ilog2()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn slot_in_view<C, O>(&self, view: &Remix<S, C, O>) -> u64 {
        u64::from(self.segment) * u64::from(view.shape.slots) + u64::from(self.slot)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn hint<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        span: Range<u64>,
    ) {
        if !span.is_empty() {
            self.expects_scan = true;
            let Self { visit, pin, lanes, announced, .. } = self;
            view.kernel.run(ReadAhead { view, span, visit: *visit, pin, lanes, announced });
        }
    }
}
