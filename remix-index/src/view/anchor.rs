//! Searching the anchor tree for the segment of a key.

use core::cmp::Ordering;
use core::ops::Range;

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::anchor_node::{
    FANOUT, HEAD_BYTES, INLINE_PREFIX_BYTES, Levels, NODE_ARRAY, Node, has_tail, head,
};
use super::layout;
use crate::frame::{self, Trailer};
use crate::order::common_prefix;
use crate::source::{Walk, prefetch_lines};
use crate::{Block, BlockSource, Corruption, Damage, FileError, KeyOrder, PAGE_BYTES};

/// The last anchor at or before a key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Anchor {
    pub(crate) segment: u32,
    pub(crate) equals_key: bool,
}

/// How far a search has come down the tree.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Descent {
    /// How many nodes it has passed.
    depth: u8,
    /// The number of the next node in its level, or at the end that of the anchor.
    child: u32,
    equals_key: bool,
}

impl Descent {
    pub(crate) const ROOT: Self = Self { depth: 0, child: 0, equals_key: false };
}

#[derive(Clone, Debug)]
pub(crate) struct AnchorTree {
    file_id: u64,
    anchors: u32,
    levels: Levels,
    nodes: u64,
    tails: Range<u64>,
}

/// How many anchors of a node are at or before a key, and whether the last of those equals it.
type Rank = (usize, bool);

impl AnchorTree {
    pub(crate) fn new(trailer: &Trailer<'_>, anchors: u32) -> Result<Self, Corruption> {
        let levels = Levels::new(anchors);
        let nodes = trailer.array(layout::ANCHOR_NODES, NODE_ARRAY, levels.nodes())?;
        let tails = trailer.section(layout::ANCHOR_TAILS);
        if !tails.start.is_multiple_of(PAGE_BYTES as u64) {
            return Err(trailer.invalid());
        }
        Ok(Self { file_id: trailer.file_id, anchors, levels, nodes, tails })
    }

    /// `None` if `key` is before every anchor, and so before every key.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn search<S: BlockSource, O: KeyOrder>(
        &self,
        source: &S,
        order: &O,
        key: &[u8],
        pin: &mut S::Pin,
    ) -> Result<Option<Anchor>, FileError<S::Error>> {
        // A loop over `descend` makes a get of an absent key slower.
        let mut found = None;
        for level in self.levels.bounds().windows(2) {
            let child = found.map_or(0, |above: Anchor| above.segment);
            if child >= level[1] - level[0] {
                return Err(self.invalid().into());
            }
            let offset = self.nodes + NODE_ARRAY.offset(level[0] + child);
            let (rank, equals_key) = self.rank(source, order, key, offset, pin)?;
            let Some(last) = rank.checked_sub(1) else { return self.before_node(found.is_none()) };
            found = Some(Anchor { segment: child * FANOUT as u32 + last as u32, equals_key });
        }
        match found {
            Some(anchor) if anchor.segment >= self.anchors => Err(self.invalid().into()),
            _ => Ok(found),
        }
    }

    /// Searches one node. `None` if `key` is before every anchor.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn descend<S: BlockSource, O: KeyOrder>(
        &self,
        source: &S,
        order: &O,
        key: &[u8],
        descent: Descent,
        pin: &mut S::Pin,
    ) -> Result<Option<Descent>, FileError<S::Error>> {
        let Some(offset) = self.offset(descent) else {
            return if self.anchors == 0 { Ok(None) } else { Err(self.invalid().into()) };
        };
        let (rank, equals_key) = self.rank(source, order, key, offset, pin)?;
        let Some(last) = rank.checked_sub(1) else { return self.before_node(descent.depth == 0) };
        let child = descent.child * FANOUT as u32 + last as u32;
        let next = Descent { depth: descent.depth + 1, child, equals_key };
        if self.reached(next).is_some() && child >= self.anchors {
            return Err(self.invalid().into());
        }
        Ok(Some(next))
    }

    /// The rank of `key` in the node at `offset`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn rank<S: BlockSource, O: KeyOrder>(
        &self,
        source: &S,
        order: &O,
        key: &[u8],
        offset: u64,
        pin: &mut S::Pin,
    ) -> Result<Rank, FileError<S::Error>> {
        let bytes = frame::read_to_page_end(source, self.file_id, offset, pin)?;
        let Ok((node, _)) = Node::ref_from_prefix(bytes) else {
            return Err(self.invalid().into());
        };
        prefetch_lines(zerocopy::IntoBytes::as_bytes(node));
        let quick = if O::IS_BYTEWISE { rank_by_heads(node, key) } else { None };
        match quick {
            Some(rank) => Ok(rank),
            None => self.rank_by_tails(source, order, node, key),
        }
    }

    /// A key can be before a node only at the root. Any other starts with the anchor that led to it.
    #[inline(always)]
    fn before_node<T, E>(&self, is_root: bool) -> Result<Option<T>, FileError<E>> {
        if is_root { Ok(None) } else { Err(self.invalid().into()) }
    }

    /// The anchor, if the descent has passed a leaf.
    #[inline(always)]
    pub(crate) fn reached(&self, Descent { depth, child, equals_key }: Descent) -> Option<Anchor> {
        let is_past_leaf = usize::from(depth) + 1 >= self.levels.bounds().len();
        is_past_leaf.then_some(Anchor { segment: child, equals_key })
    }

    /// Hints the next node of a descent.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hint(&self, source: &impl BlockSource, descent: Descent) {
        if let Some(start) = self.offset(descent) {
            source.prefetch(core::slice::from_ref(&(start..start + size_of::<Node>() as u64)));
        }
    }

    /// The segments of the leaf at which a search for `key` fails, if it gets that far.
    pub(crate) fn beneath_failed_leaf<S: BlockSource, O: KeyOrder>(
        &self,
        source: &S,
        order: &O,
        key: &[u8],
    ) -> Option<Range<u32>> {
        let (mut descent, mut pin) = (Descent::ROOT, S::Pin::default());
        for _ in 2..self.levels.bounds().len() {
            descent = self.descend(source, order, key, descent, &mut pin).ok()??;
        }
        let first = descent.child.checked_mul(FANOUT as u32)?;
        Some(first..first.saturating_add(FANOUT as u32))
    }

    /// The pages with the nodes above the leaves, and the blocks with their tails.
    pub(crate) fn top<S: BlockSource>(
        &self,
        source: &S,
    ) -> Result<[Range<u64>; 2], FileError<S::Error>> {
        let first_leaf = self.levels.bounds().iter().rev().nth(1).copied().unwrap_or(0);
        let (mut pin, mut tails_end) = (S::Pin::default(), self.tails.start);
        for number in 0..first_leaf {
            tails_end = tails_end.max(self.tails_of(source, number, &mut pin)?.range().end);
        }
        let nodes_end = self.nodes + NODE_ARRAY.pages(first_leaf) * PAGE_BYTES as u64;
        Ok([self.nodes..nodes_end, self.tails.start..tails_end])
    }

    /// The block with the tails of a node. It is empty if the node has none.
    fn tails_of<S: BlockSource>(
        &self,
        source: &S,
        number: u32,
        pin: &mut S::Pin,
    ) -> Result<Block, FileError<S::Error>> {
        let offset = self.nodes + NODE_ARRAY.offset(number);
        let bytes = frame::read_to_page_end(source, self.file_id, offset, pin)?;
        let (node, _) = Node::ref_from_prefix(bytes).map_err(|_| self.invalid())?;
        Ok(self.tails_block(node)?)
    }

    /// Where the next node of a descent lies, if there is such a node.
    #[inline(always)]
    fn offset(&self, Descent { depth, child, .. }: Descent) -> Option<u64> {
        let &[start, end] = self.levels.bounds().get(depth.into()..)?.first_chunk()?;
        (child < end - start).then(|| self.nodes + NODE_ARRAY.offset(start + child))
    }

    #[inline(never)]
    fn rank_by_tails<S: BlockSource, O: KeyOrder>(
        &self,
        source: &S,
        order: &O,
        node: &Node,
        key: &[u8],
    ) -> Result<Rank, FileError<S::Error>> {
        let block = self.tails_block(node)?;
        let mut pin = S::Pin::default();
        let tails = Tails::new(node, source.read_block(block, &mut pin)?);
        let rank = tails.and_then(|tails| match O::IS_BYTEWISE {
            true => tails.rank_bytewise(node, key),
            false => tails.rank(0..tails.ends.len(), |anchor| order.compare(anchor, key)),
        });
        Ok(rank.ok_or_else(|| block.damaged(Damage::Anchor))?)
    }

    fn tails_block(&self, node: &Node) -> Result<Block, Corruption> {
        let start = u64::from(node.tails_page.get()) * PAGE_BYTES as u64;
        let block_bytes = node.tails_block_bytes.get();
        if start + u64::from(block_bytes) > self.tails.end - self.tails.start {
            return Err(self.invalid());
        }
        Ok(Block::plain(self.file_id, self.tails.start + start, block_bytes))
    }

    /// Lends the anchor of a segment. The pins are for its node and for its tails.
    #[cfg(feature = "alloc")]
    pub(crate) fn parts_of<'a, S: BlockSource>(
        &self,
        source: &'a S,
        is_bytewise: bool,
        segment: u32,
        [node_pin, tails_pin]: &'a mut [S::Pin; 2],
    ) -> Result<AnchorParts<'a>, FileError<S::Error>> {
        let depth = self.levels.bounds().len().saturating_sub(2) as u8;
        let leaf = Descent { depth, child: segment / FANOUT as u32, equals_key: false };
        let offset = self.offset(leaf).filter(|_| segment < self.anchors);
        let offset = offset.ok_or_else(|| self.invalid())?;
        let bytes = frame::read_to_page_end(source, self.file_id, offset, node_pin)?;
        let (node, _) = Node::ref_from_prefix(bytes).map_err(|_| self.invalid())?;

        let (index, prefix_bytes) = (segment as usize % FANOUT, node.prefix_bytes.get() as usize);
        let (head, inline) = (node.heads[index].get(), prefix_bytes.min(INLINE_PREFIX_BYTES));
        let head_bytes = if is_bytewise { usize::from(head as u8).min(HEAD_BYTES) } else { 0 };
        let (mut spilled, mut tail) = (&[][..], &[][..]);
        if has_tail(head) || prefix_bytes > inline {
            let block = self.tails_block(node)?;
            let tails = Tails::new(node, source.read_block(block, tails_pin)?);
            let parts = tails.and_then(|tails| Some((tails.prefix, tails.get(index)?)));
            (spilled, tail) = parts.ok_or_else(|| block.damaged(Damage::Anchor))?;
        }
        Ok(AnchorParts { prefix: [&node.prefix[..inline], spilled], head, head_bytes, tail })
    }

    /// The most that all anchors, written out whole, can take. Only a prefix is stored once for many.
    #[cfg(feature = "alloc")]
    pub(crate) fn most_bytes(&self, is_bytewise: bool) -> u64 {
        let nodes = u64::from(self.levels.nodes()) * size_of::<Node>() as u64;
        let stored = nodes.saturating_add(self.tails.end - self.tails.start);
        stored.saturating_mul(if is_bytewise { FANOUT as u64 } else { 1 })
    }

    /// Checks each block of tails. Only the nodes tell where one ends and the next begins.
    pub(crate) fn check_tails<S: BlockSource>(
        &self,
        source: &S,
        walk: &mut Walk<'_, S>,
    ) -> Result<(), FileError<S::Error>> {
        let (mut pin, mut checked_end) = (S::Pin::default(), self.tails.start);
        for number in 0..self.levels.nodes() {
            let block = self.tails_of(source, number, &mut pin)?;
            if block.range().end > checked_end {
                walk.block(block)?;
                checked_end = block.range().end;
            }
        }
        Ok(())
    }

    pub(crate) fn invalid(&self) -> Corruption {
        Corruption::new(self.nodes, Damage::Anchor)
    }
}

/// One anchor, as it is stored.
#[cfg(feature = "alloc")]
pub(crate) struct AnchorParts<'a> {
    prefix: [&'a [u8]; 2],
    head: u64,
    head_bytes: usize,
    tail: &'a [u8],
}

#[cfg(feature = "alloc")]
impl AnchorParts<'_> {
    pub(crate) fn join_into(&self, anchor: &mut alloc::vec::Vec<u8>) {
        let head = &self.head.to_be_bytes()[..self.head_bytes];
        anchor.clear();
        for part in [self.prefix[0], self.prefix[1], head, self.tail] {
            anchor.extend_from_slice(part);
        }
    }
}

/// `None` if it takes the tails to tell.
#[cfg_attr(not(debug_assertions), inline(always))]
fn rank_by_heads(node: &Node, key: &[u8]) -> Option<Rank> {
    let prefix_bytes = node.prefix_bytes.get() as usize;
    // Comparing the whole array, padding and all, takes fewer steps than cutting it to size.
    let shared = common_prefix(&node.prefix, key);
    if shared < prefix_bytes {
        return Some(rank_outside_prefix(node, key.get(shared), node.prefix.get(shared)?));
    }
    let head = head(key, prefix_bytes);
    let rank = heads_at_most(node, head);
    let is_tie = node.heads[rank.wrapping_sub(1) % FANOUT].get() == head;
    (!(is_tie && has_tail(head))).then_some((rank, is_tie))
}

/// The rank of a key that parts from the node's prefix at these bytes.
#[cfg_attr(not(debug_assertions), inline(always))]
fn rank_outside_prefix(node: &Node, key_byte: Option<&u8>, prefix_byte: &u8) -> Rank {
    (if key_byte > Some(prefix_byte) { usize::from(node.anchors).min(FANOUT) } else { 0 }, false)
}

/// Two rounds of independent comparisons: no branch to mispredict, and the loads overlap.
#[cfg_attr(not(debug_assertions), inline(always))]
fn heads_at_most(node: &Node, head: u64) -> usize {
    let lines = node.heads.as_chunks::<8>().0;
    let mut line = 0;
    for later in &lines[1..] {
        line += usize::from(later[0].get() <= head);
    }
    let mut rank = line * 8;
    for other in &lines[line % 8] {
        rank += usize::from(other.get() <= head);
    }
    rank
}

#[derive(Clone, Copy)]
struct Tails<'a> {
    ends: &'a [U32],
    /// The part of the prefix that the node has no room for.
    prefix: &'a [u8],
    bytes: &'a [u8],
}

impl<'a> Tails<'a> {
    fn new(node: &Node, block: &'a [u8]) -> Option<Self> {
        let record = block.get(node.tails_at.get() as usize..)?;
        let anchors = usize::from(node.anchors).min(FANOUT);
        let (ends, rest) = <[U32]>::ref_from_prefix_with_elems(record, anchors).ok()?;
        let spilled = (node.prefix_bytes.get() as usize).saturating_sub(INLINE_PREFIX_BYTES);
        let (prefix, bytes) = rest.split_at_checked(spilled)?;
        Some(Self { ends, prefix, bytes })
    }

    #[inline]
    fn get(self, index: usize) -> Option<&'a [u8]> {
        let start = index.checked_sub(1).map_or(Some(0), |i| Some(self.ends.get(i)?.get()))?;
        self.bytes.get(start as usize..self.ends.get(index)?.get() as usize)
    }

    /// For a key that matches all of the prefix that the node itself holds.
    fn rank_bytewise(self, node: &Node, key: &[u8]) -> Option<Rank> {
        let past_inline = key.get(INLINE_PREFIX_BYTES..).unwrap_or_default();
        let shared = common_prefix(self.prefix, past_inline);
        if let Some(prefix_byte) = self.prefix.get(shared) {
            return Some(rank_outside_prefix(node, past_inline.get(shared), prefix_byte));
        }
        let prefix_bytes = node.prefix_bytes.get() as usize;
        let head = head(key, prefix_bytes);
        let lesser = head.checked_sub(1).map_or(0, |below| heads_at_most(node, below));
        let ties = lesser..heads_at_most(node, head);
        let tail = key.get(prefix_bytes + HEAD_BYTES..).unwrap_or_default();
        self.rank(ties, |anchor| anchor.cmp(tail))
    }

    /// A binary search. All anchors before `among` are less than the key, and all after it greater.
    fn rank(self, mut among: Range<usize>, compare: impl Fn(&[u8]) -> Ordering) -> Option<Rank> {
        let mut is_equal = false;
        while among.start < among.end {
            let middle = among.start.midpoint(among.end);
            match compare(self.get(middle)?) {
                Ordering::Greater => among.end = middle,
                order => (among.start, is_equal) = (middle + 1, order.is_eq()),
            }
        }
        Some((among.start, is_equal))
    }
}
