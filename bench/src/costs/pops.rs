//! A queue whose workers take their jobs with `pop_first`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use remix_db::{Bytes, Db};

use super::options::Options;
use crate::engine::{Config, Kind};
use crate::markdown::{figure, table};
use crate::sample::Sample;
use crate::store::{Store, time};
use crate::work::{Batch, Model};

const JOBS: usize = 200_000;

/// Each with its workers, and whether the jobs are put while they work. The first is the yardstick.
const CASES: [(&str, usize, bool); 3] = [
    ("1 thread", 1, false),
    ("4 threads", 4, false),
    ("4 threads, while a fifth puts the jobs", 4, true),
];

pub fn run(options: &Options) -> Result<String> {
    let jobs = options.scaled(JOBS);
    let mut samples = CASES.map(|_| Sample::default());
    for _ in 0..options.rounds {
        for ((_, workers, has_producer), sample) in CASES.into_iter().zip(&mut samples) {
            sample.push(1e3 * drain(options, jobs, workers, has_producer)?.as_secs_f64());
        }
    }
    let rows = CASES.iter().zip(&samples).map(|(&(name, ..), sample)| {
        vec![name.into(), sample.to_string(), sample.over(&samples[0]).times()]
    });
    let title = format!("{} jobs through `pop_first`, each taken once", figure(jobs as f64));
    Ok(table(&title, &["", "in all, ms", "against 1 thread"], rows))
}

/// Returns the time until the last worker ends, in a new store.
fn drain(options: &Options, jobs: usize, workers: usize, has_producer: bool) -> Result<Duration> {
    let (mut model, mut puts) = (Model::usual(jobs), Batch::default());
    (0..jobs).for_each(|number| model.put(&mut puts, 2 * number));
    let store = Store::create(Kind::Remix, Config::default(), model, &options.folder)?;
    if !has_producer {
        // This empties the batch, which leaves nothing to put beside the workers.
        time(&*store.engine, &mut puts)?;
    }

    let (db, are_all_put, start) = (store.db()?, AtomicBool::new(false), Instant::now());
    let shares = thread::scope(|scope| {
        let workers = Vec::from_iter((0..workers).map(|_| scope.spawn(|| work(db, &are_all_put))));
        let produced = store.engine.run(&mut puts);
        are_all_put.store(true, Ordering::Release);
        produced?;
        let joined = workers.into_iter().map(|worker| worker.join());
        joined
            .map(|share| share.map_err(|_| anyhow!("a worker panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;
    let spent = start.elapsed();

    ensure!(
        shares.iter().all(|share| share.is_sorted_by_key(|job| &job.0[..])),
        "jobs came out of order"
    );
    let mut taken =
        Vec::from_iter(shares.iter().flatten().map(|(key, value)| (&key[..], &value[..])));
    taken.sort_unstable();
    ensure!(taken.len() == jobs, "{} jobs were taken, of {jobs}", taken.len());
    for (number, job) in taken.into_iter().enumerate() {
        ensure!(store.model.has_pair(2 * number, Some(job)), "job {number} was not taken once");
    }
    ensure!(db.first()?.is_none(), "a job is left");
    Ok(spent)
}

/// Takes jobs until the queue is empty for good, and returns them.
fn work(db: &Db, are_all_put: &AtomicBool) -> Result<Vec<(Bytes, Bytes)>> {
    let mut taken = Vec::new();
    loop {
        // Read before the pop, or the last job could be put between the two.
        let is_last_look = are_all_put.load(Ordering::Acquire);
        match db.pop_first(..)? {
            Some(job) => taken.push(job),
            None if is_last_look => return Ok(taken),
            None => thread::yield_now(),
        }
    }
}
