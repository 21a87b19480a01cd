//! fjall, with leveled compaction. It flushes and reports on its workers only by hidden methods.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use fjall::compaction::Leveled;
use fjall::config::{HashRatioPolicy, PartitioningPolicy, PinningPolicy};
use fjall::{
    CompressionType, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode, Readable,
    SingleWriterTxDatabase, SingleWriterTxKeyspace, SingleWriterWriteTx,
};

use super::{Config, End, Engine, Transaction, Work, copy_pair};
use crate::work::{Batch, Session};

/// No count shows a compaction that is queued, so idle means that none has run for this long.
const QUIET: Duration = Duration::from_millis(10);

pub struct Fjall {
    /// The same keyspace without transactions, for plain reads and puts.
    keyspace: Keyspace,
    transactional: SingleWriterTxKeyspace,
    db: SingleWriterTxDatabase,
    is_synced: bool,
}

impl Fjall {
    pub fn open(folder: &Path, config: &Config) -> Result<Self> {
        let db = SingleWriterTxDatabase::builder(folder).cache_size(config.cache_bytes).open()?;
        let strategy = Leveled::default().with_table_target_size(config.table_bytes);
        let blobs = KvSeparationOptions::default().compression(CompressionType::None);
        let transactional = db.keyspace("default", || {
            KeyspaceCreateOptions::default()
                .with_kv_separation(config.has_blob_files.then_some(blobs))
                .max_memtable_size(config.memtable_bytes)
                .compaction_strategy(Arc::new(strategy))
                .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
                .index_block_partitioning_policy(PartitioningPolicy::all(false))
                .filter_block_partitioning_policy(PartitioningPolicy::all(false))
                .index_block_pinning_policy(PinningPolicy::all(true))
                .filter_block_pinning_policy(PinningPolicy::all(true))
        })?;
        let keyspace = transactional.inner().clone();
        Ok(Self { keyspace, transactional, db, is_synced: config.is_synced })
    }

    fn sync_if_asked(&self) -> Result<()> {
        if self.is_synced {
            self.db.persist(PersistMode::SyncData)?;
        }
        Ok(())
    }

    fn is_working(&self) -> bool {
        self.keyspace.sealed_memtable_count() + self.db.inner().active_compactions() > 0
    }
}

impl Engine for Fjall {
    fn run(&self, batch: &mut Batch) -> Result<()> {
        batch.run(&mut &*self)
    }

    fn transact(&self, work: Work) -> Result<()> {
        let mut writing = Writing(&self.transactional, self.db.write_tx());
        work(&mut writing)?;
        writing.1.commit()?;
        self.sync_if_asked()
    }

    fn count(&self) -> Result<u64> {
        Ok(self.keyspace.len()? as u64)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.keyspace.rotate_memtable_and_wait()?)
    }

    fn wait_idle(&self) -> Result<()> {
        loop {
            let (was_working, completed) =
                (self.is_working(), self.db.inner().compactions_completed());
            thread::sleep(QUIET);
            if !was_working
                && !self.is_working()
                && completed == self.db.inner().compactions_completed()
            {
                return Ok(());
            }
        }
    }

    fn memtable_bytes(&self) -> Result<Option<u64>> {
        Ok(Some(self.db.write_buffer_size()))
    }
}

impl Session for &Fjall {
    fn get(&mut self, key: &[u8], found: &mut Vec<u8>) -> Result<()> {
        if let Some(value) = self.keyspace.get(key)? {
            found.extend_from_slice(&value);
        }
        Ok(())
    }

    fn scan(&mut self, key: &[u8], pairs: usize, found: &mut Vec<u8>) -> Result<()> {
        for pair in self.keyspace.range(key..).take(pairs) {
            let (key, value) = pair.into_inner()?;
            copy_pair(&key, &value, found);
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.keyspace.insert(key, value)?;
        self.sync_if_asked()
    }
}

struct Writing<'a>(&'a SingleWriterTxKeyspace, SingleWriterWriteTx<'a>);

impl Transaction for Writing<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.1.insert(self.0, key, value);
        Ok(())
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.1.remove(self.0, key);
        Ok(())
    }

    fn pop(&mut self, end: End, found: &mut Vec<u8>) -> Result<()> {
        let pair = match end {
            End::First => self.1.first_key_value(self.0),
            End::Last => self.1.last_key_value(self.0),
        };
        let Some(pair) = pair else { return Ok(()) };
        let (key, value) = pair.into_inner()?;
        copy_pair(&key, &value, found);
        self.1.remove(self.0, key);
        Ok(())
    }
}
