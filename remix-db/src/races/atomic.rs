//! Writes that depend on a read: none is lost or done twice, whatever comes between the two.

use super::{FILLER, explore, keys, options, spawn_on};
use crate::{Db, KeyspaceOptions, SimDisk};

fn append(db: &Db, letter: u8) {
    db.update("key", |old| Some([old.unwrap_or_default(), &[letter]].concat())).unwrap();
}

fn pop_first(db: &Db) -> String {
    String::from_utf8(db.pop_first(..).unwrap().expect("a job is lost").0.into()).unwrap()
}

#[test]
fn updates_see_each_other_across_a_switch() {
    explore(|| {
        let db = options(0).open_store(SimDisk::new()).unwrap();
        db.put("filler", FILLER).unwrap();
        let other = spawn_on(&db, |db| append(&db, b'a'));
        append(&db, b'b');
        other.join().unwrap();
        let value = db.get("key").unwrap().unwrap();
        assert!(value == "ab" || value == "ba", "{value:?}");
        assert!(db.step().unwrap(), "an update should have switched memtables");
    });
}

#[test]
fn an_update_loses_no_merge() {
    explore(|| {
        let db = options(0).open_store(SimDisk::new()).unwrap();
        db.keyspace_with("default", KeyspaceOptions::new().merge_operator("append")).unwrap();
        db.merge("key", "a").unwrap();
        let merger = spawn_on(&db, |db| db.merge("key", "b").unwrap());
        append(&db, b'c');
        merger.join().unwrap();
        let value = db.get("key").unwrap().unwrap();
        assert!(value == "abc" || value == "acb", "{value:?}");
    });
}

/// They pop from different edges, and so do not take turns.
#[test]
fn pops_from_both_ends_take_the_last_job_once() {
    explore(|| {
        let db = options(0).open_store(SimDisk::new()).unwrap();
        db.put("job", "").unwrap();
        let other = spawn_on(&db, |db| db.pop_last(.."k").unwrap().is_some());
        let has_popped = db.pop_first(..).unwrap().is_some();
        assert_ne!(has_popped, other.join().unwrap());
        assert_eq!(keys(&db), [""; 0]);
    });
}

#[test]
fn a_pop_takes_a_job_that_was_put_ahead_of_the_one_it_found() {
    explore(|| {
        let db = options(0).open_store(SimDisk::new()).unwrap();
        db.put("b", "").unwrap();
        let producer = spawn_on(&db, |db| {
            db.put("a", "").unwrap();
            keys(&db)
        });
        let (popped, seen) = (pop_first(&db), producer.join().unwrap());
        assert!(popped == "a" || seen == ["a"], "it took {popped} while there were {seen:?}");
        assert_eq!(keys(&db), [if popped == "a" { "b" } else { "a" }]);
    });
}
