//! The engines that are compared, each set up as `README.md` explains.

mod fjall;
mod lmdb;
mod redb;
mod remix;
#[cfg(feature = "rocksdb")]
mod rocksdb;
#[cfg(feature = "surrealkv")]
mod surrealkv;

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use remix_db::{Access, Compression};

pub use self::remix::Remix;
use crate::work::Batch;

/// An open store. Dropping it closes it.
///
/// There is one virtual call for a batch, and none for the operations in it.
pub trait Engine: std::any::Any + Sync {
    /// A B-tree runs the batch as one transaction. An LSM tree commits each put by itself.
    fn run(&self, batch: &mut Batch) -> Result<()>;

    /// Runs `work` in one transaction, and commits it.
    fn transact(&self, work: Work) -> Result<()>;

    /// The exact number of keys, by the quickest way that the engine has.
    fn count(&self) -> Result<u64>;

    /// Puts all writes in their lasting form, on the disk.
    fn flush(&self) -> Result<()>;

    /// Waits until no background work is left.
    fn wait_idle(&self) -> Result<()> {
        Ok(())
    }

    /// Compacts the whole store, and waits until that is done.
    fn compact(&self) -> Result<()> {
        bail!("the benchmark cannot compact this engine")
    }

    /// How full the memtable is, if the engine has one and tells.
    fn memtable_bytes(&self) -> Result<Option<u64>> {
        Ok(None)
    }
}

pub type Work<'a> = &'a mut dyn FnMut(&mut dyn Transaction) -> Result<()>;

/// The writes of an open transaction.
pub trait Transaction {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()>;

    fn delete(&mut self, key: &[u8]) -> Result<()>;

    /// Deletes the pair at one end, if there is any, and copies it to the end of `found`.
    fn pop(&mut self, end: End, found: &mut Vec<u8>) -> Result<()>;
}

#[derive(Clone, Copy)]
pub enum End {
    First,
    Last,
}

/// What all engines are given alike, as far as they have such a setting.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "rocksdb"), expect(dead_code, reason = "some settings are RocksDB's"))]
pub struct Config {
    pub memtable_bytes: u64,
    pub table_bytes: u64,
    pub cache_bytes: u64,
    /// How many puts of a load a B-tree commits together.
    pub commit_puts: usize,
    /// Whether reads are expected to go to the disk.
    pub is_cold: bool,
    pub access: Access,
    /// Whether RocksDB reads its tables with `O_DIRECT`.
    pub has_direct_reads: bool,
    /// Whether each commit waits until it would survive a power cut.
    pub is_synced: bool,
    /// Whether RocksDB is opened for transactions, which makes it keep flushed memtables.
    pub has_transactions: bool,
    /// Whether RocksDB's writers each insert into its memtable, and not one for all.
    pub has_concurrent_inserts: bool,
    /// The codec of RemixDB's and RocksDB's tables.
    pub compression: Compression,
    /// Whether RocksDB and fjall keep values of 1 KiB or more apart from their tables.
    pub has_blob_files: bool,
    /// Whether RocksDB keeps those values in its block cache, which by default it does not.
    pub has_blob_cache: bool,
    /// The size from which RemixDB stores values apart, if not its default. `u64::MAX` is never.
    pub large_value_bytes: Option<u64>,
    /// Whether RemixDB and RocksDB have a merge operator that adds.
    pub has_counters: bool,
    /// How long RemixDB keeps a key after its put, if not for ever.
    pub time_to_live: Option<Duration>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            memtable_bytes: 256 << 20,
            table_bytes: 64 << 20,
            cache_bytes: 2 << 30,
            commit_puts: 100_000,
            is_cold: false,
            access: Access::default(),
            has_direct_reads: false,
            is_synced: false,
            has_transactions: false,
            has_concurrent_inserts: false,
            compression: Compression::None,
            has_blob_files: false,
            has_blob_cache: false,
            large_value_bytes: None,
            has_counters: false,
            time_to_live: None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Remix,
    #[cfg(feature = "rocksdb")]
    Rocksdb,
    Fjall,
    #[cfg(feature = "surrealkv")]
    Surrealkv,
    Lmdb,
    Redb,
}

impl Kind {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Remix => "RemixDB",
            #[cfg(feature = "rocksdb")]
            Self::Rocksdb => "RocksDB",
            Self::Fjall => "fjall",
            #[cfg(feature = "surrealkv")]
            Self::Surrealkv => "SurrealKV",
            Self::Lmdb => "LMDB",
            Self::Redb => "redb",
        }
    }

    pub fn is_lsm_tree(self) -> bool {
        !matches!(self, Self::Lmdb | Self::Redb)
    }

    pub fn can_separate_values(self) -> bool {
        match self {
            Self::Remix | Self::Fjall => true,
            #[cfg(feature = "rocksdb")]
            Self::Rocksdb => true,
            _ => false,
        }
    }

    pub fn can_merge(self) -> bool {
        match self {
            Self::Remix => true,
            #[cfg(feature = "rocksdb")]
            Self::Rocksdb => true,
            _ => false,
        }
    }

    /// Fails if the tables of a closed store lack the dictionaries that its engine was told to train.
    #[cfg_attr(not(feature = "rocksdb"), expect(unused_variables, reason = "only RocksDB is told"))]
    pub fn check_compression(self, folder: &Path) -> Result<()> {
        #[cfg(feature = "rocksdb")]
        if self == Self::Rocksdb {
            rocksdb::check_dictionaries(folder)?;
        }
        Ok(())
    }

    pub fn open(self, folder: &Path, config: &Config) -> Result<Box<dyn Engine>> {
        Ok(match self {
            Self::Remix => Box::new(Remix::open(folder, config)?),
            #[cfg(feature = "rocksdb")]
            Self::Rocksdb => Box::new(rocksdb::Rocksdb::open(folder, config)?),
            Self::Fjall => Box::new(fjall::Fjall::open(folder, config)?),
            #[cfg(feature = "surrealkv")]
            Self::Surrealkv => Box::new(surrealkv::Surrealkv::open(folder, config)?),
            Self::Lmdb => Box::new(lmdb::Lmdb::open(folder, config)?),
            Self::Redb => Box::new(redb::Redb::open(folder, config)?),
        })
    }
}

#[inline]
fn copy_pair(key: &[u8], value: &[u8], found: &mut Vec<u8>) {
    found.extend_from_slice(key);
    found.extend_from_slice(value);
}
