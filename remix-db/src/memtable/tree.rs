//! The keys of a memtable: a B+-tree behind a filter, and the state of their one writer.

use std::iter;

use super::Sequence;
use super::arena::{Arena, Either, Entry, Link, PageRange, Ref};
use super::filter::{Filter, KeyHash};
use super::node::{Item, Leaf, Node, NodeLink, SLOTS};
use super::path::{self, LeafPosition, Path};
use super::split::split_and_insert;
use super::stamp::{Stamp, Tick};
use crate::head::word;
use crate::range::Direction;
use crate::sync::atomic::{AtomicU64, Ordering};

/// The part of the tree that readers share with the writer.
#[derive(Default)]
pub(super) struct Tree<'a> {
    root: NodeLink<'a>,
    filter: Link<'a, Filter<'a>>,
    /// The sequence of its first write, which is stored before the root.
    first: AtomicU64,
}

impl<'a> Tree<'a> {
    #[inline]
    pub(super) fn root(&self) -> Option<Node<'a>> {
        self.root.load()
    }

    /// These sequences, and those between, as its stamps have them. Load the root first.
    #[inline]
    pub(super) fn stamp(&self, sequences: [Sequence; 2]) -> Stamp {
        Stamp::new(sequences, self.first.load(Ordering::Relaxed))
    }

    /// The newest version of `key`.
    #[inline]
    pub(super) fn find(&self, key: &[u8]) -> Option<Entry<'a>> {
        if !self.filter.load()?.may_contain(KeyHash::of(key)) {
            return None;
        }
        path::find(self.root()?, key)
    }

    /// The newest version of each key, in order.
    fn entries(&self) -> impl Iterator<Item = Entry<'a>> {
        let mut path = Path::default();
        let first = self.root().map(|root| path.start(root, Direction::Forward));
        iter::successors(first, move |&position| path.step(position, Direction::Forward))
            .map(LeafPosition::entry)
    }
}

/// The writer of one [`Tree`], and the owner of its memory.
pub(super) struct TreeWriter<'a> {
    entries: Arena<'a>,
    /// Nodes and filters. In an arena of their own, they need no padding and span fewer pages.
    nodes: Arena<'a>,
    path: Path<'a>,
    keys: usize,
    /// The last key added, if it is also the greatest. A key above it needs no search.
    appended: Option<Entry<'a>>,
    /// The leaf of `prepared_key`, while `path` leads to it.
    prepared_leaf: Option<Ref<'a, Leaf<'a>>>,
    prepared_key: Vec<u8>,
}

impl<'a> TreeWriter<'a> {
    pub(super) fn new(entries: Arena<'a>, nodes: Arena<'a>) -> Self {
        let (path, prepared_key) = (Path::default(), Vec::new());
        Self { entries, nodes, path, keys: 0, appended: None, prepared_leaf: None, prepared_key }
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.entries.used_bytes() + self.nodes.used_bytes()
    }

    pub(super) fn next_pages(&self) -> [Option<PageRange<'a>>; 2] {
        [self.entries.next_pages(), self.nodes.next_pages()]
    }

    /// Finds and prefetches the leaf for `key`, so that an insert of it can skip the descent.
    #[inline]
    pub(super) fn prepare_insert(&mut self, tree: &Tree<'a>, key: &[u8]) {
        // Ascending keys go to a leaf that is in the cache already.
        if let Some(root) = tree.root().filter(|_| self.appended.is_none()) {
            self.prepared_leaf = Some(self.path.seek_leaf(root, key));
            key.clone_into(&mut self.prepared_key);
        }
    }

    /// Adds the version that `make` allocates. That is given the key's newest version so far.
    pub(super) fn insert(
        &mut self,
        tree: &Tree<'a>,
        key: &[u8],
        sequence: Sequence,
        make: impl FnOnce(&mut Arena<'a>, Option<Entry<'a>>) -> Entry<'a>,
    ) {
        let (Some(root), Some(filter)) = (tree.root(), tree.filter.load()) else {
            let entry = make(&mut self.entries, None);
            tree.first.store(sequence, Ordering::Relaxed);
            let leaf = Leaf::new(&[Item::new(entry, 0)], 0, tree.stamp([sequence; 2]));
            tree.root.store(Either::First(self.nodes.alloc(leaf)));
            self.keys = 1;
            return self.grow_filter(tree);
        };
        let hash = KeyHash::of(key);
        filter.prefetch_word(hash);

        let (position, found) = self.locate(root, key);
        let LeafPosition { leaf, order, rank } = position;
        let first = tree.first.load(Ordering::Relaxed);
        let tick = Tick::new(sequence, first);
        self.path.touch(tick);
        leaf.touch(tick);
        if found {
            let entry = make(&mut self.entries, Some(position.entry()));
            return leaf.replace(order, rank, entry);
        }

        let entry = make(&mut self.entries, None);
        let item = Item { prefix: word(key, leaf.skip()), entry };
        // Every leaf but the last ends with its separator, so only the last grows at its end.
        self.appended = (rank == order.len()).then_some(entry);
        if order.len() < SLOTS {
            leaf.insert(order, rank, item);
        } else {
            split_and_insert(&mut self.nodes, &tree.root, &mut self.path, position, (item, first));
        }

        self.keys += 1;
        if self.keys <= filter.capacity() {
            filter.add(hash);
        } else {
            self.grow_filter(tree);
        }
    }

    #[inline]
    fn locate(&mut self, root: Node<'a>, key: &[u8]) -> (LeafPosition<'a>, bool) {
        if let Some(leaf) = self.prepared_leaf.take().filter(|_| self.prepared_key == key) {
            LeafPosition::of(leaf, key)
        } else if self.appended.is_some_and(|greatest| key > greatest.key()) {
            let last = self.path.start(root, Direction::Backward);
            (LeafPosition { rank: last.rank + 1, ..last }, false)
        } else {
            self.path.seek(root, key)
        }
    }

    #[cold]
    fn grow_filter(&mut self, tree: &Tree<'a>) {
        let filter = Filter::new(&mut self.nodes, tree.filter.load().as_deref());
        for entry in tree.entries() {
            filter.add(KeyHash::of(entry.key()));
        }
        tree.filter.store(self.nodes.alloc(filter));
    }
}
