//! The way to one key, through every layer.

use remix_index::{Position, Run, Slot, TableState};

use crate::catalog::{Level, Partition};
use crate::clock::Time;
use crate::entry::EntryKind;
use crate::version::{Layer, Want};
use crate::{Bytes, Keyspace, Result};

/// What each layer knows of a key, the newest first. A get stops at the first that has more than
/// an operand; a seek searches them all.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SeekPath {
    /// What the memtables hold.
    pub memtables: Finding,
    /// The search of each of [`Layout::staged`](super::Layout::staged) that the key belongs in.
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
    /// It has an operand, which a read merges into what the layers below make.
    Operand,
    /// It has a value that has expired, and hides those of the layers below.
    Expired,
}

/// The search of one index.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Search {
    /// Its place in [`Layout::partitions`](super::Layout::partitions), or among the staged ones.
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
    keyspace.handle.check_open()?;
    let version = keyspace.handle.versions.current.load_full();
    let layers = version.layers(keyspace.id).ok_or_else(|| keyspace.dropped())?;
    let now = layers.clock.now();
    let mut in_memory = layers.in_memory(version.visible()).map(|layer| finding(layer, key, now));
    let memtables = in_memory.find(|found| !matches!(found, Ok(Finding::Absent)));
    let (mut staged, mut passed) = (Vec::new(), 0);
    for (_, level) in layers.levels.upper() {
        staged.extend(search(level, passed, key, now)?);
        passed += level.partitions().len();
    }
    let partition = search(layers.levels.bottom(), 0, key, now)?;
    Ok(SeekPath { memtables: memtables.unwrap_or(Ok(Finding::Absent))?, staged, partition })
}

fn finding(layer: Layer<'_>, key: &[u8], now: Time) -> Result<Finding> {
    let found = layer.get(key, Want::Key, |kind| match kind.as_of(now) {
        EntryKind::Tombstone if kind.is_live() => Finding::Expired,
        EntryKind::Tombstone => Finding::Deleted,
        kind if kind.is_operand() => Finding::Operand,
        _ => Finding::Value,
    });
    Ok(found?.unwrap_or(Finding::Absent))
}

/// `None` if the key lies in a gap of the level. Its partitions are numbered from `first`.
fn search(level: &Level, first: usize, key: &[u8], now: Time) -> Result<Option<Search>> {
    let Ok(number) = level.locate(key) else { return Ok(None) };
    let (finding, segment) =
        (finding(Layer::Level(level), key, now)?, segment(&level.partitions()[number], key)?);
    Ok(Some(Search { partition: first + number, finding, segment }))
}

fn segment(runs: &Partition, key: &[u8]) -> Result<Option<Segment>> {
    let Some(path) = runs.view()?.seek_path(key).map_err(|error| runs.error(error))? else {
        return Ok(None);
    };
    let entries = path.entries.iter().map(|&(slot, position)| entry(runs, slot, position));
    Ok(Some(Segment {
        number: path.segment,
        anchor: path.anchor[..].into(),
        entries: entries.collect::<Result<_>>()?,
        compared: path.compared,
        place: path.place,
    }))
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
