//! loom models: a few threads on the store's real code, in every order and with every stale read
//! that a bound on preemptions allows. `bash .ci/loom` runs them.

mod atomic;
mod commit;
mod group;
mod memtable;
mod shutdown;
mod switch;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use remix_store::{Fault, Step};

use crate::sync::atomic::{AtomicUsize, Ordering};
use crate::sync::thread::{Builder, JoinHandle};
use crate::{Db, Options, SimDisk};

/// Unless `LOOM_MAX_PREEMPTIONS` gives another bound.
const PREEMPTIONS: usize = 2;

/// The least that a store accepts.
const MEMTABLE_BYTES: usize = 1 << 10;

/// A value that fills the memtables, so that the next write switches them.
const FILLER: [u8; MEMTABLE_BYTES] = [0; _];

/// loom replays each interleaving, which must take the same path every time. So no timer of a store
/// may fall due by the real clock.
const SYNC_INTERVAL: Duration = Duration::from_hours(24 * 365);

/// Runs `model` in each interleaving, and prints how many there were.
fn explore(model: impl Fn() + Send + Sync + 'static) {
    let mut loom = loom::model::Builder::new();
    loom.preemption_bound.get_or_insert(PREEMPTIONS);
    loom.max_branches = 100_000;
    let (model, runs) = (Arc::new(model), Arc::new(AtomicU64::new(0)));
    let counted = Arc::clone(&runs);
    loom.check(move || {
        counted.fetch_add(1, Ordering::Relaxed);
        // The stack of loom's first thread cannot be enlarged.
        let model = Arc::clone(&model);
        spawn(move || model()).join().unwrap();
    });
    let runs = runs.load(Ordering::Relaxed);
    assert!(runs > 1, "nothing in the model races");
    println!("{runs} interleavings of {}", std::thread::current().name().unwrap_or("a model"));
}

/// As [`explore`], for a race that can go either way. `model` says which, and both must occur.
fn explore_both_ways(model: impl Fn() -> bool + Send + Sync + 'static) {
    let outcomes = Arc::<[AtomicBool; 2]>::default();
    let seen = Arc::clone(&outcomes);
    explore(move || seen[usize::from(model())].store(true, Ordering::Relaxed));
    assert!(outcomes.iter().all(|it| it.load(Ordering::Relaxed)), "there was only one outcome");
}

fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    Builder::new().spawn(work).unwrap()
}

/// Runs `work` on a new thread, with a handle of its own.
fn spawn_on<T: Send + 'static>(
    db: &Db,
    work: impl FnOnce(Db) -> T + Send + 'static,
) -> JoinHandle<T> {
    let db = db.clone();
    spawn(move || work(db))
}

fn options(background_threads: usize) -> Options {
    Options::new()
        .memtable_bytes(MEMTABLE_BYTES as u64)
        .cache_bytes(0)
        .sync_interval(SYNC_INTERVAL)
        .background_threads(background_threads)
}

/// Shows each step of `disk` to loom, which can then switch threads there, and then to `hook`.
/// It orders no memory.
fn watch(disk: &SimDisk, hook: impl Fn(&Step<'_>) -> Fault + Send + Sync + 'static) {
    let steps = AtomicUsize::new(0);
    disk.set_hook(move |step| {
        steps.fetch_add(1, Ordering::Relaxed);
        hook(step)
    });
}

/// The keys of the store on `disk`.
fn stored_keys(disk: SimDisk) -> Vec<String> {
    keys(&options(0).read_only(true).open_store(disk).unwrap())
}

fn keys(db: &Db) -> Vec<String> {
    db.keys(..).map(|key| String::from_utf8(key.unwrap().to_vec()).unwrap()).collect()
}
