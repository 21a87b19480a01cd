//! A read that the disk fails is an error: never a wrong answer, or a scan that just ends.

use std::io::ErrorKind;

use remix_db::{Access, Bytes, Db, Error, Result, SimDisk};
use remix_store::Fault;

use crate::support::{assert_fails, by_hand, ingest, key, open, to_number};

fn layered_store() -> Result<(Db, SimDisk)> {
    let (db, disk) = open(by_hand().access(Access::Pread).cache_bytes(0).table_bytes(8 << 10))?;
    ingest(&db, &db, 0..600, [0; 150])?;
    assert!(db.stats().keyspaces[0].partitions > 2);
    db.delete_range(key(20)..key(130))?;
    db.put(key(140), "")?;
    db.delete(key(590))?;
    Ok((db, disk))
}

fn fail_step(disk: &SimDisk, number: u64) {
    disk.set_hook(move |step| match step.number() == number {
        true => Fault::Fail(ErrorKind::Other),
        false => Fault::Pass,
    });
}

fn numbers(keys: impl Iterator<Item = Result<Bytes>>) -> Result<Vec<u64>> {
    keys.map(|key| Ok(to_number(&key?))).collect()
}

#[test]
fn whichever_read_fails_a_query_gives_that_error_or_its_right_answer() -> Result<()> {
    type Query = fn(&Db) -> Result<Vec<u64>>;
    let queries: [Query; 9] = [
        |db| numbers(db.keys(..)),
        |db| numbers(db.range(..).rev().map(|pair| Ok(pair?.0))),
        // These adapters discard items, and so could discard an error.
        |db| numbers(db.keys(..).skip(1).take(3)),
        |db| numbers(db.keys(..).skip(200).take(3)),
        |db| numbers(db.keys(..).rev().skip(200).take(3)),
        |db| numbers(db.keys(..).step_by(90)),
        |db| numbers(db.last()?.map(|(key, _)| Ok(key)).into_iter()),
        |db| Ok(vec![db.count(key(5)..key(595))?]),
        |db| {
            Ok(db.multi_get([1, 300].map(key))?.iter().flatten().map(|v| v.len() as u64).collect())
        },
    ];
    let (db, disk) = layered_store()?;
    for (number, query) in queries.into_iter().enumerate() {
        disk.clear_hook();
        let start = disk.steps();
        let (expected, mut errors) = (query(&db)?, 0);
        for failing in 0..disk.steps() - start {
            fail_step(&disk, disk.steps() + failing);
            match query(&db) {
                Err(Error::Io { action: "read", .. }) => errors += 1,
                outcome => assert_eq!(outcome?, expected, "query {number}, read {failing}"),
            }
        }
        assert!(errors > 0, "query {number}");
    }
    Ok(())
}

#[test]
fn an_iterator_ends_after_its_error() -> Result<()> {
    let (db, disk) = layered_store()?;
    disk.set_hook(|_| Fault::Fail(ErrorKind::Other));
    let outcomes = |step| Vec::from_iter(db.keys(..).step_by(step).take(9).map(|key| key.is_ok()));
    assert_eq!(Vec::from_iter(db.keys(..).take(9).map(|key| key.is_ok())), [false]);
    assert!(matches!(outcomes(50)[..], [false] | [false, false]));
    Ok(())
}

#[test]
fn a_cursor_repeats_its_error_until_the_next_seek() -> Result<()> {
    let (db, disk) = layered_store()?;
    let mut cursor = db.cursor(..);
    cursor.first()?;
    disk.set_hook(|_| Fault::Fail(ErrorKind::Other));
    assert_fails!(cursor.skip(300), Error::Io { .. });
    disk.clear_hook();
    assert_eq!(cursor.current(), None);
    assert_fails!(cursor.next(), Error::Io { .. });
    assert_fails!(cursor.prev(), Error::Io { .. });
    assert_fails!(cursor.skip(0), Error::Io { .. });
    assert_eq!(to_number(cursor.seek(key(20))?.unwrap().0), 130);
    assert_eq!(to_number(cursor.prev()?.unwrap().0), 19);
    Ok(())
}
