//! Counting live keys, finding one by its count, and jumping dead ones, without reading any.

use core::ops::Bound;

use zerocopy::FromBytes;

use super::layout::{GROUP_SEGMENTS, JUMP_ARRAY, Jump};
use super::search::Relation;
use super::segment::Visit;
use super::slots;
use crate::frame;
use crate::kernel::BASELINE;
use crate::{BlockSource, FileError, KeyOrder, Remix, Runs, Scratch, ViewError};

impl<S: BlockSource, C: Runs, O: KeyOrder> Remix<S, C, O> {
    /// The exact number of live keys between two bounds, for the cost of two seeks.
    pub fn count(&self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Result<u64, ViewError<S, C>> {
        let Scratch { pin, lanes, .. } = &mut Scratch::<S, C::Run>::default();
        let mut live_before = |key: &[u8], or_equal: bool| -> Result<u64, ViewError<S, C>> {
            let at = self.locate(key, self.search, pin, lanes)?;
            let slot = at.slot + u32::from(or_equal && at.relation == Relation::Equal);
            Ok(self.live_before(at.segment, slot, pin)?)
        };
        let start = match start {
            Bound::Unbounded => 0,
            Bound::Included(key) => live_before(key, false)?,
            Bound::Excluded(key) => live_before(key, true)?,
        };
        let end = match end {
            Bound::Unbounded => self.live_keys(),
            Bound::Included(key) => live_before(key, true)?,
            Bound::Excluded(key) => live_before(key, false)?,
        };
        Ok(end.saturating_sub(start))
    }

    /// How many live keys come before a slot.
    pub(crate) fn live_before(
        &self,
        segment: u32,
        slot: u32,
        pin: &mut S::Pin,
    ) -> Result<u64, FileError<S::Error>> {
        if segment >= self.segment_count {
            return Ok(self.live_keys());
        }
        let group = segment / GROUP_SEGMENTS;
        let mut count = self.live_before_group(group, pin)?;
        for number in group * GROUP_SEGMENTS..=segment {
            let live = Visit::Live.slots(BASELINE, self.segment(number, pin)?.selectors);
            let counted = if number == segment { live & slots::before(slot) } else { live };
            count = count.saturating_add(counted.count_ones().into());
        }
        if count > self.live_keys() {
            return Err(self.invalid_segment(segment).into());
        }
        Ok(count)
    }

    /// The segment and slot of the live key that `rank` live keys precede, if there is one.
    pub(crate) fn select(
        &self,
        rank: u64,
        pin: &mut S::Pin,
    ) -> Result<Option<(u32, u32)>, FileError<S::Error>> {
        if rank >= self.live_keys() {
            return Ok(None);
        }
        let (mut group, mut before) = (0, 0);
        let mut beyond = self.segment_count.div_ceil(GROUP_SEGMENTS);
        while beyond - group > 1 {
            let middle = group.midpoint(beyond);
            match self.live_before_group(middle, pin)? {
                count if count <= rank => (group, before) = (middle, count),
                _ => beyond = middle,
            }
        }
        let first = group * GROUP_SEGMENTS;
        let mut left = rank - before;
        for number in first..self.segment_count.min(first + GROUP_SEGMENTS) {
            let live = Visit::Live.slots(BASELINE, self.segment(number, pin)?.selectors);
            match left.checked_sub(live.count_ones().into()) {
                Some(rest) => left = rest,
                None => {
                    return Ok(Some((
                        number,
                        slots::first(slots::without_first(live, left as u32)),
                    )));
                }
            }
        }
        Err(self.invalid_segment(first).into())
    }

    /// Where to look for a live key from `segment` on. At the start of a group, that is past all
    /// dead groups. Within one it is not worth leaving the page of segments to ask.
    pub(crate) fn past_dead_groups(
        &self,
        segment: u32,
        pin: &mut S::Pin,
    ) -> Result<u32, FileError<S::Error>> {
        let is_edge = segment.is_multiple_of(GROUP_SEGMENTS) && segment < self.segment_count;
        let jump = if is_edge { self.jump(segment / GROUP_SEGMENTS, pin)? } else { None };
        Ok(jump.map_or(segment, |jump| jump.start.get() * GROUP_SEGMENTS))
    }

    /// The same, for a search among the segments before `end`.
    pub(crate) fn before_dead_groups(
        &self,
        end: u32,
        pin: &mut S::Pin,
    ) -> Result<u32, FileError<S::Error>> {
        let is_edge = end.is_multiple_of(GROUP_SEGMENTS) && end > 0;
        let jump = if is_edge { self.jump(end / GROUP_SEGMENTS - 1, pin)? } else { None };
        Ok(jump.map_or(end, |jump| jump.end.get() * GROUP_SEGMENTS))
    }

    fn jump(&self, group: u32, pin: &mut S::Pin) -> Result<Option<Jump>, FileError<S::Error>> {
        let Some(jumps) = self.jumps else { return Ok(None) };
        let offset = jumps + JUMP_ARRAY.offset(group);
        let bytes = frame::read_to_page_end(&self.source, self.file_id, offset, pin)?;
        let ahead = group..=self.segment_count.div_ceil(GROUP_SEGMENTS);
        match Jump::read_from_prefix(bytes) {
            Ok((jump, _)) if ahead.contains(&jump.start.get()) && jump.end.get() <= group + 1 => {
                Ok(Some(jump))
            }
            _ => Err(self.invalid_segment(group * GROUP_SEGMENTS).into()),
        }
    }

    fn live_before_group(&self, group: u32, pin: &mut S::Pin) -> Result<u64, FileError<S::Error>> {
        frame::read_u64(&self.source, self.file_id, self.live_counts, group, pin)
    }
}
