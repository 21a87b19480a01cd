//! What the index alone says of an entry.

use super::layout::{OLD_VERSION, RUN};
use super::segment::is_tombstone;

/// One entry's place in the sorted view, and its run selector. Slots order as their entries do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot {
    pub(crate) segment: u32,
    pub(crate) index: u8,
    pub(crate) selector: u8,
}

impl Slot {
    /// The number of its segment.
    pub fn segment(self) -> u64 {
        self.segment.into()
    }

    /// Its place in the segment.
    pub fn index(self) -> usize {
        self.index.into()
    }

    /// The place of the entry's run in [`Remix::runs`](crate::Remix::runs).
    pub fn run(self) -> usize {
        (self.selector & RUN).into()
    }

    /// Whether a newer version of the key comes before it.
    pub fn is_old_version(self) -> bool {
        self.selector & OLD_VERSION != 0
    }

    /// Whether the entry is a tombstone, or a newer run's range delete covers it.
    pub fn is_deleted(self) -> bool {
        is_tombstone(self.selector)
    }
}
