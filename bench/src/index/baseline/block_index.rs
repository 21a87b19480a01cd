//! From a key to its block: shortened separators, less their common prefix, as integers.

use super::key::{Key, common_prefix};

/// One level of the tree has this many times the heads of the level above: a cache line of them.
const FANOUT: usize = 8;

/// The shortest key that is after `last` and not after `first`, which opens the next block.
pub fn separator<'a>(last: &[u8], first: &'a [u8]) -> &'a [u8] {
    &first[..=common_prefix(last, first)]
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Node([u64; FANOUT]);

/// A static B+-tree in memory, built as the table opens.
pub struct BlockIndex<'a> {
    /// Separator `i` lies between blocks `i` and `i + 1`. It is read only when heads tie.
    separators: Vec<&'a [u8]>,
    prefix: Key<'a>,
    /// The root first. A head above the leaves is the greatest in its child.
    levels: Vec<Vec<Node>>,
}

impl<'a> BlockIndex<'a> {
    pub fn new(separators: Vec<&'a [u8]>) -> Self {
        let prefix = match separators[..] {
            [first, .., last] => &first[..common_prefix(first, last).min(15)],
            _ => &[],
        };
        let mut heads: Vec<u64> =
            separators.iter().map(|separator| head(Key::new(separator), prefix.len())).collect();
        heads.push(u64::MAX);
        let mut levels = Vec::new();
        while levels.is_empty() || heads.len() > 1 {
            heads.resize(heads.len().next_multiple_of(FANOUT), u64::MAX);
            let nodes: Vec<Node> = heads.as_chunks().0.iter().copied().map(Node).collect();
            heads = nodes.iter().map(|node| node.0[FANOUT - 1]).collect();
            levels.insert(0, nodes);
        }
        Self { separators, prefix: Key::new(prefix), levels }
    }

    /// The only block that can hold `key`.
    #[inline(always)]
    pub fn block_of(&self, key: Key<'_>) -> usize {
        let skipped = self.prefix.bytes.len();
        if ((key.head ^ self.prefix.head).leading_zeros() as usize) < 8 * skipped {
            return if key.head < self.prefix.head { 0 } else { self.separators.len() };
        }
        let head = head(key, skipped);
        let (mut block, mut successor) = (0, 0);
        for level in &self.levels {
            let node = &level[block].0;
            let lesser = node[..FANOUT - 1].iter().filter(|&&other| other < head).count();
            (block, successor) = (block * FANOUT + lesser, node[lesser]);
        }
        if successor == head {
            block += self.separators[block..].iter().take_while(|&&s| s <= key.bytes).count();
        }
        block
    }
}

/// The bytes after the prefix, as many as fit and lie in the key's own head.
#[inline(always)]
fn head(key: Key<'_>, skipped: usize) -> u64 {
    (key.head << (8 * skipped) >> 64) as u64
}
