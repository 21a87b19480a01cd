//! Switching memtables and versions: whatever moves beneath them, reads see whole batches, go
//! only forward in time, and include the reader's own writes.

use super::{FILLER, explore, keys, options, spawn_on, stored_keys};
use crate::{Batch, Db, SimDisk, View};

/// Sets "a" and "b" to `round`, in one batch.
fn write_round(db: &Db, round: u8) {
    let mut batch = Batch::new();
    batch.put(db, "a", [round]);
    batch.put(db, "b", [round]);
    db.write(batch).unwrap();
}

fn round_by_gets(view: &View) -> u8 {
    let [a, b] = ["a", "b"].map(|key| view.get(key).unwrap().expect("a key is lost")[0]);
    assert_eq!(a, b, "half a batch");
    a
}

fn round_by_scan(view: &View) -> u8 {
    let rounds: Vec<_> = view.range("a"..="b").map(|pair| pair.unwrap().1[0]).collect();
    assert!(matches!(rounds[..], [a, b] if a == b), "half a batch: {rounds:?}");
    rounds[0]
}

#[test]
fn reader_sees_whole_batches_across_a_switch() {
    explore(|| {
        let db = options(0).open_store(SimDisk::new()).unwrap();
        write_round(&db, 1);
        db.put("filler", FILLER).unwrap();
        let reader = spawn_on(&db, |db| [round_by_gets(&db.view()), round_by_scan(&db.view())]);
        write_round(&db, 2);
        assert!(reader.join().unwrap().is_sorted(), "a read went back in time");
        assert!(db.step().unwrap(), "the second batch should have switched memtables");
    });
}

/// A switch keeps an empty memtable, so the old version shares that one alone with the new.
#[test]
fn snapshot_sees_a_batch_in_all_keyspaces_or_none_across_a_switch() {
    explore(|| {
        let db = options(0).open_store(SimDisk::new()).unwrap();
        let idle = db.keyspace("idle").unwrap();
        db.put("filler", FILLER).unwrap();
        let mut batch = Batch::new();
        batch.put(&db, "key", "");
        batch.put(&idle, "key", "");
        let reader = spawn_on(&db, move |db| {
            let snapshot = db.snapshot();
            let [a, b] = [&*db, &idle].map(|keyspace| keyspace.at(&snapshot).get("key").unwrap());
            assert_eq!(a, b, "half a batch");
        });
        db.write(batch).unwrap();
        reader.join().unwrap();
        assert!(db.step().unwrap(), "the batch should have switched memtables");
    });
}

#[test]
fn snapshot_keeps_its_moment_across_a_write_and_a_flush() {
    explore(|| {
        let db = options(0).open_store(SimDisk::new()).unwrap();
        write_round(&db, 1);
        let reader = spawn_on(&db, |db| {
            let view = db.at(&db.snapshot());
            let round = round_by_gets(&view);
            assert!(db.get("a").unwrap().unwrap()[0] >= round, "a read went back in time");
            assert_eq!(round_by_scan(&view), round);
        });
        write_round(&db, 2);
        db.flush().unwrap();
        reader.join().unwrap();
    });
}

#[test]
fn writer_reads_its_own_batch_across_a_flush() {
    explore(|| {
        let disk = SimDisk::new();
        let db = options(0).open_store(disk.clone()).unwrap();
        write_round(&db, 1);
        let writer = spawn_on(&db, |db| {
            write_round(&db, 2);
            assert_eq!(round_by_gets(&db.view()), 2);
        });
        db.flush().unwrap();
        writer.join().unwrap();
        assert_eq!(round_by_scan(&db.view()), 2);
        let reopened = options(0).read_only(true).open_store(disk.after_process_death()).unwrap();
        assert_eq!(round_by_scan(&reopened.view()), 2);
    });
}

#[test]
fn writers_that_wait_for_one_flush_lose_nothing() {
    explore(|| {
        let disk = SimDisk::new();
        let db = options(0).open_store(disk.clone()).unwrap();
        // One memtable is frozen and the other full.
        db.put("a", FILLER).unwrap();
        db.put("b", FILLER).unwrap();
        let other = spawn_on(&db, |db| db.put("c", "").unwrap());
        db.put("d", "").unwrap();
        other.join().unwrap();
        assert!(db.stats().stalls > 0);
        assert_eq!(keys(&db), ["a", "b", "c", "d"]);
        assert_eq!(stored_keys(disk.after_process_death()), ["a", "b", "c", "d"]);
    });
}
