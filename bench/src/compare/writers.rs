//! Puts from several threads at once, on the LSM trees. A B-tree has one writer at a time.

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};

use super::options::Options;
use super::table::{Table, Unit};
use crate::engine::{Config, Kind};
use crate::markdown::figure;
use crate::store::Store;
use crate::work::{Batch, Model, Order};

const SYNCED_THREADS: usize = 16;

/// A synced put is slower by about this factor, so there are that many times fewer.
const SYNC_COST: usize = 25;

pub fn run(options: &Options) -> Result<Vec<Table>> {
    let puts = options.small_pairs;
    let title = format!("{} random puts, shared among threads", figure(puts as f64));
    let mut rates = Table::new(title, Unit::Rate);
    let mut gains = Table::new("Several writing threads against one", Unit::Ratio);
    let kinds = Vec::from_iter(options.engines.iter().copied().filter(|kind| kind.is_lsm_tree()));
    let config = options.main_config();
    for _ in 0..options.rounds {
        for &kind in &kinds {
            let alone = best_rate(options, kind, config, 1, puts)?;
            rates.record("1 thread", kind, alone);
            for threads in [2, 8] {
                let rate = best_rate(options, kind, config, threads, puts)?;
                rates.record(&format!("{threads} threads"), kind, rate);
                gains.record(&format!("{threads} threads"), kind, rate / alone);
            }
        }
        for &kind in &kinds {
            let synced = Config { is_synced: true, ..config };
            let rate = best_rate(options, kind, synced, SYNCED_THREADS, puts / SYNC_COST)?;
            rates.record(&format!("{SYNCED_THREADS} threads, each put synced"), kind, rate);
        }
    }
    Ok(vec![rates, gains])
}

/// Whether concurrent inserts help RocksDB depends on the cores and the threads, so it tries both.
fn best_rate(
    options: &Options,
    kind: Kind,
    config: Config,
    threads: usize,
    puts: usize,
) -> Result<f64> {
    let rate = |config| {
        let mut store = Store::create(kind, config, Model::usual(puts), &options.folder)?;
        put_together(&mut store, threads).context(kind.name())
    };
    #[cfg(feature = "rocksdb")]
    if kind == Kind::Rocksdb && threads > 1 {
        return Ok(rate(config)?.max(rate(Config { has_concurrent_inserts: true, ..config })?));
    }
    rate(config)
}

/// Returns the puts a second, from when the first thread starts until the last one ends.
fn put_together(store: &mut Store, threads: usize) -> Result<f64> {
    let numbers = Order::Random.numbers(store.model.keys.count());
    let mut batches = Vec::from_iter((0..threads).map(|_| Batch::default()));
    store.model.fill();
    for (index, number) in numbers.iter().enumerate() {
        store.model.put_first(&mut batches[index % threads], 2 * number);
    }
    let (engine, barrier) = (&*store.engine, &Barrier::new(threads));
    let spans = thread::scope(|scope| {
        let writers = Vec::from_iter(batches.iter_mut().map(|batch| {
            scope.spawn(move || {
                barrier.wait();
                let start = Instant::now();
                engine.run(batch).map(|()| (start, Instant::now()))
            })
        }));
        let joined = writers.into_iter().map(|writer| writer.join());
        joined
            .map(|span| span.map_err(|_| anyhow!("a writer panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;
    let whole = spans.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let (start, end) = whole.context("there are no writers")?;
    store.scan_all()?;
    Ok(numbers.len() as f64 / (end - start).as_secs_f64())
}
