//! Writing the anchor tree. Each node is encoded once it is full, so the tree takes about as much
//! memory as it does room in the file.

use alloc::boxed::Box;
use alloc::vec::Vec;

use zerocopy::FromZeros;

use crate::PAGE_BYTES;
use crate::frame::{FrameWriter, Sink};
use crate::order::common_prefix;
use crate::page::CHECKSUM_BYTES;
use crate::view::anchor_node::{
    FANOUT, HEAD_BYTES, INLINE_PREFIX_BYTES, Levels, NODE_ARRAY, Node, UNUSED_HEAD, has_tail, head,
};
use crate::view::layout;

/// A block of tails ends once its padding is this small a part of it, or it is this large.
const PADDING_SHARE: usize = 32;
const TAILS_BLOCK_BYTES: usize = 64 << 10;

/// Takes the anchor of each segment, in order.
pub(super) struct Anchors {
    is_bytewise: bool,
    count: u32,
    /// The lowest first. There may be one above the root.
    levels: Vec<Level>,
}

#[derive(Default)]
struct Level {
    nodes: Vec<EncodedNode>,
    /// The anchors of the node that is not full yet, end to end, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

struct EncodedNode {
    node: Box<Node>,
    /// As they are stored; empty if it has none.
    tails: Box<[u8]>,
}

impl Anchors {
    pub(super) fn new(is_bytewise: bool) -> Self {
        Self { is_bytewise, count: 0, levels: Vec::new() }
    }

    pub(super) fn len(&self) -> u32 {
        self.count
    }

    pub(super) fn push(&mut self, anchor: &[u8]) {
        self.count += 1;
        self.push_at(0, anchor);
    }

    fn push_at(&mut self, height: usize, anchor: &[u8]) {
        if height == self.levels.len() {
            self.levels.push(Level::default());
        }
        let level = &mut self.levels[height];
        level.bytes.extend_from_slice(anchor);
        level.ends.push(level.bytes.len());
        if level.ends.len() == FANOUT {
            self.close_node(height);
        }
    }

    /// Encodes a level's open node, whose first anchor then goes to the level above.
    fn close_node(&mut self, height: usize) {
        let level = &mut self.levels[height];
        let (mut bytes, mut start) = (core::mem::take(&mut level.bytes), 0);
        let anchor = |end| &bytes[core::mem::replace(&mut start, end)..end];
        let anchors: Vec<&[u8]> = level.ends.drain(..).map(anchor).collect();
        if let Some(first) = anchors.first() {
            level.nodes.push(EncodedNode::new(&anchors, self.is_bytewise));
            self.push_at(height + 1, first);
        }
        bytes.clear();
        self.levels[height].bytes = bytes;
    }

    /// `None` if the tails are too many for the format.
    pub(super) fn finish(mut self) -> Option<Tree> {
        let depth = Levels::new(self.count).bounds().len() - 1;
        (0..depth).for_each(|height| self.close_node(height));
        let levels = self.levels.into_iter().take(depth).rev();
        let mut nodes: Vec<EncodedNode> = levels.flat_map(|level| level.nodes).collect();

        let (mut pages, mut first, mut bytes) = (0_u32, 0, CHECKSUM_BYTES);
        for last in 0..nodes.len() {
            if !nodes[last].tails.is_empty() {
                nodes[last].node.tails_at = (bytes as u32).into();
                bytes += nodes[last].tails.len();
            }
            let padded = bytes.next_multiple_of(PAGE_BYTES);
            let is_full = (padded - bytes) * PADDING_SHARE < bytes || bytes >= TAILS_BLOCK_BYTES;
            if bytes > CHECKSUM_BYTES && (is_full || last + 1 == nodes.len()) {
                for it in nodes[first..=last].iter_mut().filter(|it| !it.tails.is_empty()) {
                    it.node.tails_page = pages.into();
                    it.node.tails_block_bytes = (padded as u32).into();
                }
                pages = pages.checked_add((padded / PAGE_BYTES) as u32)?;
                (first, bytes) = (last + 1, CHECKSUM_BYTES);
            }
        }
        Some(Tree(nodes))
    }
}

impl EncodedNode {
    /// There is at least one anchor. Where the tails lie is filled in later.
    fn new(anchors: &[&[u8]], is_bytewise: bool) -> Self {
        let mut node = Box::new(Node::new_zeroed());
        node.anchors = anchors.len() as u8;
        node.heads.fill(UNUSED_HEAD.into());
        let (first, last) = (anchors[0], anchors[anchors.len() - 1]);
        let prefix = if is_bytewise { &first[..common_prefix(first, last)] } else { &[] };
        let (inline, spilled) = prefix.split_at(prefix.len().min(INLINE_PREFIX_BYTES));
        node.prefix_bytes = (prefix.len() as u32).into();
        node.prefix[..inline.len()].copy_from_slice(inline);
        if is_bytewise {
            for (stored, anchor) in node.heads.iter_mut().zip(anchors) {
                *stored = head(anchor, prefix.len()).into();
            }
        }

        let mut stored = Vec::new();
        let has_tails = node.heads[..anchors.len()].iter().any(|head| has_tail(head.get()));
        if has_tails || !spilled.is_empty() {
            // Another order than the bytewise one needs whole anchors.
            let skipped = if is_bytewise { prefix.len() + HEAD_BYTES } else { 0 };
            let tails = || anchors.iter().map(|anchor| anchor.get(skipped..).unwrap_or_default());
            let mut end = 0;
            for tail in tails() {
                end += tail.len() as u32;
                stored.extend_from_slice(&end.to_le_bytes());
            }
            stored.reserve_exact(spilled.len() + end as usize);
            stored.extend_from_slice(spilled);
            tails().for_each(|tail| stored.extend_from_slice(tail));
        }
        Self { node, tails: stored.into() }
    }
}

/// All nodes, in the order of the file.
pub(super) struct Tree(Vec<EncodedNode>);

impl Tree {
    /// Appends the tree's two sections.
    pub(super) fn write<W>(self, frame: &mut FrameWriter, sink: Sink<'_, W>) -> Result<(), W> {
        let nodes = self.0.iter().map(|it| &*it.node);
        frame.stream_array(layout::ANCHOR_NODES, NODE_ARRAY, nodes, sink)?;

        let (section, mut block) = (frame.end(), Vec::new());
        let mut nodes = self.0.into_iter().filter(|it| !it.tails.is_empty()).peekable();
        while let Some(EncodedNode { node, tails }) = nodes.next() {
            block.resize(node.tails_at.get() as usize, 0);
            block.extend_from_slice(&tails);
            if nodes.peek().is_none_or(|next| next.node.tails_page != node.tails_page) {
                frame.block(&block);
                frame.flush_if_due(sink)?;
                block.clear();
            }
        }
        frame.close_section(layout::ANCHOR_TAILS, section);
        Ok(())
    }
}
