//! What reads and range deletes cost, counted in reads of the disk with no cache.

use remix_db::{Access, Db, Result, SimDisk};
use remix_store::Operation;

use crate::support::{assert_no_spare_files, by_hand, count_steps, ingest, key, open, to_number};

const KEYS: u64 = 200_000;

/// Several partitions, with a few keys and a range delete in the memtable over them.
fn large_store() -> Result<(Db, SimDisk)> {
    let (db, disk) = open(by_hand().access(Access::Pread).cache_bytes(0).table_bytes(256 << 10))?;
    ingest(&db, &db, 0..KEYS, [7; 16])?;
    assert!(db.stats().keyspaces[0].partitions > 8);
    db.put(key(3), "again")?;
    db.delete_range(key(KEYS)..)?;
    Ok((db, disk))
}

fn reads(disk: &SimDisk, files: &'static str, work: impl FnOnce() -> Result<()>) -> Result<u64> {
    count_steps(disk, Operation::Read, files, work)
}

#[test]
fn counts_and_skips_read_no_more_for_many_keys_than_for_few() -> Result<()> {
    let (db, disk) = large_store()?;
    let scan = reads(&disk, "", || db.range(..).try_for_each(|pair| pair.map(drop)))?;
    assert!(scan > 1000, "{scan}");
    type Passing = fn(&Db, u64) -> Result<u64>;
    let ways: [(&str, Passing); 4] = [
        ("count", |db, n| db.count(key(1)..=key(n))),
        ("skip", |db, n| Ok(to_number(db.cursor(..).skip(n + 1)?.unwrap().0))),
        ("nth", |db, n| Ok(to_number(&db.range(..).nth(n as usize).unwrap()?.0))),
        ("nth_back", |db, n| Ok(KEYS - 1 - to_number(&db.keys(..).nth_back(n as usize).unwrap()?))),
    ];
    for (way, pass) in ways {
        for n in [100, 10_000, KEYS / 2, KEYS - 1] {
            let cost = reads(&disk, "", || pass(&db, n).map(|passed| assert_eq!(passed, n)))?;
            assert!(cost <= 50, "{way} {n}: {cost} reads");
        }
    }
    Ok(())
}

#[test]
fn a_short_skip_does_not_look_up_the_memtables_keys_beyond_it() -> Result<()> {
    let (db, disk) = large_store()?;
    (1000..KEYS - 1000).step_by(100).try_for_each(|number| db.put(key(number), "again"))?;
    let forward = reads(&disk, "", || db.range(..).nth(50).unwrap().map(drop))?;
    let backward = reads(&disk, "", || db.range(..).nth_back(50).unwrap().map(drop))?;
    assert!(forward <= 50 && backward <= 50, "{forward} and {backward} reads");
    Ok(())
}

#[test]
fn a_range_delete_is_one_small_write_that_scans_pass_in_one_seek() -> Result<()> {
    let (db, disk) = large_store()?;
    for end in [1000, KEYS - 1] {
        let (steps, logged) = (disk.steps(), db.stats().written.log);
        db.delete_range(key(10)..key(end))?;
        assert_eq!(disk.steps() - steps, 1);
        assert!(db.stats().written.log - logged < 64);

        let mut cursor = db.cursor(..);
        let cost = reads(&disk, "", || {
            cursor.seek(key(9))?;
            assert_eq!(to_number(cursor.next()?.unwrap().0), end);
            assert_eq!(to_number(cursor.prev()?.unwrap().0), 9);
            Ok(())
        })?;
        assert!(cost <= 50, "to {end}: {cost} reads");
    }
    Ok(())
}

#[test]
fn flushing_a_range_delete_touches_only_the_partitions_at_its_ends() -> Result<()> {
    let cost = |end| {
        let (db, disk) = large_store()?;
        db.delete_range(key(10_000)..key(end))?;
        let cost = reads(&disk, "", || db.flush())?;
        assert_eq!(db.count(..)?, KEYS - (end - 10_000));
        Ok::<_, remix_db::Error>(cost)
    };
    let (few, many) = (cost(30_000)?, cost(KEYS - 10_000)?);
    assert!(many < 2 * few, "{few} reads for few keys, and {many} for many");
    Ok(())
}

#[test]
fn wholly_covered_partitions_are_dropped_unopened() -> Result<()> {
    let (db, disk) = large_store()?;
    drop(db);
    let db = by_hand().open_store(disk.clone())?;
    db.delete_range(..)?;
    assert_eq!(count_steps(&disk, Operation::Open, "", || db.flush())?, 0);
    assert_eq!(db.stats().keyspaces[0].tables, 0);
    assert_no_spare_files(&db, &disk.names());
    Ok(())
}

#[test]
fn a_wholly_covered_table_leaves_its_partition_unread() -> Result<()> {
    let (db, disk) = open(by_hand().access(Access::Pread).cache_bytes(0))?;
    ingest(&db, &db, 0..10_000, "old")?;
    let covered = disk.names().into_iter().find(|name| name.starts_with("table-")).unwrap();
    ingest(&db, &db, 10_000..20_000, "new")?;
    assert_eq!(db.stats().keyspaces[0].most_runs, 2);
    db.delete_range(..key(10_000))?;
    assert_eq!(reads(&disk, covered.clone().leak(), || db.flush())?, 0);
    assert!(!disk.names().contains(&covered));
    assert_eq!((db.count(..)?, db.stats().keyspaces[0].entries), (10_000, 10_000));
    Ok(())
}

#[test]
fn reads_of_keys_alone_leave_jumbo_values_on_the_disk() -> Result<()> {
    let (db, _) = open(by_hand().access(Access::Pread))?;
    let large = db.keyspace("large")?;
    ingest(&db, &large, 0..20, vec![7; 1 << 20])?;
    assert_eq!(large.keys(..).collect::<Result<Vec<_>>>()?.len(), 20);
    assert_eq!(large.keys(..).rev().collect::<Result<Vec<_>>>()?.len(), 20);
    assert!(large.contains_key(key(7))?);
    assert_eq!(large.count(key(3)..key(9))?, 6);
    assert!(db.stats().cache_bytes < 1 << 20, "{} bytes were read", db.stats().cache_bytes);
    assert_eq!(large.range(..).count(), 20);
    assert!(db.stats().cache_bytes >= 20 << 20);
    Ok(())
}

#[test]
fn opening_a_store_opens_no_table() -> Result<()> {
    let (_, disk) = large_store()?;
    for files in ["table-", "index-"] {
        let reopen = || by_hand().open_store(disk.clone()).map(|db| drop(db.stats()));
        assert_eq!(count_steps(&disk, Operation::Open, files, reopen)?, 0);
    }
    Ok(())
}
