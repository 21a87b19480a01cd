//! A 4 KiB data block: a checksum, a count, the offset of each entry and of their end, the entries.
//! An entry is the length of its key, the key and the value, as in RemixDB's tables.

use std::hint::select_unpredictable;
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

use super::key::Key;
use super::prefetch;

pub const BLOCK_BYTES: usize = 4096;

const COUNT_AT: usize = 4;
const OFFSETS_AT: usize = 6;

/// The first three steps of the binary search choose among this many parts of the block.
const PARTS: usize = 8;

#[derive(Default)]
pub struct BlockBuilder {
    entries: Vec<u8>,
    ends: Vec<usize>,
}

impl BlockBuilder {
    pub fn has_room(&self, key: &[u8], value: &[u8]) -> bool {
        let entry_bytes = 1 + key.len() + value.len();
        header_bytes(self.ends.len() + 1) + self.entries.len() + entry_bytes <= BLOCK_BYTES
    }

    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.entries.push(u8::try_from(key.len()).expect("keys are short"));
        self.entries.extend_from_slice(key);
        self.entries.extend_from_slice(value);
        self.ends.push(self.entries.len());
    }

    /// Appends the block to `file`, and starts the next.
    pub fn finish(&mut self, file: &mut Vec<u8>) {
        let (start, count) = (file.len(), self.ends.len());
        let ends = self.ends.drain(..).map(|end| header_bytes(count) + end);
        file.extend_from_slice(&[0; COUNT_AT]);
        for number in [count, header_bytes(count)].into_iter().chain(ends) {
            file.extend_from_slice(&(number as u16).to_le_bytes());
        }
        file.append(&mut self.entries);
        file.resize(start + BLOCK_BYTES, 0);
        let (sum, rest) = file[start..].split_at_mut(COUNT_AT);
        sum.copy_from_slice(&checksum(rest));
    }
}

fn header_bytes(entries: usize) -> usize {
    OFFSETS_AT + 2 * (entries + 1)
}

fn checksum(bytes: &[u8]) -> [u8; COUNT_AT] {
    (xxh3_64(bytes) as u32).to_le_bytes()
}

/// The usual block of a table, from which a search guesses what to prefetch.
#[derive(Clone, Copy)]
pub struct Guess([u16; PARTS]);

impl Guess {
    pub fn like(block: Block<'_>) -> Self {
        Self(std::array::from_fn(|part| block.offset(part * block.count() / PARTS) as u16))
    }
}

#[derive(Clone, Copy)]
pub struct Block<'a>(pub &'a [u8; BLOCK_BYTES]);

impl<'a> Block<'a> {
    pub fn is_intact(self) -> bool {
        self.0[..COUNT_AT] == checksum(&self.0[COUNT_AT..])
    }

    #[inline(always)]
    pub fn count(self) -> usize {
        self.number(COUNT_AT)
    }

    #[inline(always)]
    pub fn pair(self, slot: usize) -> (&'a [u8], &'a [u8]) {
        let entry = &self.0[self.offset(slot)..self.offset(slot + 1)];
        entry[1..].split_at(entry[0].into())
    }

    /// Prefetches the offsets, and the keys that [`narrow`](Self::narrow) is likely to compare.
    #[inline(always)]
    pub fn prefetch_pivots(self, guess: Guess) {
        self.prefetch(0);
        for offset in guess.0 {
            self.prefetch(offset.into());
            self.prefetch(usize::from(offset) + 16);
        }
    }

    /// The first steps of the binary search. It prefetches the slots that are left, so that the
    /// whole search waits for memory twice and not at every step.
    #[inline(always)]
    pub fn narrow(self, key: Key<'_>) -> Range<usize> {
        let pivot = |part: usize| part * self.count() / PARTS;
        let mut part = 0;
        for step in [PARTS / 2, PARTS / 4, PARTS / 8] {
            let is_after = self.key(pivot(part + step)).is_before(key);
            part = select_unpredictable(is_after, part + step, part);
        }
        let slots = pivot(part)..pivot(part + 1);
        let start = self.offset(slots.start);
        for line in 1..=BLOCK_BYTES / PARTS / 64 + 2 {
            self.prefetch(start + 64 * line);
        }
        slots
    }

    /// The rest of the search: the first slot whose key is at or after `key`, or the count.
    #[inline(always)]
    pub fn search(self, key: Key<'_>, slots: Range<usize>) -> usize {
        let (mut first, mut size) = (slots.start, slots.len());
        if size == 0 {
            return first;
        }
        while size > 1 {
            let middle = first + size / 2;
            first = select_unpredictable(self.key(middle).is_before(key), middle, first);
            size -= size / 2;
        }
        first + usize::from(self.key(first).is_before(key))
    }

    /// Prefetches for a scan that has reached `slot`. It may run on into the next block.
    #[inline(always)]
    pub fn prefetch_after(self, slot: usize, ahead_bytes: usize) {
        let ahead = self.offset(slot) + ahead_bytes;
        self.prefetch(ahead);
        self.prefetch(ahead + 64);
    }

    #[inline(always)]
    fn key(self, slot: usize) -> Key<'a> {
        let start = self.offset(slot) % BLOCK_BYTES;
        Key::new(&self.0[start + 1..][..self.0[start].into()])
    }

    #[inline(always)]
    fn offset(self, slot: usize) -> usize {
        self.number(OFFSETS_AT + 2 * slot)
    }

    #[inline(always)]
    fn number(self, at: usize) -> usize {
        u16::from_le_bytes(self.0.as_chunks().0[at % BLOCK_BYTES / 2]).into()
    }

    #[inline(always)]
    fn prefetch(self, at: usize) {
        prefetch(self.0.as_ptr().wrapping_add(at));
    }
}
