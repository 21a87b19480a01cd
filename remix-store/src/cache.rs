//! The block cache: checked and expanded blocks, within a budget of bytes.

use std::fmt;
use std::num::NonZero;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use quick_cache::sync::DefaultLifecycle;
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use remix_index::{Block, PAGE_BYTES};

use crate::sweep::Sweep;
use crate::{Budget, Process};

/// A block must fit in one shard to be kept, so a small cache has few of them.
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
}

/// A file, and the offset at which a block starts.
type Key = (FileNumber, u64);

#[derive(Clone)]
struct ByBytes;

impl Weighter<Key, Arc<Entry>> for ByBytes {
    fn weight(&self, _: &Key, entry: &Arc<Entry>) -> u64 {
        entry.bytes.len() as u64 + OVERHEAD_BYTES
    }
}

/// A cache of blocks, which any number of files and stores can share. Clones share it too.
///
/// It holds the blocks of files that are not mapped, and compressed blocks of any file. Memory is
/// taken as it fills. The blocks of a closed file stay until others push them out.
#[derive(Clone)]
pub struct Cache(Arc<Shared>);

struct Shared {
    blocks: quick_cache::sync::Cache<Key, Arc<Entry>, ByBytes>,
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
        let pages = usize::try_from(capacity_bytes / PAGE_BYTES as u64).unwrap_or(usize::MAX);
        let options = OptionsBuilder::new()
            .shards(shards as usize)
            .estimated_items_capacity(pages.max(1))
            // Each shard's share would otherwise be rounded up, past the capacity.
            .weight_capacity(capacity_bytes / shards * shards)
            .build()
            .expect("both required options are set");
        let blocks = quick_cache::sync::Cache::with_options(
            options,
            ByBytes,
            DefaultHashBuilder::default(),
            DefaultLifecycle::default(),
        );
        let (sweep, process) = (Sweep::default(), Process::current());
        let warm_bytes = Budget::new(capacity_bytes);
        Self(Arc::new(Shared { blocks, capacity_bytes, sweep, warm_bytes, process }))
    }

    /// A clone, or in a child of `fork` a new cache of the same capacity. A thread of the parent
    /// may have held one of the inherited cache's locks.
    #[must_use]
    pub fn for_this_process(&self) -> Self {
        if self.0.process.is_current() { self.clone() } else { Self::new(self.0.capacity_bytes) }
    }

    /// How many look-ups found their block. A block that a pin holds needs no look-up.
    pub fn hits(&self) -> u64 {
        self.0.blocks.hits()
    }

    /// How many look-ups had to read their block.
    pub fn misses(&self) -> u64 {
        self.0.blocks.misses()
    }

    /// The bytes in use, bookkeeping included. Blocks that only a pin holds are not counted.
    pub fn used_bytes(&self) -> u64 {
        self.0.blocks.weight()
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
        let entry = self.0.blocks.get(&(file, block.range().start))?;
        entry.answers(file, &Request::Block(block)).then_some(entry)
    }

    pub(crate) fn insert(&self, file: FileNumber, block: Block, bytes: Vec<u8>) -> Arc<Entry> {
        let entry = Arc::new(Entry { file, request: Request::Block(block), bytes: bytes.into() });
        self.0.blocks.insert((file, block.range().start), Arc::clone(&entry));
        entry
    }

    /// Where the cached block that starts at `start` ends. This does not count as a use.
    pub(crate) fn end_of_block(&self, file: FileNumber, start: u64) -> Option<u64> {
        match self.0.blocks.peek(&(file, start))?.request {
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
