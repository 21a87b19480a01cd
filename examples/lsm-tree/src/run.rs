//! A sorted run of `lsm-tree` tables as a [`Run`].

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use lsm_tree::table::BlockHandle;
use lsm_tree::{AbstractTree, SeqNo, Table, Tree};
use remix_index::{Entry, Position, Run};
use xxhash_rust::xxh3::Xxh3;

use crate::data_block::BlockReader;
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
///
/// An entry's sequence number is the tree's plus one. A snapshot of the tree sees the writes below
/// its number, and one of the view those up to it, so the two then agree.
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
    entry_count: OnceLock<u32>,
}

/// A cursor's hold on a [`TreeRun`]: the block last read, and room for a whole key.
#[derive(Default)]
pub struct TreeRunState {
    block: Option<HeldBlock>,
    key: Vec<u8>,
}

struct HeldBlock {
    number: u64,
    reader: BlockReader,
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

    /// Makes `held` this block.
    #[inline]
    fn hold<'a>(
        &self,
        number: u64,
        held: &'a mut Option<HeldBlock>,
    ) -> Result<&'a mut HeldBlock, RunError> {
        held.take_if(|held| held.number != number);
        match held {
            Some(held) => Ok(held),
            None => {
                let place = self.place(number)?;
                let reader = place.file.read(place.handle)?;
                place.entry_count.get_or_init(|| reader.entries() as u32);
                Ok(held.insert(HeldBlock {
                    number,
                    reader,
                    global_seqno: place.file.global_seqno(),
                }))
            }
        }
    }

    fn place(&self, block: u64) -> Result<&BlockPlace, RunError> {
        let index = usize::try_from(block).ok();
        let Some(place) = index.and_then(|index| self.blocks.get(index)) else {
            return Err(RunError::Position);
        };
        Ok(place)
    }

    #[inline]
    fn entries_in(&self, block: u64, state: &mut TreeRunState) -> Result<u64, RunError> {
        match self.place(block)?.entry_count.get() {
            Some(&count) => Ok(count.into()),
            None => Ok(self.hold(block, &mut state.block)?.reader.entries() as u64),
        }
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
        let HeldBlock { reader, global_seqno, .. } = self.hold(number, &mut state.block)?;
        let slot = usize::try_from(slot).ok();
        let (bytes, item) = slot.and_then(|slot| reader.get(slot)).ok_or(RunError::Position)?;
        let key = &mut state.key;
        key.clear();
        key.extend_from_slice(&bytes[item.prefix.clone()]);
        key.extend_from_slice(&bytes[item.suffix.clone()]);
        // To a reader, a weak tombstone is a tombstone.
        let entry = match item.value_type.is_tombstone() {
            true => Entry::tombstone(key),
            false => Entry::new(key, &bytes[item.value.clone()]),
        };
        let sequence = item.seqno.saturating_add(*global_seqno + 1);
        Ok(entry.with_sequence(sequence).with_host_kind(item.value_type.into()))
    }

    #[inline]
    fn advance(
        &self,
        from: Position,
        entries: u32,
        state: &mut TreeRunState,
    ) -> Result<Position, RunError> {
        let (mut block, slot) = self.split(from);
        let mut slot = slot.saturating_add(entries.into());
        while let Some(rest) = slot.checked_sub(self.entries_in(block, state)?) {
            (block, slot) = (block + 1, rest);
        }
        Ok(Position(slot << self.block_bits | block))
    }

    fn block_neighbours(&self, at: Position, state: &TreeRunState) -> (u32, u32) {
        let entries = state.block.as_ref().map_or(0, |held| held.reader.entries() as u32);
        let before = self.split(at).1 as u32;
        (before, entries.saturating_sub(before).saturating_sub(1))
    }

    /// Only the block in hand is hinted: to fetch another could wait for the disk.
    fn prefetch(&self, from: Position, entries: Range<u32>, state: &mut TreeRunState) {
        let (number, slot) = self.split(from);
        if let Some(held) = state.block.as_ref().filter(|held| held.number == number) {
            let slot = slot.min(held.reader.entries() as u64) as usize;
            held.reader.prefetch(slot + entries.start as usize..slot + entries.end as usize);
        }
    }
}

impl PartialEq for TreeRun {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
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
