//! The block cache: checked and expanded blocks, within a budget of bytes.

mod large;
mod shards;
#[cfg(test)]
mod tests;

use std::fmt;
use std::num::NonZero;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use remix_index::Block;

use self::large::LargeBlocks;
use self::shards::Shards;
use crate::sweep::Sweep;
use crate::{Budget, Process};

/// A small cache has few shards, so that each holds many blocks.
const MIN_SHARD_BYTES: u64 = 1 << 20;

/// Roughly what an entry costs beside its bytes: its header, and its slots in the cache's tables.
const OVERHEAD_BYTES: u64 = 192;

/// Tells one opened file from every other in the process, whatever its store or its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileNumber(u64);

impl FileNumber {
    pub(crate) fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// Bytes that were read from a file, and what they were read for.
pub(crate) struct Entry {
    pub(crate) file: FileNumber,
    pub(crate) request: Request,
    pub(crate) bytes: Box<[u8]>,
}

/// Bytes answer only the very request that they were read for. So unchecked bytes never pass for
/// a block, nor one block for another that a damaged file places at the same offset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Block(Block),
    Unchecked(Range<u64>),
}

impl Entry {
    pub(crate) fn answers(&self, file: FileNumber, request: &Request) -> bool {
        self.file == file && self.request == *request
    }

    /// What the entry counts for against the capacity.
    fn weight(&self) -> u64 {
        self.bytes.len() as u64 + OVERHEAD_BYTES
    }
}

/// A file, and the offset at which a block starts.
type Key = (FileNumber, u64);

/// A cache of blocks, which any number of files and stores can share. Clones share it too.
///
/// It holds the blocks of files that are not mapped, and compressed blocks of any file. Memory is
/// taken as it fills. The blocks of a closed file stay until others push them out. A block of
/// up to three quarters of the capacity is kept, however many threads there are.
#[derive(Clone)]
pub struct Cache(Arc<Shared>);

struct Shared {
    shards: Shards,
    large: LargeBlocks,
    misses: AtomicU64,
    capacity_bytes: u64,
    sweep: Sweep,
    /// How much more of mapped files may be warmed.
    warm_bytes: Budget,
    process: Process,
}

impl Cache {
    /// An empty cache. Any capacity works, even zero: a block that does not fit is read each time.
    pub fn new(capacity_bytes: u64) -> Self {
        let threads = std::thread::available_parallelism().map_or(1, NonZero::get) as u64;
        let shards = 1 << (capacity_bytes / MIN_SHARD_BYTES).clamp(1, threads * 4).ilog2();
        Self::with_shards(capacity_bytes, shards)
    }

    /// The number of shards must be a power of two.
    fn with_shards(capacity_bytes: u64, shards: u64) -> Self {
        let shards = Shards::new(capacity_bytes, shards);
        let (large, misses) = (LargeBlocks::new(&shards), AtomicU64::new(0));
        let (sweep, process) = (Sweep::default(), Process::current());
        let warm_bytes = Budget::new(capacity_bytes);
        Self(Arc::new(Shared { shards, large, misses, capacity_bytes, sweep, warm_bytes, process }))
    }

    /// A clone, or in a child of `fork` a new cache of the same capacity. A thread of the parent
    /// may have held one of the inherited cache's locks.
    #[must_use]
    pub fn for_this_process(&self) -> Self {
        if self.0.process.is_current() { self.clone() } else { Self::new(self.0.capacity_bytes) }
    }

    /// How many look-ups found their block. A block that a pin holds needs no look-up.
    pub fn hits(&self) -> u64 {
        self.0.shards.hits() + self.0.large.hits()
    }

    /// How many look-ups had to read their block.
    pub fn misses(&self) -> u64 {
        self.0.misses.load(Ordering::Relaxed)
    }

    /// The bytes in use, bookkeeping included. Blocks that only a pin holds are not counted.
    pub fn used_bytes(&self) -> u64 {
        self.0.large.used_bytes(&self.0.shards)
    }

    /// The most that [`used_bytes`](Self::used_bytes) can reach.
    pub fn capacity_bytes(&self) -> u64 {
        self.0.capacity_bytes
    }

    pub(crate) fn sweep(&self) -> &Sweep {
        &self.0.sweep
    }

    pub(crate) fn warm_bytes(&self) -> &Budget {
        &self.0.warm_bytes
    }

    pub(crate) fn get(&self, file: FileNumber, block: Block) -> Option<Arc<Entry>> {
        let key = (file, block.range().start);
        let entry = self.0.shards.get(&key).or_else(|| self.0.large.get(&key));
        if entry.is_none() {
            self.0.misses.fetch_add(1, Ordering::Relaxed);
        }
        entry.filter(|entry| entry.answers(file, &Request::Block(block)))
    }

    pub(crate) fn insert(&self, file: FileNumber, block: Block, bytes: Vec<u8>) -> Arc<Entry> {
        let entry = Arc::new(Entry { file, request: Request::Block(block), bytes: bytes.into() });
        self.keep((file, block.range().start), Arc::clone(&entry));
        entry
    }

    fn keep(&self, key: Key, entry: Arc<Entry>) {
        let Shared { shards, large, .. } = &*self.0;
        if large.takes(&entry) {
            large.insert(key, entry, shards);
        } else {
            large.make_way_for(&entry, shards);
            shards.insert(key, entry);
        }
    }

    /// Where the cached block that starts at `start` ends. This does not count as a use.
    pub(crate) fn end_of_block(&self, file: FileNumber, start: u64) -> Option<u64> {
        let key = (file, start);
        match self.0.shards.peek(&key).or_else(|| self.0.large.peek(&key))?.request {
            Request::Block(block) => Some(block.range().end),
            Request::Unchecked(_) => None,
        }
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("capacity_bytes", &self.0.capacity_bytes)
            .field("used_bytes", &self.used_bytes())
            .finish_non_exhaustive()
    }
}
