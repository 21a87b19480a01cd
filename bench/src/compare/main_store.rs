//! Reads of a flushed and idle store, and the parts that go on with that store.

use std::{mem, thread};

use anyhow::{Result, anyhow};

use super::lockstep::{Lockstep, Walker};
use super::options::Options;
use super::table::{Table, Unit};
use crate::engine::Config;
use crate::kernel;
use crate::markdown::figure;
use crate::store::{Limit, Store};
use crate::work::Pattern::Uniform;
use crate::work::{Chooser, Model, Order, Read, VALUE_BYTES};

pub const READS: [Read; 4] = [Read::Seek, Read::Scan, Read::Get, Read::Missing];

/// Leaves the stores of its last load in `stores`.
pub fn idle(options: &Options, stores: &mut Vec<Store>) -> Result<Vec<Table>> {
    let config = options.main_config();
    let title = format!(
        "{} pairs of 16 + {VALUE_BYTES} bytes: a random load and a flush, then uniform reads",
        figure(options.pairs as f64)
    );
    let mut table = Table::new(title, Unit::Rate);
    for round in 0..options.rounds {
        stores.clear();
        for &kind in &options.engines {
            eprintln!("round {}: loading {}", round + 1, kind.name());
            let mut store =
                Store::create(kind, config, Model::usual(options.pairs), &options.folder)?;
            let load = store.load(Order::Random)?;
            store.scan_all()?;
            for (seed, read) in (round << 32..).zip(options.reads(&READS)) {
                table.record(read.name(), kind, store.read(read, Uniform, options.turn(), seed)?);
            }
            table.record("load", kind, load);
            stores.push(store);
        }
    }
    Ok(vec![table])
}

pub fn threads(options: &Options, stores: &[Store]) -> Result<Vec<Table>> {
    let mut gains = Table::new("Two reading threads against one", Unit::Ratio);
    let mut rates = Table::new("Uniform reads on two threads", Unit::Rate);
    // Keys that an earlier turn read might still be in the processor's cache.
    let mut seed = 1 << 32;
    for _ in 0..options.rounds {
        for read in options.reads(&READS) {
            seed += 3;
            for store in stores {
                let alone = store.read(read, Uniform, options.turn(), seed)?;
                let rate = |mut walker: Walker, seed| {
                    store.read_paced(read, Uniform, options.turn(), seed, || {
                        walker.meet();
                        Ok(())
                    })
                };
                let mut lockstep = Lockstep::default();
                let [first, second] = lockstep.walkers();
                let together = thread::scope(|scope| {
                    let other = scope.spawn(|| rate(first, seed + 1));
                    let own = rate(second, seed + 2)?;
                    anyhow::Ok(own + other.join().map_err(|_| anyhow!("a reader panicked"))??)
                })?;
                gains.record(read.name(), store.kind, together / alone);
                rates.record(read.name(), store.kind, together);
            }
        }
    }
    Ok(vec![gains, rates])
}

/// Each turn opens the store afresh. It is a count of reads and not a time, or the fastest engine
/// would warm its cache the most.
pub fn cold(options: &Options, stores: &mut Vec<Store>) -> Result<Vec<Table>> {
    let reads = (options.pairs / 4000).max(10);
    let title = format!("The first {} uniform reads with nothing in memory", figure(reads as f64));
    let mut rates = Table::new(title, Unit::Rate);
    let mut sizes = Table::new("What those reads take from the disk", Unit::KibRead);
    for round in 0..options.rounds {
        for read in options.reads(&[Read::Seek, Read::Scan, Read::Get]) {
            for store in mem::take(stores) {
                let (kind, config) = (store.kind, Config { is_cold: true, ..store.config });
                let store = store.reopen(config, kernel::evict)?;
                let before = kernel::bytes_read()?;
                rates.record(
                    read.name(),
                    kind,
                    store.read(read, Uniform, Limit::Operations(reads), round)?,
                );
                let kib = (kernel::bytes_read()? - before) as f64 / 1024.0;
                sizes.record(read.name(), kind, kib / reads as f64);
                stores.push(store);
            }
        }
    }

    let mut again = Table::new("Uniform reads once a scan has read it all back", Unit::Rate);
    for store in mem::take(stores) {
        let store = store.reopen(options.main_config(), kernel::evict)?;
        store.scan_all()?;
        stores.push(store);
    }
    for _ in 0..options.rounds {
        for read in options.reads(&READS) {
            again.record_reads(read.name(), stores, (read, Uniform), options.turn())?;
        }
    }
    Ok(vec![rates, sizes, again])
}

/// Each round begins by flushing what the last one wrote, so both of its figures are of the same
/// tables.
pub fn half_full_memtable(options: &Options, mut stores: Vec<Store>) -> Result<Vec<Table>> {
    let mut kept = Table::new("A half-full memtable against an empty one", Unit::Ratio);
    let mut rates = Table::new("Uniform reads with a half-full memtable", Unit::Rate);
    stores.retain(|store| !matches!(store.engine.memtable_bytes(), Ok(None)));
    let reads = options.reads(&READS);
    for round in 0..options.rounds {
        let measure = |store: &Store| -> Result<Vec<f64>> {
            store.scan_all()?;
            let rate = |(seed, &read)| store.read(read, Uniform, options.turn(), seed);
            (round << 32..).zip(&reads).map(rate).collect()
        };
        for store in &mut stores {
            store.settle()?;
            let empty = measure(store)?;
            fill_half(store, u64::MAX - round)?;
            for ((read, rate), empty_rate) in reads.iter().zip(measure(store)?).zip(empty) {
                kept.record(read.name(), store.kind, rate / empty_rate);
                rates.record(read.name(), store.kind, rate);
            }
        }
    }
    Ok(vec![kept, rates])
}

fn fill_half(store: &mut Store, seed: u64) -> Result<()> {
    // A step is far less than half a memtable, so it cannot pass from under half to a flush.
    let (half, step) = (store.config.memtable_bytes / 2, store.config.memtable_bytes >> 14);
    let mut chooser = Chooser::new(Uniform, store.model.keys.count(), seed);
    while store.engine.memtable_bytes()?.is_some_and(|bytes| bytes < half) {
        store.overwrite(step as usize, || chooser.choose())?;
    }
    Ok(())
}
