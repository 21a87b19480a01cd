//! Walking a segment's trie with AVX2, in all slots at once and with no branch.
//!
//! Let a slot's *height* fall as its split rises. The walk has one number for its state: the height
//! of the branch that it is passing over, or zero. A slot lower than that leaves the state alone.
//! Any other sets it: to zero if the key has a one at the slot's split, and else to its own height.
//!
//! A stretch of slots acts just as one slot does, with the height of its highest. So the state
//! after every slot comes from joining stretches of 1, 2, 4… slots, as in a prefix sum.

use core::arch::x86_64::{
    __m256i, _mm256_adds_epu8, _mm256_and_si256, _mm256_andnot_si256, _mm256_blendv_epi8,
    _mm256_bslli_epi128, _mm256_cmpeq_epi8, _mm256_cmpgt_epi8, _mm256_max_epu8,
    _mm256_movemask_epi8, _mm256_mulhi_epu16, _mm256_or_si256, _mm256_permute2x128_si256,
    _mm256_set1_epi8, _mm256_set1_epi16, _mm256_set1_epi32, _mm256_setzero_si256,
    _mm256_shuffle_epi8, _mm256_sub_epi8,
};

use bytemuck::cast;

use super::vector::Trie;

/// For each of 32 slots, a stretch that ends there.
#[derive(Clone, Copy)]
struct Stretches {
    height: __m256i,
    /// The state that it sets.
    state: __m256i,
}

#[target_feature(enable = "avx2")]
#[inline]
pub(super) fn reached(trie: Trie<'_>) -> u64 {
    let (mut reached, mut before) = (0, _mm256_setzero_si256());
    for first in (0..trie.excesses.len().min(64)).step_by(32) {
        let rest = &trie.excesses[first..];
        let excesses = match rest.first_chunk::<32>() {
            Some(&whole) => cast(whole),
            None => cast([rest.first_chunk().copied().unwrap_or([0; 16]), [0; 16]]),
        };
        let height = _mm256_sub_epi8(_mm256_set1_epi8(i8::MAX), excesses);
        let height = _mm256_and_si256(height, spread((trie.branches >> first) as u32));
        let slots = Stretches { height, state: _mm256_andnot_si256(ones(&trie, excesses), height) };

        let halves = slots.doubled::<1>().doubled::<2>().doubled::<4>().doubled::<8>();
        // Byte shifts stop at the middle of a vector, so each half now joins the one before it.
        let from_first = halves.after(before);
        let before_second = _mm256_permute2x128_si256::<0x08>(from_first, from_first);
        let before_each = _mm256_permute2x128_si256::<0x30>(before, last_of_half(before_second));
        let states = halves.after(before_each);
        let is_zero = _mm256_cmpeq_epi8(states, _mm256_setzero_si256());
        reached |= u64::from(_mm256_movemask_epi8(is_zero) as u32) << first;
        before = last_of_half(_mm256_permute2x128_si256::<0x11>(states, states));
    }
    reached
}

impl Stretches {
    /// Joins each stretch of `N` slots to the one before it.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn doubled<const N: i32>(self) -> Self {
        Self {
            height: _mm256_max_epu8(self.height, _mm256_bslli_epi128::<N>(self.height)),
            state: self.after(_mm256_bslli_epi128::<N>(self.state)),
        }
    }

    /// The state that each leaves, given the state before it.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn after(self, before: __m256i) -> __m256i {
        _mm256_blendv_epi8(self.state, before, _mm256_cmpgt_epi8(before, self.height))
    }
}

/// All ones in each slot at whose split the key has a one.
#[target_feature(enable = "avx2")]
#[inline]
fn ones(trie: &Trie<'_>, excesses: __m256i) -> __m256i {
    const NINES: [u8; 16] = [0, 9, 18, 27, 36, 45, 54, 63, 72, 81, 90, 99, 108, 117, 126, 135];
    // The first of the nine bits is one in every byte that exists, so it tests nothing.
    const MASKS: [u8; 16] = [0, 128, 64, 32, 16, 8, 4, 2, 1, 0, 0, 0, 0, 0, 0, 0];

    let bit = _mm256_adds_epu8(excesses, _mm256_set1_epi8(trie.first_bit as i8));
    let index = ninths(bit);
    let mask = look_up(MASKS, _mm256_sub_epi8(bit, look_up(NINES, index)));
    let is_set = _mm256_cmpeq_epi8(_mm256_and_si256(look_up(trie.window, index), mask), mask);
    _mm256_and_si256(is_set, _mm256_cmpgt_epi8(_mm256_set1_epi8(trie.window_bytes as i8), index))
}

/// Divides each byte by nine. Only pairs of bytes can be multiplied.
#[target_feature(enable = "avx2")]
#[inline]
fn ninths(bytes: __m256i) -> __m256i {
    let (ninth, even) = (_mm256_set1_epi16(7282), _mm256_set1_epi16(0xFF));
    let low = _mm256_mulhi_epu16(_mm256_and_si256(even, bytes), ninth);
    let high = _mm256_mulhi_epu16(_mm256_andnot_si256(even, bytes), ninth);
    _mm256_or_si256(low, _mm256_andnot_si256(even, high))
}

/// All ones in byte `i` if bit `i` is set.
#[target_feature(enable = "avx2")]
#[inline]
fn spread(bits: u32) -> __m256i {
    let byte_of_slot = cast([[0_u8; 8], [1; 8], [2; 8], [3; 8]]);
    let bit_of_slot = cast([[1_u8, 2, 4, 8, 16, 32, 64, 128]; 4]);
    let bytes = _mm256_shuffle_epi8(_mm256_set1_epi32(bits as i32), byte_of_slot);
    _mm256_cmpeq_epi8(_mm256_and_si256(bytes, bit_of_slot), bit_of_slot)
}

#[target_feature(enable = "avx2")]
#[inline]
fn look_up(table: [u8; 16], indexes: __m256i) -> __m256i {
    _mm256_shuffle_epi8(cast([table; 2]), indexes)
}

/// Fills each half with its last byte.
#[target_feature(enable = "avx2")]
#[inline]
fn last_of_half(bytes: __m256i) -> __m256i {
    _mm256_shuffle_epi8(bytes, _mm256_set1_epi8(15))
}
