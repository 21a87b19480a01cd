//! The kernel for 64-bit ARM.

use core::arch::aarch64::{
    uint8x16_t, vandq_u8, vceqq_u8, vcleq_u8, vdupq_n_u8, vgetq_lane_u32, vld1q_u8, vpaddq_u8,
    vreinterpretq_u32_u8,
};

use super::vector::{Test, Vector};

#[derive(Clone, Copy)]
pub(crate) struct Neon;

impl Vector for Neon {
    fn name(self) -> &'static str {
        "neon"
    }

    #[inline(always)]
    fn test_16(self, bytes: &[u8; 16], test: Test) -> u16 {
        let passed = weigh(bytes, test);
        gather(passed, passed) as u16
    }

    #[inline(always)]
    fn test_32(self, bytes: &[u8; 32], test: Test) -> u32 {
        let [low, high]: &[[u8; 16]; 2] = bytemuck::cast_ref(bytes);
        gather(weigh(low, test), weigh(high, test))
    }
}

/// Each byte that passes becomes its own bit within its group of eight; the rest become zero.
#[inline(always)]
fn weigh(bytes: &[u8; 16], test: Test) -> uint8x16_t {
    const WEIGHTS: &[u8; 16] = &[1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128];
    // SAFETY: these need only NEON, and the module is compiled only for targets that have it.
    // Each load reads 16 bytes, at any alignment, from an array of that size.
    unsafe {
        let (bytes, weights) = (vld1q_u8(bytes.as_ptr()), vld1q_u8(WEIGHTS.as_ptr()));
        let passed = match test {
            Test::Equal { keep, value } => {
                vceqq_u8(vandq_u8(bytes, vdupq_n_u8(keep)), vdupq_n_u8(value))
            }
            Test::AtMost(limit) => vcleq_u8(bytes, vdupq_n_u8(limit)),
        };
        vandq_u8(passed, weights)
    }
}

/// NEON has no instruction that takes a bit from each byte, so three rounds add up each group.
#[inline(always)]
fn gather(low: uint8x16_t, high: uint8x16_t) -> u32 {
    // SAFETY: these need only NEON, and the module is compiled only for targets that have it.
    unsafe {
        let pairs = vpaddq_u8(low, high);
        let fours = vpaddq_u8(pairs, pairs);
        vgetq_lane_u32::<0>(vreinterpretq_u32_u8(vpaddq_u8(fours, fours)))
    }
}
