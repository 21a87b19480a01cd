//! Deleting what no one needs, and no more.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use remix_db::{Db, Error, Health, Options, Result, SimDisk};

use crate::faulty::{Fault, Kind, Server};
use crate::support::{assert_says, by_hand, hasty, key, keys, polite, reader};

const GRACE_PERIOD: Duration = Duration::from_mins(15);

fn rewrite(db: &Db, value: &str) -> Result<()> {
    db.put("key", value)?;
    db.compact(..)
}

fn counts(server: &Server) -> [usize; 4] {
    ["table-", "index-", "manifest/", "log/"].map(|kind| server.paths_of(kind).len())
}

#[test]
fn all_goes_but_what_is_in_use_and_each_writers_claim_and_fence() -> Result<()> {
    let server = Arc::<Server>::default();
    let first = by_hand().open_store(server.bucket())?;
    ["1", "2"].into_iter().try_for_each(|value| rewrite(&first, value))?;
    let second = hasty().cache_bytes(0).open_store(server.bucket())?;
    let snapshot = second.snapshot();
    ["3", "4"].into_iter().try_for_each(|value| rewrite(&second, value))?;
    second.wait_idle()?;
    assert_eq!(counts(&server), [2, 2, 3, 2]);
    assert_eq!(second.at(&snapshot).get("key")?.unwrap(), "2");
    drop(snapshot);
    second.wait_idle()?;
    assert_eq!(counts(&server), [1, 1, 3, 2]);
    Ok(())
}

#[test]
fn a_fenced_writer_deletes_nothing_of_its_successors() -> Result<()> {
    let server = Arc::<Server>::default();
    let old = hasty().open_store(server.bucket())?;
    let new = by_hand().open_store(server.bucket())?;
    rewrite(&new, "1")?;
    new.put("in the log", "")?;
    let before = server.lasting_paths();
    old.wait_idle()?;
    old.close()?;
    assert_eq!(server.lasting_paths(), before);
    Ok(())
}

#[test]
fn writers_that_each_live_a_moment_collect_by_the_servers_clock() -> Result<()> {
    let server = Arc::<Server>::default();
    let visit = |value| {
        let db = by_hand().open_store(server.bucket())?;
        rewrite(&db, value).and_then(|()| db.close())
    };
    ["1", "2", "3"].into_iter().try_for_each(visit)?;
    let young = server.lasting_paths();
    server.age(Duration::from_mins(14));
    visit("4")?;
    assert!(young.iter().all(|path| server.paths().contains(path)));

    // It is within the grace period, although its table is about to be replaced.
    let reader = reader().open_store(server.bucket())?;
    server.age(Duration::from_mins(2));
    visit("5")?;
    let tables = young.iter().filter(|path| server.paths_of("table-").contains(path));
    assert_eq!(tables.count(), 1);
    assert_eq!((reader.get("key")?.unwrap(), keys(&reader)?.len()), (b"4"[..].into(), 1));
    Ok(())
}

fn size_of_all(server: &Server) -> u64 {
    server.paths().iter().map(|path| server.read(path).len() as u64).sum()
}

/// A closed store whose log has held all that its tables do. Returns the writer's figure for that.
fn loaded_once(server: &Arc<Server>) -> Result<u64> {
    let db = by_hand().open_store(server.bucket())?;
    (0..10).try_for_each(|number| db.put(key(number), [7; 10_000]))?;
    db.flush().and(db.shut_down())?;
    Ok(db.stats().garbage_bytes)
}

#[test]
fn the_garbage_of_a_load_is_seen_and_goes_once_it_is_due() -> Result<()> {
    type Collect = fn(&Arc<Server>) -> Result<u64>;
    let ways: [Collect; 2] = [
        |server| Ok(by_hand().collect_garbage_store(server.bucket())?.collected_bytes),
        |server| {
            let db = Options::new().open_store(server.bucket())?;
            db.shut_down().map(|()| db.stats().collected_bytes)
        },
    ];
    for collect in ways {
        let server = Arc::<Server>::default();
        let estimate = loaded_once(&server)?;
        let (before, found) = (server.paths(), reader().garbage_store(server.bucket())?);
        assert_eq!(server.paths(), before);
        assert!(found.bytes > 100_000 && found.bytes.abs_diff(estimate) < 1000, "{estimate}");
        assert_eq!((found.waiting_bytes, found.due_bytes, found.held_bytes), (found.bytes, 0, 0));
        assert_eq!(found.grace_period, Some(GRACE_PERIOD));

        server.age(Duration::from_mins(14));
        let due_in = reader().garbage_store(server.bucket())?.due_in.unwrap();
        assert!(Duration::ZERO < due_in && due_in <= Duration::from_mins(1));
        assert_eq!(collect(&server)?, 0);
        let inherited =
            || Ok::<_, Error>(polite().open_store(server.bucket())?.stats().garbage_bytes);
        assert!(inherited()?.abs_diff(found.bytes) < 1000);

        server.age(Duration::from_mins(2));
        assert_eq!(reader().garbage_store(server.bucket())?.due_bytes, found.bytes);
        let size = size_of_all(&server);
        assert_eq!(collect(&server)?, found.bytes);
        assert!(size_of_all(&server) < size - 100_000 && inherited()? < 1000);
        assert_eq!(server.paths_of("hint/").len(), 1);
        assert!(by_hand().verify_store(server.bucket())?.problems.is_empty());
    }
    Ok(())
}

#[test]
fn a_collection_beside_a_writer_leaves_its_snapshots_and_its_jobs_their_files() -> Result<()> {
    let server = Arc::<Server>::default();
    let first = by_hand().open_store(server.bucket())?;
    ["1", "2"].into_iter().try_for_each(|value| rewrite(&first, value))?;
    let db = by_hand().cache_bytes(0).table_bytes(1024).open_store(server.bucket())?;
    let inherited = db.snapshot();
    rewrite(&db, "3")?;
    let own = db.snapshot();
    rewrite(&db, "4")?;
    let (tables, mut ingest) = (server.paths_of("table-").len(), db.ingest());
    (0..20).try_for_each(|number| ingest.put(&db, key(number), [7; 1000]))?;
    assert!(server.paths_of("table-").len() > tables);

    assert_eq!(by_hand().collect_garbage_store(server.bucket())?.collected_bytes, 0);
    server.age(Duration::from_hours(1));
    let left = by_hand().collect_garbage_store(server.bucket())?;
    assert!(left.collected_bytes > 0 && left.held_bytes > 0 && left.bytes == left.held_bytes);
    assert_eq!(db.at(&inherited).get("key")?.unwrap(), "2");
    assert_eq!(db.at(&own).get("key")?.unwrap(), "3");
    ingest.commit()?;
    assert_eq!(reader().open_store(server.bucket())?.range(..).flatten().count(), 21);
    Ok(())
}

#[test]
fn the_stored_grace_period_holds_until_another_is_given() -> Result<()> {
    let (server, hour) = (Arc::<Server>::default(), Duration::from_hours(1));
    let stored = || reader().garbage_store(server.bucket()).map(|it| it.grace_period.unwrap());
    loaded_once(&server)?;
    let db = by_hand().grace_period(hour).open_store(server.bucket())?;
    assert_eq!(stored()?, hour);
    assert!(matches!(hasty().collect_garbage_store(server.bucket()), Err(Error::NotClosed { .. })));
    by_hand().grace_period(hour).collect_garbage_store(server.bucket())?;
    db.put("still the writer", "").and(db.close())?;

    server.age(Duration::from_mins(59));
    let young = server.lasting_paths();
    rewrite(&by_hand().open_store(server.bucket())?, "")?;
    assert_eq!(by_hand().collect_garbage_store(server.bucket())?.collected_bytes, 0);
    assert!(young.iter().all(|path| server.paths().contains(path)) && stored()? == hour);

    let left = hasty().collect_garbage_store(server.bucket())?;
    assert!(left.collected_bytes > 100_000 && left.bytes == 0 && stored()?.is_zero());
    assert_eq!(polite().open_store(server.bucket())?.count(..)?, 12);
    Ok(())
}

#[test]
fn an_object_that_cannot_be_deleted_shows_and_keeps_no_other() -> Result<()> {
    for fault in [Fault::Refused, Fault::Busy] {
        let (server, is_stubborn) = (Arc::<Server>::default(), Arc::new(AtomicBool::new(true)));
        let (stubborn, refuses) = (format!("db/log/{:020}.remix", 9), Arc::clone(&is_stubborn));
        let bucket = server.bucket_with(move |kind, path| {
            let is_hit =
                kind == Kind::Delete && path == stubborn && refuses.load(Ordering::Relaxed);
            if is_hit { fault } else { Fault::Pass }
        });
        let db = hasty().open_store(bucket)?;
        (0..300).try_for_each(|number| db.put(key(number), ""))?;
        db.flush().and(rewrite(&db, "later")).and(db.wait_idle())?;
        let Health::Degraded { cause, .. } = db.health() else { panic!("{:?}", db.health()) };
        assert_says(Err::<(), _>(cause), "cannot delete");
        // The fence, and that object.
        let left = server.paths_of("log/");
        assert_eq!(left.len(), 2);
        assert_eq!(server.paths_of("table-").len() as u64, db.stats().keyspaces[0].tables);
        assert_eq!(db.stats().garbage_bytes, server.read(&left[1]).len() as u64);

        is_stubborn.store(false, Ordering::Relaxed);
        while !matches!(db.health(), Health::Writing) {
            thread::sleep(Duration::from_millis(20));
            db.wait_idle()?;
        }
        assert_eq!((db.stats().garbage_bytes, server.paths_of("log/").len()), (0, 1));
    }
    Ok(())
}

#[test]
fn a_server_that_refuses_every_deletion_is_asked_seldom() -> Result<()> {
    let server = Arc::<Server>::default();
    let refusing = || {
        server
            .bucket_with(|kind, _| if kind == Kind::Delete { Fault::Refused } else { Fault::Pass })
    };
    let db = hasty().open_store(refusing())?;
    (0..300).try_for_each(|number| db.put(key(number), ""))?;
    db.flush()?;
    (0..100).try_for_each(|_| db.wait_idle())?;
    assert!(matches!(db.health(), Health::Degraded { .. }));
    db.shut_down()?;
    assert!(db.stats().requests.delete.count < 30 && db.stats().collected_bytes == 0);
    assert_says(by_hand().collect_garbage_store(refusing()), "cannot delete");
    assert_eq!(by_hand().collect_garbage_store(server.bucket())?.bytes, 0);
    assert_eq!((server.paths_of("log/").len(), server.paths_of("hint/").len()), (1, 1));
    Ok(())
}

#[test]
fn a_collection_deletes_all_but_a_stubborn_object_before_it_fails() -> Result<()> {
    let server = Arc::<Server>::default();
    loaded_once(&server)?;
    server.age(GRACE_PERIOD);
    let stubborn = server.paths_of("log/").remove(3);
    let bytes = server.read(&stubborn).len() as u64;
    let bucket = server
        .bucket_with(move |_, path| if path == stubborn { Fault::Refused } else { Fault::Pass });
    assert_says(by_hand().collect_garbage_store(bucket), "cannot delete");
    assert_eq!(reader().garbage_store(server.bucket())?.bytes, bytes);
    Ok(())
}

#[test]
fn nothing_waits_for_a_listing_or_a_deletion_that_hangs() -> Result<()> {
    let outlast = |hangs: fn(Kind, &str) -> bool| {
        let (server, (report, has_hung)) = (Arc::<Server>::default(), mpsc::channel());
        loaded_once(&server)?;
        let bucket = server.bucket_with(move |kind, path| match hangs(kind, path) {
            true => (report.send(()), Fault::Delay(Duration::from_mins(30))).1,
            false => Fault::Pass,
        });
        let db = Options::new().grace_period(Duration::ZERO).open_store(bucket)?;
        has_hung.recv().unwrap();
        let before = db.stats().garbage_bytes;
        ["1", "2"].into_iter().try_for_each(|value| rewrite(&db, value))?;
        assert!(db.stats().garbage_bytes > before);
        db.close()?;
        assert_eq!(polite().open_store(server.bucket())?.get("key")?.unwrap(), "2");
        Ok(())
    };
    thread::scope(|scope| {
        let listing = scope.spawn(|| outlast(|kind, path| kind == Kind::List && path == "db"));
        outlast(|kind, _| kind == Kind::Delete).and(listing.join().unwrap())
    })
}

#[test]
fn the_collectors_thread_needs_no_call() -> Result<()> {
    let (server, (report, deleted)) = (Arc::<Server>::default(), mpsc::channel());
    let bucket = server.bucket_with(move |kind, path| {
        if kind == Kind::Delete && path.contains("table-") {
            let _ = report.send(path.to_owned());
        }
        Fault::Pass
    });
    let db = Options::new().grace_period(Duration::from_millis(20)).open_store(bucket)?;
    rewrite(&db, "1")?;
    let (old, snapshot) = (server.paths_of("table-").pop().unwrap(), db.snapshot());
    rewrite(&db, "2")?;
    drop(snapshot);
    assert!(deleted.iter().any(|path| path == old));
    Ok(())
}

/// This is why no age makes a claim or a fence garbage. A writer creates its next object with no
/// look at anything else, as those of release 0.1.0 do too.
#[test]
fn without_its_successors_claim_or_fence_a_sleeper_would_acknowledge_what_is_lost() -> Result<()> {
    type Call = fn(&Db) -> Result<()>;
    let calls: [(&str, Call); 2] =
        [("log/", |db| db.put("lost", "")), ("manifest/", |db| db.keyspace("lost").map(drop))];
    for ((series, call), is_bounded) in calls.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let server = Arc::<Server>::default();
        let sleeper = hasty().open_store(server.bucket())?;
        (0..3).try_for_each(|_| rewrite(&hasty().open_store(server.bucket())?, ""))?;
        server.age(Duration::from_hours(24 * 365));
        by_hand().collect_garbage_store(server.bucket())?;
        if is_bounded {
            server.remove(&server.paths_of(series)[1]);
        }
        assert_eq!(call(&sleeper).is_ok(), is_bounded);
        let db = reader().open_store(server.bucket())?;
        assert_eq!((keys(&db)?, db.keyspace_names().len()), (vec!["key".into()], 1));
    }
    Ok(())
}

#[test]
fn a_folder_loses_what_a_crash_has_left_and_nothing_beside_a_writer() -> Result<()> {
    let disk = SimDisk::new();
    let db = by_hand().open_store(disk.clone())?;
    rewrite(&db, "1")?;
    let snapshot = db.snapshot();
    rewrite(&db, "2")?;
    let held = db.stats().held_file_bytes;
    let left = by_hand().collect_garbage_store(disk.clone())?;
    assert_eq!((left.bytes, left.held_bytes, left.collected_bytes), (held, held, 0));

    let crashed = disk.after_process_death();
    let left = by_hand().collect_garbage_store(crashed.clone())?;
    assert_eq!((left.bytes, left.collected_bytes, left.grace_period), (0, held, None));
    assert_eq!(reader().open_store(crashed)?.get("key")?.unwrap(), "2");

    let collected = db.stats().collected_bytes;
    drop(snapshot);
    assert!(held > 0 && db.stats().garbage_bytes == held);
    db.wait_idle()?;
    assert_eq!((db.stats().garbage_bytes, db.stats().collected_bytes), (0, collected + held));
    Ok(())
}

#[test]
fn a_collection_makes_no_store_and_touches_no_strangers_objects() {
    let server = Arc::<Server>::default();
    assert_says(hasty().collect_garbage_store(server.bucket()), "no objects under that prefix");
    server.overwrite("db/table-000001.remix", vec![1]);
    assert_says(
        by_hand().collect_garbage_store(server.bucket()),
        "manifest of its store is missing",
    );
    assert_says(reader().collect_garbage_store(server.bucket()), "read-only");
    assert_eq!(server.paths().len(), 1);
}
