//! A transaction's commit: its check and its write are one step, whatever races with them.

use super::{FILLER, explore_both_ways, keys, options, spawn_on};
use crate::{Db, Error, SimDisk, Transaction};

fn commits(transaction: Transaction) -> bool {
    match transaction.commit() {
        Ok(()) => true,
        Err(Error::Conflict) => false,
        Err(other) => panic!("{other:?}"),
    }
}

/// Puts `own` unless `other` is there. Returns `false` after a conflict.
fn claim(db: &Db, own: &str, other: &str) -> bool {
    let mut transaction = db.transaction();
    if transaction.get(db, other).unwrap().is_none() {
        transaction.put(db, own, "").unwrap();
    }
    commits(transaction)
}

#[test]
fn write_skew_never_commits_twice() {
    explore_both_ways(|| {
        let db = options(0).open_store(SimDisk::new()).unwrap();
        let other = spawn_on(&db, |db| claim(&db, "a", "b"));
        let is_clear = claim(&db, "b", "a") & other.join().unwrap();
        assert_eq!(keys(&db).len(), 1);
        !is_clear
    });
}

#[test]
fn a_put_into_a_range_that_was_read_is_seen_or_later_or_a_conflict() {
    explore_both_ways(|| {
        let db = options(0).open_store(SimDisk::new()).unwrap();
        let writer = spawn_on(&db, |db| {
            db.put("a", "").unwrap();
            db.contains_key("none").unwrap()
        });
        let mut transaction = db.transaction();
        let is_empty = transaction.range(&db, .."b").next().is_none();
        transaction.put(&db, if is_empty { "none" } else { "some" }, "").unwrap();
        let (has_committed, was_earlier) = (commits(transaction), writer.join().unwrap());
        assert_eq!(was_earlier, has_committed && is_empty, "it committed over the put");
        assert_eq!(keys(&db).len(), 1 + usize::from(has_committed));
        !has_committed
    });
}

#[test]
fn increments_across_a_switch_are_whole_and_none_is_lost() {
    fn increment(db: &Db) -> bool {
        let mut transaction = db.transaction();
        let [a, b] = ["a", "b"].map(|key| transaction.get(db, key).unwrap().map_or(0, |it| it[0]));
        assert_eq!(a, b, "half of a commit is visible");
        ["a", "b"].iter().for_each(|key| transaction.put(db, key, [a + 1]).unwrap());
        commits(transaction)
    }
    explore_both_ways(|| {
        let db = options(0).open_store(SimDisk::new()).unwrap();
        db.put("filler", FILLER).unwrap();
        let other = spawn_on(&db, |db| increment(&db));
        let committed = u8::from(increment(&db)) + u8::from(other.join().unwrap());
        assert_eq!(db.get("a").unwrap().unwrap()[0], committed);
        assert!(db.step().unwrap(), "a commit should have switched memtables");
        committed < 2
    });
}
