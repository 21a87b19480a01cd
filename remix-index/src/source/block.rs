//! The unit of checking: a range of a file whose first four bytes are the checksum of the rest.

#[cfg(feature = "alloc")]
use alloc::vec::Vec;
use core::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::page::CHECKSUM_BYTES;
use crate::{Corruption, Damage};
#[cfg(feature = "alloc")]
use crate::{Dictionary, FileError, compression};

/// A request for one block: where it lies, and how to tell that it is intact.
///
/// Within a file, the start of its [`range`](Self::range) identifies a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    file_id: u64,
    offset: u64,
    stored_bytes: u32,
    /// The most that the block may expand to; zero for a block that is stored as it is read.
    expanded_limit: u32,
}

impl Block {
    #[inline(always)]
    pub(crate) fn plain(file_id: u64, offset: u64, stored_bytes: u32) -> Self {
        Self::compressed(file_id, offset, stored_bytes, 0)
    }

    #[inline(always)]
    pub(crate) fn compressed(
        file_id: u64,
        offset: u64,
        stored_bytes: u32,
        expanded_limit: u32,
    ) -> Self {
        Self { file_id, offset, stored_bytes, expanded_limit }
    }

    /// The block's bytes in the file.
    #[inline(always)]
    pub fn range(self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.stored_bytes.into())
    }

    /// Whether the stored bytes must go through `expand` before they are lent.
    #[inline(always)]
    pub fn is_compressed(self) -> bool {
        self.expanded_limit != 0
    }

    /// Checks the bytes that were read from [`range`](Self::range).
    pub fn check(self, stored: &[u8]) -> Result<(), Corruption> {
        let whole = stored.len() == self.stored_bytes as usize;
        match stored.split_first_chunk().filter(|_| whole) {
            None => Err(self.damaged(Damage::Truncated)),
            Some((sum, rest)) if *sum == checksum(self.file_id, self.offset, rest) => Ok(()),
            Some(_) => Err(self.damaged(Damage::Checksum)),
        }
    }

    /// Checks the stored bytes and returns the block to lend, decompressed if need be.
    #[cfg(feature = "alloc")]
    pub fn expand(self, stored: &[u8]) -> Result<Vec<u8>, FileError> {
        self.restore(stored, None)
    }

    /// As [`expand`](Self::expand), for a block of the table that `dictionary` belongs to.
    #[cfg(feature = "alloc")]
    pub fn expand_with(self, stored: &[u8], dictionary: &Dictionary) -> Result<Vec<u8>, FileError> {
        self.restore(stored, Some(dictionary))
    }

    #[cfg(feature = "alloc")]
    fn restore(self, stored: &[u8], dictionary: Option<&Dictionary>) -> Result<Vec<u8>, FileError> {
        self.check(stored)?;
        if self.is_compressed() {
            compression::expand(stored, self.expanded_limit as usize, self.offset, dictionary)
        } else {
            Ok(stored.to_vec())
        }
    }

    pub(crate) fn damaged(self, damage: Damage) -> Corruption {
        Corruption::new(self.offset, damage)
    }
}

/// The seed ties bytes to their file and place, so that a misdirected write cannot pass.
fn checksum(file_id: u64, offset: u64, bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let seed = file_id.wrapping_mul(0x9E37_79B9_7F4A_7C15).wrapping_add(offset);
    (xxh3_64_with_seed(bytes, seed) as u32).to_le_bytes()
}

/// Fills in the checksum of a block that will lie at `offset`.
#[cfg(feature = "alloc")]
pub(crate) fn seal(file_id: u64, offset: u64, block: &mut [u8]) {
    let (sum, rest) = block.split_at_mut(CHECKSUM_BYTES);
    sum.copy_from_slice(&checksum(file_id, offset, rest));
}

/// Pads the block that starts at `start` in `bytes` to a whole number of pages.
#[cfg(feature = "alloc")]
pub(crate) fn pad_to_page(bytes: &mut Vec<u8>, start: usize) {
    bytes.resize(start + (bytes.len() - start).next_multiple_of(crate::PAGE_BYTES), 0);
}
