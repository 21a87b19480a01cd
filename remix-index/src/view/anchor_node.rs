//! The stored form of the anchor tree: a static B+-tree whose children are found by arithmetic.
//!
//! A node keeps the prefix that its anchors share, and a *head* for each: the next seven bytes and
//! a length, in a word that compares as the anchors do. What is left of an anchor is its *tail*.
//! Tails lie apart from the nodes, and are read only to break a tie between heads.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::frame::Array;

pub(crate) const FANOUT: usize = 64;
pub(crate) const HEAD_BYTES: usize = 7;
pub(crate) const INLINE_PREFIX_BYTES: usize = 47;
pub(crate) const NODE_ARRAY: Array = Array::of(size_of::<Node>());

/// Greater than every real head, since no length is 255.
#[cfg(feature = "alloc")]
pub(crate) const UNUSED_HEAD: u64 = u64::MAX;

/// Enough for 2³¹ anchors.
const MAX_LEVELS: usize = 6;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Node {
    pub(crate) prefix_bytes: U32,
    /// The block that holds this node's tails, as a page of their section and a length.
    pub(crate) tails_page: U32,
    pub(crate) tails_block_bytes: U32,
    /// Where in that block they start: each tail's end, the rest of a long prefix, the tails.
    pub(crate) tails_at: U32,
    pub(crate) anchors: u8,
    pub(crate) prefix: [u8; INLINE_PREFIX_BYTES],
    pub(crate) heads: [U64; FANOUT],
}

const _: () = assert!(size_of::<Node>() == 9 * 64);

/// The head of `key` in a node whose prefix is its first `skip` bytes.
#[inline(always)]
pub(crate) fn head(key: &[u8], skip: usize) -> u64 {
    let rest = key.get(skip..).unwrap_or_default();
    if let Some(&word) = rest.first_chunk() {
        return u64::from_be_bytes(word) & !0xFF | (HEAD_BYTES as u64 + 1);
    }
    let word = match key.last_chunk() {
        Some(&word) => u64::from_be_bytes(word),
        None => rest.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    word.unbounded_shl(64 - 8 * rest.len() as u32) | rest.len() as u64
}

#[inline(always)]
pub(crate) fn has_tail(head: u64) -> bool {
    usize::from(head as u8) > HEAD_BYTES
}

/// Where each level starts in the array of nodes, the root first.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Levels {
    starts: [u32; MAX_LEVELS + 1],
    depth: usize,
}

impl Levels {
    pub(crate) fn new(anchors: u32) -> Self {
        let nodes = |height: usize| u64::from(anchors).div_ceil((FANOUT as u64).pow(height as u32));
        let depth = (1..=MAX_LEVELS).find(|&height| nodes(height) <= 1).unwrap_or(MAX_LEVELS);
        let depth = if anchors == 0 { 0 } else { depth };
        let mut starts = [0; MAX_LEVELS + 1];
        for level in 0..depth {
            starts[level + 1] = starts[level] + nodes(depth - level) as u32;
        }
        Self { starts, depth }
    }

    /// The start of each level, and the end of the last.
    #[inline(always)]
    pub(crate) fn bounds(&self) -> &[u32] {
        &self.starts[..=self.depth.min(MAX_LEVELS)]
    }

    pub(crate) fn nodes(&self) -> u32 {
        self.starts[self.depth]
    }
}
