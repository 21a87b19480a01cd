//! A get of a key that was merged a million times, against a get of one that was put.

use anyhow::{Result, ensure};

use super::options::Options;
use crate::engine::{Config, Kind};
use crate::markdown::{figure, table};
use crate::sample::Sample;
use crate::store::{Limit, Store, measure};
use crate::work::{Batch, Model, Order};

const MERGES: usize = 1_000_000;

/// The keys that are put around the one that is read.
const NEIGHBOURS: usize = 100_000;

/// Two stores have the same history, except that one has a single put where the other has the merges.
pub fn run(options: &Options) -> Result<String> {
    let (merges, neighbours) = (options.scaled(MERGES), options.scaled(NEIGHBOURS));
    // The slot is odd, so that the load leaves it empty.
    let slot = neighbours | 1;
    let create = |has_counters| {
        let config = Config { has_counters, ..Config::default() };
        let model = Model::counters(neighbours);
        let mut store = Store::create(Kind::Remix, config, model, &options.folder)?;
        store.put_numbers(&Order::Random.numbers(neighbours))?;
        anyhow::Ok(store)
    };
    let mut stores = [create(false)?, create(true)?];

    let mut rows = Vec::new();
    for unflushed in ["in the memtable", "in the memtable, over a flushed value"] {
        let [put, merged] = &mut stores;
        write(put, slot, 1, Model::put)?;
        write(merged, slot, merges, Model::merge)?;
        rows.push(time_gets(options, unflushed, &stores, slot)?);
        stores.iter().try_for_each(Store::settle)?;
    }
    rows.push(time_gets(options, "flushed", &stores, slot)?);
    let title = format!("A get after {} merges of one key", figure(merges as f64));
    let columns =
        ["", "after a put, ns", "after the merges, ns", "ratio", "the first of those, µs"];
    Ok(table(&title, &columns, rows))
}

fn write(
    store: &mut Store,
    slot: usize,
    writes: usize,
    add: fn(&mut Model, &mut Batch, usize),
) -> Result<()> {
    let flushes = store.db()?.stats().flushes;
    measure(&*store.engine, Limit::Operations(writes), |batch| add(&mut store.model, batch, slot))?;
    ensure!(store.db()?.stats().flushes == flushes, "the writes did not stay in the memtable");
    Ok(())
}

fn time_gets(
    options: &Options,
    case: &str,
    stores: &[Store; 2],
    slot: usize,
) -> Result<Vec<String>> {
    let rate =
        |store: &Store, limit| measure(&*store.engine, limit, |batch| store.model.get(batch, slot));
    // A mean would hide a first get that folds the operands for the later ones.
    let first = 1e6 / rate(&stores[1], Limit::Operations(1))?;
    let mut samples = [Sample::default(), Sample::default()];
    for _ in 0..options.rounds {
        for (store, sample) in stores.iter().zip(&mut samples) {
            sample.push(1e9 / rate(store, options.turn())?);
        }
    }
    let [put, merged] = &samples;
    let ratio = merged.over(put).times();
    Ok(vec![case.into(), put.to_string(), merged.to_string(), ratio, figure(first)])
}
