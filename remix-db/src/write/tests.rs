//! Groups of writes, which are made to form by holding up a write to the log.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use remix_store::{Fault, Operation};

use crate::{Db, Durability, Error, Keyspace, Options, Result, SimDisk};

fn open(memtable_bytes: u64) -> Result<(Db, SimDisk)> {
    let (disk, options) = (SimDisk::new(), Options::new().background_threads(0));
    let db = options.memtable_bytes(memtable_bytes).open_store(disk.clone())?;
    // The first write makes the reserve grow.
    db.put("first", "")?;
    Ok((db, disk))
}

/// Puts `value`, and holds up its write to the log until a put to each of `followers` is queued.
/// `later` decides on the writes after that. Returns the followers' outcomes, and how many writes
/// to the log they took.
fn put_behind(
    (db, disk): (&Db, &SimDisk),
    value: &[u8],
    followers: &[Keyspace],
    later: fn() -> Fault,
) -> Result<(Vec<Result<()>>, usize)> {
    let (appends, count) = (Arc::new(AtomicUsize::new(0)), followers.len());
    let (counter, writes) = (Arc::clone(&appends), Arc::clone(&db.handle.primary()?.writes));
    disk.set_hook(move |step| {
        if step.operation() != Operation::Append || !step.name().starts_with("log-") {
            return Fault::Pass;
        }
        if counter.fetch_add(1, SeqCst) > 0 {
            return later();
        }
        while writes.queued() < count {
            thread::yield_now();
        }
        Fault::Pass
    });
    let outcomes = thread::scope(|scope| {
        scope.spawn(|| db.put("held up", value).unwrap());
        while appends.load(SeqCst) == 0 {
            thread::yield_now();
        }
        let start = |number: usize| scope.spawn(move || followers[number].put([number as u8], ""));
        let threads = Vec::from_iter((0..count).map(start));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    disk.clear_hook();
    Ok((outcomes, appends.load(SeqCst) - 1))
}

fn surviving_keys(disk: &SimDisk) -> Result<u64> {
    Options::new().read_only(true).open_store(disk.after_process_death())?.count(..)
}

#[test]
fn queued_writes_take_one_call_and_reach_the_highest_level_among_them() -> Result<()> {
    let (db, disk) = open(1 << 20)?;
    let mut followers = vec![db.with_durability(Durability::Buffered); 5];
    followers.push(db.with_durability(Durability::Os));
    let (outcomes, appends) = put_behind((&db, &disk), b"", &followers, || Fault::Pass)?;
    outcomes.into_iter().collect::<Result<()>>()?;
    assert_eq!((appends, db.count(..)?, surviving_keys(&disk)?), (1, 8, 8));
    Ok(())
}

#[test]
fn a_transaction_conflicts_with_each_write_of_a_group() -> Result<()> {
    let (db, disk) = open(1 << 20)?;
    let mut transactions = [db.transaction(), db.transaction(), db.transaction()];
    for (key, transaction) in (0..).zip(&mut transactions) {
        transaction.get(&db, [key])?;
        transaction.put(&db, "other", "")?;
    }
    put_behind((&db, &disk), b"", &vec![Keyspace::clone(&db); 3], || Fault::Pass)?;
    assert!(transactions.into_iter().all(|it| matches!(it.commit(), Err(Error::Conflict))));
    Ok(())
}

#[test]
fn every_writer_of_a_group_hears_of_its_failure_or_panic() -> Result<()> {
    let fail = || Fault::Fail(ErrorKind::Other);
    for (later, cause) in [(fail as fn() -> Fault, "log-"), (|| panic!("a bad disk"), "a bad disk")]
    {
        let (db, disk) = open(1 << 20)?;
        let followers = vec![Keyspace::clone(&db); 4];
        let (outcomes, appends) = put_behind((&db, &disk), b"", &followers, later)?;
        for error in outcomes.into_iter().map(Result::unwrap_err) {
            assert!(matches!(error, Error::Io { .. } | Error::Panicked { .. }), "{error:?}");
            assert!(error.to_string().contains(cause), "{error}");
        }
        assert_eq!((appends, db.count(..)?), (1, 2));
    }
    Ok(())
}

#[test]
fn a_write_to_a_dropped_keyspace_fails_alone() -> Result<()> {
    let (db, disk) = open(1 << 20)?;
    let followers = [Keyspace::clone(&db), db.keyspace("dropped")?, Keyspace::clone(&db)];
    db.drop_keyspace("dropped")?;
    let (outcomes, _) = put_behind((&db, &disk), b"", &followers, || Fault::Pass)?;
    assert!(matches!(outcomes[..], [Ok(()), Err(Error::NoSuchKeyspace { .. }), Ok(())]));
    assert_eq!(surviving_keys(&disk)?, 4);
    Ok(())
}

#[test]
fn writes_that_queue_behind_a_full_memtable_go_to_the_next() -> Result<()> {
    let (db, disk) = open(4 << 10)?;
    let followers = vec![Keyspace::clone(&db); 3];
    let (outcomes, _) = put_behind((&db, &disk), &[0; 4 << 10], &followers, || Fault::Pass)?;
    outcomes.into_iter().collect::<Result<()>>()?;
    db.wait_idle()?;
    assert_eq!((db.stats().flushes, surviving_keys(&disk)?), (1, 5));
    assert!(db.stats().keyspaces[0].memtable_bytes > 0);
    Ok(())
}
