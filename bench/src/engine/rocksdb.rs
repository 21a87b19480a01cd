//! RocksDB, with leveled compaction.

use std::path::Path;

use anyhow::{Context, Result};
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DataBlockIndexType, Options, ReadOptions,
    WaitForCompactOptions, WriteOptions, properties,
};

use super::{Config, Engine, copy_pair};
use crate::work::{Batch, Session};

/// RocksDB's default number of tables at which level 0 is compacted.
const LEVEL_0_TABLES: u64 = 4;

pub struct Rocksdb {
    db: DB,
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
        options.set_allow_concurrent_memtable_write(false);
        let db = DB::open(&options, folder)?;
        Ok(Self { db, read: ReadOptions::default(), write: WriteOptions::default() })
    }
}

impl Engine for Rocksdb {
    fn run(&self, batch: &mut Batch) -> Result<()> {
        batch.run(&mut &*self)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.db.flush()?)
    }

    fn wait_idle(&self) -> Result<()> {
        Ok(self.db.wait_for_compact(&WaitForCompactOptions::default())?)
    }

    fn memtable_bytes(&self) -> Result<u64> {
        let bytes = self.db.property_int_value(properties::CUR_SIZE_ACTIVE_MEM_TABLE)?;
        bytes.context("RocksDB does not give the size of its memtable")
    }
}

impl Session for &Rocksdb {
    fn get(&mut self, key: &[u8], found: &mut Vec<u8>) -> Result<()> {
        if let Some(value) = self.db.get_pinned_opt(key, &self.read)? {
            found.extend_from_slice(&value);
        }
        Ok(())
    }

    fn scan(&mut self, key: &[u8], pairs: usize, found: &mut Vec<u8>) -> Result<()> {
        let mut cursor = self.db.raw_iterator();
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
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.db.put_opt(key, value, &self.write)?)
    }
}
