//! Finding and reading the blocks of one table, through the tree's own block cache.

use std::fs::File;

use lsm_tree::table::{Block, BlockHandle, IndexBlock};
use lsm_tree::{GlobalTableId, SeqNo, Table};

use crate::RunError;
use crate::data_block::BlockReader;

pub(crate) struct TableFile {
    /// While this is held, a compaction does not delete the file.
    table: Table,
    cache_id: GlobalTableId,
    file: File,
}

impl TableFile {
    pub(crate) fn open(tree_id: u64, table: &Table) -> Result<Self, RunError> {
        let file = File::open(&*table.path).map_err(|error| unreadable(table, error.into()))?;
        Ok(Self { table: table.clone(), cache_id: (tree_id, table.id()).into(), file })
    }

    /// What an ingested table adds to each of its stored sequence numbers.
    pub(crate) fn global_seqno(&self) -> SeqNo {
        self.table.global_seqno()
    }

    /// Where the data blocks lie, from a block index of one level or two.
    pub(crate) fn data_blocks(&self) -> Result<Vec<BlockHandle>, RunError> {
        let top = self.handles_in(self.table.regions.tli)?;
        if self.table.regions.index.is_none() {
            return Ok(top);
        }
        let partitions = top.into_iter().map(|partition| self.handles_in(partition));
        Ok(partitions.collect::<Result<Vec<_>, _>>()?.concat())
    }

    fn handles_in(&self, index_block: BlockHandle) -> Result<Vec<BlockHandle>, RunError> {
        let compression = self.table.metadata.index_block_compression;
        let block = Block::from_file(&self.file, index_block, compression)
            .map_err(|error| unreadable(&self.table, error))?;
        let block = IndexBlock::new(block);
        Ok(block.iter().map(|item| BlockHandle::new(item.offset, item.size)).collect())
    }

    /// The block, checked against its checksum and expanded.
    pub(crate) fn read(&self, handle: BlockHandle) -> Result<BlockReader, RunError> {
        let cached = self.table.cache.get_block(self.cache_id, handle.offset());
        let block = cached.map_or_else(|| self.load(handle), Ok)?;
        BlockReader::new(block)
            .ok_or_else(|| unreadable(&self.table, lsm_tree::Error::InvalidTrailer))
    }

    fn load(&self, handle: BlockHandle) -> Result<Block, RunError> {
        let compression = self.table.metadata.data_block_compression;
        let block = Block::from_file(&self.file, handle, compression)
            .map_err(|error| unreadable(&self.table, error))?;
        self.table.cache.insert_block(self.cache_id, handle.offset(), block.clone());
        Ok(block)
    }
}

fn unreadable(table: &Table, source: lsm_tree::Error) -> RunError {
    RunError::Table { path: table.path.to_path_buf(), source }
}
