//! The kernel for every x86-64 CPU.

use core::arch::x86_64::{
    __m128i, _mm_and_si128, _mm_cmpeq_epi8, _mm_min_epu8, _mm_movemask_epi8, _mm_set1_epi8,
};

use super::vector::{Test, Vector};

#[derive(Clone, Copy)]
pub(crate) struct Sse2;

impl Vector for Sse2 {
    fn name(self) -> &'static str {
        "sse2"
    }

    #[inline(always)]
    fn test_16(self, bytes: &[u8; 16], test: Test) -> u16 {
        let bytes: __m128i = bytemuck::cast(*bytes);
        // SAFETY: these need only SSE2, and the module is compiled only for targets that have it.
        unsafe {
            let passed = match test {
                Test::Equal { keep, value } => _mm_cmpeq_epi8(
                    _mm_and_si128(bytes, _mm_set1_epi8(keep as i8)),
                    _mm_set1_epi8(value as i8),
                ),
                Test::AtMost(limit) => {
                    _mm_cmpeq_epi8(_mm_min_epu8(bytes, _mm_set1_epi8(limit as i8)), bytes)
                }
            };
            _mm_movemask_epi8(passed) as u16
        }
    }
}
