//! A table file: data blocks, the filter, the separators, and a footer.

use std::cell::Cell;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use xxhash_rust::xxh3::xxh3_64;

use super::block::{BLOCK_BYTES, Block, BlockBuilder, Guess};
use super::block_index::{BlockIndex, separator};
use super::bloom::{Filter, FilterBuilder};
use super::key::Key;

/// The bytes of the blocks, the bytes of the filter, and a checksum of the filter and separators.
type Footer = [u64; 3];

pub fn build(
    pairs: impl ExactSizeIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
) -> Vec<u8> {
    let (mut file, mut separators, mut last_key) = (Vec::new(), Vec::new(), Vec::new());
    let mut filter = FilterBuilder::new(pairs.len());
    let mut block = BlockBuilder::default();
    for (key, value) in pairs {
        let (key, value) = (key.as_ref(), value.as_ref());
        if !block.has_room(key, value) {
            block.finish(&mut file);
            let separator = separator(&last_key, key);
            separators.push(separator.len() as u8);
            separators.extend_from_slice(separator);
        }
        block.add(key, value);
        filter.add(key);
        key.clone_into(&mut last_key);
    }
    block.finish(&mut file);

    let data_bytes = file.len();
    file.extend_from_slice(filter.bytes());
    file.extend_from_slice(&separators);
    let footer: Footer =
        [data_bytes as u64, filter.bytes().len() as u64, xxh3_64(&file[data_bytes..])];
    file.extend_from_slice(bytemuck::bytes_of(&footer));
    file
}

pub struct Table<'a> {
    pub filter: Filter<'a>,
    blocks: &'a [[u8; BLOCK_BYTES]],
    index: BlockIndex<'a>,
    guess: Guess,
    /// One bit for each block.
    checked: Vec<Cell<u64>>,
    index_bytes: u64,
}

impl<'a> Table<'a> {
    pub fn open(file: &'a [u8]) -> Result<Self> {
        let (body, footer) =
            file.split_last_chunk::<{ size_of::<Footer>() }>().context("table too short")?;
        let [data_bytes, filter_bytes, checksum]: Footer = bytemuck::cast(*footer);
        let (data, metadata) = body.split_at(data_bytes as usize);
        ensure!(xxh3_64(metadata) == checksum, "bad checksum of a table's index");
        let (filter, mut rest) = metadata.split_at(filter_bytes as usize);
        let separators = std::iter::from_fn(|| {
            let length = *rest.split_off_first()?;
            rest.split_off(..usize::from(length))
        });
        let blocks = data.as_chunks().0;
        Ok(Self {
            filter: Filter::new(filter),
            blocks,
            index: BlockIndex::new(separators.collect()),
            guess: Guess::like(Block(&blocks[0])),
            checked: vec![Cell::new(0); blocks.len().div_ceil(64)],
            index_bytes: metadata.len() as u64,
        })
    }

    /// The stored size of the filter and the separators.
    pub fn index_bytes(&self) -> u64 {
        self.index_bytes
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<Option<&'a [u8]>> {
        let key = Key::new(key);
        let block = self.block(self.index.block_of(key))?;
        block.prefetch_pivots(self.guess);
        let slot = block.search(key, block.narrow(key));
        let pair = (slot < block.count()).then(|| block.pair(slot));
        Ok(pair.filter(|&(found, _)| Key::new(found).equals(key)).map(|(_, value)| value))
    }

    #[inline(always)]
    fn block(&self, number: usize) -> Result<Block<'a>> {
        if self.checked[number / 64].get() >> (number % 64) & 1 == 0 {
            self.check(number)?;
        }
        Ok(Block(&self.blocks[number]))
    }

    #[cold]
    fn check(&self, number: usize) -> Result<()> {
        ensure!(Block(&self.blocks[number]).is_intact(), "bad checksum of block {number}");
        self.checked[number / 64].update(|bits| bits | 1 << (number % 64));
        Ok(())
    }
}

/// A place in one table. A seek is three calls, and each of the last two waits for memory.
pub struct TableIterator<'a> {
    table: &'a Table<'a>,
    number: usize,
    block: Block<'a>,
    /// The slot that it stands on, and the block's count; during a seek, the slots left to search.
    slots: Range<usize>,
    pub pair: (&'a [u8], &'a [u8]),
}

impl<'a> TableIterator<'a> {
    pub fn new(table: &'a Table<'a>) -> Self {
        Self { table, number: 0, block: Block(&table.blocks[0]), slots: 0..0, pair: (&[], &[]) }
    }

    #[inline(always)]
    pub fn start_seek(&mut self, key: Key<'_>) -> Result<()> {
        self.number = self.table.index.block_of(key);
        self.block = self.table.block(self.number)?;
        self.block.prefetch_pivots(self.table.guess);
        Ok(())
    }

    #[inline(always)]
    pub fn narrow_seek(&mut self, key: Key<'_>) {
        self.slots = self.block.narrow(key);
    }

    /// Returns whether it stands on a pair.
    #[inline(always)]
    pub fn finish_seek(&mut self, key: Key<'_>) -> Result<bool> {
        self.slots = self.block.search(key, self.slots.clone())..self.block.count();
        self.load()
    }

    /// Returns whether it stands on a pair.
    #[inline(always)]
    pub fn next(&mut self, ahead_bytes: usize) -> Result<bool> {
        self.slots.start += 1;
        self.block.prefetch_after(self.slots.start, ahead_bytes);
        self.load()
    }

    #[inline(always)]
    fn load(&mut self) -> Result<bool> {
        if self.slots.is_empty() {
            self.number += 1;
            if self.number >= self.table.blocks.len() {
                return Ok(false);
            }
            self.block = self.table.block(self.number)?;
            self.slots = 0..self.block.count();
        }
        self.pair = self.block.pair(self.slots.start);
        Ok(true)
    }
}
