//! RocksDB, with leveled compaction.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use remix_db::Compression;
use rocksdb::{
    BlockBasedOptions, BottommostLevelCompaction, Cache, CompactOptions, DB, DBCompressionType,
    DataBlockIndexType, OptimisticTransactionDB, OptimisticTransactionOptions, Options,
    ReadOptions, WaitForCompactOptions, WriteOptions, properties,
};

use super::{Config, End, Engine, Transaction, Work, copy_pair};
use crate::kernel;
use crate::work::{Batch, Session};

/// RocksDB's default number of tables at which level 0 is compacted.
const LEVEL_0_TABLES: u64 = 4;

/// The size from which fjall stores values apart by default.
const MIN_BLOB_BYTES: u64 = 1024;

const DICTIONARY_BYTES: i32 = 16 << 10;

/// The sample that a dictionary is trained on, at the size that Zstandard's documentation advises.
const TRAINING_BYTES: i32 = 100 * DICTIONARY_BYTES;

enum Handle {
    Plain(DB),
    Transactional(OptimisticTransactionDB),
}

/// Evaluates `$body` with either kind of handle. The crate exports no trait that covers both.
macro_rules! with_db {
    ($store:expr, |$db:ident| $body:expr) => {
        match &$store.db {
            Handle::Plain($db) => $body,
            Handle::Transactional($db) => $body,
        }
    };
}

pub struct Rocksdb {
    db: Handle,
    /// Kept, because the calls without options allocate them each time.
    read: ReadOptions,
    write: WriteOptions,
}

impl Rocksdb {
    pub fn open(folder: &Path, config: &Config) -> Result<Self> {
        let cache = Cache::new_hyper_clock_cache(config.cache_bytes as usize, 0);
        let mut tables = BlockBasedOptions::default();
        tables.set_block_cache(&cache);
        tables.set_bloom_filter(10.0, false);
        tables.set_data_block_index_type(DataBlockIndexType::BinaryAndHash);

        let mut options = Options::default();
        if config.has_counters {
            // An operator written in Rust would pay for a callback and a copy at each fold.
            options = options.get_options_from_string("merge_operator=UInt64AddOperator")?;
        }
        options.create_if_missing(true);
        options.set_block_based_table_factory(&tables);
        match config.compression {
            Compression::None => options.set_compression_type(DBCompressionType::None),
            Compression::Zstd => use_zstd_with_dictionaries(&mut options),
            other => bail!("the benchmark does not set RocksDB up for {other:?}"),
        }
        if config.has_blob_files {
            options.set_enable_blob_files(true);
            options.set_min_blob_size(MIN_BLOB_BYTES);
            options.set_enable_blob_gc(true);
        }
        if config.has_blob_cache {
            options.set_blob_cache(&cache);
        }
        options.set_write_buffer_size(config.memtable_bytes as usize);
        options.set_max_write_buffer_number(3);
        options.set_target_file_size_base(config.table_bytes);
        options.set_max_bytes_for_level_base(LEVEL_0_TABLES * config.memtable_bytes);
        options.set_max_background_jobs(4);
        options.set_max_subcompactions(2);
        options.set_memtable_whole_key_filtering(true);
        options.set_memtable_prefix_bloom_ratio(0.02);
        options.set_allow_concurrent_memtable_write(config.has_concurrent_inserts);
        options.set_use_direct_reads(config.has_direct_reads);
        let db = if config.has_transactions {
            Handle::Transactional(OptimisticTransactionDB::open(&options, folder)?)
        } else {
            Handle::Plain(DB::open(&options, folder)?)
        };
        let mut write = WriteOptions::default();
        write.set_sync(config.is_synced);
        Ok(Self { db, read: ReadOptions::default(), write })
    }
}

fn use_zstd_with_dictionaries(options: &mut Options) {
    // RocksDB's defaults, which the setters make us repeat. This level stands for Zstandard's 3.
    let (window_bits, level, strategy) = (-14, 32767, 0);
    options.set_compression_type(DBCompressionType::Zstd);
    options.set_compression_options(window_bits, level, strategy, DICTIONARY_BYTES);
    options.set_zstd_max_train_bytes(TRAINING_BYTES);
    options.set_bottommost_compression_type(DBCompressionType::Zstd);
    options.set_bottommost_compression_options(
        window_bits,
        level,
        strategy,
        DICTIONARY_BYTES,
        true,
    );
    options.set_bottommost_zstd_max_train_bytes(TRAINING_BYTES, true);
}

/// Checks that each table holds a trained dictionary. RocksDB goes on without one if training fails.
pub fn check_dictionaries(folder: &Path) -> Result<()> {
    const BLOCK_NAME: &[u8] = b"rocksdb.compression_dict";
    // A dictionary of raw samples does not begin with this.
    const TRAINED_MAGIC: &[u8] = &0xEC30_A437_u32.to_le_bytes();

    let mut tables = kernel::files_under(folder)?;
    tables.retain(|path| path.extension().is_some_and(|extension| extension == "sst"));
    ensure!(!tables.is_empty(), "RocksDB has no tables in {}", folder.display());
    for path in tables {
        let table = fs::read(&path)?;
        // Both follow the data, so the search is from the end.
        let holds = |bytes: &[u8]| table.windows(bytes.len()).rev().any(|window| window == bytes);
        ensure!(
            holds(BLOCK_NAME) && holds(TRAINED_MAGIC),
            "RocksDB trained no dictionary for {}; is there too little data?",
            path.display()
        );
    }
    Ok(())
}

impl Engine for Rocksdb {
    fn run(&self, batch: &mut Batch) -> Result<()> {
        batch.run(&mut &*self)
    }

    fn transact(&self, work: Work) -> Result<()> {
        let Handle::Transactional(db) = &self.db else {
            bail!("RocksDB was not opened for transactions")
        };
        let mut transaction =
            db.transaction_opt(&self.write, &OptimisticTransactionOptions::default());
        work(&mut transaction)?;
        Ok(transaction.commit()?)
    }

    /// RocksDB keeps only an estimate, so the keys are walked.
    fn count(&self) -> Result<u64> {
        with_db!(self, |db| {
            let (mut cursor, mut count) = (db.raw_iterator(), 0);
            cursor.seek_to_first();
            while cursor.valid() {
                count += 1;
                cursor.next();
            }
            Ok(cursor.status().map(|()| count)?)
        })
    }

    fn flush(&self) -> Result<()> {
        Ok(with_db!(self, |db| db.flush())?)
    }

    fn wait_idle(&self) -> Result<()> {
        Ok(with_db!(self, |db| db.wait_for_compact(&WaitForCompactOptions::default()))?)
    }

    fn compact(&self) -> Result<()> {
        // Tables that were only moved to the last level would keep their sequence numbers.
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        with_db!(self, |db| db.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options));
        self.wait_idle()
    }

    fn memtable_bytes(&self) -> Result<Option<u64>> {
        let property = properties::CUR_SIZE_ACTIVE_MEM_TABLE;
        let bytes = with_db!(self, |db| db.property_int_value(property))?;
        bytes.context("RocksDB does not give the size of its memtable").map(Some)
    }
}

impl Session for &Rocksdb {
    fn get(&mut self, key: &[u8], found: &mut Vec<u8>) -> Result<()> {
        if let Some(value) = with_db!(self, |db| db.get_pinned_opt(key, &self.read))? {
            found.extend_from_slice(&value);
        }
        Ok(())
    }

    fn scan(&mut self, key: &[u8], pairs: usize, found: &mut Vec<u8>) -> Result<()> {
        with_db!(self, |db| {
            let mut cursor = db.raw_iterator();
            for index in 0..pairs {
                if index == 0 {
                    cursor.seek(key)
                } else {
                    cursor.next()
                }
                let Some((key, value)) = cursor.item() else { return Ok(cursor.status()?) };
                copy_pair(key, value, found);
            }
            Ok(())
        })
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(with_db!(self, |db| db.put_opt(key, value, &self.write))?)
    }

    fn merge(&mut self, key: &[u8], operand: &[u8]) -> Result<()> {
        Ok(with_db!(self, |db| db.merge_opt(key, operand, &self.write))?)
    }
}

impl Transaction for rocksdb::Transaction<'_, OptimisticTransactionDB> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(rocksdb::Transaction::put(self, key, value)?)
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        Ok(rocksdb::Transaction::delete(self, key)?)
    }

    fn pop(&mut self, end: End, found: &mut Vec<u8>) -> Result<()> {
        let mut cursor = self.raw_iterator();
        match end {
            End::First => cursor.seek_to_first(),
            End::Last => cursor.seek_to_last(),
        }
        let Some((key, value)) = cursor.item() else { return Ok(cursor.status()?) };
        let copy_of_key = found.len()..found.len() + key.len();
        copy_pair(key, value, found);
        drop(cursor);
        Ok(rocksdb::Transaction::delete(self, &found[copy_of_key])?)
    }
}
