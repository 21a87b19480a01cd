//! Large values lie in files of their own, which only their reads and their collection touch.

use std::io::ErrorKind;

use fastrand::Rng;
use remix_db::{
    Access, Compression, Db, Error, Health, KeyspaceOptions, Options, Result, SimDisk, inspect,
};
use remix_store::{Fault, Operation};

use crate::support::{
    assert_fails, assert_no_spare_files, by_hand, bytes_of, count_steps, key, open, stats_of,
};

const VALUE_BYTES: usize = 16 << 10;

/// It does not compress, and differs for each key and round.
fn value(number: u64, round: u64) -> Vec<u8> {
    let mut bytes = vec![0; VALUE_BYTES];
    Rng::with_seed(number << 8 | round).fill(&mut bytes);
    bytes
}

fn put_all(db: &Db, numbers: impl IntoIterator<Item = u64>, round: u64) -> Result<()> {
    let mut numbers = Vec::from_iter(numbers);
    Rng::with_seed(round).shuffle(&mut numbers);
    numbers.into_iter().try_for_each(|number| db.put(key(number), value(number, round)))
}

fn assert_holds(db: &Db, expected: impl IntoIterator<Item = (u64, u64)>) {
    let pairs =
        db.range(..).map(|pair| pair.map(|(key, value)| (key.to_vec(), value.to_vec())).unwrap());
    assert!(pairs.eq(expected.into_iter().map(|(it, round)| (key(it).into(), value(it, round)))));
}

fn loaded(options: Options, count: u64) -> Result<(Db, SimDisk)> {
    let (db, disk) = open(options.memtable_bytes(512 << 10))?;
    put_all(&db, 0..count, 0)?;
    db.flush().map(|()| (db, disk))
}

#[test]
fn values_are_written_once_however_often_their_keys_are_merged() -> Result<()> {
    for count in [100, 1000] {
        let (db, disk) = open(by_hand().memtable_bytes(128 << 10))?;
        put_all(&db, 0..count, 0)?;
        db.compact(..)?;
        let (stats, stored) = (db.stats(), count * VALUE_BYTES as u64);
        assert!(stats.major_compactions + stats.drains + stats.manual_compactions > 0);
        assert_eq!(stats.written.collection, 0);
        assert_eq!(stats.written.values, bytes_of(&disk, "values-"));
        assert!((stored..stored * 9 / 8).contains(&stats.written.values), "{stats:?}");
        assert!(bytes_of(&disk, "table-") < stored / 100);
        assert_holds(&db, (0..count).map(|it| (it, 0)));
    }
    Ok(())
}

#[test]
fn keys_counts_skips_and_rebuilds_read_no_value() -> Result<()> {
    let (db, disk) = loaded(by_hand(), 200)?;
    drop(db);
    let db = by_hand().access(Access::Pread).open_store(disk.clone())?;
    let opened = count_steps(&disk, Operation::Open, "values-", || {
        assert_eq!((db.keys(..).rev().count(), db.count(key(10)..)?), (200, 190));
        assert!(db.contains_key(key(7))? && db.size_on_disk(..)? > 200 * VALUE_BYTES as u64);
        db.put(key(300), "small")?;
        db.delete(key(3))?;
        db.flush()?;
        db.compact(key(300)..)
    })?;
    assert_eq!((opened, db.stats().manual_compactions), (0, 1));
    for skipped in [5, 50] {
        let db = by_hand().read_only(true).access(Access::Pread).open_store(disk.clone())?;
        let before = db.stats().cache_bytes;
        assert_eq!(db.range(..).nth(skipped).unwrap()?.1, value(skipped as u64 + 1, 0));
        assert!(db.stats().cache_bytes - before < 4 * VALUE_BYTES as u64);
    }
    Ok(())
}

#[test]
fn a_get_lends_a_value_from_the_map() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let db = by_hand().open(&folder)?;
    put_all(&db, 0..10, 0)?;
    db.flush()?;
    let address = || db.get_with(key(4), |it| (it.as_ptr() as usize, it == value(4, 0)));
    assert!(address()?.unwrap().1 && address()? == address()?);
    assert_eq!((db.stats().cache_bytes, stats_of(&db, "default").value_files), (0, 1));
    Ok(())
}

#[test]
fn files_whose_values_are_all_overwritten_go_with_no_rewrite() -> Result<()> {
    let (db, disk) = loaded(by_hand(), 500)?;
    put_all(&db, 0..500, 1)?;
    db.flush()?;
    db.wait_idle()?;
    let stats = db.stats();
    assert!(stats.collected_value_files > 10 && stats.written.collection == 0, "{stats:?}");
    assert!(bytes_of(&disk, "values-") < 500 * VALUE_BYTES as u64 * 11 / 10);
    assert_no_spare_files(&db, &disk.names());
    assert_holds(&db, (0..500).map(|it| (it, 1)));
    Ok(())
}

#[test]
fn garbage_stays_bounded_beside_a_writer_that_never_pauses() -> Result<()> {
    let ((db, disk), mut rng) = (loaded(by_hand(), 300)?, Rng::with_seed(1));
    let (live, mut rounds) = (300 * VALUE_BYTES as u64, [0; 300]);
    for write in 0..3000 {
        let number = rng.usize(..300);
        rounds[number] += 1;
        db.put(key(number as u64), value(number as u64, rounds[number]))?;
        if write % 100 == 0 {
            assert!(stats_of(&db, "default").value_bytes < live * 5 / 2, "{:?}", db.stats());
        }
    }
    let written = db.stats().written;
    assert!((1..written.values / 2).contains(&written.collection), "{written:?}");
    db.flush().and_then(|()| db.wait_idle())?;
    assert!(bytes_of(&disk, "values-") < live * 8 / 5);
    assert_holds(&db, (0..).zip(rounds));
    Ok(())
}

#[test]
fn a_snapshot_a_follower_and_a_checkpoint_keep_values_that_are_collected() -> Result<()> {
    let ((db, disk), copy) = (loaded(by_hand(), 100)?, SimDisk::new());
    let (snapshot, follower) = (db.snapshot(), by_hand().read_only(true).open_store(disk.clone())?);
    db.checkpoint_to_store(copy.clone())?;
    put_all(&db, (0..100).filter(|it| it % 4 != 0), 1)?;
    db.flush().and_then(|()| db.wait_idle())?;
    assert!(db.stats().written.collection > 0 && db.stats().held_file_bytes > 0);
    assert_eq!(db.at(&snapshot).get(key(1))?.unwrap(), value(1, 0));
    drop(snapshot);
    db.wait_idle()?;
    assert_no_spare_files(&db, &disk.names());

    assert_holds(&follower, (0..100).map(|it| (it, 0)));
    assert_holds(&by_hand().open_store(copy)?, (0..100).map(|it| (it, 0)));
    follower.refresh()?;
    assert_holds(&follower, (0..100).map(|it| (it, (it % 4 != 0).into())));
    Ok(())
}

#[test]
fn the_files_of_many_small_flushes_are_joined_but_not_across_an_ingest() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    let flush_each = |numbers: std::ops::Range<u64>| {
        numbers.into_iter().try_for_each(|it| put_all(&db, [it], 0).and_then(|()| db.flush()))?;
        db.wait_idle()
    };
    flush_each(0..4)?;
    let mut ingest = db.ingest();
    ingest.put(&db, key(100), value(100, 0))?;
    flush_each(4..20)?;
    assert_eq!(stats_of(&db, "default").value_files, 20);
    ingest.commit()?;
    flush_each(20..100)?;
    assert!(stats_of(&db, "default").value_files < 25, "{:?}", db.stats());
    assert_holds(&db, (0..=100).map(|it| (it, 0)));
    assert!(by_hand().verify_store(disk)?.problems.is_empty());
    Ok(())
}

#[test]
fn compact_applies_a_new_threshold_and_a_new_codec() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let text = |number: u64| key(number).repeat(3000);
    (0..50).try_for_each(|number| db.put(key(number), text(number)))?;
    let compact_with = |options| {
        db.flush()?;
        db.keyspace_with("default", options)?.compact(..)?;
        assert!((0..50).all(|number| db.get(key(number)).unwrap().unwrap() == text(number)));
        let stats = stats_of(&db, "default");
        Ok::<_, Error>([stats.table_bytes, stats.value_bytes].map(|bytes| bytes / 100_000))
    };
    let plain = KeyspaceOptions::new();
    assert_eq!(compact_with(plain.clone().large_value_bytes(u64::MAX))?, [12, 0]);
    assert_eq!(compact_with(plain.clone())?, [0, 12]);
    for codec in [Compression::Lz4, Compression::Zstd] {
        assert_eq!(compact_with(plain.clone().compression(codec))?, [0, 0]);
        assert!(stats_of(&db, "default").value_files > 0);
    }
    assert_eq!(compact_with(plain)?, [0, 12]);
    Ok(())
}

#[test]
fn a_value_stays_with_a_key_that_is_nearly_as_large() -> Result<()> {
    let (db, _) = open(by_hand())?;
    db.put([1; 4000], [2; 8000])?;
    db.flush()?;
    assert!(inspect::layout(&db)?.value_files.is_empty());
    db.put([2; 1000], [2; 8000])?;
    db.flush()?;
    assert_eq!(Vec::from_iter(inspect::layout(&db)?.value_files.iter().map(|it| it.values)), [1]);
    Ok(())
}

#[test]
fn a_collection_keeps_the_values_of_keys_that_just_fill_a_page() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    let keys = || (4060..4100).map(|bytes| vec![b'k'; bytes]);
    keys().try_for_each(|key| db.put(key, [7; 40_000]))?;
    db.put("dead", [8; 5000])?;
    db.flush()?;
    assert!(by_hand().verify_store(disk)?.problems.is_empty());
    db.delete("dead")?;
    db.compact(..)?;
    assert!(db.stats().written.collection > 0);
    assert!(keys().all(|key| db.get(key).unwrap().unwrap() == [7; 40_000]));
    Ok(())
}

#[test]
fn a_lost_value_file_is_let_go_once_its_keys_have_new_values() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    put_all(&db, 0..60, 0).and_then(|()| db.flush())?;
    disk.remove(&inspect::layout(&db)?.value_files[0].file);
    drop(db);
    let db = by_hand().open_store(disk.clone())?;
    put_all(&db, 1..60, 1)?;
    assert_fails!(db.compact(..), Error::Io { .. });
    assert_fails!(db.get(key(0)), Error::Io { .. });
    put_all(&db, [0], 1)?;
    db.flush().and_then(|()| db.wait_idle())?;
    assert!(by_hand().verify_store(disk)?.problems.is_empty());
    assert_holds(&db, (0..60).map(|it| (it, 1)));
    Ok(())
}

#[test]
fn values_come_back_into_tables_only_by_compact_and_a_few_tables_at_a_time() -> Result<()> {
    let (db, _) = loaded(by_hand().table_bytes(64 << 10), 400)?;
    db.keyspace_with("default", KeyspaceOptions::new().large_value_bytes(u64::MAX))?;
    for round in 0..12 {
        (0..400).try_for_each(|number| db.put(key(number) + "+", [round; 60]))?;
        db.flush().and_then(|()| db.wait_idle())?;
    }
    let before = db.stats();
    assert!(before.major_compactions + before.split_compactions + before.cleanings > 0);
    assert!(before.keyspaces[0].table_bytes < 400_000);
    db.compact(..)?;
    let after = db.stats();
    assert!(after.keyspaces[0].value_files == 0 && after.largest_job_bytes < 2 << 20, "{after:?}");
    assert!((0..400).all(|number| db.get(key(number)).unwrap().unwrap() == value(number, 0)));
    Ok(())
}

#[test]
fn one_large_value_does_not_make_a_staged_flush_look_up_every_write() -> Result<()> {
    let (db, disk) = open(by_hand().access(Access::Pread).cache_bytes(1 << 20))?;
    let mut ingest = db.ingest();
    (0..200_000).try_for_each(|number| ingest.put(&db, key(number), [7; 92]))?;
    ingest.put(&db, "large", vec![7; 1 << 20])?;
    ingest.commit()?;
    (0..200_000).step_by(100).try_for_each(|number| db.put(key(number), [8; 92]))?;
    let reads =
        count_steps(&disk, Operation::Read, "table-", || db.wait_idle().and_then(|()| db.flush()))?;
    assert!(db.stats().staged_flushes == 1 && reads < 200, "{reads} reads");
    Ok(())
}

#[test]
fn options_out_of_range_are_refused_by_name() -> Result<()> {
    let ((db, _), new) = (open(by_hand())?, KeyspaceOptions::new);
    for (option, options) in [
        ("large_value_bytes", new().large_value_bytes(15)),
        ("block_bytes", new().block_bytes(1023)),
        ("block_bytes", new().block_bytes((1 << 16) + 1)),
        ("compression_level", new().compression_level(23)),
    ] {
        assert_fails!(db.keyspace_with("other", options), Error::InvalidOption { name, .. } if name == option);
    }
    Ok(())
}

#[test]
fn a_collection_that_fails_is_reported_once_and_loses_nothing() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    put_all(&db, 0..60, 0).and_then(|()| db.flush())?;
    (0..60).filter(|it| it % 3 != 0).try_for_each(|number| db.delete(key(number)))?;
    db.flush()?;
    disk.set_hook(|step| match step.operation() {
        Operation::Append if step.name().starts_with("values-") => Fault::Fail(ErrorKind::Other),
        _ => Fault::Pass,
    });
    assert_fails!(db.wait_idle(), Error::Io { .. });
    assert!(matches!(db.health(), Health::Degraded { .. }));
    db.wait_idle()?;
    assert_holds(&db, (0..60).step_by(3).map(|it| (it, 0)));
    disk.clear_hook();
    db.delete_range(key(9)..)?;
    db.flush().and_then(|()| db.wait_idle())?;
    assert!(matches!(db.health(), Health::Writing));
    assert!(bytes_of(&disk, "values-") < 4 * VALUE_BYTES as u64);
    Ok(())
}

#[test]
fn values_that_cannot_be_counted_are_looked_up_and_not_lost() -> Result<()> {
    let options = by_hand().table_bytes(64 << 10);
    let (db, disk) = open(options.clone())?;
    let mut ingest = db.ingest();
    let pair =
        |number| (key(number), if number % 100 == 0 { value(number, 0) } else { vec![1; 100] });
    (0..3000).map(pair).try_for_each(|(key, value)| ingest.put(&db, key, value))?;
    ingest.commit()?;
    let first = &inspect::layout(&db)?.partitions[0].runs[0];
    assert!(first.entries < 1500);
    drop(db);
    let mut bytes = disk.contents(&first.file).unwrap();
    bytes[10] ^= 1;
    disk.overwrite(&first.file, bytes);
    let db = options.open_store(disk.clone())?;
    db.delete_range(..key(1500))?;
    db.flush()?;
    assert!(stats_of(&db, "default").dead_value_bytes > 16 * VALUE_BYTES as u64);
    db.wait_idle()?;
    assert!(db.range(..).map(Result::unwrap).zip((1500..).map(pair)).all(|(a, b)| a.1 == b.1));
    assert!((15..20).contains(&(bytes_of(&disk, "values-") / VALUE_BYTES as u64)));
    Ok(())
}
