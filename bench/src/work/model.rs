//! What a store should hold. It writes operations into batches, with their right results.

use std::collections::BTreeMap;
use std::ops::Range;

use super::batch::{Batch, COUNTER_BYTES, Step};
use super::keys::Keys;
use super::values::Values;

/// The usual sizes.
pub const VALUE_BYTES: usize = 120;
const KEY_BYTES: usize = 16;
pub const PAIR_BYTES: usize = KEY_BYTES + VALUE_BYTES;

const ABSENT: u8 = 0;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Read {
    Seek,
    /// Seek and read 50 pairs.
    Scan,
    Get,
    /// Get a missing key.
    Missing,
    Next10,
    Next50,
    Next200,
}

impl Read {
    pub fn name(self) -> &'static str {
        match self {
            Self::Seek => "seek",
            Self::Scan => "seek and read 50",
            Self::Get => "get",
            Self::Missing => "get of a missing key",
            Self::Next10 => "seek + 10 nexts",
            Self::Next50 => "seek + 50 nexts",
            Self::Next200 => "seek + 200 nexts",
        }
    }
}

#[derive(Clone)]
pub struct Model {
    pub keys: Keys,
    values: Values,
    /// For each slot.
    versions: Vec<u8>,
}

impl Model {
    /// An empty store.
    pub fn new(keys: Keys, value_bytes: usize) -> Self {
        Self::empty(keys, Values::Random(value_bytes))
    }

    /// An empty store for about `store_bytes` of keys and values, whose values are quick to make.
    pub fn of_size(store_bytes: usize, value_bytes: usize) -> Self {
        let pairs = store_bytes.div_ceil(KEY_BYTES + value_bytes);
        Self::empty(Keys::Spread(pairs), Values::pooled(value_bytes))
    }

    /// An empty store that a load fills with these pairs.
    pub fn of_pairs(pairs: BTreeMap<Vec<u8>, Vec<u8>>) -> Self {
        let (keys, values): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
        Self::empty(Keys::Listed(keys.into()), Values::Listed(values.into()))
    }

    fn empty(keys: Keys, values: Values) -> Self {
        Self { versions: vec![ABSENT; 2 * keys.count()], keys, values }
    }

    /// An empty store for this many pairs of the usual sizes.
    pub fn usual(pairs: usize) -> Self {
        Self::new(Keys::Spread(pairs), VALUE_BYTES)
    }

    /// An empty store for this many counters, which can be put or [merged](Self::merge).
    pub fn counters(count: usize) -> Self {
        Self::new(Keys::Spread(count), COUNTER_BYTES)
    }

    /// The size of the keys and values that a load writes.
    pub fn loaded_bytes(&self) -> u64 {
        let slots = (0..self.versions.len()).step_by(2);
        slots.map(|slot| (self.keys.get(slot).len() + self.values.bytes(slot)) as u64).sum()
    }

    /// Whether `value` is the value of a slot that is filled.
    pub fn has(&self, slot: usize, value: Option<&[u8]>) -> bool {
        let mut expected = Vec::new();
        self.append_value(slot, &mut expected);
        value == Some(&expected)
    }

    /// Whether `pair` is the key and the value of a slot that is filled.
    pub fn has_pair(&self, slot: usize, pair: Option<(&[u8], &[u8])>) -> bool {
        pair.is_some_and(|(key, value)| key == self.keys.get(slot) && self.has(slot, Some(value)))
    }

    pub fn is_filled(&self, slot: usize) -> bool {
        self.versions[slot] != ABSENT
    }

    /// How many of these slots are filled.
    pub fn filled(&self, slots: Range<usize>) -> usize {
        self.versions[slots].iter().filter(|&&version| version != ABSENT).count()
    }

    /// A read at the key that a load writes as its `number`th in key order.
    pub fn read(&self, batch: &mut Batch, read: Read, number: usize) {
        let slot = 2 * number;
        match read {
            Read::Get => self.get(batch, slot),
            Read::Missing => self.get(batch, slot + 1),
            Read::Seek => self.scan(batch, slot, 1),
            Read::Scan => self.scan(batch, slot, 50),
            Read::Next10 => self.scan(batch, slot, 11),
            Read::Next50 => self.scan(batch, slot, 51),
            Read::Next200 => self.scan(batch, slot, 201),
        }
    }

    pub fn get(&self, batch: &mut Batch, slot: usize) {
        batch.push(Step::Get, |to| self.keys.append(slot, to));
        if self.versions[slot] != ABSENT {
            self.append_value(slot, &mut batch.expected);
        }
    }

    pub fn scan(&self, batch: &mut Batch, slot: usize, pairs: usize) {
        self.scan_past(batch, slot, slot, pairs);
    }

    /// A scan from `slot` that finds nothing before the slot `first`.
    pub fn scan_past(&self, batch: &mut Batch, slot: usize, first: usize, pairs: usize) {
        batch.push(Step::Scan { pairs }, |to| self.keys.append(slot, to));
        let present = (first..self.versions.len()).filter(|&slot| self.versions[slot] != ABSENT);
        for slot in present.take(pairs) {
            self.keys.append(slot, &mut batch.expected);
            self.append_value(slot, &mut batch.expected);
        }
    }

    pub fn put(&mut self, batch: &mut Batch, slot: usize) {
        self.next_version(slot);
        self.put_version(batch, slot, self.versions[slot]);
    }

    /// Adds the operand that takes a counter to the value that a put would have given it.
    pub fn merge(&mut self, batch: &mut Batch, slot: usize) {
        let old = self.counter(slot);
        self.next_version(slot);
        let operand = self.counter(slot).wrapping_sub(old);
        batch.push(Step::Merge, |to| self.keys.append(slot, to)).extend(operand.to_le_bytes());
    }

    fn counter(&self, slot: usize) -> i64 {
        if !self.is_filled(slot) {
            return 0;
        }
        let mut value = Vec::new();
        self.append_value(slot, &mut value);
        i64::from_le_bytes(value.try_into().expect("only counters are merged"))
    }

    /// Records a put that the caller makes, and returns its key and value.
    pub fn set(&mut self, slot: usize) -> (Vec<u8>, Vec<u8>) {
        self.next_version(slot);
        self.pair(slot)
    }

    /// The key and the value of a slot that is filled.
    pub fn pair(&self, slot: usize) -> (Vec<u8>, Vec<u8>) {
        let mut value = Vec::new();
        self.append_value(slot, &mut value);
        (self.keys.get(slot), value)
    }

    /// Records a delete that the caller makes, and returns its key.
    pub fn remove(&mut self, slot: usize) -> Vec<u8> {
        self.versions[slot] = ABSENT;
        self.keys.get(slot)
    }

    fn next_version(&mut self, slot: usize) {
        self.versions[slot] = self.versions[slot] % u8::MAX + 1;
    }

    /// Records that every even slot is filled, so that a load need not stop for each.
    pub fn fill(&mut self) {
        self.versions.iter_mut().step_by(2).for_each(|version| *version = 1);
    }

    /// Puts the first value of a slot, which [`fill`](Self::fill) has recorded.
    pub fn put_first(&self, batch: &mut Batch, slot: usize) {
        self.put_version(batch, slot, 1);
    }

    fn put_version(&self, batch: &mut Batch, slot: usize, version: u8) {
        let step = Step::Put { value_bytes: self.values.bytes(slot) };
        let to = batch.push(step, |to| self.keys.append(slot, to));
        self.values.append(slot, version, to);
    }

    fn append_value(&self, slot: usize, to: &mut Vec<u8>) {
        self.values.append(slot, self.versions[slot], to);
    }
}
