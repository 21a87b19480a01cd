//! Writing the anchor tree.

use alloc::vec::Vec;

use zerocopy::{FromZeros, IntoBytes};

use crate::PAGE_BYTES;
use crate::frame::FrameWriter;
use crate::source::CHECKSUM_BYTES;
use crate::view::anchor_node::{
    FANOUT, HEAD_BYTES, INLINE_PREFIX_BYTES, Levels, NODE_ARRAY, Node, UNUSED_HEAD, has_tail, head,
};
use crate::view::layout;
use crate::view::split_bits::common_prefix;

/// A block of tails ends once its padding is this small a part of it, or it is this large.
const PADDING_SHARE: usize = 32;
const TAILS_BLOCK_BYTES: usize = 64 << 10;

/// The anchor of each segment, in order.
#[derive(Default)]
pub(super) struct Anchors {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Anchors {
    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn push(&mut self, anchor: &[u8]) {
        self.bytes.extend_from_slice(anchor);
        self.ends.push(self.bytes.len());
    }

    fn get(&self, index: usize) -> &[u8] {
        &self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    /// Appends the tree's two sections. `None` if the tails are too many for the format.
    pub(super) fn write(&self, is_bytewise: bool, frame: &mut FrameWriter) -> Option<()> {
        let mut tree = TreeWriter::default();
        let depth = Levels::new(self.len() as u32).bounds().len() - 1;
        for height in (0..depth).rev() {
            let level = (0..self.len()).step_by(FANOUT.pow(height as u32));
            let level: Vec<&[u8]> = level.map(|index| self.get(index)).collect();
            for anchors in level.chunks(FANOUT) {
                tree.push_node(anchors, is_bytewise)?;
            }
        }
        tree.close_block()?;
        frame.array(layout::ANCHOR_NODES, NODE_ARRAY, tree.nodes.as_bytes());
        frame.blocks(layout::ANCHOR_TAILS, tree.blocks.iter().map(Vec::as_slice));
        Some(())
    }
}

#[derive(Default)]
struct TreeWriter {
    nodes: Vec<Node>,
    blocks: Vec<Vec<u8>>,
    pages: u32,
    /// The block of tails being filled, and the nodes that will point to it.
    block: Vec<u8>,
    waiting: Vec<usize>,
}

impl TreeWriter {
    fn push_node(&mut self, anchors: &[&[u8]], is_bytewise: bool) -> Option<()> {
        let mut node = Node::new_zeroed();
        node.anchors = anchors.len() as u8;
        node.heads.fill(UNUSED_HEAD.into());
        let (first, last) = (anchors.first()?, anchors.last()?);
        let prefix = if is_bytewise { &first[..common_prefix(first, last)] } else { &[] };
        let (inline, spilled) = prefix.split_at(prefix.len().min(INLINE_PREFIX_BYTES));
        node.prefix_bytes = (prefix.len() as u32).into();
        node.prefix[..inline.len()].copy_from_slice(inline);
        if is_bytewise {
            for (stored, anchor) in node.heads.iter_mut().zip(anchors) {
                *stored = head(anchor, prefix.len()).into();
            }
        }

        let has_tails = node.heads[..anchors.len()].iter().any(|head| has_tail(head.get()));
        if has_tails || !spilled.is_empty() {
            // Another order than the bytewise one needs whole anchors.
            let skipped = if is_bytewise { prefix.len() + HEAD_BYTES } else { 0 };
            let tails = || anchors.iter().map(|anchor| anchor.get(skipped..).unwrap_or_default());
            self.block.resize(self.block.len().max(CHECKSUM_BYTES), 0);
            node.tails_at = (self.block.len() as u32).into();
            let mut end = 0;
            for tail in tails() {
                end += tail.len() as u32;
                self.block.extend_from_slice(&end.to_le_bytes());
            }
            self.block.extend_from_slice(spilled);
            tails().for_each(|tail| self.block.extend_from_slice(tail));
            self.waiting.push(self.nodes.len());
        }
        self.nodes.push(node);

        let bytes = self.block.len();
        let padding = bytes.next_multiple_of(PAGE_BYTES) - bytes;
        if padding * PADDING_SHARE < bytes || bytes >= TAILS_BLOCK_BYTES {
            self.close_block()?;
        }
        Some(())
    }

    fn close_block(&mut self) -> Option<()> {
        let pages = self.block.len().div_ceil(PAGE_BYTES) as u32;
        for node in self.waiting.drain(..) {
            self.nodes[node].tails_page = self.pages.into();
            self.nodes[node].tails_block_bytes = (pages * PAGE_BYTES as u32).into();
        }
        self.pages = self.pages.checked_add(pages)?;
        if pages > 0 {
            self.blocks.push(core::mem::take(&mut self.block));
        }
        Some(())
    }
}
