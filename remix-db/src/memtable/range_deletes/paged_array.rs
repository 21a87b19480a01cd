//! An array that one thread extends while others read it, since its items never move.
//!
//! Pages come in *tiers* of sixteen, and each tier's pages are twice as long as those of the tier
//! before. So an index finds its page by arithmetic, and at most a sixteenth of a large array is
//! unused.

use std::iter;

use crate::sync::OnceLock;

const TIER_PAGES: usize = 16;
const FIRST_PAGE_ITEMS: usize = 4;
const FIRST_TIER_ITEMS: u64 = (TIER_PAGES * FIRST_PAGE_ITEMS) as u64;
/// Enough for every `u32` index.
const TIERS: usize = (u32::BITS + 1 - FIRST_TIER_ITEMS.ilog2()) as usize;

type Tier<T> = [OnceLock<Box<[T]>>; TIER_PAGES];

/// Items start at their default, and are written through their own interior mutability.
#[derive(Default)]
pub(super) struct PagedArray<T> {
    tiers: [OnceLock<Box<Tier<T>>>; TIERS],
}

struct Location {
    tier: usize,
    page: usize,
    offset: usize,
}

impl Location {
    #[inline(always)]
    fn of(index: u32) -> Self {
        // With this bias, each tier starts at a power of two.
        let biased = u64::from(index) + FIRST_TIER_ITEMS;
        let offset_bits = biased.ilog2() - TIER_PAGES.ilog2();
        Self {
            tier: (offset_bits - FIRST_PAGE_ITEMS.ilog2()) as usize,
            page: (biased >> offset_bits) as usize % TIER_PAGES,
            offset: (biased & ((1 << offset_bits) - 1)) as usize,
        }
    }
}

impl<T: Default> PagedArray<T> {
    /// The item at `index`, which must have been [allocated](Self::allocate).
    #[inline(always)]
    pub(super) fn get(&self, index: u32) -> &T {
        let Location { tier, page, offset } = Location::of(index);
        let items = self.tiers[tier].get().and_then(|pages| pages[page].get());
        &items.expect("an index is published only after its page")[offset]
    }

    /// Makes sure that the item at `index` exists, and returns the bytes that this allocated.
    /// Only one thread at a time may call this.
    pub(super) fn allocate(&self, index: u32) -> usize {
        let Location { tier, page, .. } = Location::of(index);
        let mut bytes = 0;
        let pages = get_or_set(&self.tiers[tier], || {
            bytes += size_of::<Tier<T>>();
            Box::default()
        });
        get_or_set(&pages[page], || {
            let len = FIRST_PAGE_ITEMS << tier;
            bytes += len * size_of::<T>();
            iter::repeat_with(T::default).take(len).collect()
        });
        bytes
    }
}

/// `get_or_init` for a single writer, from the two methods that loom's stand-in has.
fn get_or_set<T>(cell: &OnceLock<T>, make: impl FnOnce() -> T) -> &T {
    if cell.get().is_none() {
        assert!(cell.set(make()).is_ok(), "a memtable has one writer at a time");
    }
    cell.get().expect("the cell is set")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn consecutive_indexes_fill_each_page_and_then_start_the_next() {
        let last_of_tier = |tier: usize| (FIRST_TIER_ITEMS << (tier + 1)) - FIRST_TIER_ITEMS - 1;
        let tier_ends = (0..TIERS - 1).map(|tier| last_of_tier(tier) as u32);
        for index in (0..1000).chain(tier_ends).chain([u32::MAX - 1]) {
            let (here, next) = (Location::of(index), Location::of(index + 1));
            let expected = if here.offset + 1 < FIRST_PAGE_ITEMS << here.tier {
                (here.tier, here.page, here.offset + 1)
            } else if here.page + 1 < TIER_PAGES {
                (here.tier, here.page + 1, 0)
            } else {
                (here.tier + 1, 0, 0)
            };
            assert_eq!((next.tier, next.page, next.offset), expected, "after {index}");
        }
        assert_eq!(Location::of(u32::MAX).tier, TIERS - 1);
    }
}
