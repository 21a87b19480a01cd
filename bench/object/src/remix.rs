//! RemixDB's side.

use anyhow::Result;
use remix_db::Bucket;
use remix_db::{Batch, Db, Durability, KeyspaceStats, Options};

use crate::data::{Data, Pair};
use crate::link::Link;
use crate::{DISK_CACHE_BYTES, Settings, Subject};

pub(crate) struct Remix(Db);

fn open(link: &Link, settings: Settings) -> Result<Db> {
    let options = Options::new()
        .memtable_bytes(settings.memtable_bytes)
        .cache_bytes(settings.block_cache_bytes)
        .durability(Durability::Buffered);
    let mut bucket = Bucket::new(link.store(), "db")?.index_bytes(settings.index_bytes);
    if let Some(folder) = settings.disk_cache {
        bucket = bucket.disk_cache(folder, DISK_CACHE_BYTES);
    }
    Ok(options.open_store(bucket)?)
}

pub(crate) fn load(link: &Link, settings: Settings, data: &Data) -> Result<()> {
    let db = open(link, settings)?;
    for pairs in data.batches() {
        let mut batch = Batch::new();
        for (key, value) in pairs {
            batch.put(&db, key, value);
        }
        db.write(batch)?;
    }
    db.flush()?;
    Ok(db.close()?)
}

impl Remix {
    pub(crate) fn open(link: &Link, settings: Settings) -> Result<Self> {
        let db = open(link, settings)?;
        db.wait_idle()?;
        Ok(Self(db))
    }

    pub(crate) fn shape(&self) -> String {
        let KeyspaceStats { tables, partitions, staged_runs, .. } = self.0.stats().keyspaces[0];
        format!("{tables} tables in {partitions} partitions, and {staged_runs} staged runs")
    }
}

impl Subject for Remix {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(key)?.map(|value| value.to_vec()))
    }

    fn scan(&self, key: &[u8], count: u64) -> Result<Vec<Pair>> {
        let pairs = self.0.range(key..).take(count as usize);
        pairs.map(|pair| Ok(pair.map(|(key, value)| (key.to_vec(), value.to_vec()))?)).collect()
    }
}
