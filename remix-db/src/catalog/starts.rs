//! The first keys of a level's partitions, which every read searches.

use std::ops::Deref;

use crate::Bytes;
use crate::head::word;

/// Ascending keys, with an integer for each that settles most searches alone.
#[derive(Default)]
pub(super) struct Starts {
    keys: Vec<Bytes>,
    /// How many leading bytes all keys but the first share. No search compares that one.
    shared_bytes: usize,
    /// The next eight bytes of each of those.
    words: Vec<u64>,
}

impl Starts {
    pub(super) fn new(keys: Vec<Bytes>) -> Self {
        let later = keys.get(1..).unwrap_or_default();
        let shared = |bytes: usize, key: &Bytes| {
            key.iter().zip(&later[0][..bytes]).take_while(|(a, b)| a == b).count()
        };
        let shared_bytes = later.first().map_or(0, |first| later.iter().fold(first.len(), shared));
        let words = later.iter().map(|key| word(key, shared_bytes)).collect();
        Self { keys, shared_bytes, words }
    }

    /// The number of the last one that is at or before `key`; zero if none is.
    #[inline]
    pub(super) fn number_of(&self, key: &[u8]) -> usize {
        if self.shared_bytes > 0 && !key.starts_with(&self.keys[1][..self.shared_bytes]) {
            return if *key < *self.keys[1] { 0 } else { self.words.len() };
        }
        let wanted = word(key, self.shared_bytes);
        let end = self.words.partition_point(|&word| word <= wanted);
        if end == 0 || self.words[end - 1] != wanted { end } else { self.among_ties(key, end) }
    }

    #[inline(never)]
    fn among_ties(&self, key: &[u8], end: usize) -> usize {
        let first = self.words[..end].partition_point(|&word| word < self.words[end - 1]);
        first + self.keys[1..][first..end].partition_point(|start| **start <= *key)
    }
}

impl Deref for Starts {
    type Target = [Bytes];

    #[inline]
    fn deref(&self) -> &[Bytes] {
        &self.keys
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::Starts;

    #[test]
    fn a_search_agrees_with_comparing_whole_keys() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (count, prefix) = (rng.usize(..40), vec![1; rng.usize(..12)]);
            let mut key = |shared: &[u8]| {
                let rest = (0..rng.usize(..14)).map(|_| [0, 0, 0, 0, 1, 0xFF][rng.usize(..6)]);
                Vec::from_iter(shared.iter().copied().chain(rest))
            };
            let keys = BTreeSet::from_iter((0..count).map(|_| key(&prefix)));
            let starts = Starts::new(keys.iter().map(|key| key[..].into()).collect());
            let others =
                Vec::from_iter((0..100).map(|it| key(&prefix[..prefix.len().min(it / 4)])));
            for key in keys.iter().chain(&others) {
                let expected = keys.range(..=key.clone()).count().saturating_sub(1);
                assert_eq!(starts.number_of(key), expected, "seed {seed}, {key:?}");
            }
        }
    }
}
