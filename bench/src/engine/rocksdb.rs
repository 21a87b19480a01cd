//! RocksDB, with leveled compaction.

use std::path::Path;

use anyhow::{Context, Result, bail};
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DataBlockIndexType, OptimisticTransactionDB,
    OptimisticTransactionOptions, Options, ReadOptions, WaitForCompactOptions, WriteOptions,
    properties,
};

use super::{Config, End, Engine, Transaction, Work, copy_pair};
use crate::work::{Batch, Session};

/// RocksDB's default number of tables at which level 0 is compacted.
const LEVEL_0_TABLES: u64 = 4;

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
        let mut tables = BlockBasedOptions::default();
        tables.set_block_cache(&Cache::new_hyper_clock_cache(config.cache_bytes as usize, 0));
        tables.set_bloom_filter(10.0, false);
        tables.set_data_block_index_type(DataBlockIndexType::BinaryAndHash);

        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_block_based_table_factory(&tables);
        options.set_compression_type(DBCompressionType::None);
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
