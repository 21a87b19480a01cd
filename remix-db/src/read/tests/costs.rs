//! Each pattern must take under twice as many steps at sixteen times the size.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::{by_hand, key};
use crate::{Batch, Db, Options, Result, SimDisk, steps};

const SMALL: u32 = 2000;
const LARGE_MEMTABLE: u64 = 64 << 20;
const CALLS: u32 = 200;

/// `pattern` returns the steps of its calls in a store of the given size.
#[track_caller]
fn assert_flat(pattern: impl Fn(u32) -> Result<u64>) {
    let [small, large] = [SMALL, 16 * SMALL].map(|size| pattern(size).unwrap());
    assert!(small > 0 && large < 2 * small, "{small} steps, and then {large}");
}

/// The steps of many calls, after a first that may pay for them.
fn after_the_first(mut call: impl FnMut(u32) -> Result<()>) -> Result<u64> {
    call(0)?;
    steps::taken_by(|| (1..=CALLS).try_for_each(call))
}

fn put_all(db: &Db, numbers: impl Iterator<Item = u32>) -> Result<()> {
    let mut batch = Batch::new();
    numbers.for_each(|number| batch.put(db, key(number), "value"));
    db.write(batch)
}

fn filled(size: u32, is_flushed: bool) -> Result<Db> {
    let db = by_hand(LARGE_MEMTABLE);
    put_all(&db, 0..size)?;
    if is_flushed { db.flush().map(|()| db) } else { Ok(db) }
}

/// A store with most of its keys in the bottom level, and many in an upper one.
fn staged(size: u32) -> Result<Db> {
    let db = by_hand(u64::from(size) * 4);
    put_all(&db, (0..size).map(|it| 16 * it))?;
    db.flush()?;
    (0..size / 4).try_for_each(|it| db.put(key(it * 7919 % size * 16 + 1), "value"))?;
    assert_staged(&db, size);
    Ok(db)
}

fn assert_staged(db: &Db, size: u32) {
    let version = db.handle.versions.current.load_full();
    let upper = version.layers(db.id).unwrap().levels.upper().map(|(_, it)| it.entries());
    assert!(upper.sum::<u64>() > u64::from(size / 32));
}

#[test]
fn a_queue_is_emptied_in_steps_that_follow_its_length() {
    for (is_flushed, ends) in [(false, 1), (true, 1), (false, 2), (true, 2)] {
        assert_flat(|size| {
            let db = filled(size, is_flushed)?;
            let pop = |turn| {
                let (key, _) = if turn % ends == 0 { db.first() } else { db.last() }?.unwrap();
                db.delete(key)
            };
            Ok(steps::taken_by(|| (0..size).try_for_each(pop))? / u64::from(size))
        });
    }
}

#[test]
fn so_is_one_that_range_deletes_empty_while_it_is_refilled() {
    assert_flat(|size| {
        let db = filled(size / 4, true)?;
        let pop = |turn| {
            let (first, _) = db.first()?.unwrap();
            db.delete_range(&first..=&first)?;
            db.put(key(size + turn), "value")
        };
        Ok(steps::taken_by(|| (0..size / 2).try_for_each(pop))? / u64::from(size))
    });
}

#[test]
fn so_is_one_inside_a_transaction() {
    assert_flat(|size| {
        let db = filled(size, true)?;
        let mut transaction = db.transaction();
        let pop = |turn| {
            let view = transaction.view(&db);
            let (key, _) = if turn % 2 == 0 { view.first() } else { view.last() }?.unwrap();
            transaction.delete(&db, key)
        };
        Ok(steps::taken_by(|| (0..size).try_for_each(pop))? / u64::from(size))
    });
}

#[test]
fn transactions_that_have_written_share_what_they_learn_of_the_store() {
    assert_flat(|size| {
        let db = filled(size / 4, true)?;
        let pop = |turn| {
            let mut transaction = db.transaction();
            transaction.put(&db, key(size + turn), "value")?;
            transaction.delete(&db, key(2 * turn))?;
            let (first, _) = transaction.view(&db).first()?.unwrap();
            transaction.delete(&db, first)?;
            assert_eq!(transaction.view(&db).count(..)?, u64::from(size / 4 - turn - 1));
            transaction.commit()
        };
        Ok(steps::taken_by(|| (0..size / 8).try_for_each(pop))? * 100 / u64::from(size))
    });
}

#[test]
fn an_empty_queue_is_polled_in_few_steps_even_by_an_old_snapshot() {
    assert_flat(|size| {
        let db = filled(size, true)?;
        (0..size).try_for_each(|number| db.delete(key(number)))?;
        let old = db.view();
        after_the_first(|turn| {
            for number in size + 40 * turn..size + 40 * (turn + 1) {
                db.put(key(number), "value")?;
                db.delete(db.first()?.unwrap().0)?;
            }
            assert_eq!((old.first()?, old.last()?, db.first()?), (None, None, None));
            Ok(())
        })
    });
}

#[test]
fn even_a_first_seek_jumps_the_keys_under_a_range_delete_of_their_own_memtable() {
    assert_flat(|size| {
        let db = filled(size, false)?;
        db.delete_range(key(1)..key(size - 1))?;
        db.put(key(size / 2), "again")?;
        steps::taken_by(|| {
            assert_eq!((db.keys(..).count(), db.keys(..).rev().count()), (3, 3));
            db.count(..).map(|count| assert_eq!(count, 3))
        })
    });
}

#[test]
fn even_a_first_read_of_a_snapshot_passes_later_keys() {
    assert_flat(|size| {
        let db = by_hand(LARGE_MEMTABLE);
        put_all(&db, (0..=10).map(|it| it * size / 10))?;
        let old = db.view();
        put_all(&db, (0..size).map(|it| it * 7919 % size))?;
        steps::taken_by(|| {
            assert_eq!((old.keys(..).count(), old.keys(..).rev().count()), (11, 11));
            old.count(..).map(|count| assert_eq!(count, 11))
        })
    });
}

#[test]
fn counts_and_skips_follow_the_writes_between_them_and_not_the_keys_that_wait() {
    for store in [|size| filled(size, false), staged] {
        assert_flat(|size| {
            let db = store(size)?;
            let (old, before) = (db.view(), db.count(..)?);
            after_the_first(|turn| {
                db.put([&key(turn * 7919 % size)[..], b"+"].concat(), "value")?;
                assert_eq!((db.count(..)?, old.count(..)?), (before + u64::from(turn) + 1, before));
                let n = (size / 2 + turn * 7919 % (size / 4)) as usize;
                let nth = db.keys(..).nth(n).unwrap()?;
                db.count(..nth).map(|count| assert_eq!(count, n as u64))
            })
        });
    }
}

#[test]
fn counts_outlast_a_flush() {
    assert_flat(|size| {
        let db = staged(size)?;
        let before = db.count(..)?;
        db.put(key(2), "value")?;
        db.flush()?;
        assert_staged(&db, size);
        db.put(key(3), "value")?;
        steps::taken_by(|| db.count(..).map(|count| assert_eq!(count, before + 2)))
    });
}

/// A store whose clock shows the seconds in the cell.
fn timed() -> Result<(Db, Arc<AtomicU64>)> {
    let seconds = Arc::new(AtomicU64::new(0));
    let shown = Arc::clone(&seconds);
    let options = Options::new().clock(move || at(shown.load(Relaxed))).background_threads(0);
    Ok((options.open_store(SimDisk::new())?, seconds))
}

fn at(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds)
}

#[test]
fn a_count_costs_what_has_expired_since_the_last() {
    for is_flushed in [false, true] {
        assert_flat(|size| {
            let (db, seconds) = timed()?;
            (0..size).try_for_each(|it| db.put_until(key(it * 7919 % size), "", at(it.into())))?;
            is_flushed.then(|| db.flush()).transpose()?;
            seconds.store((size / 4).into(), Relaxed);
            after_the_first(|_| {
                let now = seconds.fetch_add(1, Relaxed) + 1;
                db.count(..).map(|count| assert_eq!(count, u64::from(size) - now - 1))
            })
        });
    }
}

#[test]
fn a_first_count_visits_only_the_neighbours_of_an_expired_key() {
    assert_flat(|size| {
        let (db, seconds) = timed()?;
        let expiry = |number| at(if number == size / 2 { 1 } else { 100 });
        (0..size).try_for_each(|number| db.put_until(key(number), "", expiry(number)))?;
        db.flush()?;
        seconds.store(1, Relaxed);
        steps::taken_by(|| db.count(..).map(|count| assert_eq!(count, u64::from(size) - 1)))
    });
}

#[test]
fn expired_keys_are_walked_once() {
    for is_flushed in [false, true] {
        assert_flat(|size| {
            let (db, seconds) = timed()?;
            (0..size).try_for_each(|number| db.put_until(key(number), "", at(1)))?;
            db.put(key(size), "lasting")?;
            is_flushed.then(|| db.flush()).transpose()?;
            after_the_first(|_| {
                seconds.fetch_add(1, Relaxed);
                db.first().map(|pair| assert_eq!(pair.unwrap().1, "lasting"))
            })
        });
    }
}
