//! Where segments end.
//!
//! Each segment needs an anchor. A cut is *free* where that takes no read of a kept run: before an
//! added key, or where the old view had one. So a rebuild prefers free cuts to full segments, for as
//! long as the slots that this leaves empty stay within an allowance.

use super::draft::{Item, OldCut, WHOLE_KEY};
use crate::view::split_bits::BITS_PER_BYTE;

/// The slots that may be left empty for each hundred entries.
const WASTE_PERCENT: u32 = 23;

/// A merge point adds this much to the density, and a segment takes one away.
const MERGE_POINT_WEIGHT: u32 = 2;

/// From this density on, the merge points read about as many blocks as full segments do.
const DENSE: u32 = 5;
const MAX_DENSITY: u32 = 16;

pub(super) struct Cuts {
    slots: usize,
    shortens_anchors: bool,
    /// Whether there are old cuts that are worth keeping.
    keeps_cuts: bool,
    /// What is left of the allowance, in hundredths of a slot.
    allowance: u64,
    density: u32,
    was_added: bool,
}

impl Cuts {
    pub(super) fn new(slots: usize, shortens_anchors: bool, keeps_cuts: bool) -> Self {
        let allowance = 2 * 100 * slots as u64;
        Self { slots, shortens_anchors, keeps_cuts, allowance, density: 0, was_added: false }
    }

    /// How many bytes of `first`'s key its anchor has. The first anchor of all is whole, so that a
    /// key before it is before every key.
    #[inline]
    pub(super) fn anchor_bytes(&self, first: &Item, is_first_segment: bool) -> u32 {
        let is_shortened = self.shortens_anchors && !is_first_segment;
        if is_shortened { first.split / BITS_PER_BYTE + 1 } else { WHOLE_KEY }
    }

    /// The end of the segment that starts at `start`. Unless the view ends with `items`, there must
    /// be more of them than a segment holds. No old cut of `old_cuts` is before `start`.
    #[inline]
    pub(super) fn end_of(&mut self, items: &[Item], old_cuts: &[OldCut], start: usize) -> usize {
        let full = self.end_when_full(items, start);
        if !self.keeps_cuts {
            return full;
        }
        let may_end_early = full < items.len() && !items[full].is_old_version();
        let end = match may_end_early && self.density < DENSE {
            true => self.cheapest_end(items, old_cuts, start, full),
            false => full,
        };
        self.allowance += u64::from(WASTE_PERCENT) * (end - start) as u64;
        self.allowance -= 100 * (full - end) as u64;
        for item in &items[start..end] {
            self.density += MERGE_POINT_WEIGHT * u32::from(item.is_added & !self.was_added);
            self.was_added = item.is_added;
        }
        self.density = self.density.saturating_sub(1).min(MAX_DENSITY);
        end
    }

    /// All versions of a key go into one segment, with placeholders left in the one before. A key
    /// with more versions than that runs on through segments that hold nothing else.
    #[inline]
    fn end_when_full(&self, items: &[Item], start: usize) -> usize {
        let full = items.len().min(start + self.slots);
        let is_between_keys = |&end: &usize| !items.get(end).is_some_and(Item::is_old_version);
        let mut ends = start + 1..=full;
        match items[start].is_old_version() {
            true => ends.find(is_between_keys),
            false => ends.rfind(is_between_keys),
        }
        .unwrap_or(full)
    }

    /// The last free cut that the allowance covers. Failing that, the segment pays for its end, and
    /// keeps a slot for the next added key.
    fn cheapest_end(&self, items: &[Item], cuts: &[OldCut], start: usize, full: usize) -> usize {
        let earliest = full.saturating_sub((self.allowance / 100).min(64) as usize).max(start + 1);
        let has_anchor =
            |cut: &&OldCut| cut.anchor_bytes >= self.anchor_bytes(&items[cut.at], false);
        let near = cuts.iter().take_while(|cut| cut.at <= full).filter(|cut| cut.at >= earliest);
        let at_old_cut = near.filter(has_anchor).last().map(|cut| cut.at);
        let is_added_key = |&end: &usize| items[end].is_added && !items[end].is_old_version();
        let at_added_key = (at_old_cut.unwrap_or(earliest)..=full).rfind(is_added_key);
        let with_slack = Some(start + self.slots - 1)
            .filter(|end| (earliest..=full).contains(end) && !items[*end].is_old_version());
        at_added_key.or(at_old_cut).or(with_slack).unwrap_or(full)
    }
}
