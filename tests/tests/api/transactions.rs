//! Which interleavings of transactions conflict, and which must not.

use remix_db::{Db, Error, Prefix, Result, View};

use crate::support::{assert_fails, by_hand, ingest, key, open};

type Read = fn(&View) -> Result<()>;
type Write = fn(&Db) -> Result<()>;

/// Whether `write` undoes a transaction that did `read`, where the keys are 10, 20 and so on to 990.
fn conflicts(read: Read, write: impl Fn(&Db) -> Result<()>) -> Result<bool> {
    let (db, _) = open(by_hand())?;
    ingest(&db, &db, (10..1000).step_by(10), "")?;
    let outcomes = db.keyspace("outcomes")?;
    let mut transaction = db.transaction();
    read(&transaction.view(&db))?;
    transaction.put(&outcomes, "committed", "")?;
    write(&db)?;
    let conflicts = match transaction.commit() {
        Err(Error::Conflict) => true,
        outcome => outcome.map(|()| false)?,
    };
    assert_eq!(outcomes.contains_key("committed")?, !conflicts);
    Ok(conflicts)
}

#[test]
fn a_write_conflicts_just_where_a_read_has_been() -> Result<()> {
    // Each read, keys that it depends on, and the nearest that it does not.
    let reads: [(Read, &[u64], &[u64]); 13] = [
        (|view| view.get(key(20)).map(drop), &[20], &[19, 21]),
        (|view| view.contains_key(key(25)).map(drop), &[25], &[24, 26]),
        (|view| view.multi_get([key(20), key(45)]).map(drop), &[20, 45], &[30]),
        (|view| view.first().map(drop), &[0, 10], &[11]),
        (|view| view.last().map(drop), &[990, 5000], &[989]),
        (|view| view.count(key(15)..key(45)).map(drop), &[15, 44], &[14, 45]),
        (|view| view.range(key(15)..).take(2).try_for_each(|p| p.map(drop)), &[15, 30], &[14, 31]),
        (|view| view.keys(key(975)..).try_for_each(|key| key.map(drop)), &[975, 5000], &[974]),
        (|view| view.keys(..key(500)).nth_back(19).unwrap().map(drop), &[300, 499], &[299, 500]),
        (|view| view.cursor(key(15)..).skip(20).map(drop), &[15, 105, 210], &[14, 211]),
        (|view| view.cursor(key(15)..key(45)).skip(20).map(drop), &[15, 44], &[14, 45]),
        (|view| view.cursor(..).seek(key(15)).map(drop), &[15, 20], &[14, 21]),
        (|view| view.cursor(..).seek_for_prev(key(25)).map(drop), &[20, 25], &[19, 26]),
    ];
    for (number, (read, inside, outside)) in reads.into_iter().enumerate() {
        for &written in inside.iter().chain(outside) {
            let found = conflicts(read, |db| db.put(key(written), "new"))?;
            assert_eq!(found, inside.contains(&written), "read {number}, key {written}");
        }
    }
    Ok(())
}

#[test]
fn every_kind_of_write_conflicts_and_nothing_else_does() -> Result<()> {
    let writes: [(Write, bool); 11] = [
        (|db| db.delete(key(20)), true),
        (|db| db.delete_range(..=key(20)), true),
        (|db| db.put(key(20), "").and(db.compact(..)), true),
        (|db| db.compare_and_swap(key(20), Some(b""), None).map(drop), true),
        (|db| ingest(db, db, 15..25, ""), true),
        (|db| db.delete_range(..key(20)), false),
        (|db| db.compare_and_swap(key(20), None, None).map(drop), false),
        (|db| ingest(db, db, 21..25, ""), false),
        (|db| db.keyspace("other")?.put(key(20), ""), false),
        (|db| db.put("other", "").and(db.compact(..)), false),
        (|db| db.transaction().put(db, key(20), ""), false),
    ];
    for (number, (write, expected)) in writes.into_iter().enumerate() {
        assert_eq!(
            conflicts(|view| view.get(key(20)).map(drop), write)?,
            expected,
            "write {number}"
        );
    }
    Ok(())
}

#[test]
fn write_skew_on_keys_is_refused() -> Result<()> {
    let (db, _) = open(by_hand())?;
    db.put("ada", "on call")?;
    db.put("bob", "on call")?;
    let [first, second] = [("ada", "bob"), ("bob", "ada")].map(|(leaver, other)| {
        let mut transaction = db.transaction();
        assert!(transaction.get(&db, other)?.is_some());
        transaction.delete(&db, leaver).map(|()| transaction)
    });
    first?.commit()?;
    assert_fails!(second?.commit(), Error::Conflict);
    assert_eq!(db.count(..)?, 1);
    Ok(())
}

#[test]
fn write_skew_by_a_phantom_in_an_empty_range_is_refused() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let [first, second] = ["room/ada", "room/bob"].map(|booking| {
        let mut transaction = db.transaction();
        assert!(transaction.range(&db, Prefix("room/")).next().is_none());
        transaction.put(&db, booking, "").map(|()| transaction)
    });
    first?.commit()?;
    assert_fails!(second?.commit(), Error::Conflict);
    assert_eq!(db.count(..)?, 1);
    Ok(())
}

#[test]
fn blind_writes_and_pure_reads_always_commit() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let (mut writer, reader) = (db.transaction(), db.transaction());
    writer.delete_range(&db, ..)?;
    writer.put(&db, "key", "own")?;
    assert_eq!(writer.get(&db, "key")?.unwrap(), "own");
    db.put("key", "other")?;
    db.put("later", "other")?;
    assert_eq!(reader.view(&db).count(..)?, 0);
    writer.commit()?;
    reader.commit()?;
    assert_eq!((db.get("key")?.unwrap(), db.count(..)?), (b"own"[..].into(), 1));
    Ok(())
}

#[test]
fn dropping_or_creating_a_keyspace_that_was_read_conflicts() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let old = db.keyspace("old")?;
    old.put("key", "")?;
    let [mut first, mut second] = [db.transaction(), db.transaction()];
    let new = db.keyspace("new")?;
    new.put("key", "")?;
    assert!(first.get(&old, "key")?.is_some() && second.get(&new, "key")?.is_none());
    db.drop_keyspace("old")?;
    first.put(&db, "first", "")?;
    second.put(&db, "second", "")?;
    assert_fails!(first.commit(), Error::Conflict);
    assert_fails!(second.commit(), Error::Conflict);
    Ok(())
}
