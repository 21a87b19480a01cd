//! Counters that are kept by merges, in the engines that have a merge operator.

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::options::Options;
use super::table::{Table, Unit};
use crate::engine::{Config, Kind};
use crate::markdown::figure;
use crate::store::{Limit, Store, time};
use crate::work::Pattern::Uniform;
use crate::work::{Batch, Model, Read};

const READS: [Read; 2] = [Read::Get, Read::Scan];

/// The reads that follow the merges alternate this often, so that they share any background work alike.
const SLICES: u64 = 10;

const PUTS: &str = "RemixDB's puts";

pub fn run(options: &Options) -> Result<Vec<Table>> {
    let (counters, merges) = (options.counters, options.merges);
    ensure!(merges >= counters, "--merges must be at least --counters");
    let title =
        format!("{} merges into {} counters", figure(merges as f64), figure(counters as f64));
    let mut writes = Table::new(&title, Unit::Rate).comparing("RemixDB", &[PUTS, "RocksDB"]);
    let mut reads = Table::new(format!("Reads after {title}"), Unit::Rate);
    let plain = options.small_config();
    for round in 0..options.rounds {
        let numbers = choose_counters(counters, merges, round);
        for &kind in options.engines.iter().filter(|kind| kind.can_merge()) {
            eprintln!("round {}: merging in {}", round + 1, kind.name());
            let create =
                |config| Store::create(kind, config, Model::counters(counters), &options.folder);
            let mut store = create(Config { has_counters: true, ..plain })?;
            writes.record("merge", kind, write(&mut store, &numbers, Model::merge)?);
            read_at_once(options, &store, round, &mut reads)?;
            read_once_idle(options, &store, (round, "once idle"), &mut reads)?;
            store.read(Read::Get, Uniform, Limit::Operations(counters), round)?;
            read_once_idle(options, &store, (!round, "idle after many gets"), &mut reads)?;
            drop(store);

            if kind == Kind::Remix {
                writes.record_in("merge", PUTS, write(&mut create(plain)?, &numbers, Model::put)?);
            }
        }
    }
    Ok(vec![writes, reads])
}

/// Every counter once, so that each get finds one, and uniform choices for the rest; all shuffled.
fn choose_counters(counters: usize, merges: usize, seed: u64) -> Vec<usize> {
    let (mut numbers, mut random) = (Vec::from_iter(0..counters), Rng::with_seed(seed));
    numbers.resize_with(merges, || random.usize(..counters));
    random.shuffle(&mut numbers);
    numbers
}

/// Returns the writes a second, until the last returns. All are made before the clock starts.
fn write(
    store: &mut Store,
    numbers: &[usize],
    add: fn(&mut Model, &mut Batch, usize),
) -> Result<f64> {
    let mut batch = Batch::default();
    numbers.iter().for_each(|number| add(&mut store.model, &mut batch, 2 * number));
    let spent = time(&*store.engine, &mut batch).context(store.kind.name())?;
    Ok(numbers.len() as f64 / spent.as_secs_f64())
}

/// Reads the store as the merges left it, with operands in its memtables and in several runs.
fn read_at_once(options: &Options, store: &Store, round: u64, table: &mut Table) -> Result<()> {
    let mut totals = Vec::from_iter(options.reads(&READS).into_iter().map(|read| (read, 0.0)));
    let mut seeds = Rng::with_seed(!round);
    for _ in 0..SLICES {
        for (read, seconds_each) in &mut totals {
            let reads = options.moment_reads / if *read == Read::Scan { 4 } else { 1 };
            let slice = Limit::Operations(reads / SLICES as usize);
            *seconds_each += 1.0 / store.read(*read, Uniform, slice, seeds.u64(..))?;
        }
    }
    for (read, seconds_each) in totals {
        let case = format!("{}, as the merges left them", read.name());
        table.record(&case, store.kind, SLICES as f64 / seconds_each);
    }
    Ok(())
}

fn read_once_idle(
    options: &Options,
    store: &Store,
    (seed, case): (u64, &str),
    table: &mut Table,
) -> Result<()> {
    store.settle()?;
    store.scan_all()?;
    for (seed, read) in (seed << 32..).zip(options.reads(&READS)) {
        let rate = store.read(read, Uniform, options.short_turn(), seed)?;
        table.record(&format!("{}, {case}", read.name()), store.kind, rate);
    }
    Ok(())
}
