//! Pairs that go into the store together.

use std::cmp::Ordering;
use std::iter;
use std::time::SystemTime;

/// A chunk is full at whichever of these it reaches first.
const FULL_BYTES: usize = 256 << 10;
const FULL_PAIRS: usize = 4096;

#[derive(Default)]
pub(super) struct Chunk {
    bytes: Vec<u8>,
    /// Where each key ends, and where its value does.
    ends: Vec<(usize, usize)>,
    expiries: Vec<Option<SystemTime>>,
    has_descent: bool,
}

impl Chunk {
    /// A repeat of the last key always fits. So a sorted file with repeats has ascending chunks.
    pub(super) fn has_room_for(&self, key: &[u8]) -> bool {
        (self.bytes.len() < FULL_BYTES && self.ends.len() < FULL_PAIRS)
            || self.last_key() == Some(key)
    }

    pub(super) fn push(&mut self, key: &[u8], value: &[u8], expiry: Option<SystemTime>) {
        match self.last_key().map(|last| key.cmp(last)) {
            Some(Ordering::Less) => self.has_descent = true,
            Some(Ordering::Equal) => {
                self.ends.pop();
                self.expiries.pop();
                self.bytes.truncate(self.ends.last().map_or(0, |&(_, end)| end));
            }
            _ => {}
        }
        self.bytes.extend_from_slice(key);
        self.ends.push((self.bytes.len(), self.bytes.len() + value.len()));
        self.bytes.extend_from_slice(value);
        self.expiries.push(expiry);
    }

    pub(super) fn ascends_from(&self, key: Option<&[u8]>) -> bool {
        !self.has_descent && self.pairs().next().is_none_or(|(first, ..)| Some(first) > key)
    }

    pub(super) fn last_key(&self) -> Option<&[u8]> {
        let (&(key_end, _), before) = self.ends.split_last()?;
        Some(&self.bytes[before.last().map_or(0, |&(_, end)| end)..key_end])
    }

    pub(super) fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8], Option<SystemTime>)> {
        let starts = iter::once(0).chain(self.ends.iter().map(|&(_, end)| end));
        starts.zip(&self.ends).zip(&self.expiries).map(|((start, &(key_end, end)), &expiry)| {
            (&self.bytes[start..key_end], &self.bytes[key_end..end], expiry)
        })
    }
}
