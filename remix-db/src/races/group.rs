//! The hand-over of a write to another thread: it is done exactly once, and is visible and logged
//! by the time that it returns.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use remix_store::{Fault, Operation};

use super::{FILLER, explore, keys, options, spawn_on, stored_keys, watch};
use crate::{Db, Result, SimDisk};

const KEYS: [&str; 3] = ["a", "b", "c"];

/// A store whose next small writes are not blocked.
fn open(memtable_bytes: u64) -> (Db, SimDisk) {
    let disk = SimDisk::new();
    let db = options(0).memtable_bytes(memtable_bytes).open_store(disk.clone()).unwrap();
    db.delete("").unwrap();
    (db, disk)
}

/// Puts each key on its own thread. One that succeeds gives what the process's death would leave.
fn put_at_once(db: &Db, disk: &SimDisk, value: &'static [u8]) -> Vec<Result<SimDisk>> {
    let put = move |db: &Db, disk: &SimDisk, key: &str| {
        db.put(key, value)?;
        assert!(db.contains_key(key)?, "a writer cannot read its own write");
        Ok(disk.after_process_death())
    };
    let others = [KEYS[1], KEYS[2]].map(|key| {
        let disk = disk.clone();
        spawn_on(db, move |db| put(&db, &disk, key))
    });
    let first = put(db, disk, KEYS[0]);
    [first].into_iter().chain(others.map(|thread| thread.join().unwrap())).collect()
}

/// Counts the writes to files, and fails the one of this number.
fn count_appends(disk: &SimDisk, failing: Option<usize>) -> Arc<AtomicUsize> {
    let appends = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&appends);
    watch(disk, move |step| match step.operation() {
        Operation::Append if Some(counter.fetch_add(1, Relaxed)) == failing => {
            Fault::Fail(ErrorKind::Other)
        }
        _ => Fault::Pass,
    });
    appends
}

#[test]
fn write_that_is_handed_over_is_done_once_before_it_returns() {
    static WAS_SHARED: AtomicBool = AtomicBool::new(false);
    explore(|| {
        let (db, disk) = open(1 << 20);
        let appends = count_appends(&disk, None);
        for (key, left) in KEYS.into_iter().zip(put_at_once(&db, &disk, b"")) {
            assert!(stored_keys(left.unwrap()).iter().any(|it| it == key), "{key} is not logged");
        }
        assert_eq!(db.handle.versions.current.load().visible(), 4);
        WAS_SHARED.fetch_or(appends.load(Relaxed) < 3, Relaxed);
    });
    assert!(WAS_SHARED.load(Relaxed), "no two writers ever shared a write");
}

#[test]
fn failed_group_fails_all_its_writers_and_no_others() {
    explore(|| {
        let (db, disk) = open(1 << 20);
        count_appends(&disk, Some(1));
        let outcomes = KEYS.into_iter().zip(put_at_once(&db, &disk, b""));
        let written = Vec::from_iter(outcomes.filter(|it| it.1.is_ok()).map(|it| it.0));
        assert_eq!(keys(&db), written);
        assert_eq!(stored_keys(disk.after_process_death()), written);
    });
}

#[test]
fn queued_write_survives_a_switch() {
    explore(|| {
        let (db, disk) = open(FILLER.len() as u64);
        let other = spawn_on(&db, |db| db.put("a", FILLER).unwrap());
        db.put("b", FILLER).unwrap();
        db.put("c", "").unwrap();
        other.join().unwrap();
        assert_eq!(db.handle.versions.current.load().visible(), 4);
        assert_eq!(stored_keys(disk.after_process_death()), KEYS);
    });
}
