//! What deleted keys go on costing, in the time of a seek and in disk space.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::trial::{Figure, Trial};
use crate::kernel;
use crate::store::time;
use crate::work::{Batch, Order};

/// The keys that a range delete leaves after it.
const KEPT: usize = 100;

/// The wait for space ends once the store is down to this, which leaves room for its manifest.
const EMPTY_BYTES: u64 = 1 << 20;

pub fn seek_over_range(trial: &Trial) -> Result<Vec<Figure>> {
    let store = trial.unflushed(trial.size + KEPT, Order::Sequential)?;
    let (model, first_kept) = (&store.model, 2 * trial.size);
    store.db()?.delete_range(..model.keys.get(first_kept))?;
    let (mut batch, mut random) = (Batch::default(), Rng::with_seed(2));
    trial.calls("seek over a range delete", || {
        // From the oldest hundredth, so that nearly all the covered keys are in the way.
        model.scan_past(&mut batch, random.usize(..=first_kept / 100), first_kept, 1);
        time(&*store.engine, &mut batch)
    })
}

/// While it waits, it only looks at the folder, so the store must free the space unasked.
pub fn delete_every_key(trial: &Trial) -> Result<Vec<Figure>> {
    let mut store = trial.unflushed(trial.size, Order::Random)?;
    store.settle()?;
    for number in Order::Random.numbers(trial.size) {
        let key = store.model.remove(2 * number);
        store.db()?.delete(key)?;
    }
    let (start, folder) = (Instant::now(), store.folder.path());
    let mut bytes = kernel::disk_bytes(folder)?;
    while bytes > EMPTY_BYTES && start.elapsed() < trial.options.budget() {
        thread::sleep(Duration::from_millis(20));
        bytes = kernel::disk_bytes(folder)?;
    }
    eprintln!("waited {:.1} s after {} deletes", start.elapsed().as_secs_f64(), trial.size);
    store.engine.wait_idle()?;
    let bytes = kernel::disk_bytes(folder)?;
    ensure!(store.db()?.first()?.is_none(), "a deleted key is left");
    Ok(vec![Figure::mebibytes("disk used after deleting every key singly and waiting", bytes)])
}
