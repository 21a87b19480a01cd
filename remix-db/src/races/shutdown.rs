//! The background thread: it hears of all work, and it ends before the lock is given up.
//!
//! A lost wake-up leaves every thread waiting, which loom reports as a deadlock.

use std::sync::Arc;

use remix_store::{Fault, Operation, Store};

use super::{FILLER, explore, options, spawn, spawn_on, stored_keys, watch};
use crate::bell::Bell;
use crate::files::{FileKind, FileName};
use crate::sync::atomic::{AtomicUsize, Ordering};
use crate::{Db, SimDisk};

fn files(disk: &SimDisk, kind: FileKind) -> Vec<String> {
    disk.names()
        .into_iter()
        .filter(|name| FileName::parse(name).is_some_and(|name| name.kind == kind))
        .collect()
}

/// Opens a store with a background thread. Any step that it takes without the lock fails the model.
fn open_watched(disk: &SimDisk) -> Db {
    let db = options(1).open_store(disk.clone()).unwrap();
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

#[test]
fn bell_loses_no_ring() {
    explore(|| {
        let shared = Arc::new((Bell::default(), AtomicUsize::new(0)));
        let ringers = [(); 2].map(|()| {
            let shared = Arc::clone(&shared);
            spawn(move || {
                shared.1.fetch_add(1, Ordering::Relaxed);
                shared.0.ring();
            })
        });
        let (bell, jobs) = &*shared;
        while jobs.load(Ordering::Relaxed) < 2 {
            bell.wait();
        }
        ringers.into_iter().for_each(|ringer| ringer.join().unwrap());
    });
}

/// Returns a call that waits until the deletion of each of `names` has begun.
fn watch_for_deletion(disk: &SimDisk, names: Vec<String>) -> impl FnOnce() + use<> {
    assert!(!names.is_empty());
    let (bell, left) = (Arc::new(Bell::default()), AtomicUsize::new(names.len()));
    let heard = Arc::clone(&bell);
    disk.set_hook(move |step| {
        if step.operation() == Operation::Delete
            && names.iter().any(|name| name == step.name())
            && left.fetch_sub(1, Ordering::Relaxed) == 1
        {
            bell.ring();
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
        let db = open_watched(&disk);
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
        let db = open_watched(&disk);
        let other = spawn_on(&db, |db| db.put("a", "").unwrap());
        db.put("b", "").unwrap();
        drop(db);
        other.join().unwrap();
        assert_closed(&disk, &["a", "b"]);
    });
}
