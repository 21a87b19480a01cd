//! Flushes and drains that reads or deletes pay for, with no call.

use remix_db::{Batch, Db, Durability, Options, Result};

use crate::support::{by_hand, bytes_of, ingest, key, open, stats_of, wait_until};

const KEYS: u64 = 20_000;

fn in_tables(options: Options) -> Result<(Db, remix_db::SimDisk)> {
    let (db, disk) = open(options)?;
    ingest(&db, &db, 0..KEYS, [7; 100])?;
    Ok((db, disk))
}

fn staged_runs(db: &Db) -> u64 {
    stats_of(db, db.name()).staged_runs
}

fn seek(db: &Db, count: u64) -> Result<()> {
    (0..count).try_for_each(|it| db.cursor(..).seek(key(it * 7919 % KEYS)).map(drop))
}

#[test]
fn an_upper_level_is_drained_once_reads_have_paid_for_it() -> Result<()> {
    let gets = |db: &Db, count| (0..count).try_for_each(|it| db.get(key(it % KEYS)).map(drop));
    for read in [gets, seek] {
        let (db, _) = in_tables(by_hand())?;
        (0..10).try_for_each(|number| db.put(key(number * KEYS / 10), "new"))?;
        db.flush()?;
        read(&db, 3000)?;
        db.wait_idle()?;
        assert_eq!(staged_runs(&db), 1);

        read(&db, 30_000)?;
        db.wait_idle()?;
        assert_eq!((staged_runs(&db), db.count(..)?), (0, KEYS));
    }
    Ok(())
}

#[test]
fn seeks_pay_for_a_flush_only_if_no_writes_come_between() -> Result<()> {
    let (db, _) = in_tables(by_hand())?;
    for round in 0..6 {
        db.put(key(round), "new")?;
        seek(&db, 3000)?;
        db.wait_idle()?;
    }
    assert_eq!(db.stats().flushes, 0);
    seek(&db, 12_000)?;
    db.wait_idle()?;
    assert_eq!((db.stats().flushes, db.get(key(5))?.unwrap()), (1, b"new"[..].into()));
    Ok(())
}

fn delete(db: &Db, numbers: std::ops::Range<u64>, durability: Durability) -> Result<()> {
    let mut batch = Batch::new();
    numbers.for_each(|number| batch.delete(db, key(number)));
    db.write_with(batch, durability)
}

#[test]
fn deleting_each_key_frees_its_space() -> Result<()> {
    let (db, disk) = in_tables(by_hand())?;
    delete(&db, 0..KEYS / 10, Durability::Os)?;
    db.wait_idle()?;
    assert_eq!(db.stats().flushes, 0);
    delete(&db, KEYS / 10..KEYS, Durability::Os)?;
    db.wait_idle()?;
    assert_eq!((bytes_of(&disk, "table-"), db.count(..)?), (0, 0));
    Ok(())
}

#[test]
fn so_it_does_with_no_call_at_all() -> Result<()> {
    let (db, disk) = in_tables(Options::new())?;
    db.wait_idle()?;
    delete(&db, 0..KEYS, Durability::Sync)?;
    wait_until(|| !disk.names().iter().any(|name| name.starts_with("table-")));
    Ok(())
}
