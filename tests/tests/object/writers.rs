//! Writers: what each level of durability means, group commit, and taking a store over.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use remix_db::{Batch, Db, Durability, Error, Options, Result};

use crate::any_server::Prefix;
use crate::faulty::{Fault, Kind, Server};
use crate::support::{assert_says, by_hand, hasty, key, keys, reader, requests_of};

fn put_with(db: &Db, key: &str, durability: Durability) -> Result<()> {
    let mut batch = Batch::new();
    batch.put(db, key, "");
    db.write_with(batch, durability)
}

#[test]
fn os_and_sync_wait_for_an_upload_and_buffered_for_a_later_one() -> Result<()> {
    let server = Arc::<Server>::default();
    let db = by_hand().open_store(server.bucket())?;
    let uploaded = || keys(&reader().open_store(server.bucket())?);
    put_with(&db, "a", Durability::Buffered)?;
    assert_eq!(uploaded()?, [""; 0]);
    assert_eq!(requests_of(&db, || put_with(&db, "b", Durability::Os))?.total(), 1);
    assert_eq!(uploaded()?, ["a", "b"]);
    assert_eq!(requests_of(&db, || put_with(&db, "c", Durability::Sync))?.total(), 1);
    assert_eq!(requests_of(&db, || db.sync())?.total(), 0);
    put_with(&db, "d", Durability::Buffered)?;
    db.sync()?;
    assert_eq!(uploaded()?, ["a", "b", "c", "d"]);
    put_with(&db, "e", Durability::Buffered)?;
    drop(db);
    assert_eq!(uploaded()?.len(), 5);
    Ok(())
}

#[test]
fn buffered_writes_go_up_unasked() -> Result<()> {
    let server = Arc::<Server>::default();
    let options = Options::new().durability(Durability::Buffered);
    let db = options.upload_interval(Duration::from_millis(1)).open_store(server.bucket())?;
    db.put("a", "")?;
    let reader = reader().open_store(server.bucket())?;
    while !reader.contains_key("a")? {
        reader.refresh()?;
    }
    Ok(())
}

#[test]
fn writes_that_wait_behind_an_upload_share_the_next() -> Result<()> {
    let (gate, server) = (Arc::new(Mutex::new(())), Arc::<Server>::default());
    let passing = Arc::clone(&gate);
    let db = by_hand().open_store(server.bucket_with(move |_, _| {
        drop(passing.lock().unwrap());
        Fault::Pass
    }))?;
    let sent = requests_of(&db, || {
        thread::scope(|scope| {
            let (closed, db) = (gate.lock().unwrap(), &db);
            let writers = Vec::from_iter((0..16).map(|n| scope.spawn(move || db.put(key(n), ""))));
            while db.count(..)? < 16 {
                thread::yield_now();
            }
            assert!(writers.iter().all(|writer| !writer.is_finished()));
            drop(closed);
            writers.into_iter().try_for_each(|writer| writer.join().unwrap())
        })
    })?;
    assert!(sent.total() <= 2, "{sent:?}");
    assert_eq!(reader().open_store(server.bucket())?.count(..)?, 16);
    Ok(())
}

#[test]
fn a_new_writer_fences_the_old_on_any_server() -> Result<()> {
    let prefix = Prefix::new();
    let old = by_hand().open_store(prefix.bucket())?;
    old.put("kept", "")?;
    put_with(&old, "never uploaded", Durability::Buffered)?;
    // It deletes all that it can, so that the old writer's next numbers would be free.
    let new = hasty().open_store(prefix.bucket())?;
    for round in ["new 1", "new 2"] {
        new.put(round, "")?;
        new.flush()?;
    }
    new.wait_idle()?;

    assert!(matches!(old.keyspace("late"), Err(Error::Fenced)));
    assert!(matches!(old.put("late", ""), Err(Error::Fenced)));
    assert!(matches!(old.close(), Err(Error::Fenced)));
    new.put("new 3", "")?;
    let newest = hasty().open_store(prefix.bucket())?;
    newest.flush()?;
    newest.wait_idle()?;
    assert!(matches!(new.put("late", ""), Err(Error::Fenced)));
    assert_eq!(keys(&newest)?, ["kept", "new 1", "new 2", "new 3"]);
    assert_eq!(newest.keyspace_names(), ["default"]);
    newest.close()
}

#[test]
fn racing_writers_lose_no_acknowledged_write_on_any_server() -> Result<()> {
    let prefix = Prefix::new();
    let session = |name: String, acknowledged: &mut Vec<String>| {
        let db = by_hand().open_store(prefix.bucket())?;
        for number in 0..4 {
            db.put(format!("{name} {number}"), "")?;
            acknowledged.push(format!("{name} {number}"));
        }
        db.flush().and_then(|()| db.close())
    };
    let write = |writer| {
        let mut acknowledged = Vec::new();
        for round in 0..5 {
            let outcome = session(format!("{writer} {round}"), &mut acknowledged);
            assert!(matches!(outcome, Ok(()) | Err(Error::Fenced)), "{outcome:?}");
        }
        acknowledged
    };
    let acknowledged = thread::scope(|scope| {
        [0, 1, 2].map(|writer| scope.spawn(move || write(writer))).map(|it| it.join().unwrap())
    });
    let mut acknowledged = acknowledged.concat();
    acknowledged.sort();
    assert!(acknowledged.len() >= 4);
    assert_eq!(keys(&reader().open_store(prefix.bucket())?)?, acknowledged);
    Ok(())
}

#[test]
fn a_writer_that_never_rests_cannot_keep_a_new_one_out() -> Result<()> {
    let server = Arc::<Server>::default();
    let old = by_hand().open_store(server.bucket())?;
    let (acknowledge, acknowledged) = mpsc::channel();
    // Each try at a fence finds its number just taken.
    let new = by_hand().open_store(server.bucket_with(move |kind, path| {
        if kind == Kind::Put && path.contains("log/") && old.put(path, "").is_ok() {
            acknowledge.send(path.to_owned()).unwrap();
        }
        Fault::Pass
    }))?;
    let acknowledged = Vec::from_iter(acknowledged.try_iter());
    assert!((2..=32).contains(&acknowledged.len()));
    assert_eq!(keys(&new)?, acknowledged);
    Ok(())
}

#[test]
fn a_writer_that_was_fenced_with_nothing_to_lose_closes_cleanly() -> Result<()> {
    let server = Arc::<Server>::default();
    let old = by_hand().open_store(server.bucket())?;
    old.put("a", "")?;
    let new = by_hand().open_store(server.bucket())?;
    old.close()?;
    assert_eq!(keys(&new)?, ["a"]);
    new.close()
}

#[test]
fn an_outage_ends_writing_and_deleting_until_the_store_is_reopened() -> Result<()> {
    let (server, is_down) = (Arc::<Server>::default(), Arc::new(AtomicBool::new(false)));
    let fails = Arc::clone(&is_down);
    let db = hasty().open_store(server.bucket_with(move |kind, path| {
        let is_commit = kind == Kind::Put && path.contains("manifest/");
        if is_commit && fails.load(Ordering::Relaxed) { Fault::Late } else { Fault::Pass }
    }))?;
    db.put("a", "")?;
    is_down.store(true, Ordering::Relaxed);
    assert_says(db.flush(), "cannot upload memory://db/manifest/");
    is_down.store(false, Ordering::Relaxed);
    assert!(matches!(db.put("b", ""), Err(Error::WritesRefused { .. })));
    assert_eq!(keys(&db)?, ["a"]);
    drop(db);
    assert!(server.land_late_put());
    let db = hasty().open_store(server.bucket())?;
    assert_eq!((keys(&db)?, db.stats().keyspaces[0].entries), (vec!["a".into()], 1));
    Ok(())
}

#[test]
fn a_server_that_ignores_create_if_absent_is_refused_for_writing() -> Result<()> {
    let server = Arc::<Server>::default();
    let careless = || server.bucket_with(|_, _| Fault::Overwrite);
    assert_says(by_hand().open_store(careless()), "ignores create-if-absent");
    assert_eq!(server.paths(), [""; 0]);

    let db = by_hand().open_store(server.bucket())?;
    db.put("a", "")?;
    assert_says(by_hand().open_store(careless()), "ignores create-if-absent");
    assert_eq!(keys(&reader().open_store(careless())?)?, ["a"]);
    db.put("it is still the writer", "")
}

#[test]
fn a_prefix_with_other_objects_or_none_is_left_as_it_is() {
    for path in ["db/photo.jpg", "db/log/today", "db/manifest-000001.remix"] {
        let server = Arc::<Server>::default();
        server.overwrite(path, vec![]);
        assert_says(by_hand().open_store(server.bucket()), "it holds other objects");
        assert_eq!(server.paths(), [path]);
    }
    let server = Arc::<Server>::default();
    for options in [reader(), by_hand().create(false)] {
        assert_says(options.open_store(server.bucket()), "no objects under that prefix");
    }
    assert_says(by_hand().memtable_bytes(5 << 30).open_store(server.bucket()), "memtable_bytes");
    assert_eq!(server.paths(), [""; 0]);
}

#[test]
fn many_small_uploads_are_flushed_before_they_slow_an_opening() -> Result<()> {
    let server = Arc::<Server>::default();
    let db = by_hand().open_store(server.bucket())?;
    let cost_of_opening = || Ok(reader().open_store(server.bucket())?.stats().requests.total());
    (0..1030).try_for_each(|number| db.put(key(number), ""))?;
    db.wait_idle()?;
    assert!(cost_of_opening()? <= 5);
    (0..100).try_for_each(|number| db.put(key(number), ""))?;
    assert!(cost_of_opening()? > 100);
    db.close()?;
    assert!(cost_of_opening()? <= 5);
    Ok(())
}

#[test]
fn it_works_and_closes_inside_a_tokio_task_on_any_server() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let task = runtime.spawn(async {
        let prefix = Prefix::new();
        let db = Options::new().open_store(prefix.bucket())?;
        db.put("a", "")?;
        tokio::task::yield_now().await;
        db.flush()?;
        drop(db);
        keys(&reader().open_store(prefix.bucket())?)
    });
    assert_eq!(runtime.block_on(task).unwrap()?, ["a"]);
    Ok(())
}

#[test]
fn a_running_writer_outlasts_an_outage_that_an_opening_does_not() -> Result<()> {
    let (server, failures) = (Arc::<Server>::default(), Arc::new(Mutex::new(0..100)));
    let left = Arc::clone(&failures);
    let bucket = server.bucket_with(move |_, _| {
        left.lock().unwrap().next().map_or(Fault::Pass, |_| Fault::LostReply)
    });
    let bucket = bucket.patience(Duration::from_hours(1));
    assert_says(by_hand().open_store(bucket.clone()), "in 9 tries");
    *failures.lock().unwrap() = 0..0;
    let db = by_hand().open_store(bucket)?;
    *failures.lock().unwrap() = 0..100;
    assert_eq!(requests_of(&db, || db.put("a", ""))?.total(), 102);
    Ok(())
}

#[test]
fn a_refused_swap_reports_only_what_is_uploaded() -> Result<()> {
    let server = Arc::<Server>::default();
    let db = by_hand().open_store(server.bucket())?;
    put_with(&db, "a", Durability::Buffered)?;
    assert!(db.compare_and_swap("a", None, Some(b"new"))?.is_err());
    assert_eq!(keys(&reader().open_store(server.bucket())?)?, ["a"]);
    Ok(())
}
