//! Power cuts and failures while several threads write, share syncs, and flush in the background.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;
use remix_db::{Durability, SimDisk};
use remix_store::{Fault, Operation};
use remix_tests::for_each_seed;

use crate::harness::deadline::within_deadline;
use crate::harness::load::{Load, Progress, WRITERS, options};
use crate::harness::{Outcome, kind_of, require};

/// The last batch of each writer that was promised to survive a power cut.
#[derive(Default)]
struct Promised([AtomicU64; WRITERS]);

impl Promised {
    fn get(&self) -> Progress {
        self.0.each_ref().map(|number| number.load(SeqCst))
    }

    /// Writes until `is_done`, or an error.
    fn write(&self, load: &Load, writer: usize, is_done: &AtomicBool) -> remix_db::Result<()> {
        let mut rng = Rng::with_seed(writer as u64);
        for number in (1..).take_while(|_| !is_done.load(SeqCst)) {
            let level = [Durability::Buffered, Durability::Os, Durability::Sync][rng.usize(..3)];
            load.write(writer, number, level)?;
            if level == Durability::Sync {
                self.0[writer].store(number, SeqCst);
            }
        }
        Ok(())
    }
}

fn recover(disk: SimDisk, promised: Progress) -> Outcome {
    Load::new(options().background_threads(0).open_store(disk)?)?.check(promised).map(drop)
}

/// Others get to run in the middle of each sync, as they would on a real disk.
fn yield_in_sync(operation: Operation) {
    if matches!(operation, Operation::Sync | Operation::SyncFolder) {
        thread::yield_now();
    }
}

fn cut_under_load(seed: u64, cuts: u64) -> Outcome {
    let (disk, mut rng) = (SimDisk::new(), Rng::with_seed(seed));
    let load = Load::new(options().open_store(disk.clone())?)?;
    let (promised, is_done) = (Arc::new(Promised::default()), AtomicBool::new(false));
    // The cut is taken at a step, so that the writers cannot run far ahead of the checks.
    let (sender, receiver) = std::sync::mpsc::sync_channel(0);
    let (shared, stride) = (Arc::clone(&promised), rng.u64(20..60));
    disk.set_hook(move |step| {
        if step.number() % stride == 0 {
            let promised = shared.get();
            let _ = sender.send((promised, step.disk().after_torn_power_cut(seed ^ step.number())));
        }
        yield_in_sync(step.operation());
        Fault::Pass
    });
    thread::scope(|scope| {
        let (load, promised, is_done) = (&load, &promised, &is_done);
        let start = |writer| scope.spawn(move || promised.write(load, writer, is_done));
        let writers = Vec::from_iter((0..WRITERS).map(start));
        let checked =
            receiver.into_iter().take(cuts as usize).try_for_each(|(at, disk)| recover(disk, at));
        is_done.store(true, SeqCst);
        writers.into_iter().try_for_each(|writer| writer.join().unwrap())?;
        checked
    })?;
    require!(load.db.stats().flushes > 0, "nothing was flushed");
    Ok(())
}

#[test]
fn a_power_cut_among_threads_keeps_every_synced_write() {
    const CUTS: u64 = 200;
    let mut cuts = 0;
    for_each_seed(4, |seed| {
        cuts += CUTS;
        within_deadline(move || cut_under_load(seed, CUTS))
    });
    println!("among threads: {cuts} power cuts");
}

fn fail_under_load(seed: u64) -> Outcome {
    let (disk, mut rng) = (SimDisk::new(), Rng::with_seed(seed));
    let load = Load::new(options().open_store(disk.clone())?)?;
    let kind = ["log", "log", "manifest", "table", "index", "folder"][rng.usize(..6)];
    let (from, has_failed) = (disk.steps() + rng.u64(..1500), AtomicBool::new(false));
    let fault = [Fault::Fail, Fault::FailAfter][rng.usize(..2)](ErrorKind::Other);
    disk.set_hook(move |step| {
        use Operation::{Append, Sync, SyncFolder};
        yield_in_sync(step.operation());
        let is_fit = kind_of(step.name()) == kind
            && matches!(step.operation(), Append | Sync | SyncFolder)
            && step.number() >= from;
        // A table or an index may be a merge's, whose failure stops no write. So these go on failing.
        let repeats = matches!(kind, "table" | "index");
        if is_fit && (repeats || !has_failed.swap(true, SeqCst)) { fault } else { Fault::Pass }
    });

    let (promised, never) = (Promised::default(), AtomicBool::new(false));
    let errors = thread::scope(|scope| {
        let (load, promised, never) = (&load, &promised, &never);
        let start = |writer| scope.spawn(move || promised.write(load, writer, never));
        let mut threads = Vec::from_iter((0..WRITERS).map(start));
        if seed.is_multiple_of(2) {
            threads.push(scope.spawn(|| {
                loop {
                    load.db.flush().and_then(|()| load.db.wait_idle())?;
                    thread::yield_now();
                }
            }));
        }
        Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap().unwrap_err()))
    });
    for error in errors {
        require!(error.to_string().contains("simulated fault"), "the wrong error: {error}");
    }
    load.check(promised.get())?;
    drop(load);
    disk.clear_hook();
    recover(disk.after_torn_power_cut(seed), promised.get())?;
    recover(disk, promised.get())
}

#[test]
fn a_failure_reaches_every_thread_and_none_hangs() {
    let mut failures = 0;
    for_each_seed(40, |seed| {
        failures += 1;
        within_deadline(move || fail_under_load(seed))
    });
    println!("among threads: {failures} injected failures");
}

/// An ingest is in the manifest alone, so newer logs under an older manifest would skip it.
#[test]
fn a_read_only_opening_never_sees_a_write_without_the_ingest_before_it() -> Outcome {
    let (disk, options) = (SimDisk::new(), options().background_threads(0));
    let (db, is_done) = (options.open_store(disk.clone())?, AtomicBool::new(false));
    disk.set_hook(move |step| {
        if kind_of(step.name()) == "log" && !is_done.swap(true, SeqCst) {
            let mut ingest = db.ingest();
            ingest.put(&db, "first", "ingested").unwrap();
            ingest.commit().unwrap();
            db.put("second", "logged").unwrap();
        }
        Fault::Pass
    });
    let reader = options.read_only(true).open_store(disk.clone());
    disk.clear_hook();
    assert_eq!(reader?.count(..)?, 2);
    Ok(())
}
