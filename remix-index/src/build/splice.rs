//! The incremental rebuild: new keys are spliced into the old view, whose keys stay unread.

use alloc::vec::Vec;
use core::cmp::Reverse;

use super::draft::{DROPPED, Draft};
use super::merge::Merge;
use crate::kernel::BASELINE;
use crate::view::lanes::{Lanes, failed};
use crate::view::layout::{self, OLD_VERSION, PLACEHOLDER, RUN};
use crate::view::search::Relation;
use crate::view::split_bits;
use crate::{BlockSource, KeyOrder, Remix, Run, Runs, SegmentSearch, ViewError};

/// The old view, decoded, with its runs numbered as in the new one.
pub(super) struct OldView<'a, S: BlockSource, C: Runs, O> {
    view: &'a Remix<S, C, O>,
    draft: Draft,
    /// Where each segment starts in the draft, and where the last ends.
    starts: Vec<usize>,
    pin: S::Pin,
    /// One for each run, which can then tell that it is being read in order.
    lanes: Lanes<C::Run, 64>,
}

impl<'a, S: BlockSource, C: Runs, O: KeyOrder> OldView<'a, S, C, O> {
    /// `numbers` gives each old run's new number, or [`DROPPED`].
    pub(super) fn decode(
        view: &'a Remix<S, C, O>,
        numbers: &[u8],
    ) -> Result<Self, ViewError<S, C>> {
        let room = u64::from(view.segment_count) * u64::from(view.shape.slots);
        let (mut draft, mut starts) = (Draft::with_room_for(room), Vec::new());
        let mut entry_counts = [0_u64; RUN as usize + 1];
        let mut pin = S::Pin::default();
        for number in 0..view.segment_count {
            starts.push(draft.len());
            let segment = view.segment(number, &mut pin)?;
            let (tags, splits) = (segment.tags().unwrap_or(&[0; 64]), segment.splits());
            for (slot, (&selector, &tag)) in segment.selectors.iter().zip(tags).enumerate() {
                if selector == PLACEHOLDER {
                    break;
                }
                let run = usize::from(selector & RUN);
                let new_number = numbers.get(run).ok_or_else(|| segment.invalid())?;
                entry_counts[run] += 1;
                let splits = splits.filter(|_| selector & OLD_VERSION == 0);
                let split = splits.map_or(0, |splits| splits.get(slot as u32));
                draft.push(selector & !RUN | new_number, tag, split);
            }
        }
        starts.push(draft.len());
        let is_whole = view.runs.iter().zip(entry_counts).all(|(run, n)| run.entry_count() == n);
        if !is_whole || draft.key_from(0) != 0 {
            return Err(view.invalid_segment(0).into());
        }
        Ok(Self { view, draft, starts, pin, lanes: Lanes::new() })
    }

    /// Appends the old view to `out`, with the keys of `merge` in their places.
    pub(super) fn splice<R: Run<Error = <C::Run as Run>::Error>>(
        mut self,
        merge: &mut Merge<'_, R, O>,
        out: &mut Draft,
    ) -> Result<(), ViewError<S, C>> {
        let has_splits = self.has_splits();
        // The first old entry that is not in `out`. Its split is kept true of the last key there.
        let mut next = 0;
        let mut versions = Vec::new();
        while merge.next_key()? {
            let (key, tag) = (&merge.key[..], layout::tag(&merge.key));
            let after_new_key = (out.len() > 0).then(|| merge.split());
            if let Some(split) = after_new_key {
                // A key that stays with the new key before it for longer than the next old key
                // does is below that old key too. So a cluster of keys is one merge point.
                let next_split = self.draft.splits.get(next);
                if next_split.is_none_or(|&next_split| has_splits && split > next_split) {
                    out.push_key(&merge.versions, tag, split);
                    continue;
                }
            }

            let (entry, relation) = self.locate(key, next)?;
            out.extend_from(&self.draft, next..entry);
            let after_new_key = after_new_key.filter(|_| entry == next);
            next = entry;
            let old_split = self.draft.splits.get(entry).copied();
            let split = after_new_key.unwrap_or(match relation {
                Relation::Above(bit) => bit,
                _ => old_split.unwrap_or(0),
            });
            match (relation, old_split) {
                (Relation::Equal, _) => {
                    next = self.draft.key_from(entry + 1);
                    versions.clear();
                    versions
                        .extend(merge.versions.iter().chain(&self.draft.selectors[entry..next]));
                    versions.sort_by_key(|selector| Reverse(selector & RUN));
                    out.push_key(&versions, tag, split);
                    continue;
                }
                (Relation::Below(bit), Some(_)) => self.draft.splits[entry] = bit,
                (Relation::Above(_), Some(old_split)) if old_split < split => {}
                (_, Some(_)) if has_splits => {
                    self.draft.splits[entry] = self.split_from(key, entry)?
                }
                _ => {}
            }
            out.push_key(&merge.versions, tag, split);
        }
        out.extend_from(&self.draft, next..self.draft.len());
        Ok(())
    }

    fn has_splits(&self) -> bool {
        self.view.segments_without_splits() == 0
    }

    /// The merge point of `key`, which cannot be before `earliest`.
    fn locate(
        &mut self,
        key: &[u8],
        earliest: usize,
    ) -> Result<(usize, Relation), ViewError<S, C>> {
        // Trying the same block first would pass the paper's bound of log2 D keys.
        let search = if self.has_splits() { SegmentSearch::SplitBits } else { SegmentSearch::Full };
        let at = self.view.locate(key, search, &mut self.pin, &mut self.lanes)?;
        let Some(&[start, end]) = self.starts[at.segment as usize..].first_chunk() else {
            return Ok((0, Relation::Unknown));
        };
        let entry = self.draft.key_from(end.min(start + at.slot as usize));
        if entry < earliest || (at.relation == Relation::Equal && entry >= end) {
            return Err(self.view.invalid_segment(at.segment).into());
        }
        Ok((entry, at.relation))
    }

    /// Reads an old key to find where it parts from `key`.
    fn split_from(&mut self, key: &[u8], entry: usize) -> Result<u32, ViewError<S, C>> {
        let number = self.starts.partition_point(|&start| start <= entry) - 1;
        let segment = self.view.segment(number as u32, &mut self.pin)?;
        let slot = (entry - self.starts[number]) as u32;
        let (run, position, state) = self.lanes.reach(BASELINE, &self.view.runs, &segment, slot)?;
        Ok(split_bits::compare(key, run.key(position, state).map_err(failed(run))?.key).1)
    }
}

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
