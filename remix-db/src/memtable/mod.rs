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
//! | `operands` | folding an operand into the versions before it |
//! | `cursor` | ordered reads |
//! | `changes` | the keys written between two sequences |

mod arena;
mod changes;
mod cursor;
mod filter;
mod node;
mod operands;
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
pub(crate) use operands::Versions;
pub(crate) use range_deletes::{DeletedRange, DeletedRanges};
use range_deletes::{ListView, RangeDeletes};
use tree::{Tree, TreeWriter};

use crate::clock::Time;
use crate::entry::EntryKind;
use crate::expiries::{Expiries, ExpirySample};
use crate::functions::MergeOperator;
use crate::memo::Memos;
use crate::range::{Direction, Span};
use crate::sync::Mutex;
use crate::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

/// About what an entry takes beyond its size in a table: its header, and its share of the nodes.
const ENTRY_OVERHEAD_BYTES: u64 = 32;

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
    has_expiring: AtomicBool,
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
    expiries: ExpirySample,
}

impl Memtable {
    /// An empty memtable. It allocates nothing until the first write.
    pub(crate) fn new() -> Self {
        // SAFETY: the arenas are dropped with the memtable. What they hand out is kept only by the
        // memtable and by cursors, which borrow it; both lend it for a borrow of themselves, and
        // neither reads it when dropped.
        let (entries, nodes) = unsafe { (Arena::new(), Arena::new()) };
        let tree = TreeWriter::new(entries, nodes);
        let (tally, expiries) = Default::default();
        let writer = Mutex::new(Writer { tree, range_bytes: 0, tally, expiries });
        let [writes, tombstones, last_put] = [0; 3].map(AtomicU64::new);
        let bytes = AtomicUsize::new(0);
        Self {
            tree: Tree::default(),
            range_deletes: RangeDeletes::default(),
            is_written: AtomicBool::new(false),
            has_expiring: AtomicBool::new(false),
            write_side: WriteSide { writer, bytes, writes, tombstones, last_put },
            memos: Memos::default(),
        }
    }

    /// Adds a version of `key`, which must not be an operand.
    ///
    /// # Panics
    ///
    /// If the key is longer than 65,535 bytes, or the value is 4 GiB or more. The database refuses
    /// such a write before it logs it.
    pub(crate) fn insert(&self, key: &[u8], sequence: Sequence, kind: EntryKind<'_>) {
        let mut writer = self.write_side.writer.lock();
        writer.tree.insert(&self.tree, key, sequence, |arena, previous| {
            Entry::new(arena, key, sequence, kind.into(), previous)
        });
        match kind {
            EntryKind::Tombstone => writer.tally.tombstones += 1,
            _ => self.write_side.last_put.store(sequence, Ordering::Relaxed),
        }
        if kind.expiry() != Time::NEVER {
            writer.expiries.add(kind.expiry(), kind.table_bytes(key) + ENTRY_OVERHEAD_BYTES);
            if !self.has_expiring() {
                self.has_expiring.store(true, Ordering::Release);
            }
        }
        self.publish_size(&mut writer);
    }

    /// As [`insert`](Self::insert), for an operand. With no operator, or one that fails, it is kept
    /// beside the earlier versions for a read to fold.
    pub(crate) fn merge(
        &self,
        key: &[u8],
        sequence: Sequence,
        operand: &[u8],
        operator: Option<&MergeOperator>,
    ) {
        let mut writer = self.write_side.writer.lock();
        let deleted = self.range_deletes.view(sequence);
        let deleted_at = deleted.and_then(|it| it.covering(key)).map(|range| range.sequence);
        writer.tree.insert(&self.tree, key, sequence, |arena, previous| {
            let mut folded = None;
            let content =
                operands::fold(operator, key, (previous, deleted_at), operand, &mut folded);
            Entry::new(arena, key, sequence, content, previous)
        });
        self.write_side.last_put.store(sequence, Ordering::Relaxed);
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

    /// Whether any of its versions has an expiry. Fix the sequence to read at first.
    #[inline]
    pub(crate) fn has_expiring(&self) -> bool {
        self.has_expiring.load(Ordering::Acquire)
    }

    /// When its versions expire, with those that have been overwritten.
    pub(crate) fn expiries(&self) -> Option<Expiries> {
        self.has_expiring().then(|| self.write_side.writer.lock().expiries.summary())?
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
        self.versions(key, at).newest()
    }

    /// The same entry, and if it is an operand, those of this memtable that it applies to.
    #[inline]
    pub(crate) fn versions(&self, key: &[u8], at: Sequence) -> Versions<'_> {
        let deleted = self.range_deletes.view(at);
        match self.tree.find(key).and_then(|newest| newest.as_of(at)) {
            Some(version) if is_covered(version, deleted) => Versions::deleted(),
            None if deleted.is_some_and(|it| it.covering(key).is_some()) => Versions::deleted(),
            version => Versions::from(version),
        }
    }

    /// The keys in `span` that were written after one sequence and up to another, or `None` if a range
    /// delete of that time meets it.
    pub(crate) fn changes_in<'a>(
        &'a self,
        span: &'a Span,
        between: [Sequence; 2],
        direction: Direction,
    ) -> Option<Changes<'a>> {
        let mut ranges = self.ranges_deleted_between(between);
        let meets = ranges.any(|it| !it.span().intersection(span).is_empty());
        (!meets).then(|| Changes::new(self, between, span, direction))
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
