//! Counting the keys that come more than once, in bounded memory.
//!
//! A keyspace that was empty shows them by its count of keys afterwards, so this is only for keys
//! that go into another.

use std::hash::{BuildHasher, RandomState};

/// They take 64 MiB. The chance that two different keys among them share a hash is 2 in a million.
const MAX_HASHES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Repeats {
    hasher: RandomState,
    hashes: Vec<u64>,
    has_overflowed: bool,
}

impl Repeats {
    pub(super) fn add(&mut self, keyspace: usize, key: &[u8]) {
        if self.hashes.len() < MAX_HASHES {
            self.hashes.push(self.hasher.hash_one((keyspace, key)));
        } else {
            self.has_overflowed = true;
        }
    }

    /// How many keys had come before; `None` if there were too many to tell.
    pub(super) fn count(&mut self) -> Option<u64> {
        self.hashes.sort_unstable();
        let repeats = self.hashes.array_windows().filter(|[hash, next]| hash == next).count();
        (!self.has_overflowed).then_some(repeats as u64)
    }
}
