//! RemixDB, on its defaults.

use std::path::Path;

use anyhow::Result;
use remix_db::{Db, Options};

use super::{Config, Engine, copy_pair};
use crate::work::{Batch, Session};

pub struct Remix(pub Db);

impl Remix {
    pub fn open(folder: &Path, config: &Config) -> Result<Self> {
        let options = Options::new()
            .memtable_bytes(config.memtable_bytes)
            .table_bytes(config.table_bytes)
            .cache_bytes(config.cache_bytes)
            .access(config.access);
        Ok(Self(options.open(folder)?))
    }
}

impl Engine for Remix {
    fn run(&self, batch: &mut Batch) -> Result<()> {
        batch.run(&mut &self.0)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.0.flush()?)
    }

    fn wait_idle(&self) -> Result<()> {
        Ok(self.0.wait_idle()?)
    }

    fn memtable_bytes(&self) -> Result<u64> {
        Ok(self.0.stats().keyspaces.iter().map(|keyspace| keyspace.memtable_bytes).sum())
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
}
