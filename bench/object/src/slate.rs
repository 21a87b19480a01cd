//! SlateDB's side. What is not set here is its default.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use slatedb::config::{self, FlushOptions, FlushType, ScanOptions};
use slatedb::db_cache::moka::{MokaCache, MokaCacheOptions};
use slatedb::db_cache::{DbCache, SplitCache};
use slatedb::{Db, WriteBatch};
use tokio::runtime::Runtime;

use crate::data::{Data, Pair};
use crate::link::Link;
use crate::{DISK_CACHE_BYTES, Settings, Subject};

pub(crate) struct Slate<'a> {
    runtime: &'a Runtime,
    db: Db,
    reads_ahead: bool,
}

async fn open(link: &Link, settings: Settings<'_>, own: config::Settings) -> Result<Db> {
    let part = |max_capacity| {
        let options = MokaCacheOptions { max_capacity, time_to_live: None, time_to_idle: None };
        Some(Arc::new(MokaCache::new_with_opts(options)) as Arc<dyn DbCache>)
    };
    let cache = SplitCache::new()
        .with_block_cache(part(settings.block_cache_bytes))
        .with_meta_cache(part(settings.index_bytes))
        .build();
    let object_store_cache_options = config::ObjectStoreCacheOptions {
        root_folder: settings.disk_cache.map(Into::into),
        max_cache_size_bytes: Some(DISK_CACHE_BYTES as usize),
        cache_on_flush: true,
        cache_on_compaction: true,
        ..Default::default()
    };
    let l0_sst_size_bytes = settings.memtable_bytes as usize;
    let own = config::Settings { l0_sst_size_bytes, object_store_cache_options, ..own };
    let builder = Db::builder("db", link.store()).with_settings(own);
    Ok(builder.with_db_cache(Arc::new(cache), 0).build().await?)
}

pub(crate) async fn load(link: &Link, settings: Settings<'_>, data: &Data) -> Result<()> {
    let db = open(link, settings, config::Settings::default()).await?;
    for pairs in data.batches() {
        let mut batch = WriteBatch::new();
        pairs.for_each(|(key, value)| batch.put(key, value));
        db.write(batch).await?;
    }
    db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await?;
    Ok(db.close().await?)
}

/// Lets its compactor finish, outside the time of the load. Returns the shape that this leaves.
pub(crate) async fn settle(link: &Link, settings: Settings<'_>) -> Result<String> {
    let db = open(link, settings, config::Settings::default()).await?;
    let mut puts = None;
    while puts.replace(link.table_puts()) != Some(link.table_puts()) {
        tokio::time::sleep(settings.rest).await;
    }
    let manifest = db.manifest();
    db.close().await?;
    let (tables, runs) = (manifest.l0().len(), manifest.compacted().len());
    Ok(format!("{tables} tables in level 0 and {runs} sorted runs"))
}

impl<'a> Slate<'a> {
    /// With no work in the background, whose requests would count against the reads.
    pub(crate) fn open(
        runtime: &'a Runtime,
        link: &Link,
        settings: Settings,
        reads_ahead: bool,
    ) -> Result<Self> {
        let quiet = config::Settings {
            compactor_options: None,
            garbage_collector_options: None,
            manifest_poll_interval: Duration::from_secs(3600),
            ..config::Settings::default()
        };
        Ok(Self { runtime, db: runtime.block_on(open(link, settings, quiet))?, reads_ahead })
    }

    pub(crate) fn close(self) -> Result<()> {
        Ok(self.runtime.block_on(self.db.close())?)
    }
}

impl Subject for Slate<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.runtime.block_on(self.db.get(key))?.map(Vec::from))
    }

    /// With read-ahead, it is told in advance how long the scan is.
    fn scan(&self, key: &[u8], count: u64) -> Result<Vec<Pair>> {
        let mut options = ScanOptions::default();
        if self.reads_ahead {
            (options.read_ahead_bytes, options.max_fetch_tasks) = match count {
                ..=100 => (16 << 10, 1),
                101..=1000 => (256 << 10, 1),
                _ => (1 << 20, 4),
            };
        }
        self.runtime.block_on(async {
            let mut pairs = self.db.scan_with_options(key.to_vec().., &options).await?;
            let mut found = Vec::new();
            while (found.len() as u64) < count
                && let Some(pair) = pairs.next().await?
            {
                found.push((pair.key.into(), pair.value.into()));
            }
            Ok(found)
        })
    }
}
