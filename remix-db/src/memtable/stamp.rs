//! What a branch knows of the sequences beneath each child, so that a walk can pass a subtree that
//! is all too new for its snapshot, or that has not changed since some write.

use super::Sequence;
use crate::sync::atomic::{AtomicU32, Ordering};

/// A sequence, counted from a tree's first write. It saturates, so two that are equal tell nothing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tick(u32);

impl Tick {
    #[inline(always)]
    pub(super) fn new(sequence: Sequence, first: Sequence) -> Self {
        Self(sequence.saturating_sub(first).try_into().unwrap_or(u32::MAX))
    }
}

/// Bounds on the sequences of all versions in a subtree.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub(super) oldest: Tick,
    pub(super) newest: Tick,
}

impl Stamp {
    /// Every sequence from `oldest` to `newest`, in a tree whose first write was `first`.
    #[inline(always)]
    pub(super) fn new([oldest, newest]: [Sequence; 2], first: Sequence) -> Self {
        Self { oldest: Tick::new(oldest, first), newest: Tick::new(newest, first) }
    }

    pub(super) fn hull(self, other: Self) -> Self {
        Self { oldest: self.oldest.min(other.oldest), newest: self.newest.max(other.newest) }
    }

    #[inline(always)]
    pub(super) fn overlaps(self, other: Self) -> bool {
        self.oldest <= other.newest && other.oldest <= self.newest
    }
}

/// A stamp for each child of a branch.
///
/// Relaxed accesses are enough: a reader needs only the writes that returned before it started.
#[repr(align(64))]
pub(super) struct Stamps<const N: usize> {
    oldest: [AtomicU32; N],
    newest: [AtomicU32; N],
}

impl<const N: usize> Stamps<N> {
    pub(super) fn new() -> Self {
        let zeros = || std::array::from_fn(|_| AtomicU32::new(0));
        Self { oldest: zeros(), newest: zeros() }
    }

    #[inline(always)]
    pub(super) fn get(&self, index: usize) -> Stamp {
        let tick = |ticks: &[AtomicU32; N]| Tick(ticks[index].load(Ordering::Relaxed));
        Stamp { oldest: tick(&self.oldest), newest: tick(&self.newest) }
    }

    pub(super) fn set(&self, index: usize, stamp: Stamp) {
        self.oldest[index].store(stamp.oldest.0, Ordering::Relaxed);
        self.touch(index, stamp.newest);
    }

    #[inline(always)]
    pub(super) fn touch(&self, index: usize, newest: Tick) {
        self.newest[index].store(newest.0, Ordering::Relaxed);
    }
}
