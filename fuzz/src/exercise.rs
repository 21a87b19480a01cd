//! Reading and writing a store in every way, with the checks that must hold of any that opens.

use std::time::SystemTime;

use remix_db::{Bytes, Db, Error, Keyspace, Result, SimDisk};

use crate::store::{LARGE_VALUE_BYTES, NOW, key, open, time};

pub(crate) fn keyspaces(db: &Db) -> Result<Vec<Keyspace>> {
    db.keyspace_names().iter().map(|name| db.keyspace(name)).collect()
}

/// Each key, its value unless its operands make none, and its expiry.
pub(crate) type Pairs = Vec<(Bytes, Option<Bytes>, Option<SystemTime>)>;

pub(crate) fn scan(keyspace: &Keyspace) -> Result<Pairs> {
    let (mut cursor, mut pairs) = (keyspace.cursor(..), Pairs::new());
    loop {
        let (key, value) = match cursor.next() {
            Ok(Some((key, value))) => (key.into(), value.into()),
            Ok(None) => return Ok(pairs),
            Err(Error::CannotMerge { .. }) => return get_each(keyspace),
            Err(other) => return Err(other),
        };
        pairs.push((key, Some(value), cursor.expiry()));
    }
}

/// As [`scan`], by a look-up of each key.
fn get_each(keyspace: &Keyspace) -> Result<Pairs> {
    let mut pairs = Pairs::new();
    for key in keyspace.keys(..) {
        let key = key?;
        let value = match keyspace.get(&key) {
            Ok(None) => continue,
            Err(Error::CannotMerge { .. }) => None,
            other => other?,
        };
        let expiry = keyspace.expiry(&key)?;
        pairs.push((key, value, expiry));
    }
    Ok(pairs)
}

pub(crate) fn scan_all(db: &Db) -> Result<Vec<Pairs>> {
    keyspaces(db)?.iter().map(scan).collect()
}

/// As [`scan_all`], with the other reads held to it.
pub(crate) fn read_consistently(db: &Db) -> Result<Vec<Pairs>> {
    let all = scan_all(db)?;
    for (keyspace, pairs) in keyspaces(db)?.iter().zip(&all) {
        assert!(pairs.is_sorted_by(|a, b| a.0 < b.0));
        assert_eq!(keyspace.count(..)?, pairs.len() as u64);
        assert_eq!(get_each(keyspace)?, *pairs);
        if pairs.iter().all(|pair| pair.1.is_some()) {
            let backward = keyspace.range(..).rev().collect::<Result<Vec<_>>>()?;
            let forward = pairs.iter().map(|it| (&it.0, it.1.as_ref()));
            assert!(backward.iter().rev().map(|(key, value)| (key, Some(value))).eq(forward));
        }
        // These go by the index, and by the annexes where keys expire.
        let Some((middle, ..)) = pairs.get(pairs.len() / 2) else { continue };
        assert_eq!(keyspace.count(..middle)?, pairs.len() as u64 / 2);
        let from_start = keyspace.keys(..).nth(pairs.len() / 2);
        let from_end = keyspace.keys(..).nth_back((pairs.len() - 1) / 2);
        for found in [from_start, from_end] {
            assert_eq!(found.transpose()?.as_ref(), Some(middle));
        }
    }
    Ok(all)
}

/// Reads, writes, flushes, compacts and collects. `None` if any call fails, which any may.
pub(crate) fn use_in_every_way(disk: &SimDisk) -> Option<()> {
    let read_only = open(disk, true).and_then(|db| for_each(&db, read));
    let db = open(disk, false).ok()?;
    let outcomes = [
        read_only,
        for_each(&db, write),
        db.flush(),
        for_each(&db, read),
        db.wait_idle(),
        for_each(&db, |keyspace| keyspace.compact(key(3)..key(6))),
        db.keyspace("new").map(drop),
    ];
    db.stats();
    drop(db);
    // What the store has written since, it must be able to open.
    open(disk, true).expect("the store no longer opens");
    outcomes.iter().all(Result::is_ok).then_some(())
}

/// Goes on after a failure.
fn for_each(db: &Db, call: fn(&Keyspace) -> Result<()>) -> Result<()> {
    keyspaces(db)?.iter().map(call).fold(Ok(()), Result::and)
}

fn read(keyspace: &Keyspace) -> Result<()> {
    let mut cursor = keyspace.cursor(key(1)..key(11));
    let outcomes = [
        scan(keyspace).map(drop),
        keyspace.keys(..).rev().try_for_each(|key| key.map(drop)),
        keyspace.multi_get([key(0), key(9)]).map(drop),
        keyspace.count(key(1)..key(10)).map(drop),
        keyspace.count(..).map(drop),
        keyspace.keys(..).nth_back(20).transpose().map(drop),
        keyspace.size_on_disk(key(1)..key(10)).map(drop),
        cursor.seek_for_prev(key(2)).map(drop),
        cursor.skip(3).map(drop),
        cursor.seek(key(9)).map(drop),
    ];
    outcomes.into_iter().collect()
}

pub(crate) fn write(keyspace: &Keyspace) -> Result<()> {
    keyspace.put(key(1), "written")?;
    keyspace.put(key(4), [b'w'; LARGE_VALUE_BYTES])?;
    match keyspace.options()?.get_merge_operator() {
        Some(_) => keyspace.merge(key(3), "8 bytes.")?,
        None => keyspace.put_until(key(7), "written", time(NOW + 1))?,
    }
    keyspace.delete_range(key(10)..)
}
