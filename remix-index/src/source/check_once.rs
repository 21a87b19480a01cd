//! Checking a mapped file's blocks on first use, with one bit for each.

use alloc::boxed::Box;
use core::fmt;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use bitvec::order::Lsb0;
use bitvec::slice::BitSlice;

use super::{Block, BlockSource, PAGE_BYTES};
use crate::FileError;

const WORD_BITS: usize = usize::BITS as usize;

/// Wraps a source whose bytes never change, so that each block is checked once and not on every
/// read. It keeps one bit for each 4 KiB of the file, and threads can share it.
pub struct CheckOnce<S> {
    source: S,
    /// Kept as words: to unpack a `BitBox` at every read takes longer than to test the bit.
    checked: Box<[AtomicUsize]>,
}

impl<S> CheckOnce<S> {
    fn bits(&self) -> &BitSlice<AtomicUsize, Lsb0> {
        BitSlice::from_slice(&self.checked)
    }
}

impl<S: BlockSource> CheckOnce<S> {
    /// Wraps `source`, which holds `file_bytes` bytes.
    pub fn new(source: S, file_bytes: u64) -> Self {
        let pages = (file_bytes / PAGE_BYTES as u64) as usize;
        let checked = (0..pages.div_ceil(WORD_BITS)).map(|_| AtomicUsize::new(0)).collect();
        Self { source, checked }
    }

    #[inline(always)]
    fn is_checked(&self, block: Block) -> bool {
        let (word, bit) = (Self::bit(block) / WORD_BITS, Self::bit(block) % WORD_BITS);
        self.checked.get(word).is_some_and(|word| word.load(Relaxed) >> bit & 1 != 0)
    }

    /// The bit of a plain block is that of its last page: a jumbo block shares its first page
    /// with the smaller block that holds its key.
    #[inline(always)]
    fn bit(block: Block) -> usize {
        ((block.range().end / PAGE_BYTES as u64) as usize).wrapping_sub(1)
    }

    #[cold]
    #[inline(never)]
    fn read_first<'a>(
        &'a self,
        block: Block,
        pin: &'a mut S::Pin,
    ) -> Result<&'a [u8], FileError<S::Error>> {
        let bytes = self.source.read_block(block, pin)?;
        if !block.is_compressed() && Self::bit(block) < self.bits().len() {
            self.bits().set_aliased(Self::bit(block), true);
        }
        Ok(bytes)
    }
}

impl<S: BlockSource> BlockSource for CheckOnce<S> {
    type Error = S::Error;
    type Pin = S::Pin;

    #[inline(always)]
    fn read<'a>(&'a self, at: Range<u64>, pin: &'a mut S::Pin) -> Result<&'a [u8], S::Error> {
        self.source.read(at, pin)
    }

    #[inline(always)]
    fn prefetch(&self, ranges: &[Range<u64>]) {
        self.source.prefetch(ranges);
    }

    fn read_ahead(&self, at: Range<u64>) {
        self.source.read_ahead(at);
    }

    #[inline(always)]
    fn read_block<'a>(
        &'a self,
        block: Block,
        pin: &'a mut S::Pin,
    ) -> Result<&'a [u8], FileError<S::Error>> {
        if !block.is_compressed() && self.is_checked(block) {
            self.source.read(block.range(), pin).map_err(FileError::Source)
        } else {
            Ok(self.read_first(block, pin)?)
        }
    }
}

impl<S> fmt::Debug for CheckOnce<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CheckOnce")
            .field("checked_blocks", &self.bits().count_ones())
            .finish_non_exhaustive()
    }
}
