//! A real tree, and seeded writes that give its tables everything that they can hold.

use std::path::PathBuf;

use lsm_tree::config::{BlockSizePolicy, CompressionPolicy, PinningPolicy, RestartIntervalPolicy};
use lsm_tree::{
    AbstractTree, AnyTree, CompressionType, Config, SeqNo, SequenceNumberCounter, Tree,
};
use remix_index::{CheckOnce, InMemory, Remix, RemixBuilder};
use remix_lsm_tree_example::{TreeRun, View, runs_of};
use tempfile::TempDir;

use crate::Result;

/// Only even numbers are written, so that odd ones are sought between them.
pub(crate) const KEYS: u32 = 1200;

/// Keys share long prefixes, and some are prefixes of others.
pub(crate) fn key(number: u32) -> Vec<u8> {
    format!("tenant/{}/user/{number}", number % 7).into_bytes()
}

/// Changes a tree's configuration.
pub(crate) type Format = fn(Config) -> Config;

pub(crate) const DEFAULT: Format = |config| config;

/// Blocks of one or two entries, LZ4, and a block index of two levels.
pub(crate) const TINY_COMPRESSED: Format = |config| {
    config
        .data_block_size_policy(BlockSizePolicy::all(64))
        .data_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
        .index_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
        .index_block_partitioning_policy(PinningPolicy::all(true))
};

/// Blocks of more than 255 entries, with few whole keys.
pub(crate) const LARGE: Format = |config| {
    config
        .data_block_size_policy(BlockSizePolicy::all(16 << 10))
        .data_block_restart_interval_policy(RestartIntervalPolicy::all(100))
};

pub(crate) struct Host {
    pub(crate) tree: Tree,
    /// Moments in the middle of each flush and between them.
    pub(crate) snapshots: Vec<SeqNo>,
    pub(crate) seqno: SequenceNumberCounter,
    random: fastrand::Rng,
    format: Format,
    folder: TempDir,
}

impl Host {
    pub(crate) fn new(format: Format) -> Result<Self> {
        let (folder, seqno) = (tempfile::tempdir()?, SequenceNumberCounter::new(1));
        let tree = open(&folder, &seqno, format)?;
        let random = fastrand::Rng::with_seed(1);
        Ok(Self { tree, snapshots: Vec::new(), seqno, random, format, folder })
    }

    /// Starts again from the files alone. No view may be left open.
    pub(crate) fn reopen(self) -> Result<Self> {
        drop(self.tree);
        Ok(Self { tree: open(&self.folder, &self.seqno, self.format)?, ..self })
    }

    /// The snapshot that sees every write so far.
    pub(crate) fn now(&self) -> SeqNo {
        self.seqno.get()
    }

    /// Flushes one table of puts, deletes and weak deletes, with every version kept.
    pub(crate) fn flush(&mut self, writes: u32) -> Result<()> {
        self.write(writes);
        self.tree.flush_active_memtable(0)?;
        self.snapshots.push(self.now());
        Ok(())
    }

    pub(crate) fn write(&mut self, writes: u32) {
        for write in 0..writes {
            // One key gets more versions than a segment has slots.
            let is_hot = self.random.u8(..10) == 0;
            let key = key(if is_hot { 500 } else { self.random.u32(..KEYS) & !1 });
            match self.random.u8(..10) {
                0 | 1 => self.tree.remove(key, self.seqno.next()),
                2 => self.tree.remove_weak(key, self.seqno.next()),
                _ => {
                    let value = self.value();
                    self.tree.insert(key, value, self.seqno.next())
                }
            };
            if write == writes / 2 {
                self.snapshots.push(self.seqno.get());
            }
        }
    }

    /// Adds a table whose entries take their sequence number from the table.
    pub(crate) fn ingest(&mut self) -> lsm_tree::Result<()> {
        let mut keys: Vec<_> = (0..KEYS).step_by(10).map(key).collect();
        keys.sort();
        let tree = AnyTree::Standard(self.tree.clone());
        let mut ingestion = tree.ingestion()?;
        for key in keys {
            match self.random.u8(..4) {
                0 => ingestion.write_tombstone(key)?,
                _ => ingestion.write(key, self.value())?,
            }
        }
        ingestion.finish()?;
        self.snapshots.push(self.seqno.get());
        Ok(())
    }

    fn value(&mut self) -> Vec<u8> {
        let bytes = if self.random.u8(..) == 0 { 6000 } else { self.random.usize(..40) };
        (0..bytes).map(|_| self.random.u8(b'a'..b'e')).collect()
    }

    pub(crate) fn index_path(&self) -> PathBuf {
        self.folder.path().join("index.remix")
    }

    /// Builds an index from nothing.
    pub(crate) fn index(&self) -> Result<View> {
        let runs = runs_of(&self.tree, &[])?;
        view_of(RemixBuilder::new(1).build(&runs)?, runs)
    }
}

pub(crate) fn view_of(index: Vec<u8>, runs: Vec<TreeRun>) -> Result<View> {
    let file_bytes = index.len() as u64;
    Ok(Remix::open(CheckOnce::new(InMemory::new(index), file_bytes), file_bytes, runs)?)
}

fn open(folder: &TempDir, seqno: &SequenceNumberCounter, format: Format) -> Result<Tree> {
    let config = Config::new(folder.path().join("tree"), seqno.clone(), Default::default());
    match format(config).open()? {
        AnyTree::Standard(tree) => Ok(tree),
        AnyTree::Blob(_) => Err("a blob tree".into()),
    }
}
