//! Finding the version of a key that a snapshot sees.

use super::hiders::{Hider, NO_HIDER};
use super::lanes::{Lanes, Reached, failed};
use super::layout::RUN;
use super::segment::{Visit, is_tombstone};
use super::slots;
use crate::kernel::BASELINE;
use crate::{BlockSource, Entry, KeyOrder, Remix, Run, Runs, ViewError};

/// An entry of the view, as a snapshot sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seen {
    pub(crate) segment: u32,
    pub(crate) slot: u32,
    /// Whether it is a tombstone, or covered by a range delete that the snapshot sees.
    pub(crate) is_deleted: bool,
}

/// Reads a view as of a sequence number, with the pin and the lanes of a get or a cursor.
pub(crate) struct AsOf<'a, S: BlockSource, C: Runs, O, const N: usize> {
    pub(crate) view: &'a Remix<S, C, O>,
    pub(crate) sequence: u64,
    pub(crate) pin: &'a mut S::Pin,
    pub(crate) lanes: &'a mut Lanes<C::Run, N>,
}

impl<'a, S: BlockSource, C: Runs, O: KeyOrder, const N: usize> AsOf<'a, S, C, O, N> {
    /// Whether a range delete that the snapshot sees covers the entry, whose selector is given.
    /// `None` if the index does not tell, and so the selector's mark holds for every snapshot.
    #[inline(always)]
    pub(crate) fn is_covered(
        &mut self,
        (segment, slot): (u32, u32),
        selector: u8,
    ) -> Result<Option<bool>, ViewError<S, C>> {
        if !is_tombstone(selector) || !self.view.hiders.are_stored() {
            return Ok(None);
        }
        let place = Hider::place(selector & RUN, segment, slot);
        let (hider, _) = self.view.hiders.find(&self.view.source, place, self.pin)?;
        Ok((hider != NO_HIDER).then_some(hider <= self.sequence))
    }

    /// Judges an entry that the snapshot is late enough for.
    #[inline(always)]
    pub(crate) fn see(
        &mut self,
        (segment, slot): (u32, u32),
        selector: u8,
        is_value: bool,
    ) -> Result<Seen, ViewError<S, C>> {
        let is_deleted = !is_value
            || self.is_covered((segment, slot), selector)?.unwrap_or(is_tombstone(selector));
        Ok(Seen { segment, slot, is_deleted })
    }

    /// The version that the snapshot sees, of a key whose newest version, in this slot, is too
    /// late for it. It reads the second version, and then at most log2 of the rest.
    #[inline(never)]
    pub(crate) fn find_older(
        &mut self,
        segment: u32,
        slot: u32,
    ) -> Result<Option<Seen>, ViewError<S, C>> {
        // A key with too many versions for one segment fills each but its last.
        let slots = u64::from(self.view.shape.slots);
        let newest = u64::from(segment) * slots + u64::from(slot);
        let (mut among, mut found) = (newest + 1..self.end_of_key(segment, slot)?, None);
        let mut probe = among.start;
        while !among.is_empty() {
            let place = ((probe / slots) as u32, (probe % slots) as u32);
            let (selector, (run, position, state)) = reach(self.view, self.pin, self.lanes, place)?;
            let entry = run.key(position, state).map_err(failed(run))?;
            if entry.sequence <= self.sequence {
                (among.end, found) = (probe, Some((place, selector, entry.is_value())));
            } else {
                among.start = probe + 1;
            }
            probe = among.start.midpoint(among.end);
        }
        found.map(|(place, selector, is_value)| self.see(place, selector, is_value)).transpose()
    }

    /// One past the key's oldest version, as a slot numbered through the whole view.
    fn end_of_key(&mut self, mut segment: u32, slot: u32) -> Result<u64, ViewError<S, C>> {
        let (slots, mut among) = (u32::from(self.view.shape.slots), slots::after(slot));
        while segment < self.view.segment_count {
            let selectors = self.view.segment(segment, self.pin)?.selectors;
            let old =
                Visit::Every.slots(BASELINE, selectors) & !Visit::Newest.slots(BASELINE, selectors);
            let end = slots::first(!old & among);
            if end < slots {
                return Ok(u64::from(segment) * u64::from(slots) + u64::from(end));
            }
            (segment, among) = (segment + 1, slots::from(0));
        }
        Ok(u64::from(segment) * u64::from(slots))
    }

    /// Lends what was seen, as `Run::entry` does if `needs_value`, and as `Run::key` does otherwise.
    pub(crate) fn read(self, seen: Seen, needs_value: bool) -> Result<Entry<'a>, ViewError<S, C>> {
        let place = (seen.segment, seen.slot);
        let (_, (run, position, state)) = reach(self.view, self.pin, self.lanes, place)?;
        let entry = if needs_value { run.entry(position, state) } else { run.key(position, state) };
        Ok(entry.map_err(failed(run))?.deleted_if(seen.is_deleted))
    }
}

/// The selector in a slot, and the way to its entry.
type Selected<'a, R> = (u8, Reached<'a, R>);

fn reach<'a, S: BlockSource, C: Runs, O: KeyOrder, const N: usize>(
    view: &'a Remix<S, C, O>,
    pin: &mut S::Pin,
    lanes: &'a mut Lanes<C::Run, N>,
    (segment, slot): (u32, u32),
) -> Result<Selected<'a, C::Run>, ViewError<S, C>> {
    let segment = view.segment(segment, pin)?;
    Ok((segment.selector(slot), lanes.reach(BASELINE, &view.runs, &segment, slot)?))
}
