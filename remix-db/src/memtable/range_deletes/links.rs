//! The memory of the skip list, and links in it that remember their earlier targets.
//!
//! The memory is an append-only array of words, each a pair of `u32`s:
//!
//! | Record | Words |
//! |---|---|
//! | a link | its target, and the address of its latest change |
//! | a change | the link's word before the change; then a [`Shortcut`] |
//!
//! Addresses rise with time, so the array's length at some moment tells which changes came later.
//! A reader undoes those. Shortcuts let it pass `n` changes of one link in O(log n) steps.

use super::paged_array::PagedArray;
use crate::sync::atomic::{AtomicU64, Ordering};

/// The index of a word.
pub(super) type Address = u32;

/// Stands for the change that a new link has not had. It is older than every real change.
const NO_CHANGE: Address = 0;

#[cfg(test)]
thread_local! {
    /// How many words this thread has read, so that tests can count the steps of a search.
    pub(in crate::memtable) static WORDS_READ: std::cell::Cell<u64> =
        const { std::cell::Cell::new(0) };
}

/// Leads from a change to an earlier change of the same link.
#[derive(Clone, Copy)]
struct Shortcut {
    change: Address,
    /// How many changes back it leads: one less than a power of two.
    distance: u32,
}

#[derive(Default)]
pub(super) struct Words(PagedArray<AtomicU64>);

impl Words {
    #[inline(always)]
    pub(super) fn load(&self, address: Address) -> [u32; 2] {
        #[cfg(test)]
        WORDS_READ.set(WORDS_READ.get() + 1);
        let word = self.0.get(address).load(Ordering::Acquire);
        [word as u32, (word >> 32) as u32]
    }

    fn store(&self, address: Address, [low, high]: [u32; 2]) {
        self.0.get(address).store(u64::from(low) | u64::from(high) << 32, Ordering::Release);
    }

    /// The target that `link` had when the array had `len` words, among which was the link.
    #[inline]
    pub(super) fn target(&self, link: Address, len: Address) -> Address {
        let [mut target, mut change] = self.load(link);
        while change >= len {
            match self.shortcut(change).change {
                earlier if earlier >= len => change = earlier,
                _ => [target, change] = self.load(change),
            }
        }
        target
    }

    fn shortcut(&self, change: Address) -> Shortcut {
        let [change, distance] =
            if change == NO_CHANGE { [NO_CHANGE, 0] } else { self.load(change + 1) };
        Shortcut { change, distance }
    }

    /// The shortcut for the change that follows `previous`. Two shortcuts of equal distance are
    /// joined into one, as in a skew-binary random-access list.
    fn shortcut_after(&self, previous: Address) -> Shortcut {
        let near = self.shortcut(previous);
        let far = self.shortcut(near.change);
        if near.distance == far.distance {
            Shortcut { change: far.change, distance: 2 * far.distance + 1 }
        } else {
            Shortcut { change: previous, distance: 1 }
        }
    }
}

/// Appends to [`Words`]. Only one may be in use at a time.
pub(super) struct WordWriter<'a> {
    words: &'a Words,
    len: Address,
    allocated_bytes: usize,
}

impl<'a> WordWriter<'a> {
    /// A writer that continues after the first `len` words.
    pub(super) fn new(words: &'a Words, len: Address) -> Self {
        Self { words, len, allocated_bytes: 0 }
    }

    pub(super) fn len(&self) -> Address {
        self.len
    }

    pub(super) fn allocated_bytes(&self) -> usize {
        self.allocated_bytes
    }

    pub(super) fn push(&mut self, word: [u32; 2]) -> Address {
        let address = self.len;
        self.len = address.checked_add(1).expect("a memtable's links take less than 32 GiB");
        self.allocated_bytes += self.words.0.allocate(address);
        self.words.store(address, word);
        address
    }

    pub(super) fn push_link(&mut self, target: Address) {
        self.push([target, NO_CHANGE]);
    }

    /// Points `link` to `target`. The change is recorded first, so a reader that loads the new
    /// target can always undo it.
    pub(super) fn redirect(&mut self, link: Address, target: Address) {
        let [old_target, previous] = self.words.load(link);
        if old_target != target {
            let shortcut = self.words.shortcut_after(previous);
            let change = self.push([old_target, previous]);
            self.push([shortcut.change, shortcut.distance]);
            self.words.store(link, [target, change]);
        }
    }
}
