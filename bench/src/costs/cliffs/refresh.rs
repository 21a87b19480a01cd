//! A read-only store that follows a writer with a long log, in the same folder.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use fastrand::Rng;
use remix_db::Db;

use super::trial::{Figure, Trial};
use crate::kernel;
use crate::store::{Store, timed};
use crate::work::Order;

const FEW_PUTS: usize = 10;

/// The busy writer rests this long between commits.
const PAUSE: Duration = Duration::from_millis(5);

pub fn quiet_writer(trial: &Trial) -> Result<Vec<Figure>> {
    let (mut store, reader) = writer_and_reader(trial)?;
    let (before, mut random) = (kernel::reset_peak_resident_bytes()?, Rng::with_seed(2));
    let mut figures = Vec::new();
    for (name, puts) in [("nothing new".into(), 0), (format!("{FEW_PUTS} new puts"), FEW_PUTS)] {
        figures.extend(trial.calls(&format!("`refresh` with {name}"), || {
            put_and_refresh(&mut store, &reader, puts, &mut random)
        })?);
    }
    let peak = kernel::peak_resident_bytes()?.saturating_sub(before);
    figures.push(Figure::mebibytes("the most memory that those refreshes added", peak));
    Ok(figures)
}

/// A refresh that cannot keep up ends only once the writer stops, so the writer stops when the
/// budget runs out.
pub fn busy_writer(trial: &Trial) -> Result<Vec<Figure>> {
    let (mut store, reader) = writer_and_reader(trial)?;
    let (writer, is_done) = (store.db()?.clone(), AtomicBool::new(false));
    let mut random = Rng::with_seed(2);
    thread::scope(|scope| {
        let committer = scope.spawn(|| commit_often(&writer, &is_done, trial.options.budget()));
        let figures = trial.calls("`refresh` beside a writer that commits often", || {
            // So that each refresh has about one commit to catch up with.
            thread::sleep(PAUSE);
            put_and_refresh(&mut store, &reader, 1, &mut random)
        });
        let is_cut_short = committer.is_finished();
        is_done.store(true, Ordering::Relaxed);
        committer.join().map_err(|_| anyhow!("the writer panicked"))??;
        Ok(figures?.into_iter().map(|figure| Figure { is_cut_short, ..figure }).collect())
    })
}

/// Adding or dropping a keyspace commits to the manifest, and unlike a flush it keeps the log.
fn commit_often(db: &Db, is_done: &AtomicBool, budget: Duration) -> Result<()> {
    let start = Instant::now();
    while !is_done.load(Ordering::Relaxed) && start.elapsed() < budget {
        db.keyspace("scratch")?;
        thread::sleep(PAUSE);
        db.drop_keyspace("scratch")?;
        thread::sleep(PAUSE);
    }
    Ok(())
}

fn writer_and_reader(trial: &Trial) -> Result<(Store, Db)> {
    let store = trial.unflushed(trial.size, Order::Random)?;
    store.db()?.sync()?;
    let reader = remix_db::Options::new().read_only(true).open(store.folder.path())?;
    Ok((store, reader))
}

/// Times only the refresh. The reader must then have the new pairs, and an old one.
fn put_and_refresh(
    store: &mut Store,
    reader: &Db,
    puts: usize,
    random: &mut Rng,
) -> Result<Duration> {
    let slots = Vec::from_iter((0..=puts).map(|_| 2 * random.usize(..store.model.keys.count())));
    for &slot in &slots[..puts] {
        let (key, value) = store.model.set(slot);
        store.db()?.put(key, value)?;
    }
    store.db()?.sync()?;
    let ((), spent) = timed(|| reader.refresh())?;
    for slot in slots {
        let value = reader.get(store.model.keys.get(slot))?;
        ensure!(store.model.has(slot, value.as_deref()), "the reader has a wrong value");
    }
    Ok(spent)
}
