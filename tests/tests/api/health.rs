//! `health`, `shut_down`, and the figures that a program alerts on.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use remix_db::{Batch, Db, Error, Health, Result};
use remix_store::{Fault, Operation};

use crate::support::{assert_fails, by_hand, bytes_of, ingest, key, open, stats_of, wait_until};

/// The disk panics once, at the first such step on the store's own thread.
fn check_panic(operation: Operation, kind: &'static str) -> Result<()> {
    let (db, disk) = open(by_hand().background_threads(1).memtable_bytes(64 << 10))?;
    let has_panicked = AtomicBool::new(false);
    // The second put starts the flush, and would be refused if the panic overtook it.
    let has_put = Arc::new(OnceLock::new());
    let gate = Arc::clone(&has_put);
    disk.set_hook(move |step| {
        let is_in_background = thread::current().name() == Some("remixdb");
        if is_in_background && step.operation() == operation && step.name().starts_with(kind) {
            gate.wait();
            assert!(has_panicked.swap(true, Ordering::Relaxed), "a fault in the backend");
        }
        Fault::Pass
    });
    db.put("first", [7; 100 << 10])?;
    let put = db.put("second", "");
    has_put.get_or_init(|| ());
    put?;
    wait_until(|| !matches!(db.health(), Health::Writing));

    let tells = |error: &Error| error.to_string().contains("a fault in the backend");
    assert!(matches!(db.health(), Health::Failed { cause, .. } if tells(&cause)));
    assert_fails!(db.wait_idle(), error if tells(&error));
    assert_fails!(db.put("third", ""), error if tells(&error));
    assert_eq!(db.count(..)?, 2);
    assert_fails!(db.close(), error if tells(&error));

    let db = by_hand().open_store(disk)?;
    assert!(matches!(db.health(), Health::Writing) && db.count(..)? == 2);
    Ok(())
}

#[test]
fn a_panic_of_the_backend_on_the_background_thread_fails_the_store_and_loses_nothing() -> Result<()>
{
    check_panic(Operation::Append, "table-")?;
    check_panic(Operation::Sync, "manifest-")?;
    check_panic(Operation::Delete, "log-")
}

#[test]
fn health_follows_a_full_disk_and_its_end() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    db.put("small", "")?;
    assert!(matches!(db.health(), Health::Writing));
    disk.set_capacity(disk.used_bytes());
    assert!(db.put("large", vec![7; 1 << 20]).is_err());
    assert!(matches!(db.health(), Health::OutOfSpace { .. }), "{:?}", db.health());
    disk.set_capacity(None);
    db.put("large", vec![7; 1 << 20])?;
    db.wait_idle()?;
    assert!(matches!(db.health(), Health::Writing), "{:?}", db.health());
    Ok(())
}

#[test]
fn a_store_is_degraded_for_as_long_as_it_cannot_delete_its_files() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    disk.set_hook(|step| match step.operation() {
        Operation::Delete if step.name().starts_with("log-") => Fault::Fail(ErrorKind::Other),
        _ => Fault::Pass,
    });
    db.put("key", "").and_then(|()| db.flush())?;
    assert!(matches!(db.health(), Health::Degraded { .. }), "{:?}", db.health());
    disk.clear_hook();
    db.put("key", "").and_then(|()| db.flush())?;
    assert!(matches!(db.health(), Health::Writing), "{:?}", db.health());
    assert_eq!(disk.names().iter().filter(|name| name.starts_with("log-")).count(), 2);
    Ok(())
}

/// A store whose next flush first does a drain, and whose next new table fails.
fn before_a_failing_drain() -> Result<Db> {
    let (db, disk) = open(by_hand().memtable_bytes(16 << 10).table_bytes(64 << 10))?;
    ingest(&db, &db, 0..20_000, [7; 20])?;
    db.wait_idle()?;
    for number in 0.. {
        assert!(number < 100_000, "no drain fell due");
        db.put(key(number * 7919 % 20_000), [8; 20])?;
        // With no frozen memtable, what is due is a drain.
        if db.step()? && db.stats().due_bytes > 0 {
            break;
        }
    }
    db.put(key(0), [8; 20])?;
    let has_failed = AtomicBool::new(false);
    disk.set_hook(move |step| {
        let is_new_table =
            step.operation() == Operation::Create && step.name().starts_with("table-");
        match is_new_table && !has_failed.swap(true, Ordering::Relaxed) {
            true => Fault::Fail(ErrorKind::Other),
            false => Fault::Pass,
        }
    });
    Ok(db)
}

#[test]
fn a_drain_that_fails_ahead_of_a_flush_is_reported_by_flush_but_fails_no_write() -> Result<()> {
    let is_the_fault = |error: &Error| error.to_string().contains("simulated fault");
    let db = before_a_failing_drain()?;
    assert_fails!(db.flush(), error if is_the_fault(&error));
    assert!(matches!(db.health(), Health::Degraded { .. }), "{:?}", db.health());
    db.wait_idle()?;

    let db = before_a_failing_drain()?;
    let flushes = db.stats().flushes;
    while db.stats().flushes == flushes {
        db.put(key(0), [9; 200])?;
    }
    assert!(matches!(db.health(), Health::Degraded { .. }), "{:?}", db.health());
    assert_fails!(db.wait_idle(), error if is_the_fault(&error));
    assert_eq!(db.count(..)?, 20_000);
    Ok(())
}

#[test]
fn a_follower_shows_its_lag_and_a_refresh_that_fails() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    let follower = by_hand().read_only(true).open_store(disk.clone())?;
    assert!(matches!(follower.health(), Health::ReadOnly) && db.stats().follower_lag.is_none());
    thread::sleep(Duration::from_millis(20));
    disk.set_hook(|_| Fault::Fail(ErrorKind::Other));
    assert!(follower.refresh().is_err() && matches!(follower.health(), Health::Degraded { .. }));
    assert!(follower.stats().follower_lag >= Some(Duration::from_millis(20)));

    disk.clear_hook();
    let start = Instant::now();
    follower.refresh()?;
    assert!(follower.stats().follower_lag <= Some(start.elapsed()));
    assert!(matches!(follower.health(), Health::ReadOnly));
    Ok(())
}

#[test]
fn shut_down_frees_the_lock_at_once_and_every_handle_then_says_so() -> Result<()> {
    let (db, disk) = open(by_hand().background_threads(2))?;
    ingest(&db, &db, 0..10, "")?;
    let (fig, view, snapshot) = (db.keyspace("fig")?, db.view(), db.snapshot());
    let (mut cursor, mut pairs, mut transaction) = (db.cursor(..), db.range(..), db.transaction());
    let (mut batch, mut late) = (Batch::new(), db.ingest());
    batch.put(&fig, "late", "");
    late.put(&fig, "late", "")?;
    transaction.put(&fig, "late", "")?;
    fig.put("kept", "")?;
    db.clone().shut_down()?;

    let next = by_hand().open_store(disk.after_power_cut())?;
    assert_eq!(next.keyspace("fig")?.keys(..).collect::<Result<Vec<_>>>()?, ["kept"]);
    let _next = by_hand().open_store(disk.clone())?;
    let names = disk.names();
    assert!(matches!(db.health(), Health::Closed));
    let outcomes = [
        fig.put("late", ""),
        db.write(batch),
        transaction.commit(),
        late.commit(),
        fig.get("kept").map(drop),
        view.get(key(1)).map(drop),
        db.at(&snapshot).count(..).map(drop),
        cursor.next().map(drop),
        pairs.next().unwrap().map(drop),
        db.keyspace("new").map(drop),
        db.flush(),
        db.sync(),
        db.wait_idle(),
    ];
    for (number, outcome) in outcomes.into_iter().enumerate() {
        assert!(matches!(outcome, Err(Error::Closed)), "call {number}: {outcome:?}");
    }
    drop((fig, view, snapshot, cursor, pairs));
    db.shut_down().and_then(|()| db.close())?;
    assert_eq!(disk.names(), names);
    Ok(())
}

#[test]
fn writers_that_race_a_shut_down_are_either_kept_or_refused() -> Result<()> {
    for round in 0..20 {
        let (db, disk) = open(by_hand().background_threads(2).memtable_bytes(8 << 10))?;
        let written: u64 = thread::scope(|scope| {
            let writers = [0, 1_000_000].map(|first| {
                let put = |number| match db.put(key(number), "") {
                    Err(Error::Closed) => false,
                    outcome => outcome.map(|()| true).unwrap(),
                };
                scope.spawn(move || (first..).take_while(|&number| put(number)).count() as u64)
            });
            wait_until(|| db.stats().flushes >= round % 4);
            db.shut_down().unwrap();
            writers.map(|writer| writer.join().unwrap()).iter().sum()
        });
        assert_eq!(by_hand().open_store(disk.after_power_cut())?.count(..)?, written);
    }
    Ok(())
}

#[test]
fn stats_show_the_log_the_dead_data_and_the_work_that_is_due() -> Result<()> {
    let (db, disk) = open(by_hand().memtable_bytes(4 << 20).table_bytes(64 << 10))?;
    (0..10_000).try_for_each(|number| db.put(key(number), [7; 100]))?;
    assert!(db.stats().log_bytes.abs_diff(bytes_of(&disk, "log-")) < 100, "{:?}", db.stats());
    db.flush().and_then(|()| db.wait_idle())?;
    assert!(db.stats().log_bytes < 100 && db.stats().due_bytes == 0);
    assert_eq!(stats_of(&db, "default").dead_bytes, 0);

    (0..10_000)
        .filter(|number| number % 5 < 2)
        .try_for_each(|number| db.put(key(number), [8; 100]))?;
    (0..10_000).filter(|number| number % 5 > 2).try_for_each(|number| db.delete(key(number)))?;
    db.flush()?;
    let dead_bytes = stats_of(&db, "default").dead_bytes;
    assert!((700_000..1_200_000).contains(&dead_bytes), "{dead_bytes}");
    let (due_bytes, before) = (db.stats().due_bytes, db.stats().written.total());
    db.wait_idle()?;
    let written = db.stats().written.total() - before;
    assert!((written / 2..written * 2).contains(&due_bytes), "{due_bytes} due, {written} written");
    assert_eq!((db.stats().due_bytes, stats_of(&db, "default").dead_bytes), (0, 0));
    Ok(())
}

#[test]
fn an_idle_transaction_holds_bounded_memory_and_then_conflicts() -> Result<()> {
    const LIMIT_BYTES: u64 = 16 << 20;
    let (db, _) =
        open(by_hand().memtable_bytes(1 << 20).durability(remix_db::Durability::Buffered))?;
    let begin = || {
        let mut transaction = db.transaction();
        transaction.get(&db, "unwritten")?;
        transaction.put(&db, "outcome", "").map(|()| transaction)
    };
    let (idle, mut blind, before) = (begin()?, db.transaction(), crate::heap::held_bytes());
    blind.put(&db, "blind", "")?;
    let (mut most_counted, mut most_held) = (0, 0);
    for number in 0..600_000 {
        db.put(key(number % 1000), "")?;
        if number % 10_000 == 0 {
            most_counted = most_counted.max(db.stats().transaction_bytes);
            most_held = most_held.max(crate::heap::held_bytes() - before);
        }
    }
    assert!((LIMIT_BYTES / 2..2 * LIMIT_BYTES).contains(&most_counted), "{most_counted}");
    assert!(
        most_held as u64 <= most_counted + (5 << 20),
        "{most_held} held, {most_counted} counted"
    );

    // Neither a later transaction nor one that has read nothing needs what has been forgotten.
    begin()?.commit().and(blind.commit())?;
    assert_fails!(idle.commit(), Error::Conflict);
    assert_eq!((db.stats().conflicts, db.stats().transaction_bytes), (1, 0));
    Ok(())
}
