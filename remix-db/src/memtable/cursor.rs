//! A cursor over a memtable as of one sequence.

use std::fmt;

use super::arena::Entry;
use super::path::{Direction, LeafPosition, Path};
use super::{DeletedRanges, Memtable, Sequence, is_covered};
use crate::entry::EntryKind;

/// An entry's header and a short key may lie in two cache lines.
const KEY_PREFETCH_BYTES: usize = 128;

/// Walks a memtable's keys in both directions, and allocates nothing.
///
/// The cursor skips keys that have no version at its sequence. It stops at deleted keys, since
/// they hide the layers below.
pub(crate) struct MemtableCursor<'a> {
    /// Keeps alive the memory that the other fields point into.
    memtable: &'a Memtable,
    at: Sequence,
    deleted: Option<DeletedRanges>,
    path: Path<'static>,
    current: Option<Current>,
    /// The position that `begin_seek` found, until `end_seek` takes it.
    pending_seek: Option<LeafPosition<'static>>,
    /// Whether the cursor has stepped since the last seek. Prefetching waits until then, because
    /// most seeks of a memtable are followed by no step.
    has_stepped: bool,
}

#[derive(Clone, Copy)]
struct Current {
    position: LeafPosition<'static>,
    version: Entry<'static>,
    /// Whether a newer range delete hides the version.
    is_covered: bool,
}

impl<'a> MemtableCursor<'a> {
    /// A cursor with no current key. Every write up to `at` must be complete.
    pub(crate) fn new(memtable: &'a Memtable, at: Sequence) -> Self {
        let deleted = memtable.deleted_ranges(at);
        let path = Path::default();
        Self { memtable, at, deleted, path, current: None, pending_seek: None, has_stepped: false }
    }

    /// Moves to the first key at or after `key`.
    pub(crate) fn seek(&mut self, key: &[u8]) {
        self.begin_seek(key);
        self.end_seek();
    }

    /// The first half of a [`seek`](Self::seek). It starts to prefetch the entry,
    /// so that other work can hide the wait.
    pub(crate) fn begin_seek(&mut self, key: &[u8]) {
        let position = self.memtable.tree.root().map(|root| self.path.seek(root, key).0);
        // Every leaf but the last ends with its separator, so past its end there is no key at all.
        self.pending_seek = position.filter(|position| position.rank < position.order.len());
        self.pending_seek.inspect(|position| position.entry().prefetch(KEY_PREFETCH_BYTES));
    }

    /// The second half of a [`seek`](Self::seek).
    pub(crate) fn end_seek(&mut self) {
        let position = self.pending_seek.take();
        self.finish_seek(position, Direction::Forward);
    }

    /// Moves to the last key before `key`.
    pub(crate) fn seek_before(&mut self, key: &[u8]) {
        let Some(root) = self.memtable.tree.root() else { return };
        let (position, _) = self.path.seek(root, key);
        let position = self.path.step(position, Direction::Backward);
        self.finish_seek(position, Direction::Backward);
    }

    /// Leaves the cursor with no current key.
    pub(crate) fn end(&mut self) {
        self.current = None;
    }

    /// Moves to the last key.
    pub(crate) fn last(&mut self) {
        let Some(root) = self.memtable.tree.root() else { return };
        let position = self.path.start(root, Direction::Backward);
        self.finish_seek(Some(position), Direction::Backward);
    }

    /// Moves to the next key. It does nothing if there is no current key.
    #[inline]
    pub(crate) fn next(&mut self) {
        self.step(Direction::Forward);
    }

    /// Moves to the previous key. It does nothing if there is no current key.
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
        let Some(Current { position, .. }) = self.current else { return };
        if !self.has_stepped {
            self.has_stepped = true;
            position.prefetch_rest(direction);
        }
        let position = self.path.step(position, direction);
        self.skip_to_visible(position, direction);
    }

    fn finish_seek(&mut self, position: Option<LeafPosition<'static>>, direction: Direction) {
        self.has_stepped = false;
        self.skip_to_visible(position, direction);
    }

    /// Moves to the first key from `next` on that has a version at the cursor's sequence.
    #[inline(always)]
    fn skip_to_visible(&mut self, mut next: Option<LeafPosition<'static>>, direction: Direction) {
        while let Some(position) = next {
            if let Some(version) = position.entry().as_of(self.at) {
                let is_covered =
                    is_covered(version, self.deleted.as_ref().map(DeletedRanges::view));
                self.current = Some(Current { position, version, is_covered });
                return;
            }
            next = self.path.step(position, direction);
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
