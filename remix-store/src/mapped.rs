//! The plain blocks of a mapped file, which are lent in place and checked only now and then.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use remix_index::{Block, BlockSource, CheckedBlocks, Corruption, PAGE_BYTES};

use crate::warm_up::WarmUp;
use crate::{Cache, sweep};

/// Enough to start the processor's own prefetcher.
const EXPECTED_BYTES: u64 = 512;

type PageIn = Arc<dyn Fn(Range<u64>) + Send + Sync>;

pub(crate) struct Mapped {
    bytes: Bytes,
    checked: CheckedBlocks,
    /// The set of the file that this is a [fresh view](Self::afresh) of.
    original: Option<CheckedBlocks>,
    pub(crate) page_in: Option<PageIn>,
    pub(crate) bulk_load: Option<PageIn>,
    pub(crate) warm_up: Option<Box<WarmUp>>,
}

impl Mapped {
    pub(crate) fn new(bytes: Bytes, cache: &Cache) -> Self {
        let checked = CheckedBlocks::new(bytes.len() as u64);
        cache.sweep().add(&checked);
        Self { bytes, checked, original: None, page_in: None, bulk_load: None, warm_up: None }
    }

    /// The same bytes, with no block taken for checked.
    pub(crate) fn afresh(&self) -> Self {
        Self {
            bytes: self.bytes.clone(),
            checked: CheckedBlocks::new(self.bytes.len() as u64),
            original: Some(self.original.as_ref().unwrap_or(&self.checked).clone()),
            page_in: self.page_in.clone(),
            bulk_load: None,
            warm_up: None,
        }
    }

    /// Lends unchecked bytes.
    #[inline(always)]
    pub(crate) fn read(&self, at: Range<u64>) -> &[u8] {
        let whole = usize::try_from(at.end).ok().and_then(|end| self.bytes.get(..end));
        let bytes = whole.unwrap_or(&self.bytes);
        usize::try_from(at.start).ok().and_then(|start| bytes.get(start..)).unwrap_or_default()
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, ranges: &[Range<u64>]) {
        self.bytes[..].prefetch(ranges);
        ranges.first().inspect(|range| self.checked.prefetch(range.start));
    }

    /// Counts a read of a plain block. If this is `false`, call [`make_ready`](Self::make_ready).
    #[inline(always)]
    pub(crate) fn is_ready(&self, block: Block) -> bool {
        let Range { start, end } = block.range();
        sweep::count_read((end - start).div_ceil(PAGE_BYTES as u64)) && self.checked.contains(block)
    }

    pub(crate) fn is_checked(&self, block: Block) -> bool {
        self.checked.contains(block)
    }

    /// Asks for a block's pages together, or its check would fault on them one by one. A block
    /// that has been checked is taken to be in memory.
    #[inline(never)]
    pub(crate) fn page_in_unchecked(&self, block: Block) {
        if let Some(page_in) = self.page_in.as_ref().filter(|_| !self.checked.contains(block)) {
            page_in(block.range());
        }
    }

    /// Starts to fetch a plain block from the disk, or its first lines from memory.
    pub(crate) fn expect(&self, block: Block, start: u32) {
        let start = block.range().start + u64::from(start);
        self.page_in_unchecked(block);
        self.prefetch(std::slice::from_ref(&(start..start + EXPECTED_BYTES)));
    }

    /// Pays for the sweep if that is due, and checks the block unless it has been.
    pub(crate) fn make_ready(&self, block: Block, cache: &Cache) -> Result<(), Corruption> {
        // A compaction's reads earn nothing, since the cost of a lapse falls on the readers.
        if let Some(reads) = sweep::take_payment().filter(|_| self.original.is_none()) {
            cache.sweep().pay(reads);
        }
        if self.checked.contains(block) {
            return Ok(());
        }
        if let (Some(warm_up), Some(load)) = (&self.warm_up, &self.bulk_load) {
            warm_up.advance(cache.warm_bytes(), &**load);
        }
        let outcome = block.check(self.read(block.range()));
        for checked in self.original.iter().chain([&self.checked]) {
            checked.set(block, outcome.is_ok());
        }
        outcome
    }
}
