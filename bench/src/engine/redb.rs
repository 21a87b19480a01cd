//! redb.

use std::path::Path;

use anyhow::{Result, bail};
use redb::{
    Database, Durability, ReadableDatabase, ReadableTable, ReadableTableMetadata, Table,
    TableDefinition,
};

use super::{Config, End, Engine, Transaction, Work, copy_pair};
use crate::work::{Batch, Session};

type Bytes = &'static [u8];

const TABLE: TableDefinition<Bytes, Bytes> = TableDefinition::new("default");

pub struct Redb {
    db: Database,
    durability: Durability,
}

impl Redb {
    pub fn open(folder: &Path, config: &Config) -> Result<Self> {
        let file = folder.join("store.redb");
        let db = Database::builder().set_cache_size(config.cache_bytes as usize).create(file)?;
        let durability = if config.is_synced { Durability::Immediate } else { Durability::None };
        Ok(Self { db, durability })
    }

    fn write(&self, work: impl FnOnce(&mut Table<Bytes, Bytes>) -> Result<()>) -> Result<()> {
        let mut transaction = self.db.begin_write()?;
        transaction.set_durability(self.durability)?;
        work(&mut transaction.open_table(TABLE)?)?;
        Ok(transaction.commit()?)
    }
}

impl Engine for Redb {
    fn run(&self, batch: &mut Batch) -> Result<()> {
        if !batch.has_puts() {
            return batch.run(&mut Reading(&self.db.begin_read()?.open_table(TABLE)?));
        }
        self.write(|table| batch.run(table))
    }

    fn transact(&self, work: Work) -> Result<()> {
        self.write(|table| work(table))
    }

    fn count(&self) -> Result<u64> {
        Ok(self.db.begin_read()?.open_table(TABLE)?.len()?)
    }

    /// A durable commit takes the earlier ones along.
    fn flush(&self) -> Result<()> {
        Ok(self.db.begin_write()?.commit()?)
    }
}

struct Reading<'a, T>(&'a T);

impl<T: ReadableTable<Bytes, Bytes>> Session for Reading<'_, T> {
    fn get(&mut self, key: &[u8], found: &mut Vec<u8>) -> Result<()> {
        if let Some(value) = self.0.get(key)? {
            found.extend_from_slice(value.value());
        }
        Ok(())
    }

    fn scan(&mut self, key: &[u8], pairs: usize, found: &mut Vec<u8>) -> Result<()> {
        for pair in self.0.range(key..)?.take(pairs) {
            let (key, value) = pair?;
            copy_pair(key.value(), value.value(), found);
        }
        Ok(())
    }

    fn put(&mut self, _: &[u8], _: &[u8]) -> Result<()> {
        bail!("a put in a read transaction")
    }
}

impl Session for Table<'_, Bytes, Bytes> {
    fn get(&mut self, key: &[u8], found: &mut Vec<u8>) -> Result<()> {
        Reading(self).get(key, found)
    }

    fn scan(&mut self, key: &[u8], pairs: usize, found: &mut Vec<u8>) -> Result<()> {
        Reading(self).scan(key, pairs, found)
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.insert(key, value)?;
        Ok(())
    }
}

impl Transaction for Table<'_, Bytes, Bytes> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Session::put(self, key, value)
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.remove(key)?;
        Ok(())
    }

    fn pop(&mut self, end: End, found: &mut Vec<u8>) -> Result<()> {
        let pair = match end {
            End::First => self.pop_first()?,
            End::Last => self.pop_last()?,
        };
        if let Some((key, value)) = pair {
            copy_pair(key.value(), value.value(), found);
        }
        Ok(())
    }
}
