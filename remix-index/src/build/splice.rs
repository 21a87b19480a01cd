//! The incremental rebuild: added keys are spliced into the old view, whose keys stay unread.

use alloc::vec::Vec;
use core::cmp::Reverse;

use super::cutter::Cutter;
use super::draft::{Draft, Version};
use super::merge::Merge;
use super::old_view::{DROPPED, OldEntries, Place};
use super::range_deletes::Sweep;
use crate::kernel::BASELINE;
use crate::view::lanes::{Lanes, failed};
use crate::view::layout;
use crate::view::search::Relation;
use crate::view::split_bits;
use crate::{
    BlockSource, BuildError, Entry, Error, KeyOrder, Remix, Run, Runs, SegmentSearch, ViewError,
};

type RunError<C> = <<C as Runs>::Run as Run>::Error;
type Outcome<T, S, C, W> = Result<T, BuildError<<S as BlockSource>::Error, RunError<C>, W>>;

/// Where a version of a key comes from, and so how its sequence number is found.
#[derive(Clone, Copy)]
enum Origin {
    Added { sequence: u64 },
    Kept(Place),
}

pub(super) struct Splice<'a, S: BlockSource, C: Runs, O> {
    view: &'a Remix<S, C, O>,
    /// The split of its next entry is kept true of the last key in the draft.
    old: OldEntries<'a, S, C, O>,
    /// The range deletes of the added runs. Those of the kept ones are in the selectors already.
    deletes: Sweep<'a>,
    drops_runs: bool,
    /// Whether the last key in the draft is the last that was added.
    follows_added_key: bool,
    last_merge_point: Place,
    versions: Vec<(Version, Origin)>,
    pin: S::Pin,
    /// One for each run, which can then tell that it is being read in order.
    lanes: Lanes<C::Run, 64>,
}

impl<'a, S: BlockSource, C: Runs, O: KeyOrder> Splice<'a, S, C, O> {
    pub(super) fn new(
        view: &'a Remix<S, C, O>,
        numbers: &[u8],
        deletes: Sweep<'a>,
    ) -> Result<Self, ViewError<S, C>> {
        Ok(Self {
            view,
            old: OldEntries::new(view, numbers)?,
            deletes,
            drops_runs: numbers.contains(&DROPPED),
            follows_added_key: false,
            last_merge_point: (0, 0),
            versions: Vec::new(),
            pin: S::Pin::default(),
            lanes: Lanes::new(),
        })
    }

    /// Drafts the old view, with the keys of `merge` in their places.
    pub(super) fn run<R: Run<Error = RunError<C>>, W>(
        mut self,
        merge: &mut Merge<'_, R, O>,
        out: &mut Cutter<'_, R, S::Error, W>,
    ) -> Outcome<(), S, C, W> {
        while merge.next_key()? {
            self.pass_bounds(Some(&merge.key), out)?;
            if self.is_in_cluster(merge) {
                merge.draft_key(&mut out.draft, merge.split());
            } else {
                let relation = self.copy_before(&merge.key, out)?;
                self.add_key(merge, relation, &mut out.draft)?;
            }
            self.follows_added_key = true;
            out.keep_up()?;
        }
        self.pass_bounds(None, out)?;
        self.copy_until((u32::MAX, 0), out)
    }

    fn has_splits(&self) -> bool {
        self.view.segments_without_splits() == 0
    }

    /// A key that stays with the added key before it for longer than the next old key does is below
    /// that old key too. So a cluster of keys is one merge point.
    #[inline]
    fn is_in_cluster<R: Run>(&self, merge: &Merge<'_, R, O>) -> bool {
        let is_below_next = || self.has_splits() && merge.split() > self.old.key().1;
        self.follows_added_key && (self.old.is_at_end() || is_below_next())
    }

    /// Copies up to each bound of an added range delete, as far as `limit`.
    #[inline]
    fn pass_bounds<R: Run<Error = RunError<C>>, W>(
        &mut self,
        limit: Option<&[u8]>,
        out: &mut Cutter<'_, R, S::Error, W>,
    ) -> Outcome<(), S, C, W> {
        while let Some(bound) = self.deletes.next_bound(limit, &self.view.order) {
            if !self.old.is_at_end() {
                self.copy_before(bound, out)?;
            }
            self.deletes.pass_through(bound, &self.view.order);
        }
        Ok(())
    }

    /// Copies the old entries whose keys are less than `key`.
    fn copy_before<R: Run<Error = RunError<C>>, W>(
        &mut self,
        key: &[u8],
        out: &mut Cutter<'_, R, S::Error, W>,
    ) -> Outcome<Relation, S, C, W> {
        // Trying the same block first would pass the paper's bound of log2 D keys.
        let search = if self.has_splits() { SegmentSearch::SplitBits } else { SegmentSearch::Full };
        let at = self.view.locate(key, search, &mut self.pin, &mut self.lanes)?;
        let place = (at.segment, at.slot);
        self.copy_until(place, out)?;
        let is_misplaced = at.relation == Relation::Equal && self.old.place() != place;
        if place < core::mem::replace(&mut self.last_merge_point, place) || is_misplaced {
            return Err(Error::from(self.view.invalid_segment(at.segment)).into());
        }
        Ok(at.relation)
    }

    /// Copies the entries before `end`, and the rest of the versions of the last.
    #[inline]
    fn copy_until<R: Run<Error = RunError<C>>, W>(
        &mut self,
        end: Place,
        out: &mut Cutter<'_, R, S::Error, W>,
    ) -> Outcome<(), S, C, W> {
        if !self.drops_runs && !self.deletes.is_in_range() {
            self.copy_unchanged(end, out)?;
        }
        while !self.old.is_at_end() {
            if !self.old.is_on_old_version() {
                if self.old.place() >= end {
                    break;
                }
                self.follows_added_key = false;
                self.begin_old_key(self.old.key(), &mut out.draft);
            }
            if let Some(version) = self.take_old()? {
                out.draft.push(version, false);
                out.keep_up()?;
            }
        }
        Ok(())
    }

    /// Copies the entries before `end` as they are, a segment at a time.
    #[inline]
    fn copy_unchanged<R: Run<Error = RunError<C>>, W>(
        &mut self,
        end: Place,
        out: &mut Cutter<'_, R, S::Error, W>,
    ) -> Outcome<(), S, C, W> {
        while let items @ [_, ..] = self.old.items_before(end) {
            if let Some((segment, anchor_bytes)) = self.old.cut() {
                out.draft.mark_old_cut(segment, anchor_bytes);
            }
            out.draft.extend(items);
            self.follows_added_key = false;
            self.old.pass(items.len()).map_err(Error::from)?;
            out.keep_up()?;
        }
        Ok(())
    }

    #[inline(always)]
    fn begin_old_key(&self, (tag, split): (u8, u32), draft: &mut Draft) {
        draft.begin_key(tag, split);
        if let Some((segment, anchor_bytes)) = self.old.cut() {
            draft.mark_old_cut(segment, anchor_bytes);
        }
    }

    #[inline(always)]
    fn take_old(&mut self) -> Result<Option<Version>, ViewError<S, C>> {
        let covered = |it: Version| it.covered_by(self.deletes.hider_in_newer_runs(it.run()));
        Ok(self.old.take()?.map(covered))
    }

    /// Drafts the key of `merge`, which belongs at the next old entry.
    fn add_key<R: Run>(
        &mut self,
        merge: &Merge<'_, R, O>,
        relation: Relation,
        draft: &mut Draft,
    ) -> Result<(), ViewError<S, C>> {
        let old_split = (!self.old.is_at_end()).then(|| self.old.key().1);
        let split = match relation {
            _ if self.follows_added_key => merge.split(),
            Relation::Above(bit) => bit,
            _ => old_split.unwrap_or(0),
        };
        match (relation, old_split) {
            (Relation::Equal, Some(_)) => return self.add_versions(merge, split, draft),
            (Relation::Below(bit), Some(_)) => self.old.set_split(bit),
            (Relation::Above(_), Some(old_split)) if old_split < split => {}
            (_, Some(_)) if self.has_splits() => {
                let next_key = self.read(self.old.place())?.key;
                let split = split_bits::compare(&merge.key, next_key).1;
                self.old.set_split(split);
            }
            _ => {}
        }
        merge.draft_key(draft, split);
        Ok(())
    }

    /// Drafts a key that both the added runs and the old view have.
    fn add_versions<R: Run>(
        &mut self,
        merge: &Merge<'_, R, O>,
        split: u32,
        draft: &mut Draft,
    ) -> Result<(), ViewError<S, C>> {
        self.begin_old_key((layout::tag(&merge.key), split), draft);
        self.versions.clear();
        let added = merge.versions.iter().map(|&(it, sequence)| (it, Origin::Added { sequence }));
        self.versions.extend(added);
        loop {
            let origin = Origin::Kept(self.old.place());
            let version = self.take_old()?;
            self.versions.extend(version.map(|version| (version, origin)));
            if !self.old.is_on_old_version() {
                break;
            }
        }
        self.versions.sort_by_key(|(version, _)| Reverse(version.run()));
        if R::HAS_SEQUENCES {
            self.check_order()?;
        }
        for &(version, origin) in &self.versions {
            draft.push(version, matches!(origin, Origin::Added { .. }));
        }
        Ok(())
    }

    /// Compares sequence numbers wherever an added version and a kept one are neighbours. The merge
    /// has compared the added ones, and the build of the old view the kept ones.
    fn check_order(&mut self) -> Result<(), ViewError<S, C>> {
        for at in 1..self.versions.len() {
            let ((_, newer), (version, older)) = (self.versions[at - 1], self.versions[at]);
            let is_later = match (newer, older) {
                (Origin::Added { sequence }, Origin::Kept(older)) => {
                    self.read(older)?.sequence > sequence
                }
                (Origin::Kept(newer), Origin::Added { sequence }) => {
                    sequence > 0 && sequence > self.read(newer)?.sequence
                }
                _ => false,
            };
            if is_later {
                return Err(Error::RunOrder { run: version.run().into() });
            }
        }
        Ok(())
    }

    fn read(&mut self, (segment, slot): Place) -> Result<Entry<'_>, ViewError<S, C>> {
        let segment = self.view.segment(segment, &mut self.pin)?;
        let (run, position, state) = self.lanes.reach(BASELINE, &self.view.runs, &segment, slot)?;
        run.key(position, state).map_err(failed(run))
    }
}
