//! The B+-tree's nodes, and the search within one.
//!
//! A node's *slots* fill in order of arrival and are never reused. One word, the [`Order`], lists
//! the filled slots by key; a key's place in that list is its *rank*. The writer fills a slot and
//! then stores a new order, so whichever order a reader has loaded stays true of the slots it names.
//!
//! The separators above a node, its *fences*, bound every key that can be routed to it, so all
//! those keys start with whatever the fences share. A node skips those bytes and keeps the next
//! eight of each key, its *prefix*. A search reads a whole key only where prefixes tie.

use std::cmp;
use std::hint::select_unpredictable;

use super::arena::{Either, EitherLink, Entry, EntryLink};
use super::stamp::{MAX_SPARE, Stamp, StampWord, Tick};
use crate::head::word;
use crate::sync::atomic::{AtomicU64, Ordering};

/// The keys in a full node: as many as an [`Order`] can list.
pub(super) const SLOTS: usize = 15;

/// The most bytes that a node's prefixes leave out.
pub(super) const MAX_SKIP: usize = MAX_SPARE;

pub(super) type Node<'a> = Either<'a, Leaf<'a>, Branch<'a>>;
pub(super) type NodeLink<'a> = EitherLink<'a, Leaf<'a>, Branch<'a>>;

/// A node's filled slots in key order: four bits of length, then four bits for each rank.
#[derive(Clone, Copy, Default)]
pub(super) struct Order(u64);

impl Order {
    /// The first `len` slots, which hold ascending keys.
    fn ascending(len: usize) -> Self {
        Self((0x0EDC_BA98_7654_3210 & ((1 << (4 * len)) - 1)) << 4 | len as u64)
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        (self.0 & 15) as usize
    }

    /// The slot at `rank`, or 0 past the length.
    #[inline(always)]
    pub(super) fn slot(self, rank: usize) -> usize {
        (self.0 >> 4 >> (4 * rank) & 15) as usize
    }

    /// This order with the first free slot put in at `rank`.
    fn with_next_slot_at(self, rank: usize) -> Self {
        let shift = 4 * rank + 4;
        let before = self.0 & ((1 << shift) - 1);
        Self(((self.0 - before) << 4 | (self.len() as u64) << shift | before) + 1)
    }
}

/// What one slot holds.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    pub(super) prefix: u64,
    pub(super) entry: Entry<'a>,
}

impl<'a> Item<'a> {
    #[inline]
    pub(super) fn new(entry: Entry<'a>, skip: usize) -> Self {
        Self { prefix: word(entry.key(), skip), entry }
    }
}

/// Up to [`SLOTS`] keys. In a leaf, each slot points to its key's newest version.
#[repr(C, align(64))]
pub(super) struct Keys<'a> {
    order: AtomicU64,
    /// A leaf's stamp, and the [`skip`](Self::skip).
    stamp: StampWord,
    prefixes: [AtomicU64; SLOTS],
    entries: [EntryLink<'a>; SLOTS],
}

pub(super) type Leaf<'a> = Keys<'a>;

impl<'a> Keys<'a> {
    /// A node of the ascending `items`, whose prefixes start at `skip`.
    #[inline]
    pub(super) fn new(items: &[Item<'a>], skip: usize, stamp: Stamp) -> Self {
        let stamp = StampWord::new(stamp, skip);
        let order = AtomicU64::new(Order::ascending(items.len()).0);
        let keys = Self { order, stamp, prefixes: Default::default(), entries: Default::default() };
        for (slot, &item) in items.iter().enumerate() {
            keys.fill(slot, item);
        }
        keys
    }

    #[inline(always)]
    pub(super) fn order(&self) -> Order {
        Order(self.order.load(Ordering::Acquire))
    }

    /// How many leading bytes the prefixes leave out: no more than the fences share.
    #[inline(always)]
    pub(super) fn skip(&self) -> usize {
        self.stamp.spare()
    }

    /// Records a write to a leaf.
    #[inline(always)]
    pub(super) fn touch(&self, newest: Tick) {
        self.stamp.touch(newest);
    }

    #[inline(always)]
    pub(super) fn entry(&self, order: Order, rank: usize) -> Entry<'a> {
        self.entries[order.slot(rank)].load().expect("an order lists only filled slots")
    }

    pub(super) fn item(&self, order: Order, rank: usize) -> Item<'a> {
        Item { prefix: self.prefix(order, rank), entry: self.entry(order, rank) }
    }

    /// The rank of `key`, or else the rank that it would take. It must lie within the fences.
    #[inline(always)]
    pub(super) fn search(&self, order: Order, key: &[u8]) -> Result<usize, usize> {
        let wanted = word(key, self.skip());
        let rank = self.count_while(order, |prefix| prefix < wanted);
        if (rank < order.len()) & (self.prefix(order, rank) == wanted) {
            self.search_ties(order, key, rank, wanted)
        } else {
            Err(rank)
        }
    }

    fn search_ties(
        &self,
        order: Order,
        key: &[u8],
        mut low: usize,
        wanted: u64,
    ) -> Result<usize, usize> {
        let mut high = self.count_while(order, |prefix| prefix <= wanted);
        for rank in low..high {
            self.entry(order, rank).prefetch(128);
        }
        while low < high {
            let middle = (low + high) / 2;
            match compare(self.entry(order, middle).key(), key, self.skip()) {
                cmp::Ordering::Less => low = middle + 1,
                cmp::Ordering::Equal => return Ok(middle),
                cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// How many prefixes pass `test`, which holds up to some rank and not after.
    #[inline(always)]
    fn count_while(&self, order: Order, test: impl Fn(u64) -> bool) -> usize {
        let mut count = 0;
        for step in [8, 4, 2, 1] {
            let probe = count + step - 1;
            let passes = (probe < order.len()) & test(self.prefix(order, probe));
            count = select_unpredictable(passes, count + step, count);
        }
        count
    }

    #[inline(always)]
    fn prefix(&self, order: Order, rank: usize) -> u64 {
        self.prefixes[order.slot(rank)].load(Ordering::Relaxed)
    }

    /// Adds a key at `rank`. `order` must be the current one, and not full.
    #[inline]
    pub(super) fn insert(&self, order: Order, rank: usize, item: Item<'a>) {
        self.fill(order.len(), item);
        self.order.store(order.with_next_slot_at(rank).0, Ordering::Release);
    }

    /// Points the key at `rank` to a newer version.
    pub(super) fn replace(&self, order: Order, rank: usize, entry: Entry<'a>) {
        self.entries[order.slot(rank)].store(entry);
    }

    #[inline(always)]
    fn fill(&self, slot: usize, item: Item<'a>) {
        self.prefixes[slot].store(item.prefix, Ordering::Relaxed);
        self.entries[slot].store(item.entry);
    }
}

/// Compares two keys that agree in their first `skip` bytes.
#[inline]
fn compare(a: &[u8], b: &[u8], skip: usize) -> cmp::Ordering {
    a[skip..].cmp(&b[skip..])
}

/// An inner node. Child `i` holds the keys above separator `i - 1`, up to and with separator `i`.
///
/// When a child splits, one pointer must become two in a single step. So each slot holds both
/// halves of the split that made its separator, and no pointer is ever overwritten: a child is
/// named by the newer of the two separators beside it.
#[repr(C)]
pub(super) struct Branch<'a> {
    pub(super) separators: Keys<'a>,
    /// The lower half for each slot, then its upper half.
    halves: [NodeLink<'a>; 2 * SLOTS],
    stamp: OwnLine,
}

/// Every write changes the stamps of some branches, which must not take from other cores the lines
/// that a search reads.
#[repr(align(64))]
struct OwnLine(StampWord);

/// The part of a branch that a search reads.
const BRANCH_SEARCH_BYTES: usize = 512;

const _: () = assert!(size_of::<Leaf>() <= 256 && size_of::<Branch>() <= 576);

impl<'a> Branch<'a> {
    /// A branch of at least one separator, whose prefixes start at `skip`, and of one child more.
    pub(super) fn new(separators: &[Item<'a>], skip: usize, children: &[Node<'a>]) -> Self {
        let stamp = children.iter().fold(stamp(children[0]), |all, &it| all.hull(stamp(it)));
        let branch = Self {
            separators: Keys::new(separators, skip, stamp),
            halves: Default::default(),
            stamp: OwnLine(StampWord::new(stamp, 0)),
        };
        for (slot, pair) in children.windows(2).enumerate() {
            branch.fill(slot, [pair[0], pair[1]]);
        }
        branch
    }

    #[inline(always)]
    pub(super) fn child(&self, order: Order, index: usize) -> Node<'a> {
        self.halves[half(order, index)].load().expect("an order lists only filled slots")
    }

    /// Records a write beneath it.
    #[inline(always)]
    pub(super) fn touch(&self, newest: Tick) {
        self.stamp.0.touch(newest);
    }

    /// Replaces child `index` by its `halves`. `order` must be the current one, and not full.
    pub(super) fn insert(
        &self,
        order: Order,
        index: usize,
        separator: Item<'a>,
        halves: [Node<'a>; 2],
    ) {
        self.fill(order.len(), halves);
        self.separators.insert(order, index, separator);
    }

    fn fill(&self, slot: usize, halves: [Node<'a>; 2]) {
        for (half, child) in (2 * slot..).zip(halves) {
            self.halves[half].store(child);
        }
    }
}

/// The half that names child `index` of a branch.
#[inline(always)]
fn half(order: Order, index: usize) -> usize {
    // A missing neighbour counts as slot 0's lower half, which never wins over a real one.
    let after_lower = 2 * order.slot(index.saturating_sub(1)) + usize::from(index > 0);
    after_lower.max(2 * order.slot(index))
}

/// Bounds on the sequences beneath a node.
#[inline(always)]
pub(super) fn stamp(node: Node<'_>) -> Stamp {
    match node {
        Either::First(leaf) => leaf.stamp.stamp(),
        Either::Second(branch) => branch.stamp.0.stamp(),
    }
}

/// Starts to fetch all that a search reads of a node, so that its cache misses overlap.
#[inline(always)]
pub(super) fn prefetch_node(node: Node<'_>) {
    match node {
        Either::First(leaf) => leaf.prefetch(size_of::<Leaf>()),
        Either::Second(branch) => branch.prefetch(BRANCH_SEARCH_BYTES),
    }
}
