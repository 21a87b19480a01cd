//! Staging, the return of space, and back-pressure.

use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use remix_db::{Access, Db, Durability, Error, KeyspaceOptions, Result, SimDisk, inspect};
use remix_store::{Fault, Operation};

use crate::support::{
    assert_fails, assert_no_spare_files, by_hand, bytes_of, count_steps, ingest, key, open,
    stats_of, to_number,
};

/// Prime, so that any stride visits every key.
const KEYS: u64 = 100_003;

fn scattered(number: u64) -> String {
    key(number * 7919 % KEYS)
}

fn large_store_with_small_memtables() -> Result<(Db, SimDisk)> {
    let (db, disk) = open(by_hand().memtable_bytes(64 << 10).table_bytes(256 << 10))?;
    ingest(&db, &db, 0..KEYS, "old value")?;
    Ok((db, disk))
}

const ROUND_KEYS: u64 = 70;

fn put_and_flush(db: &Db, round: u64) -> Result<()> {
    let mut numbers = round * ROUND_KEYS..(round + 1) * ROUND_KEYS;
    numbers.try_for_each(|number| db.put(scattered(number), "new"))?;
    db.flush()
}

#[test]
fn small_flushes_gather_as_staged_runs_and_then_move_together() -> Result<()> {
    // The memtables are large enough for one upper level.
    let (db, disk) = open(by_hand().memtable_bytes(128 << 10).table_bytes(256 << 10))?;
    ingest(&db, &db, 0..KEYS, "old value")?;
    let before = stats_of(&db, "default");
    let mut rounds = 0;
    while db.stats().drains == 0 {
        assert_eq!(
            (stats_of(&db, "default").staged_runs, stats_of(&db, "default").tables),
            (rounds, before.tables)
        );
        assert_no_spare_files(&db, &disk.names());
        put_and_flush(&db, rounds)?;
        assert_eq!(db.get(scattered(rounds * ROUND_KEYS))?.unwrap(), "new");
        rounds += 1;
    }
    let (stats, now) = (db.stats(), stats_of(&db, "default"));
    assert_eq!(
        (rounds, stats.staged_flushes, now.staged_runs, now.entries),
        (48, 48, 0, KEYS + 48 * ROUND_KEYS)
    );
    assert_eq!(
        db.range(..).filter(|pair| pair.as_ref().unwrap().1 == "new").count() as u64,
        48 * ROUND_KEYS
    );
    assert!(stats.written.index < 6 * before.index_bytes, "{stats:?}");
    assert_no_spare_files(&db, &disk.names());
    Ok(())
}

#[test]
fn staged_deletes_hide_the_partitions_keys_across_a_reopening() -> Result<()> {
    let (db, disk) = large_store_with_small_memtables()?;
    db.delete(key(5))?;
    db.delete_range(key(50_000)..key(50_100))?;
    put_and_flush(&db, 0)?;
    db.put(key(50_050), "again")?;
    put_and_flush(&db, 0)?;
    db.close()?;

    let db = by_hand().open_store(disk)?;
    assert_eq!(stats_of(&db, "default").staged_runs, 2);
    for is_compacted in [false, true] {
        assert_eq!([db.get(key(5))?, db.get(key(50_001))?], [None, None]);
        let left = db.keys(key(49_999)..=key(50_100)).map(|key| key.map(|key| to_number(&key)));
        assert_eq!(left.collect::<Result<Vec<_>>>()?, [49_999, 50_050, 50_100]);
        assert_eq!(db.count(..)?, KEYS - 100, "compacted: {is_compacted}");
        db.compact(..)?;
        assert_eq!(stats_of(&db, "default").staged_runs, 0);
    }
    Ok(())
}

/// The most that the whole disk, and its logs, hold during each quarter of `rounds`.
fn peaks(
    db: &Db,
    disk: &SimDisk,
    rounds: u64,
    mut round: impl FnMut(u64) -> Result<()>,
) -> Result<[[u64; 2]; 4]> {
    let mut peaks = [[0; 2]; 4];
    for number in 0..rounds {
        round(number)?;
        let [all, logs] = &mut peaks[(4 * number / rounds) as usize];
        *all = disk.used_bytes().max(*all);
        *logs = bytes_of(disk, "log-").max(*logs);
        db.wait_idle()?;
    }
    Ok(peaks)
}

const MEMTABLE_BYTES: u64 = 32 << 10;

fn assert_level(peaks: [[u64; 2]; 4]) {
    let [_, [second, _], _, [last, _]] = peaks;
    assert!(last <= second * 11 / 10, "{peaks:?}");
    assert!(peaks.iter().all(|&[_, logs]| logs <= 2 * MEMTABLE_BYTES + 1000), "{peaks:?}");
}

#[test]
fn disk_and_logs_level_off_under_endless_overwrites_of_one_key() -> Result<()> {
    let (db, disk) = open(by_hand().memtable_bytes(MEMTABLE_BYTES).table_bytes(64 << 10))?;
    let overwrite = |_| (0..100).try_for_each(|_| db.put("key", [7; 200]));
    assert_level(peaks(&db, &disk, 1000, overwrite)?);
    assert!(db.stats().flushes > 500 && bytes_of(&disk, "table-") < 200_000);
    Ok(())
}

/// Each key is deleted a while after it was written, in order as in a queue, or scattered.
#[test]
fn disk_and_logs_level_off_under_heavy_deletes() -> Result<()> {
    const LIVE: u64 = 5000;
    for name in [key, scattered] {
        let (db, disk) = open(by_hand().memtable_bytes(MEMTABLE_BYTES).table_bytes(64 << 10))?;
        let churn = |round: u64| {
            (round * 100..(round + 1) * 100).try_for_each(|number| {
                db.put(name(number), [7; 100])?;
                number.checked_sub(LIVE).map_or(Ok(()), |old| db.delete(name(old)))
            })
        };
        assert_level(peaks(&db, &disk, 1000, churn)?);
        assert_eq!(db.count(..)?, LIVE);
        assert!(bytes_of(&disk, "table-") < 4 * LIVE * 108, "{:?}", db.stats());
    }
    Ok(())
}

#[test]
fn an_idle_store_joins_the_partitions_that_deletes_have_thinned() -> Result<()> {
    let (db, disk) = open(by_hand().table_bytes(64 << 10))?;
    ingest(&db, &db, 0..KEYS, "a value")?;
    let before = stats_of(&db, "default");
    (0..KEYS).filter(|number| number % 50 != 0).try_for_each(|number| db.delete(key(number)))?;
    db.flush()?;
    db.wait_idle()?;
    let now = stats_of(&db, "default");
    assert!(before.partitions > 10 && now.partitions == 1, "{before:?} became {now:?}");
    assert_eq!([now.entries, db.count(..)?], [KEYS.div_ceil(50); 2]);
    assert!(db.stats().joins > 0);
    assert_no_spare_files(&db, &disk.names());
    Ok(())
}

/// No range covers a whole table, and no flush has a long row of tombstones.
#[test]
fn deletes_do_not_wait_in_a_staged_view_while_they_hold_much_room() -> Result<()> {
    let ways: [fn(&Db, u64) -> Result<()>; 2] = [
        |db, round| db.delete_range(key(round * 1000 + 50)..key(round * 1000 + 1000)),
        |db, round| (round * 950..(round + 1) * 950).try_for_each(|it| db.delete(scattered(it))),
    ];
    for delete in ways {
        let (db, disk) = open(by_hand().memtable_bytes(256 << 10).table_bytes(1 << 20))?;
        ingest(&db, &db, 0..KEYS, [7; 100])?;
        for round in 0..100 {
            delete(&db, round)?;
            db.flush()?;
            db.wait_idle()?;
            let live_bytes = (KEYS - 950 * (round + 1)) * 108;
            assert!(bytes_of(&disk, "table-") < 2 * live_bytes + 500_000, "round {round}");
        }
    }
    Ok(())
}

#[test]
fn an_idle_store_frees_the_tables_that_a_range_delete_covers() -> Result<()> {
    for is_reopened in [false, true] {
        let (mut db, disk) = large_store_with_small_memtables()?;
        db.delete_range(key(10)..key(20))?;
        db.wait_idle()?;
        assert_eq!(db.stats().flushes, 0);
        db.delete_range(key(100)..)?;
        if is_reopened {
            db.close()?;
            db = by_hand()
                .memtable_bytes(64 << 10)
                .table_bytes(256 << 10)
                .open_store(disk.clone())?;
        }
        db.wait_idle()?;
        assert!(bytes_of(&disk, "table-") < 20_000, "{:?}", db.stats());
        assert_eq!(db.count(..)?, 90);
    }
    Ok(())
}

#[test]
fn a_stretch_that_is_deleted_over_many_flushes_does_not_stay_staged() -> Result<()> {
    let (db, _) = large_store_with_small_memtables()?;
    for round in 0..5 {
        (50_000 + round..51_000).step_by(5).try_for_each(|number| db.delete(key(number)))?;
        put_and_flush(&db, 0)?;
        // With the third, three fifths of those keys are deleted.
        assert_eq!(stats_of(&db, "default").staged_runs, (round + 1) % 3);
    }
    Ok(())
}

#[test]
fn a_partition_that_cannot_be_cleaned_holds_up_no_other() -> Result<()> {
    let (db, disk) = open(by_hand().access(Access::Pread).table_bytes(256 << 10))?;
    ingest(&db, &db, 0..KEYS, [7; 20])?;
    let first = disk.names().into_iter().find(|name| name.starts_with("table-")).unwrap();
    (0..KEYS).filter(|number| number % 20 < 9).try_for_each(|number| db.delete(key(number)))?;
    db.flush()?;
    db.close()?;
    let mut bytes = disk.contents(&first).unwrap();
    bytes[5000] ^= 1;
    disk.overwrite(&first, bytes);

    let db = by_hand().table_bytes(256 << 10).open_store(disk)?;
    assert_fails!(db.wait_idle(), Error::Corruption { file, .. } if file.ends_with(&first));
    db.wait_idle()?;
    assert!(stats_of(&db, "default").dead_share() < 0.3, "{:?}", db.stats());
    Ok(())
}

/// With no upkeep, so the dead entries are still there for the index to jump.
#[test]
fn a_seek_into_a_million_deleted_keys_reads_at_most_twice_what_others_do() -> Result<()> {
    const DELETED: std::ops::Range<u64> = 100_000..1_100_000;
    let ways: [fn(&Db) -> Result<()>; 2] = [
        |db| db.delete_range(key(DELETED.start)..key(DELETED.end)),
        |db| DELETED.into_iter().try_for_each(|number| db.delete(key(number))),
    ];
    for delete in ways {
        let (db, disk) = open(by_hand().access(Access::Pread).cache_bytes(0))?;
        ingest(&db, &db, 0..DELETED.end + 100_000, "")?;
        delete(&db)?;
        db.flush()?;
        assert!(stats_of(&db, "default").entries > 1_000_000);
        let reads = |from: u64, to: u64| {
            count_steps(&disk, Operation::Read, "", || {
                assert_eq!(to_number(db.cursor(..).seek(key(from))?.unwrap().0), to);
                Ok(())
            })
        };
        let ordinary = reads(50_000, 50_000)?;
        for from in [DELETED.start, 500_001, DELETED.end - 1000] {
            let cost = reads(from, DELETED.end)?;
            assert!(cost <= 2 * ordinary, "from {from}: {cost} reads against {ordinary}");
        }
    }
    Ok(())
}

#[test]
fn a_large_log_is_synced_once_ahead_of_each_switch() -> Result<()> {
    let options = by_hand().background_threads(1).sync_interval(Duration::from_secs(3600));
    let (db, _) = open(options.memtable_bytes(16 << 20))?;
    let mut syncs = Vec::new();
    for mebibytes in [13, 2, 13, 3] {
        (0..mebibytes * 16).try_for_each(|_| db.put("key", [7; 1 << 16]))?;
        db.wait_idle()?;
        syncs.push(db.stats().log_syncs);
    }
    assert_eq!((syncs, db.stats().flushes), (vec![0, 1, 1, 2], 1));
    Ok(())
}

#[test]
fn writes_slow_down_before_a_flush_that_lags_can_stall_them() -> Result<()> {
    let (db, disk) = open(by_hand().background_threads(1).memtable_bytes(1 << 20))?;
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    disk.set_hook(move |step| {
        if step.operation() == Operation::Create && step.name().starts_with("table-") {
            // The limit keeps a stalled writer from hanging the test.
            let _ = released.lock().unwrap().recv_timeout(Duration::from_secs(60));
        }
        Fault::Pass
    });
    for number in 0.. {
        db.put(key(number), [7; 1000])?;
        if number == 1500 {
            // The longer a flush has shown no progress, the more a write is held back.
            thread::sleep(Duration::from_millis(300));
        }
        if db.stats().slowdowns + db.stats().stalls > 0 {
            break;
        }
    }
    let stats = db.stats();
    assert!(stats.stalls == 0 && stats.flushes == 0 && !stats.slowdown_time.is_zero(), "{stats:?}");
    drop(release);
    db.wait_idle()?;
    assert_eq!(db.stats().flushes, 1);
    Ok(())
}

#[test]
fn a_larger_table_size_makes_the_joins_of_an_idle_keyspace_due() -> Result<()> {
    let (db, _) = open(by_hand().table_bytes(16 << 10))?;
    ingest(&db, &db, 0..10_000, "a value").and_then(|()| db.wait_idle())?;
    assert!(stats_of(&db, "default").partitions > 3);
    db.keyspace_with("default", KeyspaceOptions::new().table_bytes(1 << 20))?;
    db.wait_idle()?;
    assert_eq!(stats_of(&db, "default").partitions, 1);
    Ok(())
}

#[test]
fn a_flush_on_request_leaves_nothing_staged_if_that_costs_little() -> Result<()> {
    let options = by_hand().memtable_bytes(256 << 10).durability(Durability::Buffered);
    let (db, _) = open(options)?;
    let mut numbers = 0..;
    while stats_of(&db, "default").staged_runs < 2 {
        numbers.by_ref().take(100).try_for_each(|number| db.put(scattered(number), "value"))?;
        db.wait_idle()?;
    }
    db.flush()?;
    assert_eq!(stats_of(&db, "default").levels, 1);
    Ok(())
}

#[test]
fn a_drain_into_a_damaged_partition_is_seldom_retried_and_stops_no_write() -> Result<()> {
    let (db, disk) = large_store_with_small_memtables()?;
    let index = inspect::layout(&db)?.partitions.swap_remove(0).index_file;
    db.close()?;
    disk.overwrite(&index, "damaged");
    let db = by_hand().memtable_bytes(64 << 10).table_bytes(256 << 10).open_store(disk)?;
    let mut failures = 0;
    for round in 0..64 {
        let mut numbers = round * ROUND_KEYS..(round + 1) * ROUND_KEYS;
        numbers.try_for_each(|number| db.put(scattered(number), [7; 1000]))?;
        failures += u64::from(db.wait_idle().is_err());
    }
    assert!((1..12).contains(&failures), "{failures} failures in {:?}", db.stats());
    Ok(())
}
