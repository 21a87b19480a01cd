//! SurrealKV, whose commits and background work are tasks of a Tokio runtime.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{mem, thread};

use anyhow::{Result, bail};
use surrealkv::{CompactRangeOptions, Durability, LSMIterator, Mode, Options, Tree, TreeBuilder};
use tokio::runtime::{Builder, Runtime};

use super::{Config, End, Engine, Transaction, Work, copy_pair};
use crate::kernel::Written;
use crate::work::{Batch, Operation, Session};

/// Nothing tells of its background work, so idle means that nothing was written for this long.
/// That must outlast the sync of a table.
const QUIET: Duration = Duration::from_millis(250);

/// That of the other LSM trees. With its default of 64 KiB, every kind of read is slower.
const BLOCK_BYTES: usize = 4096;

pub struct Surrealkv {
    /// Shared and never cloned, because dropping any clone of a tree closes it.
    tree: Arc<Tree>,
    durability: Durability,
    runtime: Runtime,
}

impl Surrealkv {
    pub fn open(folder: &Path, config: &Config) -> Result<Self> {
        let mut options = Options::new()
            .with_path(folder.into())
            .with_block_size(BLOCK_BYTES)
            .with_max_memtable_size(config.memtable_bytes as usize)
            .with_target_file_size(config.table_bytes)
            .with_block_cache_capacity(config.cache_bytes)
            .with_wal_preallocation(config.is_synced);
        options.max_bytes_for_level = options.level0_max_files as u64 * config.memtable_bytes;
        // A compaction holds a worker until it ends, so with few cores the default would leave
        // commits none.
        let workers = thread::available_parallelism()?.get() + 2;
        let runtime = Builder::new_multi_thread().worker_threads(workers).enable_time().build()?;
        let tree = runtime.block_on(async { TreeBuilder::with_options(options).build() })?;
        let durability =
            if config.is_synced { Durability::Immediate } else { Durability::Eventual };
        Ok(Self { tree: Arc::new(tree), durability, runtime })
    }
}

impl Drop for Surrealkv {
    fn drop(&mut self) {
        if let Err(error) = self.runtime.block_on(self.tree.close()) {
            eprintln!("SurrealKV did not close: {error}");
        }
    }
}

impl Engine for Surrealkv {
    /// A batch with puts runs as a task. From outside the runtime, each commit would have to wake
    /// one thread and be woken by it.
    fn run(&self, batch: &mut Batch) -> Result<()> {
        if !batch.has_puts() {
            return batch.run(&mut self.tree.begin_with_mode(Mode::ReadOnly)?);
        }
        let task = run_with_puts(Arc::clone(&self.tree), self.durability, mem::take(batch));
        *batch = self.runtime.block_on(self.runtime.spawn(task))??;
        Ok(())
    }

    fn transact(&self, work: Work) -> Result<()> {
        let mut transaction = self.tree.begin()?.with_durability(self.durability);
        work(&mut transaction)?;
        Ok(self
            .runtime
            .block_on(self.runtime.spawn(async move { transaction.commit().await }))??)
    }

    fn count(&self) -> Result<u64> {
        let transaction = self.tree.begin_with_mode(Mode::ReadOnly)?;
        let (mut cursor, mut count) = (transaction.iter()?, 0);
        cursor.seek_first()?;
        while cursor.valid() {
            count += 1;
            cursor.next()?;
        }
        Ok(count)
    }

    /// A compaction down to level 0 flushes the memtables, and merges nothing.
    fn flush(&self) -> Result<()> {
        let options = CompactRangeOptions { target_level: Some(0), ..Default::default() };
        Ok(self.tree.compact_range(None, None, &options)?)
    }

    fn wait_idle(&self) -> Result<()> {
        loop {
            let before = Written::so_far()?;
            thread::sleep(QUIET);
            if Written::so_far()?.since(&before).calls == 0 {
                return Ok(());
            }
        }
    }
}

/// Each put is a transaction. The reads between two puts share one.
async fn run_with_puts(tree: Arc<Tree>, durability: Durability, mut batch: Batch) -> Result<Batch> {
    let (operations, found) = batch.operations();
    let mut reading = None;
    for operation in operations {
        match operation {
            Operation::Get { key } => Session::get(reader(&tree, &mut reading)?, key, found)?,
            Operation::Scan { key, pairs } => {
                Session::scan(reader(&tree, &mut reading)?, key, pairs, found)?;
            }
            Operation::Put { key, value } => {
                reading = None;
                let mut writing =
                    tree.begin_with_mode(Mode::WriteOnly)?.with_durability(durability);
                writing.set(key, value)?;
                writing.commit().await?;
            }
            Operation::Merge { .. } => bail!("the benchmark cannot merge in SurrealKV"),
        }
    }
    Ok(batch)
}

fn reader<'a>(
    tree: &Tree,
    open: &'a mut Option<surrealkv::Transaction>,
) -> Result<&'a mut surrealkv::Transaction> {
    Ok(match open {
        Some(transaction) => transaction,
        None => open.insert(tree.begin_with_mode(Mode::ReadOnly)?),
    })
}

impl Session for surrealkv::Transaction {
    fn get(&mut self, key: &[u8], found: &mut Vec<u8>) -> Result<()> {
        if let Some(value) = surrealkv::Transaction::get(self, key)? {
            found.extend_from_slice(&value);
        }
        Ok(())
    }

    fn scan(&mut self, key: &[u8], pairs: usize, found: &mut Vec<u8>) -> Result<()> {
        let mut cursor = surrealkv::Transaction::scan(self, key..)?;
        for index in 0..pairs {
            if !if index == 0 { cursor.seek_first()? } else { cursor.next()? } {
                break;
            }
            copy_pair(cursor.key().user_key(), &cursor.value()?, found);
        }
        Ok(())
    }

    fn put(&mut self, _: &[u8], _: &[u8]) -> Result<()> {
        bail!("a put in a read transaction")
    }
}

impl Transaction for surrealkv::Transaction {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.set(key, value)?)
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        Ok(surrealkv::Transaction::delete(self, key)?)
    }

    fn pop(&mut self, end: End, found: &mut Vec<u8>) -> Result<()> {
        let mut cursor = self.iter()?;
        let has_pair = match end {
            End::First => cursor.seek_first()?,
            End::Last => cursor.seek_last()?,
        };
        if !has_pair {
            return Ok(());
        }
        let copy_of_key = found.len()..found.len() + cursor.key().user_key().len();
        copy_pair(cursor.key().user_key(), &cursor.value()?, found);
        drop(cursor);
        Transaction::delete(self, &found[copy_of_key])
    }
}
