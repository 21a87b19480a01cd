//! Comparing keys as integers, with no call of `memcmp` unless both go on past 16 equal bytes.

use std::cmp::Ordering;

const HEAD_BYTES: usize = 16;

/// A key, and its first bytes as a number that orders as they do.
#[derive(Clone, Copy, Default)]
pub struct Key<'a> {
    pub head: u128,
    pub bytes: &'a [u8],
}

impl<'a> Key<'a> {
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Self {
        let head = match bytes.first_chunk() {
            Some(&head) => u128::from_be_bytes(head),
            None => short_head(bytes),
        };
        Self { head, bytes }
    }

    #[inline(always)]
    pub fn is_before(self, other: Key<'_>) -> bool {
        if self.head == other.head {
            return self.break_tie(other).is_lt();
        }
        self.head < other.head
    }

    #[inline(always)]
    pub fn equals(self, other: Key<'_>) -> bool {
        self.head == other.head && self.break_tie(other).is_eq()
    }

    /// The order of two keys whose heads are equal.
    #[inline(always)]
    pub fn break_tie(self, other: Key<'_>) -> Ordering {
        if self.bytes.len().min(other.bytes.len()) <= HEAD_BYTES {
            return self.bytes.len().cmp(&other.bytes.len());
        }
        self.bytes[HEAD_BYTES..].cmp(&other.bytes[HEAD_BYTES..])
    }
}

#[cold]
fn short_head(bytes: &[u8]) -> u128 {
    u128::from_be_bytes(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)))
}

pub fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
