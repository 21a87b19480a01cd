//! Changing a table or an index so that its checksums still hold, as `docs/format.md` gives them.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Makes right the checksum of one block of a file.
pub(crate) fn reseal(file: &mut [u8], block: Range<usize>) {
    let id = u64::from_le_bytes(file[file.len() - 24..][..8].try_into().unwrap());
    let seed = id.wrapping_mul(0x9E37_79B9_7F4A_7C15).wrapping_add(block.start as u64);
    let (sum, rest) = file[block].split_at_mut(4);
    sum.copy_from_slice(&(xxh3_64_with_seed(rest, seed) as u32).to_le_bytes());
}
