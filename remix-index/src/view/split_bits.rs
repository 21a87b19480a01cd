//! Split bits, which find a key's place in a segment with one comparison.
//!
//! A key is read as nine bits for each byte: a one, then the byte. Past its end come zeros. A
//! key's *split* is the first bit at which it differs from the key before it. A segment's splits
//! are thus a binary trie of its keys, without the bits on which no two of them part.

use core::cmp::Ordering;
use core::hint::select_unpredictable;

use super::layout::SPLITS_OVERFLOW;
use super::slots::{self, Slots};
use crate::kernel::{Trie, Vector};
use crate::order::common_prefix;

pub(crate) const BITS_PER_BYTE: u32 = 9;

/// The order of `a` to `b`, and the first bit at which they differ.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn compare(a: &[u8], b: &[u8]) -> (Ordering, u32) {
    let shared = common_prefix(a, b);
    let (a, b) = (nine_bits(a, shared), nine_bits(b, shared));
    let within = (a ^ b).leading_zeros() - (u32::BITS - BITS_PER_BYTE);
    (a.cmp(&b), (shared as u32).wrapping_mul(BITS_PER_BYTE).wrapping_add(within))
}

#[inline(always)]
fn nine_bits(key: &[u8], index: usize) -> u32 {
    key.get(index).map_or(0, |&byte| 0x100 | u32::from(byte))
}

#[inline(always)]
fn has_bit(key: &[u8], bit: u32) -> bool {
    nine_bits(key, (bit / BITS_PER_BYTE) as usize) << (bit % BITS_PER_BYTE) & 0x100 != 0
}

/// A key of under 16 bytes, and zeros. A copy to memory would stall the load that follows it.
#[inline(always)]
fn padded(key: &[u8]) -> [u8; 16] {
    let number = match (key.first_chunk(), key.last_chunk()) {
        (Some(&first), Some(&last)) => {
            let rest = u64::from_le_bytes(last).unbounded_shr(128 - 8 * key.len() as u32);
            u128::from(u64::from_le_bytes(first)) | u128::from(rest) << 64
        }
        _ => key.iter().rfold(0, |word: u64, &byte| word << 8 | u64::from(byte)).into(),
    };
    number.to_le_bytes()
}

/// The splits of one segment, each stored as its excess over the least.
#[derive(Clone, Copy)]
pub(crate) struct Splits<'a> {
    low: &'a [u8],
    /// Empty in the narrow form.
    high: &'a [u8],
    least: u32,
}

impl<'a> Splits<'a> {
    #[inline(always)]
    pub(crate) fn new(low: &'a [u8], high: &'a [u8], least: u32) -> Option<Self> {
        (least != SPLITS_OVERFLOW).then_some(Self { low, high, least })
    }

    #[cfg(feature = "alloc")]
    #[inline(always)]
    pub(crate) fn get(self, slot: u32) -> u32 {
        self.least.wrapping_add(self.excess(slot))
    }

    #[inline(always)]
    fn excess(self, slot: u32) -> u32 {
        let byte = |bytes: &[u8]| bytes.get(slot as usize).map_or(0, |&byte| u32::from(byte));
        byte(self.high) << 8 | byte(self.low)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn with_excess_at_most(self, vector: impl Vector, excess: u32) -> Slots {
        if self.high.is_empty() {
            return vector.at_most(self.low, excess.min(u8::MAX.into()) as u8);
        }
        let [low, high] = (excess.min(u16::MAX.into()) as u16).to_le_bytes();
        let ties = vector.equal(self.high, u8::MAX, high);
        vector.at_most(self.high, high) & (!ties | vector.at_most(self.low, low))
    }

    /// The slot, of `keys`, whose key shares the longest prefix with `key`. It reads no key.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn nearest(self, vector: impl Vector, keys: Slots, key: &[u8]) -> u32 {
        let branches = keys & !1;
        if branches & !self.with_excess_at_most(vector, Trie::MAX_EXCESS.into()) == 0
            && let Some(reached) = vector.reached(self.trie(branches, key))
        {
            slots::last(reached & branches)
        } else if self.high.is_empty() {
            // A copy of the loop in which the compiler knows that the form is narrow.
            Self { high: &[], ..self }.walk(vector, keys, key)
        } else {
            self.walk(vector, keys, key)
        }
    }

    #[inline(always)]
    fn trie(self, branches: Slots, key: &[u8]) -> Trie<'a> {
        let start = ((self.least / BITS_PER_BYTE) as usize).min(key.len().saturating_sub(16));
        Trie {
            excesses: self.low,
            branches,
            first_bit: (self.least - start as u32 * BITS_PER_BYTE).min(u8::MAX.into()) as u8,
            window: key[start..].first_chunk().copied().unwrap_or_else(|| padded(key)),
            window_bytes: key.len().min(16) as u8,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn walk(self, vector: impl Vector, keys: Slots, key: &[u8]) -> u32 {
        let mut nearest = 0;
        let mut ahead = keys & !1;
        while ahead != 0 {
            let slot = slots::first(ahead);
            ahead &= ahead - 1;
            let excess = self.excess(slot);
            // A zero turns away from this branch of the trie, which ends at the next lesser split.
            let outside = ahead & self.with_excess_at_most(vector, excess);
            let past_branch = ahead & (outside | outside.wrapping_neg());
            let is_one = has_bit(key, self.least.wrapping_add(excess));
            nearest = select_unpredictable(is_one, slot, nearest);
            ahead = select_unpredictable(is_one, ahead, past_branch);
        }
        nearest
    }

    /// The first slot of `keys` after a key that differs from the [`nearest`](Self::nearest) one
    /// at `bit`, or 64 if it follows them all.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn successor(
        self,
        vector: impl Vector,
        keys: Slots,
        nearest: u32,
        is_below: bool,
        bit: u32,
    ) -> u32 {
        // The neighbours that share `bit` with the nearest key all lie on the same side.
        let borders = match bit.checked_sub(self.least) {
            Some(excess) => keys & self.with_excess_at_most(vector, excess),
            None => 0,
        };
        select_unpredictable(
            is_below,
            slots::last(borders & slots::through(nearest)),
            slots::first(borders & slots::after(nearest)),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::{Slots, Splits, compare, has_bit};
    use crate::Kernel;
    use crate::kernel::{Job, Vector};

    struct Nearest<'a>(Splits<'a>, Slots, &'a [u8]);

    impl Job for Nearest<'_> {
        type Output = u32;

        #[inline(always)]
        fn run<V: Vector>(self, vector: V) -> u32 {
            self.0.nearest(vector, self.1, self.2)
        }
    }

    #[test]
    fn every_kernel_finds_the_slot_that_a_plain_walk_does() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..50_000 {
            let slots = 16 << random.usize(..3);
            let greatest = [3, 20, 126, 127, 255][random.usize(..5)];
            let low: [u8; 64] = core::array::from_fn(|_| random.u8(..=greatest));
            let high: [u8; 64] = core::array::from_fn(|_| u8::from(random.u8(..) == 0));
            let (low, high) = (&low[..slots], &high[..slots * random.usize(..2)]);
            let splits = Splits::new(low, high, random.u32(..400)).unwrap();
            let keys = (random.u64(..) | random.u64(..)) >> (64 - slots);
            let key: [u8; 60] = core::array::from_fn(|_| random.u8(..));
            let key = &key[..random.usize(..=60)];

            let (mut expected, mut passing_over) = (0, u32::MAX);
            for slot in (1..64).filter(|slot| keys >> slot & 1 != 0) {
                let split = splits.least + splits.excess(slot);
                if split <= passing_over && has_bit(key, split) {
                    (expected, passing_over) = (slot, u32::MAX);
                } else {
                    passing_over = passing_over.min(split);
                }
            }
            for kernel in Kernel::available() {
                assert_eq!(kernel.run(Nearest(splits, keys, key)), expected, "{kernel:?}");
            }
        }
    }

    #[test]
    fn compare_finds_the_first_differing_bit() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..20_000 {
            let a: [u8; 24] = core::array::from_fn(|_| [0, 1, 0x80, 0xFF][random.usize(..4)]);
            let mut b = a;
            b[random.usize(..24)] ^= 1 << random.u8(..8);
            let (a, b) = (&a[..random.usize(..=24)], &b[..random.usize(..=24)]);
            let (order, bit) = compare(a, b);
            assert_eq!(order, a.cmp(b));
            let expected = (0..25 * 9).find(|&bit| has_bit(a, bit) != has_bit(b, bit));
            assert_eq!(order.is_ne().then_some(bit), expected);
        }
    }
}
