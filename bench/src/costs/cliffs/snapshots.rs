//! Reads of the past, which must pass all that has been written since.

use anyhow::{Result, ensure};
use fastrand::Rng;
use remix_db::{Db, View};

use super::trial::{Figure, Trial};
use crate::engine::Config;
use crate::store::timed;
use crate::work::Order;

/// The keys that the reader sees, at both sizes.
const OLD_KEYS: usize = 40;
const SCAN_PAIRS: usize = 10;

/// Gives a view of one moment, anew for each read.
type Past = Box<dyn Fn(&Db) -> View>;

pub fn in_snapshot(trial: &Trial) -> Result<Vec<Figure>> {
    measure(trial, "a snapshot", |db| {
        let snapshot = db.snapshot();
        Box::new(move |db| db.at(&snapshot))
    })
}

pub fn in_transaction(trial: &Trial) -> Result<Vec<Figure>> {
    measure(trial, "a transaction", |db| {
        let transaction = db.transaction();
        Box::new(move |db| transaction.view(db))
    })
}

/// The old keys are evenly spaced. Nine in ten of the later writes put new keys between them, and
/// the rest overwrite them.
fn measure(trial: &Trial, name: &str, begin: fn(&Db) -> Past) -> Result<Vec<Figure>> {
    let mut store = trial.store(trial.size, Config::default())?;
    let db = store.db()?.clone();
    let old_slot = |number: usize| 2 * (number * trial.size / OLD_KEYS) + 1;
    for number in 0..OLD_KEYS {
        let (key, value) = store.model.set(old_slot(number));
        db.put(key, value)?;
    }
    let (past, old, mut random) = (begin(&db), store.model.clone(), Rng::with_seed(2));
    for number in Order::Random.numbers(trial.size) {
        let is_overwrite = number.is_multiple_of(10);
        let slot = if is_overwrite { old_slot(random.usize(..OLD_KEYS)) } else { 2 * number };
        let (key, value) = store.model.set(slot);
        db.put(key, value)?;
    }

    let mut figures = trial.calls(&format!("scan {SCAN_PAIRS} pairs in {name}"), || {
        let first = random.usize(..=OLD_KEYS - SCAN_PAIRS);
        let key = old.keys.get(old_slot(first));
        let scan = || past(&db).range(key..).take(SCAN_PAIRS).collect::<Result<Vec<_>, _>>();
        let (pairs, spent) = timed(scan)?;
        let right = (first..)
            .zip(&pairs)
            .filter(|(number, (key, value))| old.has_pair(old_slot(*number), Some((key, value))));
        ensure!(right.count() == SCAN_PAIRS, "a scan is wrong");
        Ok(spent)
    })?;
    figures.extend(trial.calls(&format!("count in {name}"), || {
        let (count, spent) = timed(|| past(&db).count(..))?;
        ensure!(count == OLD_KEYS as u64, "{count} keys were counted, and not {OLD_KEYS}");
        Ok(spent)
    })?);
    store.scan_all()?;
    Ok(figures)
}
