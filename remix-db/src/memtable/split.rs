//! Splits of a full leaf, and of the full branches above it.
//!
//! A split builds new nodes and leaves the old one as it is, for readers that are still in it.
//! All that it builds becomes visible in one store: the order of the lowest branch that has room,
//! or a new root.

use std::array;

use super::Sequence;
use super::arena::{Arena, Either, Entry};
use super::node::{Branch, Item, Keys, MAX_SKIP, Node, NodeLink, SLOTS};
use super::path::{BranchPosition, LeafPosition, Path};
use super::stamp::Stamp;

/// The two nodes that replace a full one.
struct Split<'a> {
    halves: [Node<'a>; 2],
    /// The greatest key in the lower half.
    separator: Entry<'a>,
}

/// Adds `item` at `position`, in the full leaf that `path` leads to. This invalidates the path.
/// `first` is the sequence of the tree's first write.
pub(super) fn split_and_insert<'a>(
    arena: &mut Arena<'a>,
    root: &NodeLink<'a>,
    path: &mut Path<'a>,
    position: LeafPosition<'a>,
    (item, first): (Item<'a>, Sequence),
) {
    let mut split = split_leaf(arena, position, (item, first), path.fences());
    while let Some(parent) = path.pop() {
        let separator = Item::new(split.separator, parent.branch.separators.skip());
        if parent.order.len() < SLOTS {
            return parent.branch.insert(parent.order, parent.index, separator, split.halves);
        }
        split = split_branch(arena, parent, separator, split.halves, path.fences());
    }
    let branch = Branch::new(&[Item::new(split.separator, 0)], 0, &split.halves);
    root.store(Either::Second(arena.alloc(branch)));
}

fn split_leaf<'a>(
    arena: &mut Arena<'a>,
    LeafPosition { leaf, order, rank }: LeafPosition<'a>,
    (item, first): (Item<'a>, Sequence),
    [low, high]: [Option<Entry<'a>>; 2],
) -> Split<'a> {
    let mut items: [_; SLOTS + 1] = with_inserted(|rank| leaf.item(order, rank), rank, item);
    items.iter().for_each(|item| item.entry.prefetch(1));
    // A key that lands just after the leaf's three newest is taken for part of an ascending run.
    // Nothing more will come below it, so a cut in the middle would leave that half empty for good.
    let ascending = rank >= 3 && (1..=3).all(|back| order.slot(rank - back) == SLOTS - back);
    let cut = if ascending { SLOTS.min(rank + 1) } else { items.len() / 2 };
    let separator = items[cut - 1].entry;

    let (lower, upper) = items.split_at_mut(cut);
    let lower_skip = skip_shared_prefix(lower, leaf.skip(), [low, Some(separator)]);
    let upper_skip = skip_shared_prefix(upper, leaf.skip(), [Some(separator), high]);
    let unchanged = cut == SLOTS && rank == SLOTS && lower_skip == leaf.skip();
    let mut build = |items: &[Item<'a>], skip| {
        let oldest = items.iter().fold(Sequence::MAX, |all, it| all.min(it.entry.first_sequence()));
        let newest = items.iter().fold(0, |all, it| all.max(it.entry.sequence()));
        arena.alloc(Keys::new(items, skip, Stamp::new([oldest, newest], first)))
    };
    let lower_leaf = if unchanged { leaf } else { build(lower, lower_skip) };
    Split { halves: [lower_leaf, build(upper, upper_skip)].map(Either::First), separator }
}

fn split_branch<'a>(
    arena: &mut Arena<'a>,
    BranchPosition { branch, order, index }: BranchPosition<'a>,
    item: Item<'a>,
    halves: [Node<'a>; 2],
    [low, high]: [Option<Entry<'a>>; 2],
) -> Split<'a> {
    let old = &branch.separators;
    let mut items: [_; SLOTS + 1] = with_inserted(|rank| old.item(order, rank), index, item);
    let child = |index| branch.child(order, index);
    let mut children: [_; SLOTS + 2] = with_inserted(child, index, halves[0]);
    children[index + 1] = halves[1];
    // Only the last branch of a level is cut unevenly, which bounds the tree's depth.
    let ascending = high.is_none() && index == SLOTS;
    let cut = if ascending { SLOTS - 1 } else { items.len() / 2 };
    let separator = items[cut].entry;

    let mut build = |items: &mut [Item<'a>], children: &[Node<'a>], fences| {
        let skip = skip_shared_prefix(items, old.skip(), fences);
        Either::Second(arena.alloc(Branch::new(items, skip, children)))
    };
    let lower = build(&mut items[..cut], &children[..=cut], [low, Some(separator)]);
    let upper = build(&mut items[cut + 1..], &children[cut + 1..], [Some(separator), high]);
    Split { halves: [lower, upper], separator }
}

/// The values of `old`, with `new` put in at `at`.
#[inline]
fn with_inserted<T: Copy, const N: usize>(old: impl Fn(usize) -> T, at: usize, new: T) -> [T; N] {
    array::from_fn(|index| if index == at { new } else { old(index - usize::from(index > at)) })
}

/// Moves the prefixes of `items` on from `skip` to the end of what `fences` share, and returns
/// where they now start. That reads every key, so it waits until two prefixes tie.
fn skip_shared_prefix<'a>(
    items: &mut [Item<'a>],
    skip: usize,
    fences: [Option<Entry<'a>>; 2],
) -> usize {
    let [Some(low), Some(high)] = fences else { return skip };
    if items.windows(2).all(|pair| pair[0].prefix != pair[1].prefix) {
        return skip;
    }
    let pairs = low.key()[skip..].iter().zip(&high.key()[skip..]);
    let shared = MAX_SKIP.min(skip + pairs.take_while(|(low, high)| low == high).count());
    if shared > skip {
        for item in items {
            *item = Item::new(item.entry, shared);
        }
    }
    shared
}
