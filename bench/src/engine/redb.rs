//! redb.

use std::path::Path;

use anyhow::{Result, bail};
use redb::{Database, Durability, ReadableDatabase, ReadableTable, Table, TableDefinition};

use super::{Config, Engine, copy_pair};
use crate::work::{Batch, Session};

type Bytes = &'static [u8];

const TABLE: TableDefinition<Bytes, Bytes> = TableDefinition::new("default");

pub struct Redb(Database);

impl Redb {
    pub fn open(folder: &Path, config: &Config) -> Result<Self> {
        let file = folder.join("store.redb");
        Ok(Self(Database::builder().set_cache_size(config.cache_bytes as usize).create(file)?))
    }
}

impl Engine for Redb {
    fn run(&self, batch: &mut Batch) -> Result<()> {
        if !batch.has_puts() {
            return batch.run(&mut Reading(&self.0.begin_read()?.open_table(TABLE)?));
        }
        let mut transaction = self.0.begin_write()?;
        transaction.set_durability(Durability::None)?;
        batch.run(&mut transaction.open_table(TABLE)?)?;
        Ok(transaction.commit()?)
    }

    /// A durable commit takes the earlier ones along.
    fn flush(&self) -> Result<()> {
        Ok(self.0.begin_write()?.commit()?)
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
