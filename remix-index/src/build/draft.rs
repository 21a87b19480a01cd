//! The sorted view in flat arrays, before it is cut into segments.

use alloc::vec::Vec;
use core::ops::Range;

use crate::view::layout::{OLD_VERSION, RUN};

/// In the place of a run's number: it is not in the new view.
pub(super) const DROPPED: u8 = RUN;

/// One item in each array for each entry. An old version's tag and split are zero.
#[derive(Default)]
pub(super) struct Draft {
    pub(super) selectors: Vec<u8>,
    pub(super) tags: Vec<u8>,
    pub(super) splits: Vec<u32>,
}

impl Draft {
    /// The count comes from the runs, so it is taken only as a hint.
    pub(super) fn with_room_for(entries: u64) -> Self {
        let room = entries.min(1 << 24) as usize;
        Self {
            selectors: Vec::with_capacity(room),
            tags: Vec::with_capacity(room),
            splits: Vec::with_capacity(room),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.selectors.len()
    }

    /// Appends the versions of a key, the newest first.
    #[inline]
    pub(super) fn push_key(&mut self, versions: &[u8], tag: u8, split: u32) {
        let Some((&newest, older)) = versions.split_first() else { return };
        self.push(newest & !OLD_VERSION, tag, split);
        for &version in older {
            self.push(version | OLD_VERSION, 0, 0);
        }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, selector: u8, tag: u8, split: u32) {
        self.selectors.push(selector);
        self.tags.push(tag);
        self.splits.push(split);
    }

    pub(super) fn extend_from(&mut self, other: &Self, entries: Range<usize>) {
        self.selectors.extend_from_slice(&other.selectors[entries.clone()]);
        self.tags.extend_from_slice(&other.tags[entries.clone()]);
        self.splits.extend_from_slice(&other.splits[entries]);
    }

    /// The first entry at or after `entry` that is a newest version, or the end.
    #[inline]
    pub(super) fn key_from(&self, entry: usize) -> usize {
        let rest = self.selectors.get(entry..).unwrap_or_default();
        let old_versions = rest.iter().take_while(|&&selector| selector & OLD_VERSION != 0).count();
        self.len().min(entry + old_versions)
    }

    /// Takes out the entries of dropped runs. Where a key goes altogether, its neighbours part at
    /// the lesser of the two splits.
    pub(super) fn remove_dropped(&mut self) {
        let (mut kept, mut tag, mut split) = (0, 0, u32::MAX);
        let mut needs_newest = false;
        for entry in 0..self.len() {
            let selector = self.selectors[entry];
            if selector & OLD_VERSION == 0 {
                (needs_newest, tag, split) =
                    (true, self.tags[entry], split.min(self.splits[entry]));
            }
            if selector & RUN == DROPPED {
                continue;
            }
            (self.selectors[kept], self.tags[kept], self.splits[kept]) = match needs_newest {
                true => (selector & !OLD_VERSION, tag, split),
                false => (selector, 0, 0),
            };
            (kept, needs_newest, split) = (kept + 1, false, u32::MAX);
        }
        self.selectors.truncate(kept);
        self.tags.truncate(kept);
        self.splits.truncate(kept);
    }
}
