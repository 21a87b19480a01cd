//! The skip list of disjoint pieces that a memtable's range deletes cut the keys into.
//!
//! A piece is a header word, followed by one link for each of its levels. The header holds two
//! indexes of deletes:
//!
//! - the *owner*, which is the newest delete to cover the piece;
//! - the *creator*, which added the piece. If that is the owner, the piece starts where the owner
//!   does. Otherwise the piece is what the creator left of the owner, and starts at the creator's
//!   end.
//!
//! A piece ends at its owner's end or at the next piece's start, whichever is less. So a newer
//! delete shortens a piece without changing it.

use std::iter;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::DeletedRange;
use super::links::{Address, WordWriter, Words};
use super::paged_array::PagedArray;
use crate::memtable::Sequence;
use crate::sync::OnceLock;
use crate::sync::atomic::{AtomicUsize, Ordering};

/// Each level has a quarter of the pieces of the level below.
const LEVEL_BITS: u32 = 2;
const MAX_LEVELS: usize = (u32::BITS / LEVEL_BITS) as usize;

/// The list starts with a dummy piece that has a link on every level.
const HEAD: Address = 0;
/// The target of the last link on a level. No link leads to the head, so its address is free.
const END: Address = 0;

#[derive(Default)]
pub(super) struct SkipList {
    /// By rising sequence.
    deletes: PagedArray<OnceLock<Delete>>,
    /// How many deletes are complete.
    len: AtomicUsize,
    words: Words,
}

/// One range delete, as it was written.
struct Delete {
    sequence: Sequence,
    /// The start, and then the end. A real end is never empty, so an empty one means no bound.
    bounds: Box<[u8]>,
    start_bytes: u32,
    /// How many words the list had once this delete was complete.
    words: Address,
}

impl Delete {
    #[inline]
    fn range(&self) -> DeletedRange<'_> {
        let (start, end) = self.bounds.split_at(self.start_bytes as usize);
        DeletedRange { start, end: (!end.is_empty()).then_some(end), sequence: self.sequence }
    }
}

/// The state of the list after one of its deletes.
#[derive(Clone, Copy)]
pub(super) struct ListVersion {
    deletes: u32,
    words: Address,
}

impl ListVersion {
    /// How many levels are in use. Few deletes get few levels, which keeps their search short.
    fn levels(self) -> usize {
        self.deletes.checked_ilog2().map_or(0, |log| (log / LEVEL_BITS) as usize + 1)
    }
}

impl SkipList {
    /// The version that has just the deletes whose sequence is `at` or less, if there are any.
    pub(super) fn version_at(&self, at: Sequence) -> Option<ListVersion> {
        let mut deletes = self.len.load(Ordering::Acquire) as u32;
        // Most readers see every delete, and need no search.
        if self.delete(deletes.checked_sub(1)?).sequence > at {
            let mut visible = 0;
            while visible < deletes {
                let middle = visible.midpoint(deletes);
                if self.delete(middle).sequence <= at {
                    visible = middle + 1;
                } else {
                    deletes = middle;
                }
            }
        }
        Some(ListVersion { deletes, words: self.delete(deletes.checked_sub(1)?).words })
    }

    #[inline]
    pub(super) fn view(&self, version: ListVersion) -> ListView<'_> {
        ListView { list: self, version }
    }

    /// Adds a delete that is newer than all before it, and returns the bytes that this allocated.
    /// Only one thread at a time may call this.
    pub(super) fn push(&self, range: DeletedRange<'_>) -> usize {
        let old = self.version_at(Sequence::MAX).unwrap_or(ListVersion { deletes: 0, words: 0 });
        let mut writer = WordWriter::new(&self.words, old.words);
        if old.deletes == 0 {
            push_piece(&mut writer, [0, 0], &mut [END; MAX_LEVELS]);
        }
        self.view(old).link_in(range, &mut writer);

        let delete = Delete {
            sequence: range.sequence,
            bounds: [range.start, range.end.unwrap_or_default()].concat().into(),
            start_bytes: range.start.len().try_into().expect("the caller limits a key's length"),
            words: writer.len(),
        };
        let index = old.deletes;
        let bytes = delete.bounds.len() + writer.allocated_bytes() + self.deletes.allocate(index);
        assert!(self.deletes.get(index).set(delete).is_ok(), "a memtable has one writer at a time");
        self.len.store(index as usize + 1, Ordering::Release);
        bytes
    }

    #[inline]
    fn delete(&self, index: u32) -> &Delete {
        self.deletes.get(index).get().expect("a version leads only to complete deletes")
    }

    #[inline]
    fn start_of(&self, piece: Address) -> &[u8] {
        let [owner, creator] = self.words.load(piece);
        let range = self.delete(creator).range();
        if owner == creator { range.start } else { range.end.unwrap_or_default() }
    }
}

/// One version of the list. Later deletes do not change what it reads.
#[derive(Clone, Copy)]
pub(in crate::memtable) struct ListView<'a> {
    list: &'a SkipList,
    version: ListVersion,
}

impl<'a> ListView<'a> {
    /// The piece that holds `key`.
    pub(in crate::memtable) fn covering(self, key: &[u8]) -> Option<DeletedRange<'a>> {
        self.piece_holding(key).map(|piece| self.range_of(piece))
    }

    /// The pieces whose end is after `key`, ascending.
    pub(super) fn iter_from(self, key: &[u8]) -> impl Iterator<Item = DeletedRange<'a>> + use<'a> {
        let last = self.search(|start| start <= key, |_, _, _| {});
        let next = move |&piece: &Address| Some(self.next(piece, 0)).filter(|&next| next != END);
        let first = if self.owner_ends_after(last, key) { Some(last) } else { next(&last) };
        iter::successors(first, next).map(move |piece| self.range_of(piece))
    }

    /// The whole deletes whose sequence is above `after`, the newest first.
    pub(in crate::memtable) fn newer_than(
        self,
        after: Sequence,
    ) -> impl Iterator<Item = DeletedRange<'a>> {
        let all = (0..self.version.deletes).rev().map(move |index| self.list.delete(index).range());
        all.take_while(move |range| range.sequence > after)
    }

    /// The last piece that starts before `end`, or the last of all.
    pub(super) fn last_before(self, end: Option<&[u8]>) -> Option<DeletedRange<'a>> {
        let last = self.search(|start| end.is_none_or(|end| start < end), |_, _, _| {});
        (last != HEAD).then(|| self.range_of(last))
    }

    /// Adds the pieces of the delete that follows this version, which must be the newest.
    ///
    /// A link changes only on the levels of a piece that comes or goes. Each piece does either
    /// once, so the memory for changes is constant for each delete, when amortised.
    fn link_in(self, range: DeletedRange<'_>, writer: &mut WordWriter<'_>) {
        let creator = self.version.deletes;
        let levels = ListVersion { deletes: creator + 1, ..self.version }.levels();
        let height = |start: &[u8]| {
            let random = xxh3_64_with_seed(start, range.sequence);
            levels.min((random.trailing_zeros() / LEVEL_BITS) as usize + 1)
        };
        // On each level, the pieces that stay on either side of the range.
        let (mut before, mut after) = ([HEAD; MAX_LEVELS], [END; MAX_LEVELS]);
        self.search(|start| start < range.start, |level, last, _| before[level] = last);
        if let Some(end) = range.end {
            let last = self.search(|start| start <= end, |level, _, next| after[level] = next);
            if self.owner_ends_after(last, end) {
                let [owner, _] = self.list.words.load(last);
                push_piece(writer, [owner, creator], &mut after[..height(end)]);
            }
        }
        push_piece(writer, [creator, creator], &mut after[..height(range.start)]);
        for level in 0..levels {
            writer.redirect(link_of(before[level], level), after[level]);
        }
    }

    fn piece_holding(self, key: &[u8]) -> Option<Address> {
        let last = self.search(|start| start <= key, |_, _, _| {});
        self.owner_ends_after(last, key).then_some(last)
    }

    /// The last piece whose start passes `test`, or the head. `test` must hold up to some key and
    /// not after. `on_level` is given each level, the last such piece on it, and the next piece.
    #[inline]
    fn search(
        self,
        test: impl Fn(&[u8]) -> bool,
        mut on_level: impl FnMut(usize, Address, Address),
    ) -> Address {
        // The piece that failed on the level above need not be tested again.
        let (mut last, mut failed) = (HEAD, END);
        for level in (0..self.version.levels()).rev() {
            let mut next = self.next(last, level);
            while next != failed && test(self.list.start_of(next)) {
                (last, next) = (next, self.next(next, level));
            }
            failed = next;
            on_level(level, last, next);
        }
        last
    }

    #[inline]
    fn next(self, piece: Address, level: usize) -> Address {
        self.list.words.target(link_of(piece, level), self.version.words)
    }

    fn owner(self, piece: Address) -> DeletedRange<'a> {
        let [owner, _] = self.list.words.load(piece);
        self.list.delete(owner).range()
    }

    fn owner_ends_after(self, piece: Address, key: &[u8]) -> bool {
        piece != HEAD && self.owner(piece).ends_after(key)
    }

    fn range_of(self, piece: Address) -> DeletedRange<'a> {
        let (owner, next) = (self.owner(piece), self.next(piece, 0));
        let next_start = (next != END).then(|| self.list.start_of(next));
        let end = next_start.filter(|start| owner.ends_after(start)).or(owner.end);
        DeletedRange { start: self.list.start_of(piece), end, ..owner }
    }
}

fn link_of(piece: Address, level: usize) -> Address {
    piece + 1 + level as Address
}

/// Appends a piece that links to `successors`, one for each level, and replaces them by itself.
fn push_piece(writer: &mut WordWriter<'_>, header: [u32; 2], successors: &mut [Address]) {
    let piece = writer.push(header);
    for successor in successors {
        writer.push_link(*successor);
        *successor = piece;
    }
}
