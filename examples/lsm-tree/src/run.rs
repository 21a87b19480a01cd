//! A sorted run of `lsm-tree` tables as a [`Run`].

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use lsm_tree::table::data_block::DataBlockParsedItem;
use lsm_tree::table::util::SliceIndexes;
use lsm_tree::table::{BlockHandle, DataBlock};
use lsm_tree::{AbstractTree, SeqNo, Table, Tree};
use remix_index::{Entry, Position, Run};
use xxhash_rust::xxh3::Xxh3;

use crate::table_file::TableFile;

/// Why a [`TreeRun`] could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// A table is missing or damaged.
    #[error("{}: {source}", path.display())]
    Table {
        /// The table's file.
        path: PathBuf,
        /// What `lsm-tree` found.
        source: lsm_tree::Error,
    },
    /// The position names no entry.
    #[error("position outside the run")]
    Position,
}

/// The tree's runs, from oldest to newest. Any that is among `open` is shared and not reopened.
pub fn runs_of(tree: &Tree, open: &[TreeRun]) -> Result<Vec<TreeRun>, RunError> {
    let version = tree.current_version();
    let newest_first = version.iter_levels().flat_map(|level| level.iter());
    let runs = newest_first.map(|tables| {
        let id = id_of(tables);
        match open.iter().find(|run| run.id == id) {
            Some(run) => Ok(run.clone()),
            None => TreeRun::open(tree.id(), tables),
        }
    });
    let mut runs = runs.collect::<Result<Vec<_>, _>>()?;
    runs.reverse();
    Ok(runs)
}

/// Every tree numbers its tables from zero, so a run is known by their checksums.
fn id_of(tables: &[Table]) -> u64 {
    let mut hash = Xxh3::new();
    for table in tables {
        hash.update(&table.checksum().into_u128().to_le_bytes());
        hash.update(&table.global_seqno().to_le_bytes());
    }
    hash.digest()
}

/// Tables whose keys do not overlap, end to end. A whole level is one run, so the limit of 63 runs
/// puts none on tables.
///
/// A position is a block's number in the run, in the low bits, under an entry's place in that
/// block. So neither has a limit of its own, and small runs get four-byte cursor offsets.
#[derive(Clone)]
pub struct TreeRun {
    id: u64,
    entry_count: u64,
    block_bits: u32,
    blocks: Arc<[BlockPlace]>,
}

struct BlockPlace {
    file: Arc<TableFile>,
    handle: BlockHandle,
    /// Only the block itself records this, so it is learnt at the first read.
    entry_count: OnceLock<u64>,
}

/// A cursor's hold on a [`TreeRun`]: the block last read, and room for a whole key.
#[derive(Default)]
pub struct TreeRunState {
    block: Option<HeldBlock>,
    /// Where each entry's parts lie in the block, so that entries can be read in any order.
    items: Vec<DataBlockParsedItem>,
    key: Vec<u8>,
}

struct HeldBlock {
    number: u64,
    data: DataBlock,
    global_seqno: SeqNo,
}

impl TreeRun {
    /// Reads the block indexes, and no data block.
    fn open(tree_id: u64, tables: &[Table]) -> Result<Self, RunError> {
        let mut blocks = Vec::new();
        for table in tables {
            let file = Arc::new(TableFile::open(tree_id, table)?);
            blocks.extend(file.data_blocks()?.into_iter().map(|handle| BlockPlace {
                file: file.clone(),
                handle,
                entry_count: OnceLock::new(),
            }));
        }
        Ok(Self {
            id: id_of(tables),
            entry_count: tables.iter().map(|table| table.metadata.item_count).sum(),
            block_bits: blocks.len().next_power_of_two().ilog2(),
            blocks: blocks.into(),
        })
    }

    /// The block's number, and the entry's place in it.
    fn split(&self, at: Position) -> (u64, u64) {
        (at.0 & ((1 << self.block_bits) - 1), at.0 >> self.block_bits)
    }

    fn place(&self, block: u64) -> Result<&BlockPlace, RunError> {
        item(&self.blocks, block)
    }

    fn entries_in(&self, block: u64) -> Result<u64, RunError> {
        let place = self.place(block)?;
        match place.entry_count.get() {
            Some(&count) => Ok(count),
            None => Ok(place.read()?.len() as u64),
        }
    }
}

impl BlockPlace {
    fn read(&self) -> Result<DataBlock, RunError> {
        let data = self.file.read(self.handle)?;
        self.entry_count.get_or_init(|| data.len() as u64);
        Ok(data)
    }
}

impl Run for TreeRun {
    type Error = RunError;
    type State = TreeRunState;

    fn id(&self) -> u64 {
        self.id
    }

    fn entry_count(&self) -> u64 {
        self.entry_count
    }

    fn entry<'a>(
        &'a self,
        at: Position,
        state: &'a mut TreeRunState,
    ) -> Result<Entry<'a>, RunError> {
        let (number, slot) = self.split(at);
        let TreeRunState { block, items, key } = state;
        let held = match block.take() {
            Some(held) if held.number == number => held,
            _ => {
                let place = self.place(number)?;
                let data = place.read()?;
                items.clear();
                items.extend(data.iter());
                HeldBlock { number, data, global_seqno: place.file.global_seqno() }
            }
        };
        let block = block.insert(held);

        // The block has passed its checksum, so its offsets are as they were written.
        let bytes: &[u8] = block.data.as_slice();
        let part = |part: &SliceIndexes| &bytes[part.0..part.1];
        let item = item(items, slot)?;
        let key = match &item.prefix {
            None => part(&item.key),
            Some(prefix) => {
                key.clear();
                key.extend_from_slice(part(prefix));
                key.extend_from_slice(part(&item.key));
                key
            }
        };
        // To a reader, a weak tombstone is a tombstone.
        let entry = if item.value_type.is_tombstone() {
            Entry::tombstone(key)
        } else {
            Entry::new(key, item.value.as_ref().map_or(&[], part))
        };
        Ok(entry
            .with_sequence(item.seqno + block.global_seqno)
            .with_host_kind(item.value_type.into()))
    }

    fn advance(
        &self,
        from: Position,
        entries: u32,
        _: &mut TreeRunState,
    ) -> Result<Position, RunError> {
        let (mut block, slot) = self.split(from);
        let mut slot = slot.saturating_add(entries.into());
        while let Some(rest) = slot.checked_sub(self.entries_in(block)?) {
            (block, slot) = (block + 1, rest);
        }
        Ok(Position(slot << self.block_bits | block))
    }

    fn block_neighbours(&self, at: Position, state: &TreeRunState) -> (u32, u32) {
        let before = self.split(at).1 as u32;
        (before, (state.items.len() as u32).saturating_sub(before).saturating_sub(1))
    }
}

fn item<T>(items: &[T], index: u64) -> Result<&T, RunError> {
    usize::try_from(index).ok().and_then(|index| items.get(index)).ok_or(RunError::Position)
}

impl fmt::Debug for TreeRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TreeRun")
            .field("id", &self.id)
            .field("entries", &self.entry_count)
            .field("blocks", &self.blocks.len())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for TreeRunState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let block = self.block.as_ref().map(|held| held.number);
        f.debug_struct("TreeRunState").field("block", &block).finish_non_exhaustive()
    }
}
