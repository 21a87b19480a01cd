//! Prefetching memory into the CPU's cache.

pub(crate) const LINE_BYTES: usize = 64;

/// When prefetched bytes will be read.
#[derive(Clone, Copy)]
pub(crate) enum Needed {
    /// They go into the first-level cache.
    Now,
    /// They go into the second level, which can wait for more lines at a time.
    Later,
}

/// Starts to load the cache line at `address` into the CPU's first-level cache, for a host's own
/// structures. The address need not be valid. It does nothing except on x86-64 and AArch64.
#[inline(always)]
pub fn prefetch_cache_line(address: *const u8) {
    prefetch_line(address, Needed::Now);
}

/// Starts to load every cache line that `bytes` touches.
#[inline(always)]
pub(crate) fn prefetch_lines(bytes: &[u8]) {
    prefetch_span(bytes.as_ptr(), bytes.len(), Needed::Now);
}

/// As [`prefetch_lines`], but the addresses need not be valid. It loads one line at least.
#[inline(always)]
pub(crate) fn prefetch_span(start: *const u8, bytes: usize, needed: Needed) {
    let mut at = 0;
    while at < bytes {
        prefetch_line(start.wrapping_add(at), needed);
        at += LINE_BYTES;
    }
    prefetch_line(start.wrapping_add(bytes.saturating_sub(1)), needed);
}

/// Starts to load one cache line. The address need not be valid.
#[inline(always)]
fn prefetch_line(byte: *const u8, needed: Needed) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
    // SAFETY: the instruction needs SSE, which the `cfg` guarantees, and it cannot fault.
    unsafe {
        use core::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        match needed {
            Needed::Now => _mm_prefetch::<_MM_HINT_T0>(byte.cast()),
            Needed::Later => _mm_prefetch::<_MM_HINT_T1>(byte.cast()),
        }
    }
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: `prfm` is in the base instruction set, cannot fault, and changes no visible state.
    unsafe {
        use core::arch::asm;
        match needed {
            Needed::Now => {
                asm!("prfm pldl1keep, [{0}]", in(reg) byte, options(nostack, readonly, preserves_flags));
            }
            Needed::Later => {
                asm!("prfm pldl2keep, [{0}]", in(reg) byte, options(nostack, readonly, preserves_flags));
            }
        }
    }
    let _ = (byte, needed);
}
