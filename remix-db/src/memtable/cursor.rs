//! A cursor over a memtable as of one sequence.

use std::fmt;

use super::arena::Entry;
use super::path::{LeafPosition, Path};
use super::{DeletedRanges, Memtable, Sequence, Versions, is_covered};
use crate::entry::EntryKind;
use crate::range::{Direction, Edge};
use crate::steps;

/// An entry's header and a short key may lie in two cache lines.
const KEY_PREFETCH_BYTES: usize = 128;

/// Walks a memtable's keys in both directions, and allocates nothing.
///
/// The cursor skips keys that have no version at its sequence. It stops at deleted keys, since
/// they hide the layers below. Of the keys that a range delete covers it stops at only a few: a step
/// from one passes all that follow it in that range and have not been written since.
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
        self.pending_seek = position.and_then(LeafPosition::on_key);
        self.pending_seek.inspect(|position| position.entry().prefetch(KEY_PREFETCH_BYTES));
    }

    /// The second half of a [`seek`](Self::seek).
    pub(crate) fn end_seek(&mut self) {
        let position = self.pending_seek.take();
        self.finish_seek(position, Direction::Forward);
    }

    /// Moves to the first key that a walk from `edge` meets.
    pub(crate) fn seek_beside(&mut self, edge: Edge<'_>, direction: Direction) {
        let root = self.memtable.tree.root();
        let position = root.and_then(|root| self.path.seek_beside(root, edge, direction));
        self.finish_seek(position, direction);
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

    /// That entry, and if it is an operand, those of this memtable that it applies to.
    #[inline]
    pub(crate) fn versions(&self) -> Versions<'a> {
        match self.current {
            Some(Current { is_covered: true, .. }) => Versions::deleted(),
            current => current.map(|it| it.version).into(),
        }
    }

    #[inline(always)]
    fn step(&mut self, direction: Direction) {
        let Some(Current { position, is_covered, .. }) = self.current else { return };
        if is_covered {
            return self.pass_covered(position, direction);
        }
        if !self.has_stepped {
            self.has_stepped = true;
            position.prefetch_rest(direction);
        }
        let position = self.path.step(position, direction);
        self.skip_to_visible(position, direction);
    }

    #[inline(never)]
    fn pass_covered(&mut self, from: LeafPosition<'static>, direction: Direction) {
        let (tree, deleted) = (&self.memtable.tree, self.deleted.as_ref());
        let range = deleted.and_then(|it| it.covering(from.entry().key()));
        let (Some(range), Some(root)) = (range, tree.root()) else {
            return self.current = None;
        };
        let (_, far) = direction.order(Some(range.start), range.end);
        let is_within = |key: &[u8]| range.start <= key && range.ends_after(key);
        let (later, mut position) = (tree.stamp([range.sequence + 1, Sequence::MAX]), from);
        let next = loop {
            steps::count();
            match self.path.step_toward(position, direction, later) {
                Some(next) if !is_within(next.entry().key()) => break None,
                Some(next) if next.entry().sequence() < range.sequence => position = next,
                next => break next,
            }
        };
        let next = next.or_else(|| self.path.seek_beside(root, far, direction));
        self.skip_to_visible(next, direction);
    }

    fn finish_seek(&mut self, position: Option<LeafPosition<'static>>, direction: Direction) {
        self.has_stepped = false;
        self.skip_to_visible(position, direction);
    }

    /// Moves to the first key from `next` on that has a version at the cursor's sequence.
    #[inline(always)]
    fn skip_to_visible(&mut self, mut next: Option<LeafPosition<'static>>, direction: Direction) {
        while let Some(position) = next {
            steps::count();
            if let Some(version) = position.entry().as_of(self.at) {
                let is_covered =
                    is_covered(version, self.deleted.as_ref().map(DeletedRanges::view));
                self.current = Some(Current { position, version, is_covered });
                return;
            }
            let visible = self.memtable.tree.stamp([0, self.at]);
            next = self.path.step_toward(position, direction, visible);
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
