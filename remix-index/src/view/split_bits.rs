//! Split bits, which find a key's place in a segment with one comparison.
//!
//! A key is read as nine bits for each byte: a one, then the byte. Past its end come zeros. A
//! key's *split* is the first bit at which it differs from the key before it. A segment's splits
//! are thus a binary trie of its keys, without the bits on which no two of them part.

use core::cmp::Ordering;
use core::hint::select_unpredictable;

use super::layout::SPLITS_OVERFLOW;
use super::slots::{self, Slots};
use crate::kernel::Vector;

pub(crate) const BITS_PER_BYTE: u32 = 9;

/// How many leading bytes the two share.
#[inline(always)]
pub(crate) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let length = a.len().min(b.len());
    if length < 8 {
        return a.iter().zip(b).take_while(|(a, b)| a == b).count();
    }
    let word =
        |bytes: &[u8], at: usize| bytes[at..].first_chunk().map_or(0, |&w| u64::from_le_bytes(w));
    let mut at = 0;
    loop {
        let difference = word(a, at) ^ word(b, at);
        if difference != 0 {
            return at + difference.trailing_zeros() as usize / 8;
        }
        if at == length - 8 {
            return length;
        }
        // The last word overlaps the one before it.
        at = (at + 8).min(length - 8);
    }
}

/// The order of `a` to `b`, and the first bit at which they differ.
#[inline(always)]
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

    #[inline(always)]
    fn with_excess_at_most(self, vector: impl Vector, excess: u32) -> Slots {
        if self.high.is_empty() {
            return vector.at_most(self.low, excess.min(u8::MAX.into()) as u8);
        }
        let [low, high] = (excess.min(u16::MAX.into()) as u16).to_le_bytes();
        let ties = vector.equal(self.high, u8::MAX, high);
        vector.at_most(self.high, high) & (!ties | vector.at_most(self.low, low))
    }

    /// The slot, of `keys`, whose key shares the longest prefix with `key`. It reads no key.
    #[inline(always)]
    pub(crate) fn nearest(self, vector: impl Vector, keys: Slots, key: &[u8]) -> u32 {
        if self.high.is_empty() {
            // A copy of the loop in which the compiler knows that the form is narrow.
            Self { high: &[], ..self }.walk(vector, keys, key)
        } else {
            self.walk(vector, keys, key)
        }
    }

    #[inline(always)]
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
    #[inline(always)]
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
    use super::{compare, has_bit};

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
