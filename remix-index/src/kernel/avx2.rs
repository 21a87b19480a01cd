//! The kernel for x86-64 CPUs with AVX2. It also brings the instructions that count bits.

use core::arch::x86_64::{
    __m256i, _mm256_and_si256, _mm256_cmpeq_epi8, _mm256_min_epu8, _mm256_movemask_epi8,
    _mm256_set1_epi8,
};

use super::sse2::Sse2;
use super::vector::{Job, Test, Trie, Vector};

cpufeatures::new!(cpu_avx2, "avx2", "bmi1", "bmi2", "popcnt");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        cpu_avx2::get().then_some(Self(()))
    }

    #[inline(always)]
    pub(super) fn run<J: Job>(self, job: J) -> J::Output {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn enter<J: Job>(vector: Avx2, job: J) -> J::Output {
            job.run(vector)
        }
        // SAFETY: `enter` needs the four features that `detect`, the sole constructor, found.
        unsafe { enter(self, job) }
    }
}

impl Vector for Avx2 {
    fn name(self) -> &'static str {
        "avx2"
    }

    #[inline(always)]
    fn reached(self, trie: Trie<'_>) -> Option<u64> {
        // SAFETY: it needs only AVX2, which `detect`, the sole constructor, found.
        Some(unsafe { super::avx2_trie::reached(trie) })
    }

    #[inline(always)]
    fn test_16(self, bytes: &[u8; 16], test: Test) -> u16 {
        Sse2.test_16(bytes, test)
    }

    #[inline(always)]
    fn test_32(self, bytes: &[u8; 32], test: Test) -> u32 {
        let bytes: __m256i = bytemuck::cast(*bytes);
        // SAFETY: these need only AVX2, which `detect`, the sole constructor, found.
        unsafe {
            let passed = match test {
                Test::Equal { keep, value } => _mm256_cmpeq_epi8(
                    _mm256_and_si256(bytes, _mm256_set1_epi8(keep as i8)),
                    _mm256_set1_epi8(value as i8),
                ),
                Test::AtMost(limit) => {
                    _mm256_cmpeq_epi8(_mm256_min_epu8(bytes, _mm256_set1_epi8(limit as i8)), bytes)
                }
            };
            _mm256_movemask_epi8(passed) as u32
        }
    }
}
