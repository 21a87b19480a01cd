//! Where a cursor comes to stand after a seek, or on leaving a segment.

use super::{Cursor, Outcome, Place, Selectors};
use crate::kernel::{BASELINE, Job, Vector};
use crate::view::begun::Stage;
use crate::view::read_ahead::{announce, runs_of};
use crate::view::segment::Visit;
use crate::view::slots::{self, Slots};
use crate::{BlockSource, KeyOrder, Remix, Run, Runs};

impl<S: BlockSource, R: Run, const LANES: usize> Cursor<S, R, LANES> {
    #[inline]
    pub(super) fn step_on<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        self.attach(view);
        match self.place {
            Place::Nowhere | Place::BeforeFirst => self.first(view),
            Place::AfterLast => Ok(false),
            Place::OnEntry => match self.stops & slots::after(self.slot) {
                0 => self.land_from(view, self.segment + 1, 0, self.visit),
                later => {
                    self.slot = slots::first(later);
                    Ok(true)
                }
            },
        }
    }

    #[inline(never)]
    pub(super) fn step_back<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        self.attach(view);
        match self.place {
            Place::Nowhere | Place::AfterLast => self.last(view),
            Place::BeforeFirst => Ok(false),
            Place::OnEntry => self.land_before(view, self.segment, self.slot),
        }
    }

    /// As `land_from`, but it passes over the old versions of an earlier key.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn land_on_key_from<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        segment: u32,
        slot: u32,
    ) -> Outcome<bool, S, R> {
        self.land_from(view, segment, slot, self.visit.keys())
    }

    /// Stands on the first entry of `among` at or after a slot.
    #[inline(never)]
    pub(super) fn land_from<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        mut segment: u32,
        mut slot: u32,
        among: Visit,
    ) -> Outcome<bool, S, R> {
        (self.place, self.stops, self.clear_stops) = (Place::Nowhere, 0, 0);
        while segment < view.segment_count {
            let all = self.load(view, segment, among)?;
            if all & slots::from(slot) != 0 {
                return Ok(self.stand(view, segment, slots::first(all & slots::from(slot))));
            }
            (segment, slot) = (segment + 1, 0);
            if all == 0 && among == Visit::Live {
                segment = view.past_dead_groups(segment, &mut self.pin)?;
            }
        }
        self.place = Place::AfterLast;
        Ok(false)
    }

    /// Stands on the last entry before a slot.
    pub(super) fn land_before<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        mut segment: u32,
        mut slot: u32,
    ) -> Outcome<bool, S, R> {
        (self.place, self.stops, self.clear_stops) = (Place::Nowhere, 0, 0);
        while segment < view.segment_count {
            let all = self.load(view, segment, self.visit)?;
            if all & slots::before(slot) != 0 {
                return Ok(self.stand(view, segment, slots::last(all & slots::before(slot))));
            }
            if all == 0 && self.visit == Visit::Live {
                segment = view.before_dead_groups(segment, &mut self.pin)?;
            }
            (segment, slot) = (segment.wrapping_sub(1), Slots::BITS);
        }
        self.place = Place::BeforeFirst;
        Ok(false)
    }

    /// Copies a segment's selectors, and returns its slots of `among`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn load<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        segment: u32,
        among: Visit,
    ) -> Outcome<Slots, S, R> {
        let selectors = view.segment(segment, &mut self.pin)?.selectors;
        copy(selectors, &mut self.selectors);
        Ok(among.slots(BASELINE, selectors))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn stand<C, O>(&mut self, view: &Remix<S, C, O>, segment: u32, slot: u32) -> bool {
        let selectors = &self.selectors[..usize::from(view.shape.slots).min(self.selectors.len())];
        self.stops = self.visit.slots(BASELINE, selectors);
        (self.place, self.segment, self.slot) = (Place::OnEntry, segment, slot);
        true
    }
}

/// Copies of a fixed size, since a call of `memcpy` would cost more than the copy.
#[cfg_attr(not(debug_assertions), inline(always))]
fn copy(selectors: &[u8], to: &mut Selectors) {
    if let Some(all) = selectors.first_chunk() {
        *to = *all;
    } else if let Some(all) = selectors.first_chunk::<32>() {
        to[..32].copy_from_slice(all);
    } else if let Some(all) = selectors.first_chunk::<16>() {
        to[..16].copy_from_slice(all);
    }
}

/// The search and the landing as one job, so that the segment is read once.
pub(super) struct Seek<'a, S: BlockSource, C: Runs, O, const LANES: usize> {
    pub(super) cursor: &'a mut Cursor<S, C::Run, LANES>,
    pub(super) view: &'a Remix<S, C, O>,
    pub(super) key: &'a [u8],
    /// How far the search has come already.
    pub(super) stage: Stage,
    pub(super) expects_scan: bool,
}

impl<S: BlockSource, C: Runs, O: KeyOrder, const LANES: usize> Job for Seek<'_, S, C, O, LANES> {
    type Output = Outcome<bool, S, C::Run>;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run<V: Vector>(self, vector: V) -> Self::Output {
        let Self { cursor, view, key, stage, expects_scan } = self;
        let found = match stage.anchor() {
            Some(anchor) => Some((view.segment(anchor.segment, &mut cursor.pin)?, anchor)),
            None => view.segment_of(key, &mut cursor.pin)?,
        };
        let Some((segment, anchor)) = found else {
            return cursor.land_on_key_from(view, 0, 0);
        };
        let keys = cursor.visit.keys().slots(vector, segment.selectors);
        if keys == 0 {
            // No comparison could make it stand here.
            let number = segment.number;
            return cursor.land_on_key_from(view, number, 0);
        }
        if expects_scan {
            segment.prefetch_next();
            cursor.announced = runs_of(segment.selectors);
            announce(vector, &view.runs, (&segment, 0), cursor.announced, &mut cursor.lanes);
        }
        copy(segment.selectors, &mut cursor.selectors);
        let stops = cursor.visit.slots(vector, segment.selectors);
        let nearest = if let Stage::Searched(_, it) = stage { Some(it.slot.into()) } else { None };
        let known = (&segment, anchor, nearest);
        let at = view.locate_in(vector, known, key, view.search, &mut cursor.lanes)?;
        let ahead = keys & slots::from(at.slot);
        if ahead == 0 {
            return cursor.land_on_key_from(view, at.segment + 1, 0);
        }
        (cursor.place, cursor.stops) = (Place::OnEntry, stops);
        (cursor.segment, cursor.slot) = (at.segment, slots::first(ahead));
        Ok(true)
    }
}
