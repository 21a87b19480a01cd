//! A keyspace's partitions and runs.

use crate::{Bytes, Keyspace, Result, catalog};

/// Where a keyspace's data is, the newest first.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Layout {
    /// The memory that its memtables use.
    pub memtable_bytes: u64,
    /// The views that wait above the partitions, the newest first. Each spans all keys.
    pub staged: Vec<Partition>,
    /// In key order.
    pub partitions: Vec<Partition>,
}

/// Runs under one index.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Partition {
    /// The least key that belongs in it.
    pub start: Bytes,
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
    keyspace.handle.check_process()?;
    let version = keyspace.handle.current.load();
    let layers = version.layers(keyspace.id).ok_or_else(|| keyspace.dropped())?;
    let catalog::Views { staged, partitions } = &layers.views;
    Ok(Layout {
        memtable_bytes: layers.memtables().map(|memtable| memtable.bytes() as u64).sum(),
        staged: staged.iter().map(|it| Partition::of(Bytes::default(), it.runs())).collect(),
        partitions: partitions.iter().map(|(start, it)| Partition::of(start, &it)).collect(),
    })
}

impl Partition {
    fn of(start: Bytes, partition: &catalog::Partition) -> Self {
        let runs = partition.tables.iter().map(|table| Run {
            file: table.file.name.to_string(),
            bytes: table.file.bytes,
            entries: table.entries,
        });
        Self {
            start,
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
