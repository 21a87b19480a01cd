//! The memtable: one keyspace's recent writes, in key order, with every version of each key.
//!
//! It is an insert-only B+-tree in an arena, behind a Bloom filter. One thread writes at a time.
//! Readers never wait, never retry, and write no shared memory except to hold range deletes.
//!
//! That rests on one rule: **a reader fixes its sequence before it starts, and every write up to
//! that sequence has returned by then.** So each node that the reader can reach already holds
//! whatever the reader must see. The writer only appends to a node, and replaces a full one by
//! copies, so a stale node is as good as a fresh one. The price is that replaced nodes stay in the
//! arena.
//!
//! | Module | Subject |
//! |---|---|
//! | `arena` | memory, pointers into it, and the layout of an entry |
//! | `node`, `path`, `split` | the tree's nodes, paths through them, and splits |
//! | `stamp` | the sequences beneath each node |
//! | `filter` | the Bloom filter |
//! | `tree` | finding and inserting a key |
//! | `range_deletes` | range deletes, as of any sequence |
//! | `cursor` | ordered reads |
//! | `changes` | the keys written between two sequences |

mod arena;
mod changes;
mod cursor;
mod filter;
mod node;
mod path;
mod range_deletes;
mod split;
mod stamp;
#[cfg(test)]
mod tests;
mod tree;

use std::fmt;

use arena::{Arena, Entry, PageRange};
pub(crate) use changes::Changes;
pub(crate) use cursor::MemtableCursor;
pub(crate) use range_deletes::{DeletedRange, DeletedRanges};
use range_deletes::{ListView, RangeDeletes};
use tree::{Tree, TreeWriter};

use crate::entry::EntryKind;
use crate::memo::Memos;
use crate::sync::Mutex;
use crate::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

/// The number of a write. Each operation has its own, they rise, and 0 is never used.
pub(crate) type Sequence = u64;

/// One keyspace's recent writes.
///
/// Writes must come in the order of their sequences. The bytes that [`get`](Self::get) and
/// [`MemtableCursor::entry`] lend never move or change while the memtable lives.
pub(crate) struct Memtable {
    /// `'static` stands for the life of the memtable. No such borrow may leave this module.
    tree: Tree<'static>,
    range_deletes: RangeDeletes,
    is_written: AtomicBool,
    write_side: WriteSide,
    /// What reads have learnt of the keyspace while this memtable was its newest layer.
    pub(crate) memos: Memos,
}

/// The fields that change with every write, kept off the cache lines that every read needs.
#[repr(align(128))]
struct WriteSide {
    writer: Mutex<Writer>,
    bytes: AtomicUsize,
    writes: AtomicU64,
    tombstones: AtomicU64,
    last_put: AtomicU64,
}

/// How many operations a memtable has taken.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) writes: u64,
    pub(crate) tombstones: u64,
}

struct Writer {
    tree: TreeWriter<'static>,
    range_bytes: usize,
    tally: Tally,
}

impl Memtable {
    /// An empty memtable. It allocates nothing until the first write.
    pub(crate) fn new() -> Self {
        // SAFETY: the arenas are dropped with the memtable. What they hand out is kept only by the
        // memtable and by cursors, which borrow it; both lend it for a borrow of themselves, and
        // neither reads it when dropped.
        let (entries, nodes) = unsafe { (Arena::new(), Arena::new()) };
        let tree = TreeWriter::new(entries, nodes);
        let writer = Mutex::new(Writer { tree, range_bytes: 0, tally: Tally::default() });
        let [writes, tombstones, last_put] = [0; 3].map(AtomicU64::new);
        let bytes = AtomicUsize::new(0);
        Self {
            tree: Tree::default(),
            range_deletes: RangeDeletes::default(),
            is_written: AtomicBool::new(false),
            write_side: WriteSide { writer, bytes, writes, tombstones, last_put },
            memos: Memos::default(),
        }
    }

    /// Adds a version of `key`.
    ///
    /// # Panics
    ///
    /// If the key is longer than 65,535 bytes, or the value is 4 GiB or more. The database refuses
    /// such a write before it logs it.
    pub(crate) fn insert(&self, key: &[u8], sequence: Sequence, kind: EntryKind<'_>) {
        let mut writer = self.write_side.writer.lock();
        writer.tree.insert(&self.tree, key, sequence, kind);
        match kind {
            EntryKind::Tombstone => writer.tally.tombstones += 1,
            EntryKind::Value(_) | EntryKind::Apart(_) => {
                self.write_side.last_put.store(sequence, Ordering::Relaxed)
            }
        }
        self.publish_size(&mut writer);
    }

    /// Starts to fetch what an insert of `key` will need, so that other work can hide the wait.
    #[inline]
    pub(crate) fn prepare_insert(&self, key: &[u8]) {
        self.write_side.writer.lock().tree.prepare_insert(&self.tree, key);
    }

    /// Faults in the pages that the next writes will use. A background thread calls this, so that
    /// the writer does not wait for the faults.
    pub(crate) fn fault_in_ahead(&self) {
        let pages = self.write_side.writer.lock().tree.next_pages();
        pages.into_iter().flatten().for_each(PageRange::fault_in);
    }

    /// Deletes the keys from `start` up to but without `end`, which must be greater; `None` is
    /// unbounded. It takes O(log n) time in the earlier range deletes, and amortised O(1) memory.
    ///
    /// # Panics
    ///
    /// If the links between this memtable's range deletes outgrow their 32-bit addresses. That
    /// takes hundreds of millions of deletes, in over 50 GiB of memory.
    pub(crate) fn delete_range(&self, start: &[u8], end: Option<&[u8]>, sequence: Sequence) {
        debug_assert!(sequence != 0 && end.is_none_or(|end| start < end));
        let mut writer = self.write_side.writer.lock();
        writer.range_bytes += self.range_deletes.push(DeletedRange { start, end, sequence });
        self.publish_size(&mut writer);
    }

    fn publish_size(&self, writer: &mut Writer) {
        writer.tally.writes += 1;
        self.write_side.writes.store(writer.tally.writes, Ordering::Relaxed);
        self.write_side.tombstones.store(writer.tally.tombstones, Ordering::Relaxed);
        let bytes = writer.tree.used_bytes() + writer.range_bytes;
        self.write_side.bytes.store(bytes, Ordering::Relaxed);
        if self.is_empty() {
            self.is_written.store(true, Ordering::Release);
        }
    }

    /// Whether the memtable has neither entries nor range deletes.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        !self.is_written.load(Ordering::Acquire)
    }

    /// The memory in use by entries, nodes, filters and range deletes. The part of an arena that
    /// is not yet handed out does not count, since its pages are untouched.
    pub(crate) fn bytes(&self) -> usize {
        self.write_side.bytes.load(Ordering::Relaxed)
    }

    /// `false` only if none of the complete writes after `sequence` has put a key.
    pub(crate) fn may_have_put_since(&self, sequence: Sequence) -> bool {
        self.write_side.last_put.load(Ordering::Relaxed) > sequence
    }

    pub(crate) fn tally(&self) -> Tally {
        let WriteSide { writes, tombstones, .. } = &self.write_side;
        Tally {
            writes: writes.load(Ordering::Relaxed),
            tombstones: tombstones.load(Ordering::Relaxed),
        }
    }

    /// The entry of `key` as of `at`, or `None` if only an older layer can tell. A range delete
    /// that covers the key reads as a tombstone. Every write up to `at` must be complete.
    #[inline]
    pub(crate) fn get(&self, key: &[u8], at: Sequence) -> Option<EntryKind<'_>> {
        let deleted = self.range_deletes.view(at);
        match self.tree.find(key).and_then(|newest| newest.as_of(at)) {
            Some(version) if is_covered(version, deleted) => Some(EntryKind::Tombstone),
            Some(version) => Some(version.kind()),
            None => deleted?.covering(key).map(|_| EntryKind::Tombstone),
        }
    }

    /// The range deletes as of `at`, or `None` if there are none.
    #[inline]
    pub(crate) fn deleted_ranges(&self, at: Sequence) -> Option<DeletedRanges> {
        self.range_deletes.snapshot(at)
    }

    /// The range deletes after one sequence and up to another, as they were written.
    pub(crate) fn ranges_deleted_between(
        &self,
        [after, through]: [Sequence; 2],
    ) -> impl Iterator<Item = DeletedRange<'_>> {
        self.range_deletes.view(through).into_iter().flat_map(move |view| view.newer_than(after))
    }
}

/// Whether a newer range delete hides `version`. A tombstone needs no hiding, and so no search.
#[inline(always)]
fn is_covered(version: Entry<'_>, deleted: Option<ListView<'_>>) -> bool {
    let deleted = deleted.filter(|_| version.kind() != EntryKind::Tombstone);
    let covering = deleted.and_then(|ranges| ranges.covering(version.key()));
    covering.is_some_and(|range| range.sequence > version.sequence())
}

impl Default for Memtable {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Memtable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Memtable").field("bytes", &self.bytes()).finish_non_exhaustive()
    }
}
