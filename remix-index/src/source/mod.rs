//! Where the bytes of a table or an index come from.

mod block;
mod cache_lines;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
mod check_once;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
mod checked_blocks;
mod memory;
mod stable_pin;
mod walk;

use core::ops::Range;

pub use block::Block;
#[cfg(feature = "alloc")]
pub(crate) use block::{pad_to_page, seal};
pub use cache_lines::prefetch_cache_line;
pub(crate) use cache_lines::{LINE_BYTES, Needed, prefetch_lines, prefetch_span};
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub use check_once::CheckOnce;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub use checked_blocks::CheckedBlocks;
pub use memory::InMemory;
pub use stable_pin::StablePin;
pub(crate) use walk::Walk;

use crate::{Dictionary, FileError};

/// An immutable file that lends its bytes: from a map, or from a cache entry that a pin holds.
///
/// Only [`read`](Self::read) is required. Byte slices are sources already, and [`InMemory`] makes
/// one of anything that holds bytes.
pub trait BlockSource {
    /// Why a read failed.
    type Error;

    /// Keeps lent bytes alive: `()` for a map, a cache entry or a buffer otherwise.
    ///
    /// A cursor asks for the same range through the same pin many times over, so a source with
    /// costly reads should notice that the pin already holds it.
    type Pin: Default;

    /// Lends the bytes in `at`, or fewer if the file ends first.
    fn read<'a>(&'a self, at: Range<u64>, pin: &'a mut Self::Pin) -> Result<&'a [u8], Self::Error>;

    /// Hints that these bytes will be wanted soon.
    ///
    /// A range may be a part of a block, so that a map can fetch single cache lines. The reads
    /// that follow ask for whole blocks, which need not be aligned to pages.
    ///
    /// An empty range is a guess, which is worth no I/O. A map may touch the page that it is in.
    fn prefetch(&self, _ranges: &[Range<u64>]) {}

    /// Hints that a long scan or a rebuild is going through these bytes, of which it will read
    /// much. They span whole blocks, up to a few megabytes, and are worth I/O even to a map.
    fn read_ahead(&self, _at: Range<u64>) {}

    /// Lends one whole block, checked against its checksum, and expanded if it is compressed.
    ///
    /// The default checks on every call, and cannot expand. A source that remembers does better:
    /// a cache checks a block as it fills, and [`CheckOnce`] does so on first use.
    #[inline]
    fn read_block<'a>(
        &'a self,
        block: Block,
        pin: &'a mut Self::Pin,
    ) -> Result<&'a [u8], FileError<Self::Error>> {
        if block.is_compressed() {
            return Err(FileError::Compressed);
        }
        let stored = self.read(block.range(), pin).map_err(FileError::Source)?;
        block.check(stored)?;
        Ok(stored)
    }

    /// As [`read_block`](Self::read_block), for a data block of a table that has a dictionary. A
    /// cache fills with `Block::expand_with`. The default fails with
    /// [`FileError::NeedsDictionary`].
    fn read_block_with<'a>(
        &'a self,
        _block: Block,
        _dictionary: &Dictionary,
        _pin: &'a mut Self::Pin,
    ) -> Result<&'a [u8], FileError<Self::Error>> {
        Err(FileError::NeedsDictionary)
    }

    /// A plain block, if it has passed its check already and needs no pin, as in a map. It spares
    /// a read the block's count, and lets a
    /// [scan in place](crate::LendingCursor::next_in_place) keep the block.
    #[inline]
    fn block_in_place(&self, _block: Block) -> Option<&[u8]> {
        None
    }
}

impl<S: BlockSource + ?Sized> BlockSource for &S {
    type Error = S::Error;
    type Pin = S::Pin;

    #[inline(always)]
    fn read<'a>(&'a self, at: Range<u64>, pin: &'a mut S::Pin) -> Result<&'a [u8], S::Error> {
        S::read(self, at, pin)
    }

    #[inline(always)]
    fn prefetch(&self, ranges: &[Range<u64>]) {
        S::prefetch(self, ranges);
    }

    fn read_ahead(&self, at: Range<u64>) {
        S::read_ahead(self, at);
    }

    #[inline(always)]
    fn read_block<'a>(
        &'a self,
        block: Block,
        pin: &'a mut S::Pin,
    ) -> Result<&'a [u8], FileError<S::Error>> {
        S::read_block(self, block, pin)
    }

    #[inline]
    fn read_block_with<'a>(
        &'a self,
        block: Block,
        dictionary: &Dictionary,
        pin: &'a mut S::Pin,
    ) -> Result<&'a [u8], FileError<S::Error>> {
        S::read_block_with(self, block, dictionary, pin)
    }

    #[inline(always)]
    fn block_in_place(&self, block: Block) -> Option<&[u8]> {
        S::block_in_place(self, block)
    }
}
