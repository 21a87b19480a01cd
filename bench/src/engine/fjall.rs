//! fjall, with leveled compaction. It flushes and reports on its workers only by hidden methods.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use fjall::compaction::Leveled;
use fjall::config::{HashRatioPolicy, PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions};

use super::{Config, Engine, copy_pair};
use crate::work::{Batch, Session};

/// No count shows a compaction that is queued, so idle means that none has run for this long.
const QUIET: Duration = Duration::from_millis(10);

pub struct Fjall {
    keyspace: Keyspace,
    db: Database,
}

impl Fjall {
    pub fn open(folder: &Path, config: &Config) -> Result<Self> {
        let db = Database::builder(folder).cache_size(config.cache_bytes).open()?;
        let strategy = Leveled::default().with_table_target_size(config.table_bytes);
        let keyspace = db.keyspace("default", || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(config.memtable_bytes)
                .compaction_strategy(Arc::new(strategy))
                .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
                .index_block_partitioning_policy(PartitioningPolicy::all(false))
                .filter_block_partitioning_policy(PartitioningPolicy::all(false))
                .index_block_pinning_policy(PinningPolicy::all(true))
                .filter_block_pinning_policy(PinningPolicy::all(true))
        })?;
        Ok(Self { keyspace, db })
    }

    fn is_working(&self) -> bool {
        self.keyspace.sealed_memtable_count() + self.db.active_compactions() > 0
    }
}

impl Engine for Fjall {
    fn run(&self, batch: &mut Batch) -> Result<()> {
        batch.run(&mut &*self)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.keyspace.rotate_memtable_and_wait()?)
    }

    fn wait_idle(&self) -> Result<()> {
        loop {
            let (was_working, completed) = (self.is_working(), self.db.compactions_completed());
            thread::sleep(QUIET);
            if !was_working && !self.is_working() && completed == self.db.compactions_completed() {
                return Ok(());
            }
        }
    }

    fn memtable_bytes(&self) -> Result<u64> {
        Ok(self.db.write_buffer_size())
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
        Ok(self.keyspace.insert(key, value)?)
    }
}
