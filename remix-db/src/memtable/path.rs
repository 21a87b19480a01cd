//! Descents of the B+-tree, and walks from one leaf to the next.
//!
//! Leaves have no links to their neighbours, since a split replaces them. A walk goes by the
//! branches that it came through, each under the order that it had then.

use super::arena::{Either, Entry, Ref};
use super::node::{Branch, Keys, Leaf, Node, Order, prefetch_node};

/// Off the tree's upper edge a branch has 8 children or more, so no memory can hold a deeper tree.
const MAX_BRANCHES: usize = 16;

/// How much of each entry a walk fetches ahead. The CPU's own prefetcher follows longer values.
const ENTRY_PREFETCH_BYTES: usize = 192;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// The index next to `index`, if it is below `len`.
    #[inline(always)]
    fn step(self, index: usize, len: usize) -> Option<usize> {
        let next = if self == Self::Forward { index + 1 } else { index.wrapping_sub(1) };
        (next < len).then_some(next)
    }

    /// Where a walk over `len` indexes starts.
    fn start(self, len: usize) -> usize {
        if self == Self::Forward { 0 } else { len - 1 }
    }
}

/// A branch that a descent passed, and the child that it took.
#[derive(Clone, Copy)]
pub(super) struct Turn<'a> {
    pub(super) branch: Ref<'a, Branch<'a>>,
    pub(super) order: Order,
    pub(super) index: usize,
}

impl<'a> Turn<'a> {
    #[inline(always)]
    fn child(self) -> Node<'a> {
        self.branch.child(self.order, self.index)
    }

    fn step(self, direction: Direction) -> Option<Self> {
        Some(Self { index: direction.step(self.index, self.order.len() + 1)?, ..self })
    }
}

/// A rank in a leaf.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub(super) leaf: Ref<'a, Leaf<'a>>,
    pub(super) order: Order,
    pub(super) rank: usize,
}

impl<'a> Place<'a> {
    /// Where `key` is or would be in its leaf, and whether it is there. If it is not, the rank may
    /// be one past the leaf's last.
    #[inline(always)]
    pub(super) fn of(leaf: Ref<'a, Leaf<'a>>, key: &[u8]) -> (Self, bool) {
        let order = leaf.order();
        let outcome = leaf.search(order, key);
        let (Ok(rank) | Err(rank)) = outcome;
        (Self { leaf, order, rank }, outcome.is_ok())
    }

    /// The newest version of the key here.
    #[inline(always)]
    pub(super) fn entry(self) -> Entry<'a> {
        self.leaf.entry(self.order, self.rank)
    }

    /// Starts to fetch the entries that a walk meets after this one in the same leaf.
    pub(super) fn prefetch_rest(self, direction: Direction) {
        let rest = match direction {
            Direction::Forward => self.rank + 1..self.order.len(),
            Direction::Backward => 0..self.rank,
        };
        for rank in rest {
            self.leaf.entry(self.order, rank).prefetch(ENTRY_PREFETCH_BYTES);
        }
    }
}

/// The newest version of `key` under `root`.
#[inline]
pub(super) fn find<'a>(root: Node<'a>, key: &[u8]) -> Option<Entry<'a>> {
    let leaf = descend(root, |keys, order| child_index(keys, order, key), |_| {});
    let order = leaf.order();
    leaf.search(order, key).ok().map(|rank| leaf.entry(order, rank))
}

#[inline(always)]
fn child_index(separators: &Keys<'_>, order: Order, key: &[u8]) -> usize {
    let (Ok(index) | Err(index)) = separators.search(order, key);
    index
}

#[inline(always)]
fn descend<'a>(
    mut node: Node<'a>,
    choose: impl Fn(&Keys<'a>, Order) -> usize,
    mut record: impl FnMut(Turn<'a>),
) -> Ref<'a, Leaf<'a>> {
    loop {
        prefetch_node(node);
        match node {
            Either::First(leaf) => return leaf,
            Either::Second(branch) => {
                let order = branch.separators.order();
                let turn = Turn { branch, order, index: choose(&branch.separators, order) };
                record(turn);
                node = turn.child();
            }
        }
    }
}

/// The turns from the root to one leaf.
#[derive(Default)]
pub(super) struct Path<'a> {
    turns: [Option<Turn<'a>>; MAX_BRANCHES],
    len: usize,
}

impl<'a> Path<'a> {
    /// Goes to the [place](Place::of) of `key`.
    #[inline]
    pub(super) fn seek(&mut self, root: Node<'a>, key: &[u8]) -> (Place<'a>, bool) {
        Place::of(self.approach(root, key), key)
    }

    /// Goes to the leaf for `key`, which is on its way from memory afterwards.
    #[inline]
    pub(super) fn approach(&mut self, root: Node<'a>, key: &[u8]) -> Ref<'a, Leaf<'a>> {
        self.len = 0;
        descend(root, |keys, order| child_index(keys, order, key), |at| self.push(at))
    }

    /// Goes to the key where a walk of the whole tree starts.
    pub(super) fn start(&mut self, root: Node<'a>, direction: Direction) -> Place<'a> {
        self.len = 0;
        self.enter(root, direction)
    }

    /// The key next to `place`, which must be in this path's leaf.
    #[inline(always)]
    pub(super) fn step(&mut self, place: Place<'a>, direction: Direction) -> Option<Place<'a>> {
        match direction.step(place.rank, place.order.len()) {
            Some(rank) => Some(Place { rank, ..place }),
            None => self.next_leaf(direction),
        }
    }

    fn next_leaf(&mut self, direction: Direction) -> Option<Place<'a>> {
        let turn = loop {
            if let Some(turn) = self.pop()?.step(direction) {
                break turn;
            }
        };
        self.push(turn);
        let place = self.enter(turn.child(), direction);
        place.prefetch_rest(direction);
        self.prefetch_ahead(direction);
        Some(place)
    }

    /// Starts to fetch the next leaf's entries, and the leaf after that.
    fn prefetch_ahead(&self, direction: Direction) -> Option<()> {
        let next = self.turns().next()?.step(direction)?;
        if let Some(after_next) = next.step(direction) {
            prefetch_node(after_next.child());
        }
        if let Either::First(leaf) = next.child() {
            let order = leaf.order();
            for rank in 0..order.len() {
                leaf.entry(order, rank).prefetch(ENTRY_PREFETCH_BYTES);
            }
        }
        Some(())
    }

    #[inline]
    fn enter(&mut self, node: Node<'a>, direction: Direction) -> Place<'a> {
        let leaf = descend(node, |_, order| direction.start(order.len() + 1), |at| self.push(at));
        let order = leaf.order();
        Place { leaf, order, rank: direction.start(order.len()) }
    }

    /// The separators below and above the node that the path leads to; `None` at the tree's edge.
    pub(super) fn fences(&self) -> [Option<Entry<'a>>; 2] {
        let separator = |turn: Turn<'a>, rank: usize| {
            (rank < turn.order.len()).then(|| turn.branch.separators.entry(turn.order, rank))
        };
        [
            self.turns().find_map(|turn| separator(turn, turn.index.checked_sub(1)?)),
            self.turns().find_map(|turn| separator(turn, turn.index)),
        ]
    }

    /// Removes the last turn, so that the path leads to that turn's branch.
    pub(super) fn pop(&mut self) -> Option<Turn<'a>> {
        self.len = self.len.checked_sub(1)?;
        self.turns[self.len]
    }

    #[inline(always)]
    fn push(&mut self, turn: Turn<'a>) {
        self.turns[self.len] = Some(turn);
        self.len += 1;
    }

    /// The turns, last first.
    fn turns(&self) -> impl Iterator<Item = Turn<'a>> {
        self.turns[..self.len].iter().rev().flatten().copied()
    }
}
