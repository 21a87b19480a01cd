//! The background threads: they hear of all work, and they end before the lock is given up.
//!
//! A lost wake-up leaves every thread waiting, which loom reports as a deadlock.

use std::sync::Arc;
use std::time::Duration;

use remix_store::{Fault, Operation, Store};

use super::{FILLER, explore, explore_both_ways, options, spawn, spawn_on, stored_keys, watch};
use crate::files::{FileKind, FileName};
use crate::scheduler::{Lane, Runner, Scheduler, Task, TaskQueue, Threads};
use crate::sync::atomic::{AtomicUsize, Ordering};
use crate::sync::system::{Condvar, Mutex};
use crate::{Db, Durability, Error, Result, SimDisk};

/// Lets a model wait for something that a background thread does.
#[derive(Default)]
struct Latch {
    is_open: Mutex<bool>,
    opened: Condvar,
}

impl Latch {
    fn open(&self) {
        *self.is_open.lock().unwrap() = true;
        self.opened.notify_one();
    }

    fn wait(&self) {
        let mut is_open = self.is_open.lock().unwrap();
        while !*is_open {
            is_open = self.opened.wait(is_open).unwrap();
        }
    }
}

fn files(disk: &SimDisk, kind: FileKind) -> Vec<String> {
    disk.names()
        .into_iter()
        .filter(|name| FileName::parse(name).is_some_and(|name| name.kind == kind))
        .collect()
}

/// Opens a store. Any step that it takes without the lock fails the model.
fn open_watched(disk: &SimDisk, background_threads: usize) -> Db {
    let db = options(background_threads).open_store(disk.clone()).unwrap();
    watch(disk, |step| {
        let is_probe = step.operation() == Operation::Lock;
        assert!(is_probe || step.disk().lock().is_err(), "{step:?} came after the lock was freed");
        Fault::Pass
    });
    db
}

/// What holds once the last handle has gone.
fn assert_closed(disk: &SimDisk, keys: &[&str]) {
    drop(disk.lock().expect("the lock is still held"));
    assert_eq!(stored_keys(disk.after_power_cut()), keys);
}

/// A runner that opens its latch once a task finds that two jobs have been added.
#[derive(Default)]
struct TwoJobs {
    added: AtomicUsize,
    seen: Latch,
}

impl Runner for TwoJobs {
    fn run(&self, _: Task) -> Result<bool> {
        if self.added.load(Ordering::Relaxed) == 2 {
            self.seen.open();
        }
        Ok(true)
    }
}

/// Two threads each add a job and then `push` its task, which the log's thread must run.
fn explore_pushes(push: fn(&TaskQueue)) {
    explore(move || {
        let (scheduler, jobs) = (Arc::<Scheduler>::default(), Arc::<TwoJobs>::default());
        let _threads = Threads::start(&scheduler, &[Lane::Log], &jobs).unwrap();
        let pushers = [(); 2].map(|()| {
            let (queue, jobs) = (Arc::clone(&scheduler.queue), Arc::clone(&jobs));
            spawn(move || {
                jobs.added.fetch_add(1, Ordering::Relaxed);
                push(&queue);
            })
        });
        jobs.seen.wait();
        pushers.into_iter().for_each(|pusher| pusher.join().unwrap());
    });
}

#[test]
fn queue_loses_no_push() {
    explore_pushes(|queue| queue.push(Task::SyncLog));
}

/// A timer with no delay is due at any later reading of the clock, so real time plays no part.
#[test]
fn queue_loses_no_timer() {
    explore_pushes(|queue| queue.push_after(Task::SyncLog, Duration::ZERO));
}

/// Returns a call that waits until the deletion of each of `names` has begun.
fn watch_for_deletion(disk: &SimDisk, names: Vec<String>) -> impl FnOnce() + use<> {
    assert!(!names.is_empty());
    let (latch, left) = (Arc::new(Latch::default()), AtomicUsize::new(names.len()));
    let heard = Arc::clone(&latch);
    disk.set_hook(move |step| {
        if step.operation() == Operation::Delete
            && names.iter().any(|name| name == step.name())
            && left.fetch_sub(1, Ordering::Relaxed) == 1
        {
            latch.open();
        }
        Fault::Pass
    });
    move || heard.wait()
}

#[test]
fn switch_wakes_the_background_thread() {
    explore(|| {
        let disk = SimDisk::new();
        let db = options(1).open_store(disk.clone()).unwrap();
        let first_log = files(&disk, FileKind::Log).remove(0);
        let wait_for_flush = watch_for_deletion(&disk, vec![first_log]);
        db.put("a", FILLER).unwrap();
        db.put("b", "").unwrap();
        wait_for_flush();
    });
}

#[test]
fn last_reader_of_a_file_wakes_the_background_thread() {
    explore(|| {
        let disk = SimDisk::new();
        let db = options(0).open_store(disk.clone()).unwrap();
        db.keyspace("old").unwrap().put("a", "").unwrap();
        db.flush().unwrap();
        db.close().unwrap();

        let db = options(1).open_store(disk.clone()).unwrap();
        let names = [FileKind::Table, FileKind::Index].map(|kind| files(&disk, kind)).concat();
        let wait_for_deletion = watch_for_deletion(&disk, names);
        let snapshot = db.snapshot();
        db.drop_keyspace("old").unwrap();
        drop(snapshot);
        wait_for_deletion();
    });
}

#[test]
fn close_finishes_a_due_flush_and_frees_the_lock() {
    explore(|| {
        let disk = SimDisk::new();
        let db = open_watched(&disk, 1);
        db.put("a", FILLER).unwrap();
        db.put("b", "").unwrap();
        db.close().unwrap();
        assert_eq!(
            (files(&disk, FileKind::Table).len(), files(&disk, FileKind::Log).len()),
            (1, 2)
        );
        assert_closed(&disk, &["a", "b"]);
    });
}

#[test]
fn whichever_thread_drops_the_last_handle_closes_the_store() {
    explore(|| {
        let disk = SimDisk::new();
        let db = open_watched(&disk, 1);
        let other = spawn_on(&db, |db| db.put("a", "").unwrap());
        db.put("b", "").unwrap();
        drop(db);
        other.join().unwrap();
        assert_closed(&disk, &["a", "b"]);
    });
}

/// Races `shut_down` with a put of "new", after a filler has been put for each of `earlier`.
fn explore_shut_down(background_threads: usize, earlier: &'static [&str], durability: Durability) {
    explore_both_ways(move || {
        let disk = SimDisk::new();
        let db = open_watched(&disk, background_threads);
        earlier.iter().for_each(|key| db.put(key, FILLER).unwrap());
        // loom cannot see the flag that refuses calls on a closed store. So the put is on this
        // thread, which runs first, and the other preempts it after that check.
        let closer = spawn_on(&db, {
            let disk = disk.clone();
            move |db| {
                db.shut_down().unwrap();
                drop(disk.lock().expect("the lock is still held"));
                // The put may not have returned yet, but its outcome is settled.
                disk.after_power_cut()
            }
        });
        let new = match db.with_durability(durability).put("new", "") {
            Ok(()) => Some("new"),
            Err(Error::Closed) => None,
            Err(other) => panic!("{other:?}"),
        };
        let at_shut_down = closer.join().unwrap();
        drop(db);
        let keys = [earlier, new.as_slice()].concat();
        assert_eq!(stored_keys(at_shut_down), keys);
        new.is_some()
    });
}

#[test]
fn put_beside_a_shut_down_is_refused_or_on_disk() {
    explore_shut_down(1, &[], Durability::Os);
}

#[test]
fn synced_put_beside_a_shut_down_is_refused_or_on_disk() {
    explore_shut_down(0, &[], Durability::Sync);
}

/// One memtable is frozen and the other full, so the writer flushes and switches by itself.
#[test]
fn stalled_put_beside_a_shut_down_is_refused_or_on_disk() {
    explore_shut_down(0, &["a", "b"], Durability::Os);
}
