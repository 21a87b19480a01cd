//! Keys that expire: what reads see of them, and that their space comes back.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fastrand::Rng;
use remix_db::{Access, Batch, Db, Error, KeyspaceOptions, Options, Result, SimDisk};
use remix_store::Operation;

use crate::support::{
    Clock, assert_fails, by_hand, bytes_of, contents, count_steps, key, open, stats_of, wait_until,
};

const MINUTE: Duration = Duration::from_mins(1);

fn timed(options: Options) -> Result<(Db, SimDisk, Clock)> {
    let clock = Clock::default();
    open(clock.drives(options)).map(|(db, disk)| (db, disk, clock))
}

fn for_a_minute(options: Options) -> Options {
    options.new_keyspaces(KeyspaceOptions::new().time_to_live(MINUTE))
}

#[test]
fn an_expired_key_is_gone_for_every_read_and_uncovers_nothing() -> Result<()> {
    for (value_bytes, is_flushed) in [(10, false), (10, true), (5000, true)] {
        let (db, _, clock) = timed(by_hand())?;
        db.put("b", "older").and_then(|()| db.put("c", "lasting")).and_then(|()| db.flush())?;
        db.put_until("b", vec![7; value_bytes], Clock::at(5))?;
        is_flushed.then(|| db.flush()).transpose()?;
        clock.set(4);
        let (before, mut cursor) = (db.snapshot(), db.cursor(..));
        clock.set(5);
        for _ in 0..2 {
            assert_eq!((db.get("b")?, db.expiry("b")?, db.contains_key("b")?), (None, None, false));
            assert_eq!((db.multi_get(["b"])?, db.count(..)?), (vec![None], 1));
            assert_eq!(db.cursor(..).seek("b")?.unwrap().0, b"c");
            assert!(db.keys(..).rev().map(Result::unwrap).eq(["c"]));
            assert_eq!(db.compare_and_swap("b", None, None)?, Ok(()));
            clock.set(0);
            db.compact(..)?;
        }
        assert_eq!(db.at(&before).get("b")?.unwrap().len(), value_bytes);
        assert_eq!(
            (db.at(&before).expiry("b")?, db.at(&before).count(..)?),
            (Some(Clock::at(5)), 2)
        );
        assert_eq!(cursor.first()?.unwrap().1.len(), value_bytes);
        assert_eq!(cursor.expiry(), Some(Clock::at(5)));
    }
    Ok(())
}

#[test]
fn a_key_expires_at_its_very_nanosecond_and_does_not_come_back() -> Result<()> {
    let nanosecond = Duration::from_nanos(1);
    let shown = Arc::new(Mutex::new(Clock::at(0)));
    let read = Arc::clone(&shown);
    let (db, _) = open(by_hand().clock(move || *read.lock().unwrap()))?;
    type Read = fn(&Db) -> Result<bool>;
    let reads: [Read; 3] =
        [|db| db.contains_key("key"), |db| Ok(db.count(..)? == 1), |db| Ok(db.last()?.is_some())];
    for (number, is_there) in (1..).zip(reads) {
        let expiry = Clock::at(0) + 10 * number * nanosecond;
        db.put_until("key", "", expiry)?;
        for (now, expected) in [(expiry - nanosecond, true), (expiry, false), (Clock::at(0), false)]
        {
            *shown.lock().unwrap() = now;
            assert_eq!(is_there(&db)?, expected);
        }
    }
    Ok(())
}

#[test]
fn one_start_with_a_wrong_clock_does_not_poison_the_store() -> Result<()> {
    let (db, disk, clock) = timed(for_a_minute(by_hand()))?;
    clock.set(1 << 30);
    assert_eq!(db.count(..)?, 0);
    db.put("early", "").and_then(|()| db.flush()).and_then(|()| db.close())?;
    clock.set(0);
    let db = clock.drives(by_hand()).open_store(disk)?;
    db.put("key", "")?;
    assert_eq!(db.expiry("key")?, Some(Clock::at(60)));
    Ok(())
}

#[test]
fn a_time_to_live_counts_from_each_kind_of_write_and_stays_until_it_is_removed() -> Result<()> {
    let (db, _, clock) = timed(for_a_minute(by_hand().memtable_bytes(1 << 20)))?;
    let (mut batch, mut bulk, mut transaction) = (Batch::new(), Batch::new(), db.transaction());
    batch.put(&db, "batch", "");
    batch.put_until(&db, "own", "", Clock::at(1000));
    bulk.put(&db, "bulk", vec![0; 16 << 20]);
    transaction.put(&db, "transaction", "")?;
    assert_eq!(transaction.view(&db).expiry("transaction")?, Some(Clock::at(60)));
    clock.set(10);
    db.keyspace_with("default", KeyspaceOptions::new().table_bytes(1 << 20))?;
    db.write(batch).and_then(|()| db.write(bulk)).and_then(|()| transaction.commit())?;
    db.put("put", "")?;
    db.update("update", |_| Some(Vec::new()))?;
    db.compare_and_swap("swap", None, Some(b""))?.unwrap();
    let mut ingest = db.ingest();
    ingest.put(&db, "ingest", "").and_then(|()| ingest.commit())?;

    clock.set(20);
    db.update("put", |_| Some("again".into()))?;
    db.keyspace_with("default", KeyspaceOptions::new().without_time_to_live())?;
    db.put("lasting", "")?;
    for key in ["batch", "bulk", "transaction", "put", "update", "swap", "ingest"] {
        assert_eq!(db.expiry(key)?, Some(Clock::at(70)), "{key}");
    }
    assert_eq!([db.expiry("own")?, db.expiry("lasting")?], [Some(Clock::at(1000)), None]);
    assert_eq!(db.options()?, KeyspaceOptions::new());
    Ok(())
}

#[test]
fn times_beyond_the_limits_are_refused_or_have_passed() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let far = SystemTime::now() + Duration::from_hours(24 * 365 * 600);
    assert_fails!(db.put_until("key", "", far), Error::InvalidArgument { .. });
    db.put("key", "").and_then(|()| db.put_until("key", "", UNIX_EPOCH - MINUTE))?;
    assert_eq!(db.count(..)?, 0);
    for time_to_live in [Duration::ZERO, Duration::MAX] {
        let options = KeyspaceOptions::new().time_to_live(time_to_live);
        assert_fails!(
            db.keyspace_with("new", options),
            Error::InvalidOption { name: "time_to_live", .. }
        );
    }
    Ok(())
}

#[test]
fn a_transaction_conflicts_only_if_a_key_that_it_read_has_expired() -> Result<()> {
    type Read = fn(&remix_db::View, &str) -> Result<()>;
    let reads: [Read; 4] = [
        |view, key| view.get(key).map(drop),
        |view, key| view.multi_get([key]).map(drop),
        |view, key| view.range(key..=key).try_for_each(|pair| pair.map(drop)),
        |view, key| view.count(key..=key).map(drop),
    ];
    for (read, is_flushed) in reads.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let (db, _, clock) = timed(by_hand())?;
        db.put_until("short", "", Clock::at(5))
            .and_then(|()| db.put_until("long", "", Clock::at(9)))?;
        is_flushed.then(|| db.flush()).transpose()?;
        let [short, long] = ["short", "long"].map(|key| {
            let mut transaction = db.transaction();
            read(&transaction.view(&db), key)?;
            transaction.put(&db, "written", "").map(|()| transaction)
        });
        clock.set(5);
        assert_fails!(short?.commit(), Error::Conflict);
        long?.commit()?;
    }
    Ok(())
}

#[test]
fn a_table_that_has_wholly_expired_is_dropped_unread() -> Result<()> {
    let (db, disk, clock) = timed(by_hand().access(Access::Pread).cache_bytes(0))?;
    for expiry in [10, 20] {
        (0..3000).try_for_each(|it| db.put_until(key(it * expiry), [7; 100], Clock::at(expiry)))?;
        db.flush()?;
    }
    let (written, mut tables) = (db.stats().written, disk.names());
    tables.retain(|name| name.starts_with("table-"));
    for (now, table, keys) in [(10, &tables[0], 3000), (20, &tables[1], 0)] {
        clock.set(now);
        assert_eq!(
            count_steps(&disk, Operation::Read, table.clone().leak(), || db.wait_idle())?,
            0
        );
        assert!(!disk.names().contains(table));
        assert_eq!((db.count(..)?, stats_of(&db, "default").entries), (keys, keys));
    }
    assert_eq!(db.stats().written.upkeep, written.upkeep);
    Ok(())
}

#[test]
fn an_expired_table_stays_for_as_long_as_it_hides_older_values() -> Result<()> {
    let (db, _, clock) = timed(by_hand())?;
    (0..1000).try_for_each(|it| db.put(key(it), [7; 100])).and_then(|()| db.flush())?;
    (0..100).try_for_each(|it| db.put_until(key(it), [7; 100], Clock::at(1)))?;
    db.flush()?;
    clock.set(1);
    db.put(key(5000), "").and_then(|()| db.flush()).and_then(|()| db.wait_idle())?;
    assert_eq!((db.get(key(0))?, contents(&db)?.len()), (None, 901));
    Ok(())
}

#[test]
fn space_comes_back_on_an_idle_store_with_no_call() -> Result<()> {
    let cases = [(100, false), (100, true), (20_000, true)].map(|(value_bytes, is_flushed)| {
        let (db, disk, clock) = timed(Options::new())?;
        for number in 0..2_000_000 / value_bytes {
            let expiry = Clock::at(if number % 10 == 0 { 1000 } else { 1 });
            db.put_until(key(number), vec![7; value_bytes as usize], expiry)?;
        }
        is_flushed.then(|| db.flush()).transpose()?;
        db.wait_idle()?;
        assert!(bytes_of(&disk, "") > 2_000_000);
        clock.set(1);
        Ok::<_, Error>((db, disk))
    });
    for case in cases {
        let (db, disk) = case?;
        wait_until(|| bytes_of(&disk, "") < 400_000);
        assert_eq!(stats_of(&db, "default").expired_bytes, 0);
    }
    Ok(())
}

#[test]
fn sessions_that_are_written_without_end_level_off() -> Result<()> {
    const EACH_SECOND: u64 = 100;
    for (is_random, is_idle_at_times) in
        [(true, true), (true, false), (false, true), (false, false)]
    {
        let options = by_hand().memtable_bytes(256 << 10).table_bytes(128 << 10);
        let (db, disk, clock) = timed(for_a_minute(options))?;
        let (mut rng, mut most_bytes) = (Rng::with_seed(1), 0);
        for second in 0..600 {
            clock.set(second);
            for number in 0..EACH_SECOND {
                let id = if is_random { rng.u64(..) } else { second * EACH_SECOND + number };
                db.put(id.to_be_bytes(), [7; 100])?;
            }
            is_idle_at_times.then(|| db.wait_idle()).transpose()?;
            if second % 10 == 0 {
                assert_eq!(db.count(..)?, EACH_SECOND * (second + 1).min(60));
                most_bytes = most_bytes.max(bytes_of(&disk, ""));
            }
        }
        let ratio = most_bytes as f64 / (60 * EACH_SECOND * 108) as f64;
        assert!(ratio < 3.0, "{ratio}; random: {is_random}; idle: {is_idle_at_times}");
    }
    Ok(())
}
