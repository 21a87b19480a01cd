//! Reads of a store that is four times its block cache.
//!
//! A process cannot limit its own share of the page cache. So there are two cases: the page cache
//! has the whole store, or it is emptied before each batch and the block cache is all the memory.

use std::mem;

use anyhow::Result;
use remix_db::Access;

use super::options::Options;
use super::table::{Table, Unit};
use crate::engine::{Config, Kind};
use crate::kernel::{self, PAGE_BYTES};
use crate::store::{Limit, Store};
use crate::work::Pattern::Uniform;
use crate::work::{PAIR_BYTES, Read};

const READS: [Read; 3] = [Read::Seek, Read::Scan, Read::Get];

/// Leaves `stores` open as they were.
pub fn run(options: &Options, stores: &mut Vec<Store>) -> Result<Vec<Table>> {
    // LMDB has no cache but the kernel's.
    let (lmdb, cached): (Vec<_>, Vec<_>) =
        mem::take(stores).into_iter().partition(|store| store.kind == Kind::Lmdb);
    let cache_bytes = (options.pairs * PAIR_BYTES) as u64 / 4;
    let config = Config { cache_bytes, access: Access::Pread, ..options.main_config() };

    let title = "Uniform reads with a quarter of the store in the block cache, and the rest";
    let mut from_memory = Table::new(format!("{title} in the page cache"), Unit::Rate);
    let cached = reopen_all(cached, config)?;
    for _ in 0..options.rounds {
        for read in options.reads(&READS) {
            from_memory.record_reads(read.name(), &cached, (read, Uniform), options.turn())?;
        }
    }

    let mut from_disk = Table::new(format!("{title} on the disk"), Unit::Rate);
    let cached = reopen_all(cached, Config { has_direct_reads: true, ..config })?;
    for round in 0..options.rounds {
        for (seed, read) in (round << 32..).zip(options.reads(&READS)) {
            for store in &cached {
                from_disk.record(read.name(), store.kind, read_cold(options, store, read, seed)?);
            }
        }
    }

    let restore = |store: Store| store.reopen(options.main_config(), |_| Ok(()));
    *stores = cached.into_iter().map(restore).collect::<Result<_>>()?;
    stores.extend(lmdb);
    stores.sort_by_key(|store| options.engines.iter().position(|&kind| kind == store.kind));
    Ok(vec![from_disk, from_memory])
}

fn reopen_all(stores: Vec<Store>, config: Config) -> Result<Vec<Store>> {
    stores.into_iter().map(|store| reopen_and_warm(store, config)).collect()
}

/// Opens a store anew, and gives its cache time to learn what to keep.
pub fn reopen_and_warm(store: Store, config: Config) -> Result<Store> {
    let gets = Limit::Operations(4 * config.cache_bytes.div_ceil(PAGE_BYTES) as usize);
    let store = store.reopen(config, |_| Ok(()))?;
    store.scan_all()?;
    store.read(Read::Get, Uniform, gets, u64::MAX).map(|_| store)
}

fn read_cold(options: &Options, store: &Store, read: Read, seed: u64) -> Result<f64> {
    store.read_paced(read, Uniform, options.turn(), seed, || kernel::evict(store.folder.path()))
}
