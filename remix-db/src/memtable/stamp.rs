//! What a node knows of the sequences beneath it, so that a walk can pass a subtree that is all too
//! new for its snapshot, or that has not changed since some write.

use super::Sequence;
use crate::sync::atomic::{AtomicU64, Ordering};

const TICK_BITS: u32 = 26;
const LAST_TICK: u64 = (1 << TICK_BITS) - 1;

/// The greatest number that fits in a [`StampWord`] beside the stamp.
pub(super) const MAX_SPARE: usize = (1 << (u64::BITS - 2 * TICK_BITS)) - 1;

/// A sequence, counted from a tree's first write. It saturates, so two that are equal tell nothing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tick(u32);

impl Tick {
    #[inline(always)]
    pub(super) fn new(sequence: Sequence, first: Sequence) -> Self {
        Self(sequence.saturating_sub(first).min(LAST_TICK) as u32)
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

/// A stamp and a small number that never changes, since a leaf has only one word for both.
///
/// Relaxed accesses are enough: a reader needs only the writes that returned before it started.
pub(super) struct StampWord(AtomicU64);

impl StampWord {
    #[inline(always)]
    pub(super) fn new(Stamp { oldest, newest }: Stamp, spare: usize) -> Self {
        debug_assert!(spare <= MAX_SPARE);
        let upper = (spare as u64) << TICK_BITS | u64::from(oldest.0);
        Self(AtomicU64::new(upper << TICK_BITS | u64::from(newest.0)))
    }

    #[inline(always)]
    pub(super) fn stamp(&self) -> Stamp {
        let word = self.0.load(Ordering::Relaxed);
        let tick = |bits: u64| Tick((bits & LAST_TICK) as u32);
        Stamp { oldest: tick(word >> TICK_BITS), newest: tick(word) }
    }

    #[inline(always)]
    pub(super) fn spare(&self) -> usize {
        (self.0.load(Ordering::Relaxed) >> (2 * TICK_BITS)) as usize
    }

    /// Records a write. Only one thread at a time may.
    #[inline(always)]
    pub(super) fn touch(&self, newest: Tick) {
        let rest = self.0.load(Ordering::Relaxed) & !LAST_TICK;
        self.0.store(rest | u64::from(newest.0), Ordering::Relaxed);
    }
}
