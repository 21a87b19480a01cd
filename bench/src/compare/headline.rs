//! The headline work: reads of a store that is many memtables large and is being written to.

use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;

use super::main_store::READS;
use super::options::Options;
use super::table::{Table, Unit};
use crate::markdown::figure;
use crate::store::{Store, time};
use crate::work::{Batch, Model, Order, Read, VALUE_BYTES};

const MOMENTS: usize = 8;

/// The kinds of read alternate this often within a moment. Otherwise the first kind alone would
/// run beside the compactions that the overwrites left.
const SLICES: usize = 10;

const READS_PER_OVERWRITE: usize = 20;

/// One engine runs at a time, from its load to its close. Taking turns within a round would give
/// each the other's turn to finish its compactions in.
pub fn run(options: &Options) -> Result<Vec<Table>> {
    let title = format!(
        "{} pairs of 16 + {VALUE_BYTES} bytes: a random load, then uniform reads beside overwrites",
        figure(options.pairs as f64)
    );
    let mut table = Table::new(title, Unit::Rate);
    let (config, numbers) = (options.headline_config(), Order::Random.numbers(options.pairs));
    for round in 0..options.rounds {
        for &kind in &options.engines {
            eprintln!("round {}: loading {}", round + 1, kind.name());
            let mut store =
                Store::create(kind, config, Model::usual(options.pairs), &options.folder)?;
            let load = store.put_numbers(&numbers)?.elapsed();
            for tally in read_at_moments(options, &mut store, round).context(kind.name())? {
                let rate = tally.reads as f64 / tally.spent.as_secs_f64();
                table.record(tally.read.name(), kind, rate);
            }
            table.record("load", kind, numbers.len() as f64 / load.as_secs_f64());
            store.scan_all()?;
        }
    }
    Ok(vec![table])
}

fn read_at_moments(options: &Options, store: &mut Store, seed: u64) -> Result<Vec<Tally>> {
    let count = store.model.keys.count();
    let mut tallies = Vec::from_iter(options.reads(&READS).into_iter().map(Tally::new));
    // The gaps have their own series, so that `--reads` does not change them.
    let mut gaps = Rng::with_seed(seed);
    let mut random = gaps.fork();
    for _ in 0..MOMENTS {
        store.overwrite(gaps.usize(count / 64..5 * count / 64), || random.usize(..count))?;
        for _ in 0..SLICES {
            for tally in &mut tallies {
                let share = if tally.read == Read::Scan { 4 * SLICES } else { SLICES };
                tally.add(store, options.moment_reads / share, &mut random)?;
            }
        }
    }
    Ok(tallies)
}

/// The reads of one kind so far, and the time that they and the overwrites among them took.
struct Tally {
    read: Read,
    reads: usize,
    spent: Duration,
    batch: Batch,
}

impl Tally {
    fn new(read: Read) -> Self {
        Self { read, reads: 0, spent: Duration::ZERO, batch: Batch::default() }
    }

    fn add(&mut self, store: &mut Store, reads: usize, random: &mut Rng) -> Result<()> {
        let (count, end) = (store.model.keys.count(), self.reads + reads);
        while self.reads < end {
            store.model.read(&mut self.batch, self.read, random.usize(..count));
            self.reads += 1;
            if self.reads.is_multiple_of(READS_PER_OVERWRITE) {
                store.model.put(&mut self.batch, 2 * random.usize(..count));
            }
            if self.batch.is_full() || self.reads == end {
                self.spent += time(&*store.engine, &mut self.batch).context(self.read.name())?;
            }
        }
        Ok(())
    }
}
