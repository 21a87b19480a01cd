//! A cursor over a memtable as of one sequence.

use std::fmt;

use super::arena::Entry;
use super::path::{Direction, Path, Place};
use super::{DeletedRanges, Memtable, Sequence, is_covered};
use crate::entry::EntryKind;

/// An entry's header and a short key may lie in two cache lines.
const KEY_PREFETCH_BYTES: usize = 128;

/// Walks a memtable's keys in both directions, and allocates nothing.
///
/// It steps over keys that have no version at its sequence. It does stand on deleted keys, since
/// they hide the layers below.
pub(crate) struct MemtableCursor<'a> {
    /// Keeps alive the memory that the other fields point into.
    memtable: &'a Memtable,
    at: Sequence,
    deleted: Option<DeletedRanges>,
    path: Path<'static>,
    current: Option<Current>,
    /// Where a seek that has begun will land.
    sought: Option<Place<'static>>,
    /// Whether it has stepped since the last seek. Prefetching waits until then, because most
    /// seeks of a memtable are followed by no step.
    is_walking: bool,
}

#[derive(Clone, Copy)]
struct Current {
    place: Place<'static>,
    version: Entry<'static>,
    /// Whether a newer range delete hides the version.
    is_covered: bool,
}

impl<'a> MemtableCursor<'a> {
    /// A cursor that stands on nothing. Every write up to `at` must be complete.
    pub(crate) fn new(memtable: &'a Memtable, at: Sequence) -> Self {
        let deleted = memtable.deleted_ranges(at);
        let path = Path::default();
        Self { memtable, at, deleted, path, current: None, sought: None, is_walking: false }
    }

    /// Moves to the first key at or after `key`.
    pub(crate) fn seek(&mut self, key: &[u8]) {
        self.begin_seek(key);
        self.end_seek();
    }

    /// The first half of a [`seek`](Self::seek). The entry is on its way from memory afterwards,
    /// so that other work can hide the wait.
    pub(crate) fn begin_seek(&mut self, key: &[u8]) {
        let place = self.memtable.tree.root().map(|root| self.path.seek(root, key).0);
        // Every leaf but the last ends with its separator, so past its end there is no key at all.
        self.sought = place.filter(|place| place.rank < place.order.len());
        self.sought.inspect(|place| place.entry().prefetch(KEY_PREFETCH_BYTES));
    }

    pub(crate) fn end_seek(&mut self) {
        let place = self.sought.take();
        self.land(place, Direction::Forward);
    }

    /// Moves to the last key before `key`.
    pub(crate) fn seek_before(&mut self, key: &[u8]) {
        let Some(root) = self.memtable.tree.root() else { return };
        let (place, _) = self.path.seek(root, key);
        let place = self.path.step(place, Direction::Backward);
        self.land(place, Direction::Backward);
    }

    /// Stands on nothing.
    pub(crate) fn end(&mut self) {
        self.current = None;
    }

    /// Moves to the last key.
    pub(crate) fn last(&mut self) {
        let Some(root) = self.memtable.tree.root() else { return };
        let place = self.path.start(root, Direction::Backward);
        self.land(Some(place), Direction::Backward);
    }

    /// Moves to the next key. It does nothing if the cursor stands on nothing.
    #[inline]
    pub(crate) fn next(&mut self) {
        self.step(Direction::Forward);
    }

    /// Moves to the previous key. It does nothing if the cursor stands on nothing.
    #[inline]
    pub(crate) fn prev(&mut self) {
        self.step(Direction::Backward);
    }

    /// The current key and its entry. A version that a newer range delete covers reads as a
    /// tombstone.
    ///
    /// The bytes belong to the memtable, not to the cursor. They never move or change while the
    /// memtable lives, wherever the cursor goes.
    #[inline]
    pub(crate) fn entry(&self) -> Option<(&[u8], EntryKind<'_>)> {
        let Current { version, is_covered, .. } = self.current?;
        Some((version.key(), if is_covered { EntryKind::Tombstone } else { version.kind() }))
    }

    #[inline(always)]
    fn step(&mut self, direction: Direction) {
        let Some(Current { place, .. }) = self.current else { return };
        if !self.is_walking {
            self.is_walking = true;
            place.prefetch_rest(direction);
        }
        let place = self.path.step(place, direction);
        self.settle(place, direction);
    }

    fn land(&mut self, place: Option<Place<'static>>, direction: Direction) {
        self.is_walking = false;
        self.settle(place, direction);
    }

    /// Stands on the first key from `next` on that has a version at the cursor's sequence.
    #[inline(always)]
    fn settle(&mut self, mut next: Option<Place<'static>>, direction: Direction) {
        while let Some(place) = next {
            if let Some(version) = place.entry().as_of(self.at) {
                let is_covered =
                    is_covered(version, self.deleted.as_ref().map(DeletedRanges::view));
                self.current = Some(Current { place, version, is_covered });
                return;
            }
            next = self.path.step(place, direction);
        }
        self.current = None;
    }
}

impl fmt::Debug for MemtableCursor<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("MemtableCursor")
            .field("at", &self.at)
            .field("key", &self.entry().map(|(key, _)| key))
            .finish_non_exhaustive()
    }
}
