//! Keys, values and batches at their limits, and one byte past them.

use std::ops::Bound::{Excluded, Included};

use remix_db::{Access, Batch, Compression, Db, Error, KeyspaceOptions, Result};

use crate::support::{assert_fails, by_hand, open};

const KEY_LIMIT: usize = 65_535;
const VALUE_LIMIT: usize = 128 << 20;
const BATCH_LIMIT: usize = 1 << 30;

/// Its period is odd, so that bytes moved by a whole page or block do not match.
fn pattern(len: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(len / 251 + 1);
    bytes.truncate(len);
    bytes
}

/// Not `assert_eq!`, which would print it all.
fn assert_holds(db: &Db, key: &[u8], value: &[u8]) -> Result<()> {
    assert_eq!(db.get_with(key, |found| found == value)?, Some(true));
    assert!(db.cursor(..).seek(key)? == Some((key, value)));
    Ok(())
}

#[test]
fn the_longest_keys_round_trip_and_bound_range_deletes() -> Result<()> {
    for compression in [Compression::None, Compression::Lz4, Compression::Zstd] {
        let options = by_hand()
            .table_bytes(1 << 10)
            .new_keyspaces(KeyspaceOptions::new().compression(compression));
        let keys =
            Vec::from_iter((0..80).map(|last| [pattern(KEY_LIMIT - 1), vec![last]].concat()));
        let (db, disk) = open(options.clone())?;
        keys.iter().try_for_each(|key| db.put(key, &key[KEY_LIMIT - 1..]))?;
        let check = |db: Db, kept: &[Vec<u8>]| {
            assert!(db.keys(..).collect::<Result<Vec<_>>>()? == kept);
            kept.iter().try_for_each(|key| assert_holds(&db, key, &key[KEY_LIMIT - 1..]))
        };
        let reopened = || options.open_store(disk.after_process_death());
        check(reopened()?, &keys)?;
        db.flush()?;
        check(reopened()?, &keys)?;

        // As a span, each of these bounds is one byte longer than any key.
        db.delete_range((Excluded(&keys[2]), Included(&keys[70])))?;
        let kept = [&keys[..3], &keys[71..]].concat();
        check(reopened()?, &kept)?;
        db.flush()?;
        check(reopened()?, &kept)?;
    }
    Ok(())
}

#[test]
fn the_largest_value_round_trips_compressed_and_by_pread() -> Result<()> {
    let (key, value) = (pattern(KEY_LIMIT), pattern(VALUE_LIMIT));
    let lz4 = KeyspaceOptions::new().compression(Compression::Lz4);
    for lz4 in [lz4.clone(), lz4.large_value_bytes(u64::MAX)] {
        let options = by_hand().access(Access::Pread).new_keyspaces(lz4);
        let (db, disk) = open(options.clone())?;
        db.put(&key, &value)?;
        db.flush()?;
        assert_holds(&options.open_store(disk.after_power_cut())?, &key, &value)?;
    }
    Ok(())
}

#[test]
fn the_largest_batch_round_trips_through_the_log_and_tables() -> Result<()> {
    let (folder, bytes) = (tempfile::tempdir().unwrap(), pattern(VALUE_LIMIT + 8));
    let mut pairs = Vec::from_iter((0..8).map(|n| (vec![n], &bytes[n.into()..][..VALUE_LIMIT])));
    pairs[7].1 = &pairs[7].1[8..];
    // With smaller memtables it would go straight into tables.
    let db = by_hand().memtable_bytes(16 << 30).table_bytes(64 << 20).open(&folder)?;
    let mut batch = Batch::new();
    pairs.iter().for_each(|(key, value)| batch.put(&db, key, value));
    assert_eq!(batch.bytes(), BATCH_LIMIT);
    db.write(batch)?;

    let check = |value_files: u64| {
        let db = by_hand().read_only(true).open(&folder)?;
        assert_eq!(db.stats().keyspaces[0].value_files, value_files);
        pairs.iter().try_for_each(|(key, value)| assert_holds(&db, key, value))
    };
    check(0)?;
    db.flush()?;
    check(8)
}

#[test]
fn a_batch_one_byte_over_is_refused_before_anything_is_logged() -> Result<()> {
    let ((db, disk), value) = (open(by_hand())?, vec![0; VALUE_LIMIT - 1]);
    let mut batch = Batch::new();
    (0..8).for_each(|key| batch.put(&db, [key], &value));
    batch.delete(&db, "x");
    let steps = disk.steps();
    assert_fails!(
        db.write(batch),
        Error::TooLarge { what: "batch", bytes, limit, .. }
            if (bytes, limit) == (BATCH_LIMIT as u64 + 1, BATCH_LIMIT as u64)
    );
    db.sync()?;
    assert_eq!((disk.steps(), db.count(..)?), (steps, 0));
    Ok(())
}

#[test]
fn a_key_or_value_one_byte_over_is_refused_by_every_kind_of_write() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    let (long, large, steps) = (vec![0; KEY_LIMIT + 1], vec![0; VALUE_LIMIT + 1], disk.steps());
    let in_batch = |add: &dyn Fn(&mut Batch)| {
        let mut batch = Batch::new();
        batch.put(&db, "before", "");
        add(&mut batch);
        batch.put(&db, "after", "");
        db.write(batch)
    };
    for (key, value, part) in [(&long[..], &b""[..], "key"), (b"", &large, "value")] {
        let mut outcomes = vec![
            db.put(key, value),
            db.compare_and_swap(key, None, Some(value)).map(drop),
            in_batch(&|batch| batch.put(&db, key, value)),
            db.transaction().put(&db, key, value),
            db.ingest().put(&db, key, value),
        ];
        if part == "key" {
            outcomes.extend([
                db.delete(key),
                db.delete_range(key..),
                db.delete_range(..key),
                in_batch(&|batch| batch.delete(&db, key)),
                in_batch(&|batch| batch.delete_range(&db, ..=key)),
                db.transaction().delete(&db, key),
                db.transaction().delete_range(&db, key..),
            ]);
        }
        for outcome in outcomes {
            assert_fails!(
                outcome,
                Error::TooLarge { what, bytes, limit, .. } if what == part && bytes == limit + 1
            );
        }
    }
    db.sync()?;
    assert_eq!((disk.steps(), db.count(..)?), (steps, 0));
    Ok(())
}

#[test]
fn a_key_too_long_to_store_can_still_be_looked_for() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let long = vec![b'a'; 3 * KEY_LIMIT];
    db.put(&long[..KEY_LIMIT], "")?;
    db.put("b", "")?;
    for _ in ["in the memtable", "in a table"] {
        assert_eq!(db.get(&long)?, None);
        assert_eq!(db.count(&long..)?, 1);
        assert_eq!(db.cursor(..).seek(&long)?.unwrap().0, b"b");
        assert_eq!(db.cursor(..).seek_for_prev(&long)?.unwrap().0.len(), KEY_LIMIT);
        db.flush()?;
    }
    Ok(())
}
