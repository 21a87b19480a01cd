//! The order of keys.

use core::cmp::Ordering;

/// A total order on keys, in which `Equal` means "versions of the same key".
///
/// Keys that compare equal need not have equal bytes: an order may fold case, or ignore a version
/// suffix. Split bits, tags and shortened anchors all read a key's bytes, so a view has them only
/// under [`Bytewise`]; any other order gets the paper's binary search.
pub trait KeyOrder {
    /// Set this only if [`compare`](Self::compare) is exactly `a.cmp(b)`.
    const IS_BYTEWISE: bool = false;

    /// A name that an index stores, so that it refuses any other order. The first 255 bytes count.
    fn name(&self) -> &str;

    /// Compares two keys. A damaged file can present any bytes, so this should not panic.
    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering;
}

/// Lexicographic order of unsigned bytes, as `memcmp` gives.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bytewise;

impl KeyOrder for Bytewise {
    const IS_BYTEWISE: bool = true;

    fn name(&self) -> &str {
        "bytewise"
    }

    #[inline(always)]
    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }
}

impl<O: KeyOrder> KeyOrder for &O {
    const IS_BYTEWISE: bool = O::IS_BYTEWISE;

    fn name(&self) -> &str {
        O::name(self)
    }

    #[inline(always)]
    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        O::compare(self, a, b)
    }
}

/// How many leading bytes the two share.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let length = a.len().min(b.len());
    let (a, b) = (&a[..length], &b[..length]);
    let (Some(last_of_a), Some(last_of_b)) = (a.last_chunk(), b.last_chunk()) else {
        return a.iter().zip(b).take_while(|(a, b)| a == b).count();
    };
    let shared = |a: &[u8; 8], b: &[u8; 8]| {
        (u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b)).trailing_zeros() as usize / 8
    };
    for (word, (a, b)) in a.as_chunks().0.iter().zip(b.as_chunks().0).enumerate() {
        if a != b {
            return 8 * word + shared(a, b);
        }
    }
    // The last word may overlap the one before it.
    length - 8 + shared(last_of_a, last_of_b)
}
