//! Sources whose bytes are all addressable: slices, vectors and maps.

use core::convert::Infallible;
use core::ops::Range;

use super::{BlockSource, PAGE_BYTES};

const LINE_BYTES: usize = 64;

/// A source that owns its bytes, such as a `Vec<u8>` or a memory map.
#[derive(Clone, Copy, Debug)]
pub struct InMemory<B>(B);

impl<B: AsRef<[u8]>> InMemory<B> {
    /// Serves reads from `bytes`.
    pub fn new(bytes: B) -> Self {
        Self(bytes)
    }
}

impl<B: AsRef<[u8]>> BlockSource for InMemory<B> {
    type Error = Infallible;
    type Pin = ();

    #[inline(always)]
    fn read<'a>(&'a self, at: Range<u64>, _: &'a mut ()) -> Result<&'a [u8], Infallible> {
        Ok(clamp(self.0.as_ref(), at))
    }

    #[inline(always)]
    fn prefetch(&self, ranges: &[Range<u64>]) {
        self.0.as_ref().prefetch(ranges);
    }
}

impl BlockSource for [u8] {
    type Error = Infallible;
    type Pin = ();

    #[inline(always)]
    fn read<'a>(&'a self, at: Range<u64>, _: &'a mut ()) -> Result<&'a [u8], Infallible> {
        Ok(clamp(self, at))
    }

    #[inline(always)]
    fn prefetch(&self, ranges: &[Range<u64>]) {
        for range in ranges {
            // Past a page, the hardware's own prefetcher does better.
            let bytes = range.end.saturating_sub(range.start).min(PAGE_BYTES as u64);
            prefetch_span(self.as_ptr().wrapping_add(range.start as usize), bytes as usize);
        }
    }
}

#[inline(always)]
fn clamp(bytes: &[u8], at: Range<u64>) -> &[u8] {
    // With a branch here, the compiler knows the length of a whole page.
    if at.start <= at.end && at.end <= bytes.len() as u64 {
        return &bytes[at.start as usize..at.end as usize];
    }
    cold_path();
    let end = at.end.min(bytes.len() as u64);
    &bytes[at.start.min(end) as usize..end as usize]
}

/// Marks the path that calls it as unlikely.
#[cold]
#[inline]
fn cold_path() {}

/// Starts to load every cache line that `bytes` touches.
#[inline(always)]
pub(crate) fn prefetch_lines(bytes: &[u8]) {
    prefetch_span(bytes.as_ptr(), bytes.len());
}

/// As [`prefetch_lines`], but the addresses need not be valid. It loads one line at least.
#[inline(always)]
pub(crate) fn prefetch_span(start: *const u8, bytes: usize) {
    let mut at = 0;
    while at < bytes {
        prefetch_line(start.wrapping_add(at));
        at += LINE_BYTES;
    }
    prefetch_line(start.wrapping_add(bytes.saturating_sub(1)));
}

/// Starts to load one cache line. The address need not be valid.
#[inline(always)]
fn prefetch_line(byte: *const u8) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
    // SAFETY: the instruction needs SSE, which the `cfg` guarantees, and it cannot fault.
    unsafe {
        use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(byte.cast());
    }
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: `prfm` is in the base instruction set, cannot fault, and changes no visible state.
    unsafe {
        core::arch::asm!(
            "prfm pldl1keep, [{0}]",
            in(reg) byte,
            options(nostack, readonly, preserves_flags)
        );
    }
    let _ = byte;
}
