//! How long single gets and puts take while one thread loads and another reads.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use fastrand::Rng;

use super::options::Options;
use super::table::{Table, Unit};
use crate::store::{Store, time};
use crate::work::Batch;

const PERCENTILES: [f64; 3] = [50.0, 99.0, 99.9];

pub fn run(options: &Options, stores: &mut [Store]) -> Result<Vec<Table>> {
    let mut table = Table::new("Latency while one thread loads and one reads", Unit::Microseconds);
    for round in 0..options.rounds {
        for store in &mut *stores {
            // A B-tree commits each put here, which is slow, and has no flushes to wait for.
            let puts = options.small_pairs / if store.kind.is_lsm_tree() { 1 } else { 20 };
            store.scan_all()?;
            let times = load_and_read(store, puts, round).context(store.kind.name())?;
            for (name, mut times) in ["get", "put"].into_iter().zip(times) {
                times.sort_unstable();
                for percentile in PERCENTILES {
                    let time = times[(times.len() as f64 * percentile / 100.0) as usize];
                    table.record(
                        &format!("{name}, p{percentile}"),
                        store.kind,
                        time.as_secs_f64() * 1e6,
                    );
                }
            }
            store.engine.wait_idle()?;
        }
    }
    stores.iter().try_for_each(Store::scan_all)?;
    Ok(vec![table])
}

/// Returns the times of the gets and of the puts. The writer keeps to odd slots and the reader to
/// even ones, so the reader's copy of the model stays right.
fn load_and_read(store: &mut Store, puts: usize, seed: u64) -> Result<[Vec<Duration>; 2]> {
    let (engine, model) = (&*store.engine, &mut store.model);
    let (loaded, count) = (model.clone(), model.keys.count());
    let mut random = Rng::with_seed(seed);
    let mut writers_random = random.fork();
    thread::scope(|scope| {
        let writer = scope.spawn(move || {
            let mut batch = Batch::default();
            let put = |_| {
                model.put(&mut batch, 2 * writers_random.usize(..count) + 1);
                time(engine, &mut batch)
            };
            (0..puts).map(put).collect::<Result<Vec<_>>>()
        });
        let (mut batch, mut gets) = (Batch::default(), Vec::new());
        while gets.is_empty() || !writer.is_finished() {
            loaded.get(&mut batch, 2 * random.usize(..count));
            gets.push(time(engine, &mut batch)?);
        }
        Ok([gets, writer.join().map_err(|_| anyhow!("the writer panicked"))??])
    })
}
