//! Which range deletes cover an entry. They are marked in the index, so that reads do not pay for them.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Bound::{Excluded, Unbounded};

use crate::view::hiders::NO_HIDER;
use crate::view::lanes::failed;
use crate::{Error, KeyOrder, Run};

/// Where a range delete starts or ends.
struct Bound {
    key: Box<[u8]>,
    run: u8,
    sequence: u64,
    is_start: bool,
}

/// The range deletes of some runs.
#[derive(Default)]
pub(super) struct RangeDeletes {
    /// The greatest key first.
    bounds: Vec<Bound>,
}

impl RangeDeletes {
    pub(super) fn of<I, R: Run>(
        runs: &[R],
        order: &impl KeyOrder,
    ) -> Result<Self, Error<I, R::Error>> {
        let mut bounds = Vec::new();
        for (run, source) in (0..).zip(runs) {
            let each = |start: &[u8], end: Option<&[u8]>, sequence: u64| {
                if end.is_none_or(|end| order.compare(start, end).is_lt()) {
                    let sequence = sequence.min(NO_HIDER - 1);
                    let bound =
                        |key: &[u8], is_start| Bound { key: key.into(), run, sequence, is_start };
                    bounds.push(bound(start, true));
                    bounds.extend(end.map(|end| bound(end, false)));
                }
            };
            source.deleted_ranges_with_sequence(each).map_err(failed(source))?;
        }
        bounds.sort_unstable_by(|a, b| order.compare(&b.key, &a.key));
        Ok(Self { bounds })
    }

    pub(super) fn have_sequences(&self) -> bool {
        self.bounds.iter().any(|bound| bound.sequence > 0)
    }

    pub(super) fn are_in(&self, is_among: impl Fn(u8) -> bool) -> bool {
        self.bounds.iter().any(|bound| is_among(bound.run))
    }

    /// A sweep over those of the runs that `is_among` accepts.
    pub(super) fn sweep(&self, runs: usize, is_among: impl Fn(u8) -> bool) -> Sweep<'_> {
        Sweep {
            ahead: self.bounds.iter().filter(|bound| is_among(bound.run)).collect(),
            open: alloc::vec![BTreeMap::new(); runs],
            open_count: 0,
            from_newer_runs: alloc::vec![NO_HIDER; runs],
        }
    }
}

pub(super) fn has_any<I, R: Run>(run: &R) -> Result<bool, Error<I, R::Error>> {
    let mut has_any = false;
    run.deleted_ranges_with_sequence(|_, _, _| has_any = true).map_err(failed(run))?;
    Ok(has_any)
}

/// Goes through the bounds in the order of their keys, and knows which ranges are open.
pub(super) struct Sweep<'a> {
    /// The next last.
    ahead: Vec<&'a Bound>,
    /// For each run, how many of its open ranges have each sequence number.
    open: Vec<BTreeMap<u64, usize>>,
    open_count: usize,
    /// For each run, the least sequence number that is open in a newer one.
    from_newer_runs: Vec<u64>,
}

impl<'a> Sweep<'a> {
    /// The next bound, unless it is beyond `limit`.
    #[inline(always)]
    pub(super) fn next_bound(
        &self,
        limit: Option<&[u8]>,
        order: &impl KeyOrder,
    ) -> Option<&'a [u8]> {
        let key = &*self.ahead.last()?.key;
        limit.is_none_or(|limit| order.compare(key, limit).is_le()).then_some(key)
    }

    /// Passes all bounds at or before `key`.
    #[inline(always)]
    pub(super) fn pass_through(&mut self, key: &[u8], order: &impl KeyOrder) {
        while self.next_bound(Some(key), order).is_some() {
            self.pass_bound();
        }
    }

    fn pass_bound(&mut self) {
        let Some(&Bound { run, sequence, is_start, .. }) = self.ahead.pop() else { return };
        let open = &mut self.open[usize::from(run)];
        let before = open.remove(&sequence).unwrap_or(0);
        let after = if is_start { before + 1 } else { before.saturating_sub(1) };
        open.extend((after > 0).then_some((sequence, after)));
        self.open_count = self.open_count + after - before;
        for older in (0..usize::from(run)).rev() {
            let least = self.open[older + 1].keys().next().copied().unwrap_or(NO_HIDER);
            self.from_newer_runs[older] = least.min(self.from_newer_runs[older + 1]);
        }
    }

    /// Whether any range is open.
    #[inline(always)]
    pub(super) fn is_in_range(&self) -> bool {
        self.open_count > 0
    }

    /// The least sequence number of the open ranges of runs that are newer than `run`.
    #[inline(always)]
    pub(super) fn hider_in_newer_runs(&self, run: u8) -> u64 {
        self.from_newer_runs[usize::from(run)]
    }

    /// The same, and of the run's own ranges that are later than the entry.
    #[inline(always)]
    pub(super) fn hider_of(&self, run: u8, sequence: u64) -> u64 {
        if !self.is_in_range() {
            return NO_HIDER;
        }
        let own = self.open[usize::from(run)].range((Excluded(sequence), Unbounded)).next();
        own.map_or(NO_HIDER, |(&it, _)| it).min(self.hider_in_newer_runs(run))
    }
}
