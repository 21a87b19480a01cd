//! A B-tree user's day: the work that a store with one ordered tree and transactions is good at.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::options::Options;
use super::table::{Table, Unit};
use crate::engine::{Config, End, Kind, Transaction};
use crate::kernel;
use crate::markdown::figure;
use crate::store::{Limit, Store, measure, timed};
use crate::work::{Keys, Model, Order, Pattern, Read};

const KEY_BYTES: usize = 24;
const VALUE_BYTES: usize = 150;

/// So many operations of a transaction are made at a time, with the clock stopped.
const CHUNK: usize = 1024;

/// A count that walks the keys is repeated only until this is spent.
const COUNTING: Duration = Duration::from_millis(200);
const REPEATED_COUNTS: u32 = 100;

struct Results {
    rates: Table,
    counts: Table,
    memory: Table,
    /// The engines whose pops outlasted the budget.
    cut_short: Vec<&'static str>,
}

pub fn run(options: &Options) -> Result<Vec<Table>> {
    let pairs = options.day_pairs;
    let title =
        format!("A day with {} pairs of {KEY_BYTES} + {VALUE_BYTES} bytes", figure(pairs as f64));
    let mut results = Results {
        rates: Table::new(title, Unit::Rate),
        counts: Table::new("The exact count of the keys", Unit::Microseconds),
        memory: Table::new("Peak memory of the load in one transaction", Unit::TimesSize),
        cut_short: Vec::new(),
    };
    let mut batch_memory = Table::new("Peak memory of the load in one batch", Unit::TimesSize);
    let config = Config { is_synced: true, has_transactions: true, ..options.main_config() };
    let model = Model::new(Keys::Binary(pairs), VALUE_BYTES);
    let slots = Vec::from_iter(Order::Random.numbers(pairs).into_iter().map(|number| 2 * number));
    for round in 0..options.rounds {
        for &kind in &options.engines {
            eprintln!("round {}: {}", round + 1, kind.name());
            let create = || Store::create(kind, config, model.clone(), &options.folder);
            day(options, &mut create()?, &slots, round, &mut results).context(kind.name())?;
            if kind == Kind::Remix {
                batch_memory.record("batch", kind, load_in_a_batch(&mut create()?, &slots)?);
            }
        }
    }
    let Results { mut rates, counts, memory, cut_short } = results;
    if !cut_short.is_empty() {
        rates.title += &format!("; the pops did not end on {}", cut_short.join(", "));
    }
    Ok(vec![rates, counts, memory, batch_memory])
}

fn day(
    options: &Options,
    store: &mut Store,
    slots: &[usize],
    seed: u64,
    results: &mut Results,
) -> Result<()> {
    let (kind, pairs, mut random) = (store.kind, slots.len(), Rng::with_seed(seed));
    let rate = |operations: usize, spent: Duration| operations as f64 / spent.as_secs_f64();
    let mut record = |step: &str, rate: f64| results.rates.record(step, kind, rate);

    let (spent, peak) = with_peak_memory(pairs, || put_all(store, slots))?;
    record("load, in one transaction", rate(pairs, spent));
    results.memory.record("transaction", kind, peak);

    let new_slots =
        Vec::from_iter(slots[..pairs.div_ceil(5000) + pairs / 50].iter().map(|slot| slot + 1));
    let (singles, grouped) = new_slots.split_at(pairs.div_ceil(5000));
    let steps =
        [("transactions of one put", singles, 1), ("puts, 1,000 to a transaction", grouped, 1000)];
    for (step, slots, puts) in steps {
        let spent = slots.chunks(puts).map(|slots| put_all(store, slots)).sum::<Result<_>>()?;
        record(step, rate(slots.len(), spent));
    }

    let [first, repeated] = count(store)?.map(|spent| spent.as_secs_f64() * 1e6);
    results.counts.record("the first call", kind, first);
    results.counts.record("repeated", kind, repeated);

    record("get", store.read(Read::Get, Pattern::Uniform, Limit::Operations(pairs / 5), seed)?);
    let scans = measure(&*store.engine, Limit::Operations(pairs / 10), |batch| {
        store.model.scan(batch, 2 * random.usize(..pairs), 10);
    });
    record("scan of 10", scans?);

    let half = &slots[pairs / 4..][..pairs / 2];
    let spent = write_all(store, half, Model::remove, |transaction, key| transaction.delete(key))?;
    record("remove half, in one transaction", rate(half.len(), spent));

    let (pops, spent) = pop(store, pairs / 10, Duration::from_millis(options.budget_ms))?;
    record("pop from the two ends", rate(pops, spent));
    if pops < pairs / 10 && !results.cut_short.contains(&kind.name()) {
        results.cut_short.push(kind.name());
    }
    store.scan_all()
}

/// Returns what `load` gave, and the most that memory grew by, over the size of so many pairs.
fn with_peak_memory<T>(pairs: usize, load: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let before = kernel::reset_peak_resident_bytes()?;
    let outcome = load()?;
    let peak = kernel::peak_resident_bytes()?.saturating_sub(before);
    Ok((outcome, peak as f64 / (pairs * (KEY_BYTES + VALUE_BYTES)) as f64))
}

/// Returns the peak of memory, over the size of the pairs.
fn load_in_a_batch(store: &mut Store, slots: &[usize]) -> Result<f64> {
    let db = store.db()?.clone();
    let ((), peak) = with_peak_memory(slots.len(), || {
        let mut batch = remix_db::Batch::new();
        for &slot in slots {
            let (key, value) = store.model.set(slot);
            batch.put(&db, key, value);
        }
        Ok(db.write(batch)?)
    })?;
    store.scan_all()?;
    Ok(peak)
}

fn put_all(store: &mut Store, slots: &[usize]) -> Result<Duration> {
    write_all(store, slots, Model::set, |transaction, (key, value)| transaction.put(key, value))
}

/// One transaction with a write for each slot. Returns its time, less that of making the writes.
fn write_all<T>(
    store: &mut Store,
    slots: &[usize],
    make: impl Fn(&mut Model, usize) -> T,
    write: impl Fn(&mut dyn Transaction, &T) -> Result<()>,
) -> Result<Duration> {
    let (mut writes, mut making, start) = (Vec::new(), Duration::ZERO, Instant::now());
    store.engine.transact(&mut |transaction| {
        for slots in slots.chunks(CHUNK) {
            let start = Instant::now();
            writes.clear();
            writes.extend(slots.iter().map(|&slot| make(&mut store.model, slot)));
            making += start.elapsed();
            writes.iter().try_for_each(|it| write(transaction, it))?;
        }
        Ok(())
    })?;
    Ok(start.elapsed() - making)
}

/// Returns the time of the first call, and the mean of later ones.
fn count(store: &Store) -> Result<[Duration; 2]> {
    let expected = store.model.filled(0..2 * store.model.keys.count()) as u64;
    let call = || {
        let (count, spent) = timed(|| store.engine.count())?;
        ensure!(count == expected, "{count} keys were counted, and not {expected}");
        Ok(spent)
    };
    let (first, mut calls, mut spent) = (call()?, 0, Duration::ZERO);
    while calls < REPEATED_COUNTS && spent < COUNTING {
        spent += call()?;
        calls += 1;
    }
    Ok([first, spent / calls])
}

/// Pops from each end in turn, in one transaction. Returns how many pops the budget allowed, and
/// the time of the transaction, less that of checking them.
fn pop(store: &mut Store, most: usize, budget: Duration) -> Result<(usize, Duration)> {
    // Few enough that a slow engine does not overrun the budget by much.
    const POPS_PER_CHECK: usize = 64;
    let (model, mut found) = (&mut store.model, Vec::new());
    let mut left = 0..2 * model.keys.count();
    let (mut pops, mut checking, start) = (0, Duration::ZERO, Instant::now());
    store.engine.transact(&mut |transaction| {
        while pops == 0 || (pops < most && start.elapsed() < budget) {
            let ends =
                [End::First, End::Last].into_iter().cycle().take(POPS_PER_CHECK.min(most - pops));
            ends.clone().try_for_each(|end| transaction.pop(end, &mut found))?;
            let (start, mut expected) = (Instant::now(), Vec::new());
            for end in ends {
                let slot = match end {
                    End::First => left.find(|&slot| model.is_filled(slot)),
                    End::Last => left.rfind(|&slot| model.is_filled(slot)),
                };
                let slot = slot.context("the model has nothing left to pop")?;
                let (key, value) = model.pair(slot);
                expected.extend_from_slice(&key);
                expected.extend_from_slice(&value);
                model.remove(slot);
                pops += 1;
            }
            ensure!(found == expected, "one of the first {pops} pops is wrong");
            found.clear();
            checking += start.elapsed();
        }
        Ok(())
    })?;
    Ok((pops, start.elapsed() - checking))
}
