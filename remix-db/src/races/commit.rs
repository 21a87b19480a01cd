//! Group commit: a synced write that has returned survives a power cut at that very moment.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use remix_store::{Fault, Operation};

use super::{FILLER, explore, explore_both_ways, keys, options, spawn_on, stored_keys, watch};
use crate::{Db, Durability, Options, Result, SimDisk};

/// A synced write that has returned, and what a power cut would have left just then.
struct Promise {
    key: &'static str,
    disk: SimDisk,
}

impl Promise {
    fn check(self) {
        let keys = stored_keys(self.disk);
        assert!(keys.iter().any(|key| key == self.key), "{} is not in {keys:?}", self.key);
    }
}

fn put_synced(db: &Db, disk: &SimDisk, key: &'static str, value: &[u8]) -> Result<Promise> {
    db.with_durability(Durability::Sync).put(key, value)?;
    Ok(Promise { key, disk: disk.after_power_cut() })
}

/// One synced write of each key, each on its own thread.
fn put_at_once(db: &Db, disk: &SimDisk, keys: &[&'static str]) -> Vec<Result<Promise>> {
    let start = |&key| {
        let disk = disk.clone();
        spawn_on(db, move |db| put_synced(&db, &disk, key, b""))
    };
    let others: Vec<_> = keys[1..].iter().map(start).collect();
    let first = put_synced(db, disk, keys[0], b"");
    others.into_iter().map(|thread| thread.join().unwrap()).chain([first]).collect()
}

/// The memtables have room for all that a model writes.
fn roomy() -> Options {
    options(0).memtable_bytes(1 << 20)
}

#[test]
fn writers_that_share_a_sync_all_survive_a_power_cut() {
    explore_both_ways(|| {
        let disk = SimDisk::new();
        let db = roomy().open_store(disk.clone()).unwrap();
        watch(&disk, |_| Fault::Pass);
        for promise in put_at_once(&db, &disk, &["a", "b", "c"]) {
            promise.unwrap().check();
        }
        assert_eq!(db.handle.versions.current.load().visible(), 3, "each is done once");
        db.stats().log_syncs < 3
    });
}

#[test]
fn failed_sync_fails_every_writer_that_needed_it() {
    explore(|| {
        let disk = SimDisk::new();
        let db = roomy().open_store(disk.clone()).unwrap();
        // Only the first fails, as on Linux, where a second try reports success.
        let has_failed = AtomicBool::new(false);
        watch(&disk, move |step| match step.operation() {
            Operation::Sync if !has_failed.swap(true, Ordering::Relaxed) => {
                Fault::Fail(ErrorKind::Other)
            }
            _ => Fault::Pass,
        });
        assert!(put_at_once(&db, &disk, &["a", "b"]).iter().all(Result::is_err));
    });
}

/// The second append may be the one that a round makes for a write that has joined it.
#[test]
fn synced_write_that_could_not_be_logged_fails_and_stays_unseen() {
    explore(|| {
        let disk = SimDisk::new();
        let db = roomy().open_store(disk.clone()).unwrap();
        // The first write makes the reserve grow, which no round does for another thread.
        db.delete("").unwrap();
        let appends = AtomicUsize::new(0);
        watch(&disk, move |step| match step.operation() {
            Operation::Append if appends.fetch_add(1, Ordering::Relaxed) == 1 => {
                Fault::Fail(ErrorKind::Other)
            }
            _ => Fault::Pass,
        });
        let outcomes = put_at_once(&db, &disk, &["a", "b"]);
        assert!(outcomes.iter().any(Result::is_err));
        outcomes.into_iter().flatten().for_each(Promise::check);
        assert_eq!(keys(&db), stored_keys(disk.after_process_death()));
    });
}

#[test]
fn synced_writes_on_both_sides_of_a_log_switch_survive_a_power_cut() {
    explore(|| {
        let disk = SimDisk::new();
        let db = options(0).open_store(disk.clone()).unwrap();
        watch(&disk, |_| Fault::Pass);
        let other = spawn_on(&db, {
            let disk = disk.clone();
            move |db| put_synced(&db, &disk, "b", &FILLER)
        });
        let first = put_synced(&db, &disk, "a", &FILLER);
        for promise in [other.join().unwrap(), first] {
            promise.unwrap().check();
        }
        assert!(db.step().unwrap(), "the later write should have switched logs");
    });
}
