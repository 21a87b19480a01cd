//! The way to one key, through every layer.

use remix_index::{Position, Run, Slot, TableState};

use crate::catalog::{Partition, Staged};
use crate::entry::EntryKind;
use crate::{Bytes, Keyspace, Result};

/// What each layer knows of a key, the newest first. A get stops at the first that knows anything;
/// a seek searches them all.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SeekPath {
    /// What the memtables hold.
    pub memtables: Finding,
    /// The search of each of [`Layout::staged`](super::Layout::staged).
    pub staged: Vec<Search>,
    /// The search of the key's partition, if there are any.
    pub partition: Option<Search>,
}

/// What one layer knows of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Finding {
    /// It has a value for it.
    Value,
    /// A tombstone or a range delete hides it, here and in the layers below.
    Deleted,
    /// Nothing.
    Absent,
}

/// The search of one index.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Search {
    /// Its place in [`Layout::partitions`](super::Layout::partitions), or among the staged views.
    pub partition: usize,
    /// How it ends.
    pub finding: Finding,
    /// The segment that the anchors lead to. `None` if the key is before all that the runs hold.
    pub segment: Option<Segment>,
}

/// A segment of an index, and the place of a key in it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Segment {
    /// Its number, from 0.
    pub number: u64,
    /// The last anchor at or before the key.
    pub anchor: Bytes,
    /// What its run selectors stand for, in order.
    pub entries: Vec<Entry>,
    /// The one entry that the seek compares. `None` if the segment has no split bits, and so is
    /// searched by halves.
    pub compared: Option<usize>,
    /// How many entries have a lesser key.
    pub place: usize,
}

/// One version of one key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// Its place in [`Partition::runs`](super::Partition::runs).
    pub run: usize,
    /// The page of that table at which its block starts.
    pub page: u64,
    /// Its place in the block.
    pub slot: u64,
    /// Whether a newer run has the key too.
    pub is_old_version: bool,
    /// Whether it is a tombstone, or a range delete covers it.
    pub is_deleted: bool,
}

/// Retraces a seek for `key`. Unlike a seek, it reads all the keys of each segment that it meets.
pub fn seek_path(keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<SeekPath> {
    trace(keyspace, key.as_ref())
}

fn trace(keyspace: &Keyspace, key: &[u8]) -> Result<SeekPath> {
    keyspace.handle.check_process()?;
    let version = keyspace.handle.current.load_full();
    let layers = version.layers(keyspace.id).ok_or_else(|| keyspace.dropped())?;
    let at = version.visible();
    let memtables = layers.memtables().find_map(|memtable| match memtable.get(key, at) {
        Some(EntryKind::Value(_)) => Some(Finding::Value),
        Some(EntryKind::Tombstone) => Some(Finding::Deleted),
        None => None,
    });
    let (staged, partitions) = (&layers.views.staged, &layers.views.partitions);
    let number = partitions.number_of(key);
    Ok(SeekPath {
        memtables: memtables.unwrap_or(Finding::Absent),
        staged: staged.iter().map(|it| search_staged(it, key)).collect::<Result<_>>()?,
        partition: partitions.holding(key).map(|it| search(it, number, key)).transpose()?,
    })
}

fn search_staged(staged: &Staged, key: &[u8]) -> Result<Search> {
    let mut search = search(staged.runs(), 0, key)?;
    let is_covered = staged.deleted_ranges()?.is_some_and(|it| it.covering(key).is_some());
    if search.finding == Finding::Absent && is_covered {
        search.finding = Finding::Deleted;
    }
    Ok(search)
}

fn search(runs: &Partition, partition: usize, key: &[u8]) -> Result<Search> {
    let Some(path) = runs.view()?.seek_path(key).map_err(|error| runs.error(error))? else {
        return Ok(Search { partition, finding: Finding::Absent, segment: None });
    };
    let finding = match path.entries.get(path.place).filter(|_| path.is_match) {
        Some((slot, _)) if slot.is_deleted() => Finding::Deleted,
        Some(_) => Finding::Value,
        None => Finding::Absent,
    };
    let entries = path.entries.iter().map(|&(slot, position)| entry(runs, slot, position));
    let segment = Segment {
        number: path.segment,
        anchor: path.anchor[..].into(),
        entries: entries.collect::<Result<_>>()?,
        compared: path.compared,
        place: path.place,
    };
    Ok(Search { partition, finding, segment: Some(segment) })
}

fn entry(runs: &Partition, slot: Slot, position: Position) -> Result<Entry> {
    let (run, mut state) = (slot.run(), TableState::default());
    let read = runs.view()?.runs()[run].key(position, &mut state);
    Ok(Entry {
        key: read.map_err(|error| runs.tables[run].error(error))?.key.into(),
        run,
        // The format of a table's cursor offsets.
        page: position.0 >> 8,
        slot: position.0 & 0xFF,
        is_old_version: slot.is_old_version(),
        is_deleted: slot.is_deleted(),
    })
}
