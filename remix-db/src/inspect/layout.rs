//! A keyspace's partitions and runs.

use crate::catalog::{Depth, Placed};
use crate::{Bytes, Keyspace, Result};

/// Where a keyspace's data is, the newest first.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Layout {
    /// The memory that its memtables use.
    pub memtable_bytes: u64,
    /// The partitions of the upper levels: the newest level first, and each in key order.
    pub staged: Vec<Partition>,
    /// The partitions of the bottom level, in key order.
    pub partitions: Vec<Partition>,
    /// The files that hold the large values of all those, the oldest values first.
    pub value_files: Vec<ValueFile>,
}

/// One file of large values.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ValueFile {
    /// Its name.
    pub file: String,
    /// Its size.
    pub bytes: u64,
    /// About how much of that is overwritten or deleted.
    pub dead_bytes: u64,
    /// Its values, with those that are dead.
    pub values: u64,
}

/// Runs under one index.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Partition {
    /// The least key that belongs in it.
    pub start: Bytes,
    /// The least key after those that belong in it, if there is one.
    pub end: Option<Bytes>,
    /// The number of its level if it is staged, counting from 0 for the newest.
    pub level: Option<usize>,
    /// From oldest to newest.
    pub runs: Vec<Run>,
    /// How many keys are live in them. A layer above may have changed that since.
    pub live_keys: u64,
    /// The name of its index's file.
    pub index_file: String,
    /// The size of that.
    pub index_bytes: u64,
}

/// One table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Run {
    /// The name of its file.
    pub file: String,
    /// The size of that.
    pub bytes: u64,
    /// Its entries, with overwritten ones and tombstones.
    pub entries: u64,
}

/// The keyspace's layout as it is now. This reads no file.
pub fn layout(keyspace: &Keyspace) -> Result<Layout> {
    keyspace.handle.check_open()?;
    let version = keyspace.handle.versions.current.load();
    let layers = version.layers(keyspace.id).ok_or_else(|| keyspace.dropped())?;
    let all = layers
        .levels
        .iter()
        .flat_map(|(depth, level)| level.iter().map(move |it| Partition::of(depth, it)));
    let (staged, partitions) = all.partition(|partition| partition.level.is_some());
    let value_files = layers.levels.values().files().iter().map(|counted| ValueFile {
        file: counted.file.file.name.to_string(),
        bytes: counted.file.file.bytes,
        dead_bytes: counted.dead_bytes(),
        values: counted.file.facts.values,
    });
    let (memtable_bytes, value_files) = (layers.memtable_bytes(), value_files.collect());
    Ok(Layout { memtable_bytes, staged, partitions, value_files })
}

impl Partition {
    fn of(depth: Depth, Placed { span, partition }: Placed) -> Self {
        let runs = partition.tables.iter().map(|table| Run {
            file: table.file.name.to_string(),
            bytes: table.file.bytes,
            entries: table.entries,
        });
        Self {
            start: span.start,
            end: span.end,
            level: if let Depth::Upper(number) = depth { Some(number) } else { None },
            runs: runs.collect(),
            live_keys: partition.live_keys,
            index_file: partition.index.name.to_string(),
            index_bytes: partition.index.bytes,
        }
    }

    /// The entries of all its runs.
    pub fn entries(&self) -> u64 {
        self.runs.iter().map(|run| run.entries).sum()
    }

    /// The share of those that are overwritten or deleted, from 0 to 1.
    pub fn dead_share(&self) -> f64 {
        self.entries().saturating_sub(self.live_keys) as f64 / self.entries().max(1) as f64
    }
}
