//! The steps of a seek, written down for a tool that shows them.

use alloc::vec::Vec;

use super::lanes::Lanes;
use super::search::Relation;
use super::segment::SegmentSearch;
use super::segment::Visit;
use super::slot::Slot;
use super::slots;
use crate::kernel::BASELINE;
use crate::{BlockSource, Position, Remix, Runs, ViewError};

/// How a seek comes to the place of a key. See [`Remix::seek_path`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SeekPath {
    /// The last anchor at or before the key.
    pub anchor: Vec<u8>,
    /// The number of that anchor's segment.
    pub segment: u64,
    /// The segment's entries in order, each with its position in its run.
    pub entries: Vec<(Slot, Position)>,
    /// Which of them the split bits chose to compare. `None` if the paper's search was used.
    pub compared: Option<usize>,
    /// How many of them have a lesser key.
    pub place: usize,
    /// Whether the entry after those has the key.
    pub is_match: bool,
}

impl<S: BlockSource, C: Runs> Remix<S, C> {
    /// Retraces a seek, which is far slower than making one. `None` if `key` is before every key.
    pub fn seek_path(&self, key: &[u8]) -> Result<Option<SeekPath>, ViewError<S, C>> {
        let (mut pin, mut lanes) = (S::Pin::default(), Lanes::<C::Run, 1>::new());
        let Some((segment, anchor)) = self.segment_of(key, &mut pin)? else { return Ok(None) };
        let found =
            self.locate_in(BASELINE, (&segment, anchor, None), key, self.search, &mut lanes)?;
        let splits = segment.splits().filter(|_| self.search == SegmentSearch::SplitBits);
        let keys = Visit::Newest.slots(BASELINE, segment.selectors);
        let compared = splits.map(|splits| splits.nearest(BASELINE, keys, key));

        let filled = Visit::Every.slots(BASELINE, segment.selectors);
        let mut entries = Vec::new();
        for slot in (0..u64::BITS).filter(|slot| filled >> slot & 1 != 0) {
            let (_, position, _) = lanes.reach(BASELINE, &self.runs, &segment, slot)?;
            let (index, selector) = (slot as u8, segment.selector(slot));
            entries.push((Slot { segment: segment.number, index, selector }, position));
        }
        let (mut anchor, pins) = (Vec::new(), &mut Default::default());
        self.anchors.parts_of(&self.source, true, segment.number, pins)?.join_into(&mut anchor);
        let entries_before = |slot| (filled & slots::before(slot)).count_ones() as usize;
        Ok(Some(SeekPath {
            anchor,
            segment: segment.number.into(),
            entries,
            compared: compared.map(entries_before),
            place: entries_before(found.slot),
            is_match: found.relation == Relation::Equal,
        }))
    }
}
