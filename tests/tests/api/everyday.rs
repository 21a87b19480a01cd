//! `update`, pops, `transact`, and the conversions that a program expects.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use remix_db::{Bytes, Durability, Error, Prefix, Result};

use crate::support::{
    Clock, assert_fails, by_hand, in_parallel, key, open, tiny, to_number, wait_until,
};

fn plus_one(old: Option<&[u8]>) -> Option<Vec<u8>> {
    Some(key(old.map_or(0, to_number) + 1).into())
}

#[test]
fn updates_and_transactions_from_many_threads_lose_no_increment() -> Result<()> {
    let (db, _) = open(tiny())?;
    in_parallel(4, |thread| {
        (0..500).try_for_each(|number| match thread {
            0 => db.transact(|transaction| {
                let old = transaction.get(&db, key(number % 5))?;
                transaction.put(&db, key(number % 5), plus_one(old.as_deref()).unwrap())
            }),
            _ => db.update(key(number % 5), plus_one).map(drop),
        })
    })?;
    assert!(db.stats().flushes > 3);
    assert!(db.range(..).map(|pair| to_number(&pair.unwrap().1)).eq([400; 5]));
    Ok(())
}

#[test]
fn an_update_starts_again_after_anything_that_changes_its_key() -> Result<()> {
    let clock = Clock::default();
    let (db, _) = open(clock.drives(by_hand()))?;
    let flushed_put = || db.put("key", key(7)).and_then(|()| db.flush());
    let ingest = || {
        let mut ingest = db.ingest();
        ingest.put(&db, "key", key(7)).and_then(|()| ingest.commit())
    };
    let expire = || {
        clock.set(1);
        Ok(())
    };
    let intrusions: [(&dyn Fn() -> Result<()>, u64); 5] = [
        (&|| db.put("key", key(7)), 8),
        (&flushed_put, 8),
        (&|| db.delete_range("a".."z"), 1),
        (&ingest, 8),
        (&expire, 1),
    ];
    for (intrude, expected) in intrusions {
        db.put_until("key", key(2), Clock::at(1)).and_then(|()| db.flush())?;
        let mut intrude = Some(intrude);
        let new = db.update("key", |old| {
            intrude.take().inspect(|intrude| intrude().unwrap());
            plus_one(old)
        })?;
        assert_eq!(
            (to_number(&new.unwrap()), db.get("key")?.unwrap()),
            (expected, key(expected).into_bytes().into())
        );
    }
    assert_eq!((db.expiry("key")?, db.update("key", |_| None)?, db.count(..)?), (None, None, 0));
    Ok(())
}

#[test]
fn each_job_is_popped_once_while_more_are_pushed() -> Result<()> {
    const JOBS: u64 = 4000;
    let (db, _) = open(tiny())?;
    db.put("outside", "")?;
    let taken = in_parallel(4, |thread| {
        let mut taken = Vec::new();
        for number in 0..JOBS / 4 {
            db.put(key(4 * number + thread), "job")?;
            // The ranges differ, so that some pops race and do not take turns.
            let popped = match thread {
                0 | 1 => db.pop_first(.."a"),
                2 => db.pop_first(Prefix("0")),
                _ => db.pop_last(.."a"),
            };
            taken.push(to_number(&popped?.unwrap().0));
        }
        Ok(taken)
    })?;
    let mut taken = taken.concat();
    taken.sort();
    assert!(taken.into_iter().eq(0..JOBS));
    assert_eq!((db.pop_last(.."a")?, db.count(..)?), (None, 1));
    Ok(())
}

#[test]
fn a_pop_or_an_update_is_as_durable_as_its_keyspace_says() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    let synced = db.with_durability(Durability::Sync);
    (0..2).try_for_each(|number| db.put(key(number), key(number)))?;
    let after_a_cut = || by_hand().open_store(disk.after_power_cut())?.first();
    synced.pop_first(..)?;
    assert_eq!(after_a_cut()?.unwrap().1, key(1));
    synced.update(key(1), plus_one)?;
    assert_eq!(after_a_cut()?.unwrap().1, key(2));

    let follower = by_hand().read_only(true).open_store(disk)?;
    assert_fails!(follower.pop_first("z"..), Error::ReadOnly);
    assert_fails!(follower.update("absent", |_| None), Error::ReadOnly);
    Ok(())
}

#[test]
fn a_body_that_fails_writes_nothing_and_keeps_its_own_error() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let outcome = db.transact_with(|transaction| {
        transaction.put(&db, "key", "")?;
        Err::<(), _>(io::Error::from(ErrorKind::TimedOut))
    });
    assert_eq!((outcome.unwrap_err().kind(), db.count(..)?), (ErrorKind::TimedOut, 0));
    Ok(())
}

#[test]
fn an_existing_keyspace_is_found_and_no_other_is_made() -> Result<()> {
    let (db, _) = open(by_hand())?;
    db.keyspace("users")?.put("ada", "")?;
    assert_eq!(db.existing_keyspace("users").unwrap().count(..)?, 1);
    assert!(db.existing_keyspace("other").is_none() && db.keyspace_names().len() == 2);
    Ok(())
}

#[test]
fn errors_and_bytes_convert() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    let locked = io::Error::from(by_hand().open_store(disk.clone()).unwrap_err());
    assert!(locked.kind() == ErrorKind::ResourceBusy);
    assert!(matches!(locked.downcast(), Ok(Error::Locked { .. })));
    disk.set_capacity(disk.used_bytes());
    let full = io::Error::from(db.put("key", vec![0; 1 << 20]).unwrap_err());
    assert_eq!(full.kind(), ErrorKind::StorageFull);
    for vector in [vec![], vec![7; 30], vec![7; 31]] {
        assert_eq!(*Box::<[u8]>::from(Bytes::from(vector.clone())), vector[..]);
    }
    Ok(())
}

#[test]
fn an_update_that_keeps_losing_has_other_writers_wait() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let (is_done, mut calls) = (AtomicBool::new(false), 0);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                db.update("key", plus_one).unwrap();
                thread::yield_now();
            }
        });
        let updated = db.update("key", |old| {
            calls += 1;
            // The first eight calls are sure to lose. Later ones may still write from this thread.
            wait_until(|| calls > 8 || db.get("key").unwrap().as_deref() != old);
            db.put("other", "").unwrap();
            plus_one(old)
        });
        is_done.store(true, Ordering::Relaxed);
        updated
    })?;
    assert_eq!(calls, 9);
    Ok(())
}
