//! Merging runs key by key, and checking that they are as a run must be.

use alloc::vec::Vec;
use core::cmp::Ordering;
use core::mem;

use super::draft::{Draft, Version};
use super::range_deletes::Sweep;
use crate::view::hiders::NO_HIDER;
use crate::view::lanes::failed;
use crate::view::layout::{self, TOMBSTONE};
use crate::view::split_bits;
use crate::{Error, KeyOrder, Kind, Position, Run};

/// A key's bit numbers and a node's tails must fit 32 bits.
pub(super) const KEY_BYTES_LIMIT: usize = 16 << 20;

/// A run's next entry. The key is a copy, since a run lends it only until the next read.
struct Head<'a, R: Run> {
    run: &'a R,
    number: u8,
    state: R::State,
    position: Position,
    /// How many entries have been read, this one included.
    read: u64,
    key: Vec<u8>,
    selector: u8,
    sequence: u64,
}

impl<R: Run> Head<'_, R> {
    /// Reads the next entry, if there is one.
    #[inline]
    fn load<I>(&mut self) -> Result<bool, Error<I, R::Error>> {
        let Self { run, state, .. } = self;
        if self.read == run.entry_count() {
            return Ok(false);
        }
        if self.read > 0 {
            self.position = run.advance(self.position, 1, state).map_err(failed(*run))?;
        }
        let entry = run.key(self.position, state).map_err(failed(*run))?;
        if entry.key.len() >= KEY_BYTES_LIMIT {
            return Err(Error::TooLarge);
        }
        self.key.clear();
        self.key.extend_from_slice(entry.key);
        self.selector = self.number | if entry.kind == Kind::Tombstone { TOMBSTONE } else { 0 };
        self.sequence = entry.sequence;
        self.read += 1;
        Ok(true)
    }
}

pub(super) struct Merge<'a, R: Run, O> {
    order: &'a O,
    heads: Vec<Head<'a, R>>,
    /// The heads that have an entry, the next in the view last.
    queue: Vec<u8>,
    previous_key: Vec<u8>,
    pub(super) key: Vec<u8>,
    /// The versions of `key` with their sequence numbers, the newest first.
    pub(super) versions: Vec<(Version, u64)>,
    deletes: Sweep<'a>,
}

impl<'a, R: Run, O: KeyOrder> Merge<'a, R, O> {
    /// Each run comes with its number in the view. `deletes` are those of all runs of the view.
    pub(super) fn new<I>(
        order: &'a O,
        runs: impl Iterator<Item = (usize, &'a R)>,
        deletes: Sweep<'a>,
    ) -> Result<Self, Error<I, R::Error>> {
        let heads = runs.map(|(number, run)| Head {
            run,
            number: number as u8,
            state: R::State::default(),
            position: run.first(),
            read: 0,
            key: Vec::new(),
            selector: 0,
            sequence: 0,
        });
        let mut merge = Self {
            order,
            heads: heads.collect(),
            queue: Vec::new(),
            previous_key: Vec::new(),
            key: Vec::new(),
            versions: Vec::new(),
            deletes,
        };
        for head in 0..merge.heads.len() {
            if merge.heads[head].load()? {
                merge.enqueue(head);
            }
        }
        Ok(merge)
    }

    /// Moves to the next key, if there is one.
    #[inline]
    pub(super) fn next_key<I>(&mut self) -> Result<bool, Error<I, R::Error>> {
        let Some(mut index) = self.queue.pop().map(usize::from) else { return Ok(false) };
        mem::swap(&mut self.previous_key, &mut self.key);
        mem::swap(&mut self.key, &mut self.heads[index].key);
        self.versions.clear();
        self.deletes.pass_through(&self.key, self.order);
        loop {
            let oldest_sequence = self.take_versions(index)?;
            let Some(next) = self.queue.last().map(|&next| &self.heads[usize::from(next)]) else {
                return Ok(true);
            };
            if self.order.compare(&next.key, &self.key).is_ne() {
                return Ok(true);
            }
            if next.sequence > oldest_sequence {
                return Err(Error::RunOrder { run: next.number.into() });
            }
            index = self.queue.pop().unwrap_or_default().into();
        }
    }

    /// The first bit at which the key differs from the one before it.
    #[inline]
    pub(super) fn split(&self) -> u32 {
        split_bits::compare(&self.previous_key, &self.key).1
    }

    /// Appends the key's versions to the draft.
    #[inline]
    pub(super) fn draft_key(&self, draft: &mut Draft, split: u32) {
        draft.begin_key(layout::tag(&self.key), split);
        self.versions.iter().for_each(|&(version, _)| draft.push(version, true));
    }

    /// Takes all of one run's versions of the key, and returns the sequence of the last.
    #[inline]
    fn take_versions<I>(&mut self, index: usize) -> Result<u64, Error<I, R::Error>> {
        loop {
            let head = &mut self.heads[index];
            let sequence = head.sequence;
            let version = Version { selector: head.selector, hider: NO_HIDER };
            let hider = self.deletes.hider_of(head.number, sequence);
            self.versions.push((version.covered_by(hider), sequence));
            if !head.load()? {
                return Ok(sequence);
            }
            let (run, entry) = (head.number.into(), head.read - 1);
            match self.order.compare(&head.key, &self.key) {
                Ordering::Less => return Err(Error::Unsorted { run, entry }),
                Ordering::Equal if head.sequence < sequence => {}
                Ordering::Equal => return Err(Error::DuplicateKey { run, entry }),
                Ordering::Greater => {
                    self.enqueue(index);
                    return Ok(sequence);
                }
            }
        }
    }

    #[inline]
    fn enqueue(&mut self, index: usize) {
        let head = &self.heads[index];
        let comes_later = |other: &u8| {
            let other = &self.heads[usize::from(*other)];
            self.order.compare(&other.key, &head.key).then(head.number.cmp(&other.number)).is_gt()
        };
        let place = self.queue.partition_point(comes_later);
        self.queue.insert(place, index as u8);
    }
}
