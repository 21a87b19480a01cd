//! The stretch of the sorted view that has been merged, and not yet cut into segments.

use alloc::vec::Vec;

use crate::view::hiders::NO_HIDER;
use crate::view::layout::{OLD_VERSION, RUN, TOMBSTONE};

/// One entry of a run, as far as the index knows it.
#[derive(Clone, Copy)]
pub(super) struct Version {
    /// The run's number in the new view, and the mark of a tombstone.
    pub(super) selector: u8,
    /// The least sequence number of the range deletes that cover it.
    pub(super) hider: u64,
}

impl Version {
    #[inline(always)]
    pub(super) fn run(self) -> u8 {
        self.selector & RUN
    }

    /// The same entry under one more range delete, unless `hider` is [`NO_HIDER`].
    #[inline(always)]
    pub(super) fn covered_by(self, hider: u64) -> Self {
        let mark = if hider == NO_HIDER { 0 } else { TOMBSTONE };
        Self { selector: self.selector | mark, hider: self.hider.min(hider) }
    }
}

/// The contents of one slot. An old version's tag and split are zero.
#[derive(Clone, Copy)]
pub(super) struct Item {
    pub(super) selector: u8,
    pub(super) tag: u8,
    /// Whether it comes from a run that the old view lacks.
    pub(super) is_added: bool,
    pub(super) split: u32,
    pub(super) hider: u64,
}

impl Item {
    #[inline(always)]
    pub(super) fn is_old_version(&self) -> bool {
        self.selector & OLD_VERSION != 0
    }
}

/// The place at which a segment of the old view began.
#[derive(Clone, Copy)]
pub(super) struct OldCut {
    /// The number of the first item after it.
    pub(super) at: usize,
    pub(super) segment: u32,
    /// How much of that item's key the old anchor holds: [`WHOLE_KEY`], or a number of bytes.
    pub(super) anchor_bytes: u32,
}

pub(super) const WHOLE_KEY: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Draft {
    items: Vec<Item>,
    old_cuts: Vec<OldCut>,
    /// The tag and the split of a key that has been begun, and has no version yet.
    begun: Option<(u8, u32)>,
}

impl Draft {
    #[inline(always)]
    pub(super) fn items(&self) -> &[Item] {
        &self.items
    }

    /// In order, and at most one before each item.
    pub(super) fn old_cuts(&self) -> &[OldCut] {
        &self.old_cuts
    }

    /// Starts the next key. If the last one got no version, as its runs were all dropped, its
    /// neighbours part at the lesser of the two splits.
    #[inline(always)]
    pub(super) fn begin_key(&mut self, tag: u8, mut split: u32) {
        if let Some((_, dropped_split)) = self.begun {
            split = split.min(dropped_split);
            if let Some(cut) = self.old_cuts.last_mut().filter(|it| it.at == self.items.len()) {
                cut.anchor_bytes = 0;
            }
        }
        self.begun = Some((tag, split));
    }

    /// Notes that the key just begun, or else the next item, was the first of an old segment.
    pub(super) fn mark_old_cut(&mut self, segment: u32, anchor_bytes: u32) {
        let at = self.items.len();
        self.old_cuts.pop_if(|last| last.at == at);
        self.old_cuts.push(OldCut { at, segment, anchor_bytes });
    }

    /// Appends the next version of the key, the newest first.
    #[inline(always)]
    pub(super) fn push(&mut self, Version { selector, hider }: Version, is_added: bool) {
        let (selector, (tag, split)) = match self.begun.take() {
            Some(key) => (selector, key),
            None => (selector | OLD_VERSION, (0, 0)),
        };
        self.items.push(Item { selector, tag, is_added, split, hider });
    }

    /// Appends entries of the old view as they are.
    #[inline(always)]
    pub(super) fn extend(&mut self, items: &[Item]) {
        self.items.extend_from_slice(items);
    }

    /// Forgets the first `count` items, which are in segments now.
    pub(super) fn remove_first(&mut self, count: usize) {
        self.items.drain(..count);
        self.old_cuts.retain(|cut| cut.at >= count);
        self.old_cuts.iter_mut().for_each(|cut| cut.at -= count);
    }
}
