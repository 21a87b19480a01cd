//! A blocked Bloom filter, which spares most gets of absent keys the descent of the tree.
//!
//! A block is one word, so a test is one load. About 1% of absent keys pass a full filter.

use xxhash_rust::xxh3::xxh3_64;

use super::arena::{Arena, prefetch};
use crate::sync::atomic::{AtomicU64, Ordering};

const KEYS_PER_WORD: usize = 5;
const BITS_PER_KEY: u32 = 5;
const MIN_WORDS: usize = 32;
/// Each growth hashes every key again, and the outgrown filter stays in the arena.
const GROWTH: usize = 4;

#[derive(Clone, Copy, Default)]
pub(super) struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub(super) fn of(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }

    #[inline]
    fn bits(self) -> u64 {
        (0..BITS_PER_KEY).fold(0, |bits, index| bits | 1 << (self.0 >> (6 * index) & 63))
    }
}

/// Relaxed accesses are enough: a reader needs only the keys that were added before it started.
pub(super) struct Filter<'a> {
    /// Their number is a power of two.
    words: &'a [AtomicU64],
}

impl<'a> Filter<'a> {
    /// An empty filter, one size up from `outgrown`.
    pub(super) fn new(arena: &mut Arena<'a>, outgrown: Option<&Self>) -> Self {
        let words = outgrown.map_or(MIN_WORDS, |filter| filter.words.len() * GROWTH);
        Self { words: arena.alloc_slice(words) }
    }

    /// How many keys it is made for.
    pub(super) fn capacity(&self) -> usize {
        self.words.len() * KEYS_PER_WORD
    }

    #[inline]
    pub(super) fn may_contain(&self, hash: KeyHash) -> bool {
        self.word(hash).load(Ordering::Relaxed) & hash.bits() == hash.bits()
    }

    /// Only one thread at a time may add keys.
    #[inline]
    pub(super) fn add(&self, hash: KeyHash) {
        let word = self.word(hash);
        word.store(word.load(Ordering::Relaxed) | hash.bits(), Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn prefetch_word(&self, hash: KeyHash) {
        prefetch(self.word(hash), 1);
    }

    #[inline]
    fn word(&self, hash: KeyHash) -> &AtomicU64 {
        &self.words[(hash.0 >> (6 * BITS_PER_KEY)) as usize & (self.words.len() - 1)]
    }
}
