//! Descents of the B+-tree, and walks from one leaf to the next.
//!
//! Leaves have no links to their neighbours, since a split replaces them. A walk climbs back
//! through the branches of its descent, and reads each with the [`Order`] that it loaded then.

use super::arena::{Either, Entry, Ref};
use super::node::{Branch, Keys, Leaf, Node, Order, prefetch_node, stamp};
use super::stamp::{Stamp, Tick};
use crate::range::{Direction, Edge};
use crate::steps;

/// Each branch but the last of its level has 8 children or more, so no deeper tree fits in memory.
const MAX_BRANCHES: usize = 16;

/// How much of each entry a walk fetches ahead. The CPU's own prefetcher follows longer values.
const ENTRY_PREFETCH_BYTES: usize = 192;

/// The index next to `index`, if it is below `len`.
#[inline(always)]
fn next_index(direction: Direction, index: usize, len: usize) -> Option<usize> {
    let next = if direction == Direction::Forward { index + 1 } else { index.wrapping_sub(1) };
    (next < len).then_some(next)
}

/// Where a walk over `len` indexes starts.
fn first_index(direction: Direction, len: usize) -> usize {
    if direction == Direction::Forward { 0 } else { len - 1 }
}

/// A branch that a descent passed, and the child that it took.
#[derive(Clone, Copy)]
pub(super) struct BranchPosition<'a> {
    pub(super) branch: Ref<'a, Branch<'a>>,
    pub(super) order: Order,
    pub(super) index: usize,
}

impl<'a> BranchPosition<'a> {
    #[inline(always)]
    fn child(self) -> Node<'a> {
        self.branch.child(self.order, self.index)
    }

    fn step(self, direction: Direction) -> Option<Self> {
        Some(Self { index: next_index(direction, self.index, self.order.len() + 1)?, ..self })
    }
}

/// A rank in a leaf.
#[derive(Clone, Copy)]
pub(super) struct LeafPosition<'a> {
    pub(super) leaf: Ref<'a, Leaf<'a>>,
    pub(super) order: Order,
    pub(super) rank: usize,
}

impl<'a> LeafPosition<'a> {
    /// Where `key` is or would be in its leaf, and whether it is there. If it is not, the rank may
    /// be one past the leaf's last.
    #[inline(always)]
    pub(super) fn of(leaf: Ref<'a, Leaf<'a>>, key: &[u8]) -> (Self, bool) {
        let order = leaf.order();
        let outcome = leaf.search(order, key);
        let (Ok(rank) | Err(rank)) = outcome;
        (Self { leaf, order, rank }, outcome.is_ok())
    }

    /// `None` past the end of a search's leaf. Every leaf but the last ends with its separator, so
    /// there is then no later key at all.
    #[inline(always)]
    pub(super) fn on_key(self) -> Option<Self> {
        (self.rank < self.order.len()).then_some(self)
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
    mut record: impl FnMut(BranchPosition<'a>),
) -> Ref<'a, Leaf<'a>> {
    loop {
        prefetch_node(node);
        match node {
            Either::First(leaf) => return leaf,
            Either::Second(branch) => {
                let order = branch.separators.order();
                let parent =
                    BranchPosition { branch, order, index: choose(&branch.separators, order) };
                record(parent);
                node = parent.child();
            }
        }
    }
}

/// The branches from the root to one leaf.
#[derive(Default)]
pub(super) struct Path<'a> {
    parents: [Option<BranchPosition<'a>>; MAX_BRANCHES],
    len: usize,
}

impl<'a> Path<'a> {
    /// Goes to the [position](LeafPosition::of) of `key`.
    #[inline]
    pub(super) fn seek(&mut self, root: Node<'a>, key: &[u8]) -> (LeafPosition<'a>, bool) {
        LeafPosition::of(self.seek_leaf(root, key), key)
    }

    /// Goes to the leaf for `key`, and starts to prefetch that leaf.
    #[inline]
    pub(super) fn seek_leaf(&mut self, root: Node<'a>, key: &[u8]) -> Ref<'a, Leaf<'a>> {
        self.len = 0;
        descend(root, |keys, order| child_index(keys, order, key), |at| self.push(at))
    }

    /// Goes to the key where a walk of the whole tree starts.
    pub(super) fn start(&mut self, root: Node<'a>, direction: Direction) -> LeafPosition<'a> {
        self.len = 0;
        self.enter(root, direction)
    }

    /// Goes to the first key that a walk from `edge` meets.
    pub(super) fn seek_beside(
        &mut self,
        root: Node<'a>,
        edge: Edge<'_>,
        direction: Direction,
    ) -> Option<LeafPosition<'a>> {
        match (edge, direction) {
            (Some(key), Direction::Forward) => self.seek(root, key).0.on_key(),
            (Some(key), Direction::Backward) => {
                let (position, _) = self.seek(root, key);
                self.step(position, direction)
            }
            (None, Direction::Forward) => None,
            (None, Direction::Backward) => Some(self.start(root, direction)),
        }
    }

    /// The key next to `position`, which must be in this path's leaf.
    #[inline(always)]
    pub(super) fn step(
        &mut self,
        position: LeafPosition<'a>,
        direction: Direction,
    ) -> Option<LeafPosition<'a>> {
        match next_index(direction, position.rank, position.order.len()) {
            Some(rank) => Some(LeafPosition { rank, ..position }),
            None => self.next_leaf(direction),
        }
    }

    /// As [`step`](Self::step), but it passes the leaves that have no version within `wanted`.
    pub(super) fn step_toward(
        &mut self,
        position: LeafPosition<'a>,
        direction: Direction,
        wanted: Stamp,
    ) -> Option<LeafPosition<'a>> {
        if let Some(rank) = next_index(direction, position.rank, position.order.len())
            && stamp(Either::First(position.leaf)).overlaps(wanted)
        {
            return Some(LeafPosition { rank, ..position });
        }
        let mut next = self.pop()?.step(direction);
        loop {
            let Some(parent) = next else {
                next = self.pop()?.step(direction);
                continue;
            };
            if !stamp(parent.child()).overlaps(wanted) {
                next = parent.step(direction);
                continue;
            }
            steps::count();
            self.push(parent);
            let Either::Second(branch) = parent.child() else {
                let position = self.enter(parent.child(), direction);
                position.prefetch_rest(direction);
                return Some(position);
            };
            let order = branch.separators.order();
            let index = first_index(direction, order.len() + 1);
            next = Some(BranchPosition { branch, order, index });
        }
    }

    /// Records a write beneath its branches.
    #[inline]
    pub(super) fn touch(&self, newest: Tick) {
        self.parents().for_each(|parent| parent.branch.touch(newest));
    }

    fn next_leaf(&mut self, direction: Direction) -> Option<LeafPosition<'a>> {
        let parent = loop {
            if let Some(parent) = self.pop()?.step(direction) {
                break parent;
            }
        };
        self.push(parent);
        let position = self.enter(parent.child(), direction);
        position.prefetch_rest(direction);
        self.prefetch_ahead(direction);
        Some(position)
    }

    /// Starts to fetch the next leaf's entries, and the leaf after that.
    fn prefetch_ahead(&self, direction: Direction) -> Option<()> {
        let next = self.parents().next()?.step(direction)?;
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
    fn enter(&mut self, node: Node<'a>, direction: Direction) -> LeafPosition<'a> {
        let leaf =
            descend(node, |_, order| first_index(direction, order.len() + 1), |at| self.push(at));
        let order = leaf.order();
        LeafPosition { leaf, order, rank: first_index(direction, order.len()) }
    }

    /// The separators below and above the node that the path leads to; `None` at the tree's edge.
    pub(super) fn fences(&self) -> [Option<Entry<'a>>; 2] {
        let separator = |parent: BranchPosition<'a>, rank: usize| {
            (rank < parent.order.len()).then(|| parent.branch.separators.entry(parent.order, rank))
        };
        [
            self.parents().find_map(|parent| separator(parent, parent.index.checked_sub(1)?)),
            self.parents().find_map(|parent| separator(parent, parent.index)),
        ]
    }

    /// Removes the lowest branch, so that the path leads to that branch.
    pub(super) fn pop(&mut self) -> Option<BranchPosition<'a>> {
        self.len = self.len.checked_sub(1)?;
        self.parents[self.len]
    }

    #[inline(always)]
    fn push(&mut self, parent: BranchPosition<'a>) {
        self.parents[self.len] = Some(parent);
        self.len += 1;
    }

    /// The branches, lowest first.
    fn parents(&self) -> impl Iterator<Item = BranchPosition<'a>> {
        self.parents[..self.len].iter().rev().flatten().copied()
    }
}
