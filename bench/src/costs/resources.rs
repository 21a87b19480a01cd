//! Disk space and memory.

use std::time::Instant;

use anyhow::Result;
use fastrand::Rng;
use remix_db::Access;

use super::options::Options;
use crate::engine::{Config, Kind};
use crate::kernel;
use crate::markdown::{figure, table};
use crate::sample::Sample;
use crate::store::Store;
use crate::work::{Model, Order, PAIR_BYTES, Pattern, Read};

fn mebibytes(bytes: u64) -> String {
    figure(bytes as f64 / f64::from(1 << 20))
}

/// The figure rises and falls as partitions are compacted, so it is given after every pass.
pub fn space(options: &Options) -> Result<String> {
    let pairs = options.pairs();
    let mut store = options.load(pairs, options.config(64, 128))?;
    let (mut numbers, mut rows) = (Vec::from_iter(0..pairs), Vec::new());
    for pass in 1..=5 {
        Rng::with_seed(1 + pass).shuffle(&mut numbers);
        let mut index = 0;
        store.overwrite(pairs, || {
            index += 1;
            numbers[index - 1]
        })?;
        store.engine.wait_idle()?;
        let bytes = kernel::disk_bytes(store.folder.path())?;
        let ratio = figure(bytes as f64 / (pairs * PAIR_BYTES) as f64);
        rows.push(vec![pass.to_string(), mebibytes(bytes), ratio]);
    }
    store.scan_all()?;
    let columns = ["times that every key was overwritten", "MiB", "× the live data"];
    Ok(table("Disk used, once idle", &columns, rows))
}

pub fn growth(options: &Options) -> Result<String> {
    const FIGURES: [&str; 3] = ["seek, ns", "time to open, µs", "heap memory after seeks, KiB"];
    let sizes = [options.pairs() * 2 / 5, options.pairs() * 2 / 5 * 10];
    let config = options.config(16, 32);
    let mut stores = vec![options.load(sizes[0], config)?, options.load(sizes[1], config)?];
    let mut samples = sizes.map(|_| FIGURES.map(|_| Sample::default()));
    for round in 0..options.rounds {
        for [seek, open, heap] in &mut samples {
            let (mut heap_before, mut start) = (0, Instant::now());
            let store = stores.remove(0).reopen(config, |_| {
                (heap_before, start) = (kernel::heap_bytes(), Instant::now());
                Ok(())
            })?;
            open.push(start.elapsed().as_secs_f64() * 1e6);
            store.scan_all()?;
            seek.push(1e9 / store.read(Read::Seek, Pattern::Uniform, options.turn(), round)?);
            heap.push(kernel::heap_bytes().saturating_sub(heap_before) as f64 / 1024.0);
            stores.push(store);
        }
    }
    let [small, large] = &samples;
    let rows = FIGURES.iter().zip(small).zip(large).map(|((name, small), large)| {
        vec![name.to_string(), small.to_string(), large.to_string(), large.over(small).times()]
    });
    let [small, large] = sizes.map(|pairs| format!("{} pairs", figure(pairs as f64)));
    Ok(table("Ten times the data", &["", &small, &large, "ratio"], rows))
}

/// The budgets are two memtables and the cache.
pub fn memory(options: &Options) -> Result<String> {
    let config = options.config(16, 32);
    let config = Config { cache_bytes: config.memtable_bytes, access: Access::Pread, ..config };
    let budgets = 2 * config.memtable_bytes + config.cache_bytes;
    let pairs = 10 * budgets as usize / PAIR_BYTES;

    // The benchmark's own memory is in use before the count begins.
    let (numbers, mut model) = (Order::Random.numbers(pairs), Model::usual(pairs));
    model.fill();
    let before = kernel::reset_peak_resident_bytes()?;
    let row = |name: &str| {
        let peak = kernel::peak_resident_bytes()?.saturating_sub(before);
        let ratio = figure(peak as f64 / budgets as f64);
        anyhow::Ok(vec![name.to_owned(), mebibytes(peak), mebibytes(budgets), ratio])
    };
    let mut store = Store::create(Kind::Remix, config, model, &options.folder)?;
    store.load_numbers(&numbers)?;
    let loaded = row("loaded")?;
    store.scan_all()?;
    let title = "Peak resident memory with `pread`, for a store of ten times the budgets";
    Ok(table(title, &["", "peak, MiB", "budgets, MiB", "ratio"], [loaded, row("and scanned")?]))
}
