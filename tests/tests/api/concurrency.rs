//! Many threads on one store.

use std::cell::RefCell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use remix_db::{Batch, Db, Durability, Error, Result, SimDisk, Transaction, View};
use remix_store::{Fault, Operation};

use crate::support::{
    assert_fails, assert_no_spare_files, by_hand, contents, in_parallel, ingest, key, open, tiny,
    to_number,
};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// Calls `watch` over and over while `work` runs, and once after it.
fn watching(
    work: impl FnOnce() -> Result<()> + Send,
    watch: impl Fn() -> Result<()>,
) -> Result<()> {
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            watch()?;
        }
        worker.join().unwrap().and_then(|()| watch())
    })
}

fn retrying<T>(db: &Db, mut body: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
    loop {
        let mut transaction = db.transaction();
        let result = body(&mut transaction)?;
        // So that transactions overlap even on one core.
        thread::yield_now();
        match transaction.commit() {
            Err(Error::Conflict) => {}
            outcome => return outcome.map(|()| result),
        }
    }
}

fn total(view: &View) -> Result<u64> {
    view.range(..).map(|pair| Ok(to_number(&pair?.1))).sum()
}

#[test]
fn transfers_keep_their_total_in_every_snapshot() -> Result<()> {
    let (db, _) = open(tiny())?;
    let banks = [db.keyspace("north")?, db.keyspace("south")?];
    banks.iter().try_for_each(|bank| ingest(&db, bank, 0..5, key(100)))?;
    let transfer = |rng: &mut Rng| {
        let [from, to] = [(); 2].map(|()| (&banks[rng.usize(..2)], key(rng.u64(..5))));
        retrying(&db, |transaction| {
            let balance = to_number(&transaction.get(from.0, &from.1)?.unwrap());
            let amount = rng.u64(..=balance);
            transaction.put(from.0, &from.1, key(balance - amount))?;
            let balance = to_number(&transaction.get(to.0, &to.1)?.unwrap());
            transaction.put(to.0, &to.1, key(balance + amount))
        })
    };
    let teller = |seed| {
        let mut rng = Rng::with_seed(seed);
        (0..400).try_for_each(|_| transfer(&mut rng))
    };
    watching(
        || in_parallel(4, teller).map(drop),
        || {
            let snapshot = db.snapshot();
            assert_eq!(total(&banks[0].at(&snapshot))? + total(&banks[1].at(&snapshot))?, 1000);
            Ok(())
        },
    )?;
    assert!(db.stats().flushes > 3);
    Ok(())
}

#[test]
fn racing_bookings_never_pass_the_limit_that_each_has_checked() -> Result<()> {
    let (db, _) = open(tiny())?;
    in_parallel(4, |guest| {
        (0..100).try_for_each(|room| {
            retrying(&db, |transaction| {
                match transaction.view(&db).count(key(room * 10)..key(room * 10 + 10))? {
                    ..2 => transaction.put(&db, key(room * 10 + guest), ""),
                    _ => Ok(()),
                }
            })
        })
    })?;
    let rooms = contents(&db)?.into_iter().map(|(key, _)| to_number(&key) / 10);
    assert!(rooms.eq((0..200).map(|booking| booking / 2)));
    Ok(())
}

#[test]
fn two_workers_never_claim_the_same_job() -> Result<()> {
    const JOBS: u64 = 600;
    let (db, _) = open(tiny())?;
    let is_closed = AtomicBool::new(false);
    let claim = |transaction: &mut Transaction| {
        let Some((job, _)) = transaction.view(&db).first()? else { return Ok(None) };
        transaction.delete(&db, &job).map(|()| Some(to_number(&job)))
    };
    let claims = in_parallel(4, |worker| {
        let mut claimed = Vec::new();
        if worker == 0 {
            let queued = (0..JOBS).try_for_each(|job| db.put(key(job), [0; 50]));
            is_closed.store(true, SeqCst);
            queued?;
        }
        loop {
            let was_closed = is_closed.load(SeqCst);
            match retrying(&db, claim)? {
                Some(job) => claimed.push(job),
                None if was_closed => return Ok(claimed),
                None => {}
            }
        }
    })?;
    let mut claims = claims.concat();
    claims.sort_unstable();
    assert_eq!(claims, Vec::from_iter(0..JOBS));
    Ok(())
}

#[test]
fn appending_to_a_queue_never_conflicts_with_taking_its_head() -> Result<()> {
    let (db, _) = open(tiny())?;
    ingest(&db, &db, 0..500, "")?;
    let next = AtomicU64::new(500);
    let append = || db.put(key(next.fetch_add(1, SeqCst)), "");
    let take = |job| {
        let mut transaction = db.transaction();
        assert_eq!(transaction.range(&db, ..).next().unwrap()?.0, key(job));
        transaction.delete(&db, key(job))?;
        append()?;
        transaction.commit()
    };
    watching(|| (0..500).try_for_each(take), append)
}

#[test]
fn compare_and_swap_loses_no_increment() -> Result<()> {
    let (db, _) = open(tiny())?;
    db.put("counter", key(0))?;
    in_parallel(4, |_| {
        let mut seen = 0;
        for _ in 0..300 {
            while let Err(found) = db.compare_and_swap(
                "counter",
                Some(key(seen).as_bytes()),
                Some(key(seen + 1).as_bytes()),
            )? {
                seen = to_number(&found.unwrap());
            }
        }
        Ok(())
    })?;
    assert_eq!(db.get("counter")?.unwrap(), key(1200));
    Ok(())
}

#[test]
fn writers_that_arrive_during_a_sync_share_the_next() -> Result<()> {
    const WRITERS: u64 = 8;
    let (db, disk) = open(by_hand().durability(Durability::Sync))?;
    let (appends, syncs) = (Arc::new((Mutex::new(0), Condvar::new())), Arc::new(AtomicU64::new(0)));
    let counted = Arc::clone(&syncs);
    disk.set_hook(move |step| {
        let (count, changed) = &*appends;
        let mut count = count.lock().unwrap();
        if step.operation() == Operation::Sync {
            counted.fetch_add(1, SeqCst);
            let waited = changed.wait_timeout_while(count, PATIENCE, |count| *count < WRITERS);
            assert!(!waited.unwrap().1.timed_out(), "a sync holds up other writers");
        } else if step.operation() == Operation::Append {
            *count += 1;
            changed.notify_all();
        }
        Fault::Pass
    });
    in_parallel(WRITERS, |number| {
        db.put(key(number), "")?;
        assert!(by_hand().open_store(disk.after_power_cut())?.contains_key(key(number))?);
        Ok(())
    })?;
    assert!(syncs.load(SeqCst) <= 2);
    assert_eq!(db.stats().log_syncs, syncs.load(SeqCst));
    Ok(())
}

#[test]
fn reads_go_on_while_a_writer_waits_for_the_disk() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    db.put("key", "old")?;
    let ((stuck, is_stuck), (release, is_released)) = (mpsc::channel(), mpsc::channel());
    let is_released = Mutex::new(is_released);
    disk.set_hook(move |step| {
        step.disk().clear_hook();
        stuck.send(()).unwrap();
        is_released.lock().unwrap().recv_timeout(PATIENCE).expect("a read waited for the writer");
        Fault::Pass
    });
    thread::scope(|scope| {
        let writer = scope.spawn(|| db.put("key", "new"));
        is_stuck.recv().unwrap();
        assert_eq!(db.get("key")?.unwrap(), "old");
        assert_eq!(db.at(&db.snapshot()).count(..)?, 1);
        assert_eq!(db.keyspace("default")?.last()?.unwrap().1, "old");
        release.send(()).unwrap();
        writer.join().unwrap()
    })
}

const ROUND_KEYS: u64 = 60;

/// Replaces all pairs of two keyspaces at once, with a value that tells the round.
fn write_round(db: &Db, round: u64) -> Result<()> {
    let (twin, value) = (db.keyspace("twin")?, key(round).repeat(10));
    let mut pairs = (0..ROUND_KEYS).flat_map(|n| [(&**db, key(n)), (&twin, key(n))]);
    if round % 4 == 3 {
        let mut ingest = db.ingest();
        pairs.try_for_each(|(keyspace, key)| ingest.put(keyspace, key, &value))?;
        return ingest.commit();
    }
    let mut batch = Batch::new();
    if round % 4 == 1 {
        batch.delete_range(db, ..);
    }
    pairs.for_each(|(keyspace, key)| batch.put(keyspace, key, &value));
    db.write(batch)
}

/// Asserts that both keyspaces show the whole of one round, and returns it.
fn read_round(db: &Db) -> Result<u64> {
    let snapshot = db.snapshot();
    let views = [db.at(&snapshot), db.keyspace("twin")?.at(&snapshot)];
    let value = views[0].get(key(0))?.unwrap();
    for view in views {
        let values = view.range(..).rev().map(|pair| Ok(pair?.1)).collect::<Result<Vec<_>>>()?;
        assert_eq!(values, vec![value.clone(); ROUND_KEYS as usize]);
        assert_eq!(view.count(..)?, ROUND_KEYS);
    }
    Ok(to_number(&value[..8]))
}

/// Rounds are written beside flushes, compactions, and keyspaces that come and go. No reader may
/// see a part of one, or one older than the last that had returned.
fn check_beside_all_work(db: &Db, rounds: u64, read: impl Fn() -> Result<u64>) -> Result<()> {
    write_round(db, 0)?;
    let done = AtomicU64::new(0);
    let work = |thread| {
        (1..=rounds).try_for_each(|round| match thread {
            0 => write_round(db, round).map(|()| done.store(round, SeqCst)),
            1 => {
                db.keyspace("brief")?.put(key(round), [0; 3000])?;
                if round % 3 == 0 { db.drop_keyspace("brief") } else { db.flush() }
            }
            _ => db.compact(key(round % ROUND_KEYS)..),
        })
    };
    watching(
        || in_parallel(3, work).map(drop),
        || {
            let least = done.load(SeqCst);
            read().map(|round| assert!(round >= least, "round {round} after {least}"))
        },
    )
}

#[test]
fn readers_see_whole_batches_and_ingests_beside_all_other_work() -> Result<()> {
    for threads in [0, 2] {
        let (db, disk) = open(tiny().background_threads(threads))?;
        check_beside_all_work(&db, 150, || read_round(&db))?;
        db.wait_idle()?;
        assert_no_spare_files(&db, &disk.names());
    }
    Ok(())
}

#[test]
fn read_only_opens_see_whole_batches_beside_a_live_writer() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let read = || read_round(&tiny().read_only(true).open(&folder)?);
    check_beside_all_work(&tiny().open(&folder)?, 40, read)?;

    let (db, disk) = open(tiny())?;
    check_beside_all_work(&db, 150, || {
        read_round(&tiny().read_only(true).open_store(disk.clone())?)
    })
}

#[test]
fn checkpoints_hold_whole_batches_beside_a_live_writer() -> Result<()> {
    let (db, _) = open(tiny())?;
    check_beside_all_work(&db, 100, || {
        let target = SimDisk::new();
        db.checkpoint_to_store(target.clone())?;
        read_round(&by_hand().open_store(target)?)
    })
}

#[test]
fn users_of_a_keyspace_that_is_being_dropped_get_its_data_or_one_error() -> Result<()> {
    let (db, disk) = open(tiny())?;
    let use_it = || {
        let brief = db.keyspace("brief")?;
        ingest(&db, &brief, 0..100, [0; 50])?;
        brief.put(key(100), [0; 5000])?;
        brief.compact(..)?;
        contents(&brief).map(|pairs| assert_eq!(pairs.len(), 101))
    };
    let allow_missing = |outcome| match outcome {
        Err(Error::NoSuchKeyspace { .. }) => Ok(()),
        outcome => outcome,
    };
    watching(
        || (0..150).try_for_each(|_| allow_missing(use_it())),
        || {
            thread::sleep(Duration::from_micros(fastrand::u64(..2000)));
            allow_missing(db.drop_keyspace("brief"))
        },
    )?;
    db.wait_idle()?;
    assert_eq!(db.keyspace_names(), ["default"]);
    assert_no_spare_files(&db, &disk.names());
    Ok(())
}

#[test]
fn the_last_handle_of_any_kind_ends_the_thread_and_frees_the_lock() -> Result<()> {
    thread_local! {
        /// Dropped when its thread ends.
        static TOKEN: RefCell<Option<Arc<()>>> = const { RefCell::new(None) };
    }
    type MakeHandle = fn(&Db) -> Box<dyn Send>;
    let handles: [MakeHandle; 9] = [
        |db| Box::new(db.clone()),
        |db| Box::new(db.keyspace("fig").unwrap()),
        |db| Box::new(db.view()),
        |db| Box::new(db.snapshot()),
        |db| Box::new(db.range(..)),
        |db| Box::new(db.keys(..)),
        |db| Box::new(db.cursor(..)),
        |db| Box::new(db.transaction()),
        |db| Box::new(db.ingest()),
    ];
    for make in handles {
        let (db, disk) = open(tiny().background_threads(1))?;
        let (token, (worked, has_worked)) = (Arc::new(()), mpsc::channel());
        let weak = Arc::downgrade(&token);
        disk.set_hook(move |_| {
            if thread::current().name() == Some("remixdb") {
                TOKEN.set(weak.upgrade());
                let _ = worked.send(());
            }
            Fault::Pass
        });
        // The second write freezes the first.
        db.put("large", [0; 20_000])?;
        db.put("small", "")?;
        has_worked.recv_timeout(PATIENCE).unwrap();

        let handle = make(&db);
        db.close()?;
        assert_fails!(by_hand().open_store(disk.clone()), Error::Locked { .. });
        assert!(Arc::strong_count(&token) > 1);
        drop(handle);
        assert_eq!(Arc::strong_count(&token), 1);
        assert_eq!(by_hand().open_store(disk)?.count(..)?, 2);
    }
    Ok(())
}
