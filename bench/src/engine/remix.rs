//! RemixDB, with the settings of a `Config`.

use std::path::Path;

use anyhow::Result;
use remix_db::{Db, Durability, KeyspaceOptions, Options};

use super::{Config, End, Engine, Transaction, Work, copy_pair};
use crate::work::{Batch, Session};

pub struct Remix(pub Db);

impl Remix {
    pub fn open(folder: &Path, config: &Config) -> Result<Self> {
        Ok(Self(Self::options(config).open(folder)?))
    }

    pub fn options(config: &Config) -> Options {
        let keyspaces = KeyspaceOptions::new().compression(config.compression);
        let keyspaces = config
            .large_value_bytes
            .into_iter()
            .fold(keyspaces, KeyspaceOptions::large_value_bytes);
        let keyspaces =
            config.time_to_live.into_iter().fold(keyspaces, KeyspaceOptions::time_to_live);
        let keyspaces =
            if config.has_counters { keyspaces.merge_operator("sum") } else { keyspaces };
        Options::new()
            .new_keyspaces(keyspaces)
            .memtable_bytes(config.memtable_bytes)
            .table_bytes(config.table_bytes)
            .cache_bytes(config.cache_bytes)
            .durability(if config.is_synced { Durability::Sync } else { Durability::Os })
            .access(config.access)
    }
}

impl Engine for Remix {
    fn run(&self, batch: &mut Batch) -> Result<()> {
        batch.run(&mut &self.0)
    }

    fn transact(&self, work: Work) -> Result<()> {
        let mut writing = Writing(&self.0, self.0.transaction());
        work(&mut writing)?;
        Ok(writing.1.commit()?)
    }

    fn count(&self) -> Result<u64> {
        Ok(self.0.count(..)?)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.0.flush()?)
    }

    fn wait_idle(&self) -> Result<()> {
        Ok(self.0.wait_idle()?)
    }

    fn compact(&self) -> Result<()> {
        self.0.compact(..)?;
        self.wait_idle()
    }

    fn memtable_bytes(&self) -> Result<Option<u64>> {
        Ok(Some(self.0.stats().keyspaces.iter().map(|keyspace| keyspace.memtable_bytes).sum()))
    }
}

impl Session for &Db {
    fn get(&mut self, key: &[u8], found: &mut Vec<u8>) -> Result<()> {
        self.get_with(key, |value| found.extend_from_slice(value))?;
        Ok(())
    }

    fn scan(&mut self, key: &[u8], pairs: usize, found: &mut Vec<u8>) -> Result<()> {
        let mut cursor = self.cursor(..);
        for index in 0..pairs {
            let pair = if index == 0 { cursor.seek(key)? } else { cursor.next()? };
            let Some((key, value)) = pair else { break };
            copy_pair(key, value, found);
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(remix_db::Keyspace::put(self, key, value)?)
    }

    fn merge(&mut self, key: &[u8], operand: &[u8]) -> Result<()> {
        Ok(remix_db::Keyspace::merge(self, key, operand)?)
    }
}

struct Writing<'a>(&'a Db, remix_db::Transaction);

impl Transaction for Writing<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.1.put(self.0, key, value)?)
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        Ok(self.1.delete(self.0, key)?)
    }

    fn pop(&mut self, end: End, found: &mut Vec<u8>) -> Result<()> {
        let pair = match end {
            End::First => self.1.view(self.0).first()?,
            End::Last => self.1.view(self.0).last()?,
        };
        let Some((key, value)) = pair else { return Ok(()) };
        copy_pair(&key, &value, found);
        self.delete(&key)
    }
}
