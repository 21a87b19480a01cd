//! A queue of jobs: taking a key from an end leaves a tombstone in the way of the next.

use std::time::Duration;

use anyhow::{Result, ensure};
use remix_db::{Bytes, Db, Transaction};

use super::trial::{Figure, Trial};
use crate::store::{Store, timed};
use crate::work::Order;

type Job = Option<(Bytes, Bytes)>;

pub fn first_key(trial: &Trial) -> Result<Vec<Figure>> {
    take_in_order(trial, &jobs(trial)?, "take the first key", |db| delete(db, db.first()?))
}

pub fn flushed(trial: &Trial) -> Result<Vec<Figure>> {
    let store = jobs(trial)?;
    store.settle()?;
    take_in_order(trial, &store, "take the first key of tables", |db| delete(db, db.first()?))
}

pub fn claim(trial: &Trial) -> Result<Vec<Figure>> {
    take_in_order(trial, &jobs(trial)?, "take the first key in its own transaction", |db| {
        let mut transaction = db.transaction();
        let job = take_inside(&mut transaction, db)?;
        transaction.commit().map(|()| job)
    })
}

pub fn one_transaction(trial: &Trial) -> Result<Vec<Figure>> {
    let store = jobs(trial)?;
    let db = store.db()?;
    let mut transaction = db.transaction();
    let figure = trial.every_step("take the first key inside one transaction", |number| {
        take(&store, number, || take_inside(&mut transaction, db))
    })?;
    transaction.commit()?;
    ensure!(figure.is_cut_short || db.first()?.is_none(), "a job is left");
    Ok(vec![figure])
}

pub fn both_ends(trial: &Trial) -> Result<Vec<Figure>> {
    let store = jobs(trial)?;
    let db = store.db()?;
    let figure = trial.every_step("take the first and the last key in turn", |step| {
        if step.is_multiple_of(2) {
            take(&store, step / 2, || delete(db, db.first()?))
        } else {
            take(&store, trial.size - 1 - step / 2, || delete(db, db.last()?))
        }
    })?;
    Ok(vec![figure])
}

/// The jobs are deleted unread, so that the first poll meets all their tombstones.
pub fn poll_when_empty(trial: &Trial) -> Result<Vec<Figure>> {
    let store = jobs(trial)?;
    let db = store.db()?;
    (0..trial.size).try_for_each(|number| db.delete(store.model.keys.get(2 * number)))?;
    trial.calls("poll an empty queue", || {
        let (job, spent) = timed(|| db.first())?;
        ensure!(job.is_none(), "an empty queue gave a job");
        Ok(spent)
    })
}

fn jobs(trial: &Trial) -> Result<Store> {
    trial.unflushed(trial.size, Order::Sequential)
}

fn take_in_order(
    trial: &Trial,
    store: &Store,
    name: &str,
    take_first: impl Fn(&Db) -> remix_db::Result<Job>,
) -> Result<Vec<Figure>> {
    let db = store.db()?;
    Ok(vec![trial.every_step(name, |number| take(store, number, || take_first(db)))?])
}

/// Times the taking of a job, and checks that it is the `number`th.
fn take(
    store: &Store,
    number: usize,
    take: impl FnOnce() -> remix_db::Result<Job>,
) -> Result<Duration> {
    let (job, spent) = timed(take)?;
    let pair = job.as_ref().map(|(key, value)| (&key[..], &value[..]));
    ensure!(store.model.has_pair(2 * number, pair), "job {number} is wrong");
    Ok(spent)
}

fn delete(db: &Db, job: Job) -> remix_db::Result<Job> {
    job.iter().try_for_each(|(key, _)| db.delete(key))?;
    Ok(job)
}

fn take_inside(transaction: &mut Transaction, db: &Db) -> remix_db::Result<Job> {
    let job = transaction.view(db).first()?;
    job.iter().try_for_each(|(key, _)| transaction.delete(db, key))?;
    Ok(job)
}
