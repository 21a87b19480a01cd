//! Which blocks of a mapped file have passed their check, with one bit for each page.

use alloc::sync::Arc;
use core::fmt;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::{Block, prefetch_cache_line};
use crate::page::PAGE_BYTES;

const WORD_BITS: usize = usize::BITS as usize;

/// The plain blocks of one file that need no further check. Clones share the set, between threads
/// too.
///
/// Bytes can rot after their check. So the set is cut into parts, which a long-running reader can
/// [forget](Self::forget_part) in turn, at a pace that it can afford.
#[derive(Clone)]
pub struct CheckedBlocks {
    words: Arc<[AtomicUsize]>,
}

impl CheckedBlocks {
    /// An empty set, for a file of `file_bytes` bytes.
    pub fn new(file_bytes: u64) -> Self {
        let pages = (file_bytes / PAGE_BYTES as u64) as usize;
        Self { words: (0..pages.div_ceil(WORD_BITS)).map(|_| AtomicUsize::new(0)).collect() }
    }

    /// Whether `block`, which must not be compressed, is in the set.
    #[inline(always)]
    pub fn contains(&self, block: Block) -> bool {
        let page = last_page(block);
        let word = self.words.get(page / WORD_BITS);
        word.is_some_and(|word| word.load(Relaxed) >> (page % WORD_BITS) & 1 != 0)
    }

    /// Starts to fetch what [`contains`](Self::contains) will read for the block at `offset`.
    #[inline(always)]
    pub fn prefetch(&self, offset: u64) {
        let word = (offset / PAGE_BYTES as u64) as usize / WORD_BITS;
        prefetch_cache_line(self.words.as_ptr().wrapping_add(word).cast());
    }

    /// Records whether `block` has passed a check. A compressed block is never in the set.
    pub fn set(&self, block: Block, is_intact: bool) {
        if block.is_compressed() {
            return;
        }
        // The pages before the last are marked so that `forget_part` counts the block's whole
        // size. The first is left out, since a jumbo block shares it with the block of its key.
        let last = last_page(block);
        let second = ((block.range().start / PAGE_BYTES as u64) as usize).saturating_add(1);
        for page in second.min(last)..=last {
            let Some(word) = self.words.get(page / WORD_BITS) else { return };
            let bit = 1 << (page % WORD_BITS);
            // Other threads read this cache line, so it is written only if it must change.
            match (word.load(Relaxed) & bit != 0, is_intact) {
                (false, true) => word.fetch_or(bit, Relaxed),
                (true, false) => word.fetch_and(!bit, Relaxed),
                _ => continue,
            };
        }
    }

    /// Empties one part of the set, which covers up to 64 pages. Parts are numbered from zero.
    /// Returns how many pages it held, or `None` if the set has no such part.
    pub fn forget_part(&self, part: usize) -> Option<u32> {
        let word = self.words.get(part)?;
        Some(if word.load(Relaxed) == 0 { 0 } else { word.swap(0, Relaxed).count_ones() })
    }

    /// Whether a clone of the set exists.
    pub fn is_shared(&self) -> bool {
        Arc::strong_count(&self.words) > 1
    }
}

/// The page whose bit stands for a plain block: the last whose end the block reaches. Every block
/// reaches the end of some page, as one of a page or more must, so no two neighbours share a bit.
#[inline(always)]
fn last_page(block: Block) -> usize {
    ((block.range().end / PAGE_BYTES as u64) as usize).wrapping_sub(1)
}

impl fmt::Debug for CheckedBlocks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pages: u64 = self.words.iter().map(|it| u64::from(it.load(Relaxed).count_ones())).sum();
        f.debug_struct("CheckedBlocks").field("pages", &pages).finish()
    }
}
