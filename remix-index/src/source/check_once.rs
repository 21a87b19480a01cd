//! Checking a mapped file's blocks on first use.

use core::fmt;
use core::ops::Range;

use super::{Block, BlockSource, CheckedBlocks};
use crate::{Dictionary, FileError};

/// Wraps a source whose bytes never change, so that each block is checked once and not on every
/// read. It keeps one bit for each 4 KiB of the file, and threads can share it.
///
/// Damage that comes after a block's check goes unseen until the check is
/// [forgotten](Self::checked). So whatever rewrites entries should read them through a new one.
pub struct CheckOnce<S> {
    source: S,
    checked: CheckedBlocks,
}

impl<S: BlockSource> CheckOnce<S> {
    /// Wraps `source`, which holds `file_bytes` bytes.
    pub fn new(source: S, file_bytes: u64) -> Self {
        Self { source, checked: CheckedBlocks::new(file_bytes) }
    }

    /// The blocks that it will not check again.
    pub fn checked(&self) -> &CheckedBlocks {
        &self.checked
    }

    #[cold]
    #[inline(never)]
    fn read_first<'a>(
        &'a self,
        block: Block,
        pin: &'a mut S::Pin,
    ) -> Result<&'a [u8], FileError<S::Error>> {
        let bytes = self.source.read_block(block, pin)?;
        self.checked.set(block, true);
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
        if !block.is_compressed() && self.checked.contains(block) {
            self.source.read(block.range(), pin).map_err(FileError::Source)
        } else {
            Ok(self.read_first(block, pin)?)
        }
    }

    #[inline]
    fn read_block_with<'a>(
        &'a self,
        block: Block,
        dictionary: &Dictionary,
        pin: &'a mut S::Pin,
    ) -> Result<&'a [u8], FileError<S::Error>> {
        self.source.read_block_with(block, dictionary, pin)
    }
}

impl<S> fmt::Debug for CheckOnce<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CheckOnce").field("checked", &self.checked).finish_non_exhaustive()
    }
}
