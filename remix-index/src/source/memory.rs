//! Sources whose bytes are all addressable: slices, vectors and maps.

use core::convert::Infallible;
use core::ops::Range;

use super::{BlockSource, Needed, prefetch_span};
use crate::hint::cold_path;
use crate::page::PAGE_BYTES;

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
            let start = self.as_ptr().wrapping_add(range.start as usize);
            prefetch_span(start, bytes as usize, Needed::Later);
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
