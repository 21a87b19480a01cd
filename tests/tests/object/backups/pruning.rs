//! What a pruning deletes, and what it spares for a backup in progress.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use remix_db::store::{Fault as DiskFault, Operation};
use remix_db::{Backups, Error, Result, SimDisk, Store};

use super::support::{Site, ids, ingest, pairs, pausing_at, restored, small_store};
use crate::faulty::{Fault, Kind, Server};
use crate::support::{assert_says, by_hand};

const HOUR: Duration = Duration::from_hours(1);

/// Backups whose process dies at its first upload to a path with `part`.
fn dying_at(server: &Arc<Server>, part: &'static str) -> Result<Backups> {
    let is_dead = AtomicBool::new(false);
    Backups::open_store(server.bucket_with(move |kind, path| {
        is_dead.fetch_or(kind == Kind::Put && path.contains(part), SeqCst);
        if is_dead.load(SeqCst) { Fault::Busy } else { Fault::Pass }
    }))
}

#[test]
fn a_pruning_keeps_the_newest_and_frees_just_what_they_do_not_need() -> Result<()> {
    for place in Site::KINDS.map(|kind| kind()) {
        let (db, backups, mut states) = (small_store("value")?, place.backups()?, Vec::new());
        for round in 0..4 {
            ingest(&db, &db, round * 10..round * 10 + 30, [round as u8])?;
            states.push((backups.add(&db)?, pairs(&db)?));
        }
        for (count, dropped) in [(usize::MAX, 0), (3, 1), (3, 0), (1, 2)] {
            let (before, pruned) = (place.blob_bytes(), backups.keep_last(count)?);
            assert_eq!((pruned.backups, pruned.bytes), (dropped, before - place.blob_bytes()));
            for (id, _) in states.drain(..dropped as usize) {
                assert_says(restored(&backups, id), "has no backup");
            }
            assert_eq!(ids(&backups)?, Vec::from_iter(states.iter().map(|it| it.0)));
            for (id, expected) in &states {
                assert!(restored(&backups, *id)? == *expected);
            }
        }
        assert_eq!(place.blob_bytes(), backups.list()?[0].bytes);
        assert_eq!(backups.add(&db)?, 5);
    }
    Ok(())
}

#[test]
fn a_folder_takes_one_backup_or_pruning_at_a_time_and_any_number_of_restores() -> Result<()> {
    let (disk, db) = (SimDisk::new(), small_store("value")?);
    let backups = Backups::open_store(disk.clone())?;
    let id = backups.add(&db)?;
    let (others, seen) = ((backups.clone(), db.clone()), Arc::new(AtomicBool::new(false)));
    let has_run = Arc::clone(&seen);
    disk.set_hook(move |step| {
        if step.operation() == Operation::Create && !has_run.swap(true, SeqCst) {
            let (backups, db) = &others;
            assert!(matches!(backups.keep_last(1), Err(Error::Locked { .. })));
            assert!(matches!(backups.add(db), Err(Error::Locked { .. })));
            assert!(restored(backups, id).unwrap() == pairs(db).unwrap());
        }
        DiskFault::Pass
    });
    backups.add(&db)?;
    disk.clear_hook();
    assert!(seen.load(SeqCst));
    Ok(())
}

#[test]
fn a_pruning_spares_what_a_backup_in_progress_reuses_and_nothing_else() -> Result<()> {
    let (server, db) = (Arc::<Server>::default(), small_store("value")?);
    let backups = Backups::open_store(server.bucket())?;
    backups.add(&db)?;
    backups.add(&small_store("other")?)?;
    let (pruner, other_bytes) = (backups.clone(), backups.list()?[1].bytes);
    let slow = pausing_at(&server, "backups/", move || {
        pruner.add(&small_store("third")?)?;
        let pruned = pruner.keep_last(1)?;
        assert_eq!((pruned.backups, pruned.bytes), (2, other_bytes));
        Ok(())
    })?;
    let id = slow.add(&db)?;
    assert_eq!((ids(&backups)?, backups.list()?[0].copied_bytes), (vec![id, id + 1], 0));
    assert!(restored(&backups, id)? == pairs(&db)?);
    Ok(())
}

#[test]
fn a_killed_backup_is_resumed_within_a_day_and_pruned_after_one() -> Result<()> {
    let (server, db) = (Arc::<Server>::default(), small_store("value")?);
    let (backups, place) = (Backups::open_store(server.bucket())?, Site::Bucket(server.clone()));
    for killed in [&db, &small_store("other")?] {
        assert!(dying_at(&server, "backups/")?.add(killed).is_err());
    }
    server.age(23 * HOUR);
    assert_eq!((backups.keep_last(1)?.bytes, backups.list()?), (0, vec![]));
    let id = backups.add(&db)?;
    let listed = backups.list()?[0];
    assert_eq!((listed.id, listed.copied_bytes), (id, 0));

    server.age(2 * HOUR);
    assert_eq!(backups.keep_last(1)?.bytes, listed.bytes);
    backups.keep_last(1)?;
    assert_eq!((place.blob_bytes(), server.paths_of("running")), (listed.bytes, vec![]));
    assert_eq!(server.paths_of("backups").len(), 1);
    assert!(restored(&backups, id)? == pairs(&db)?);
    Ok(())
}

#[test]
fn a_backup_that_keeps_uploading_may_take_days() -> Result<()> {
    let (server, db) = (Arc::<Server>::default(), small_store("value")?);
    let (pruner, clock) = (Backups::open_store(server.bucket())?, Arc::clone(&server));
    let slow = Backups::open_store(server.bucket_with(move |kind, path| {
        if kind == Kind::Put && path.contains("files/") {
            clock.age(20 * HOUR);
            assert_eq!(pruner.keep_last(1).unwrap().bytes, 0);
        }
        Fault::Pass
    }))?;
    assert!(restored(&slow, slow.add(&db)?)? == pairs(&db)?);
    Ok(())
}

#[test]
fn a_backup_that_wakes_after_it_was_taken_for_killed_fails_and_is_never_listed() -> Result<()> {
    // The second pruning deletes the tombstone that the first has left.
    for prunings in 1..=2 {
        let server = Arc::<Server>::default();
        let backups = Backups::open_store(server.bucket())?;
        let (pruner, clock) = (backups.clone(), Arc::clone(&server));
        let sleeper = pausing_at(&server, "backups/", move || {
            clock.age(25 * HOUR);
            pruner.add(&small_store("other")?)?;
            (0..prunings).try_for_each(|_| pruner.keep_last(1).map(drop))?;
            assert_eq!(clock.paths_of("backups").len(), 3 - prunings);
            Ok(())
        })?;
        assert_says(sleeper.add(&small_store("value")?), "a pruning has dropped this backup");
        assert_eq!(ids(&backups)?, [2]);
    }
    Ok(())
}

#[test]
fn a_server_that_replaces_objects_is_refused() -> Result<()> {
    let bucket = Arc::<Server>::default().bucket_with(|_, _| Fault::Overwrite);
    let backups = Backups::open_store(bucket)?;
    assert_says(backups.add(&small_store("value")?), "ignores create-if-absent");
    assert_eq!(backups.list()?, []);
    Ok(())
}

#[test]
fn a_record_that_lands_again_after_its_pruning_brings_no_backup_back() -> Result<()> {
    let server = Arc::<Server>::default();
    // A killed backup holds the floor down.
    assert!(dying_at(&server, "files/")?.add(&small_store("killed")?).is_err());
    let backups = Backups::open_store(server.bucket())?;
    let pruned = backups.add(&small_store("pruned")?)?;
    let [record] = &server.paths_of("backups/")[..] else { panic!("not one record") };
    let (bytes, kept) = (server.read(record), backups.add(&small_store("kept")?)?);
    assert_eq!(backups.keep_last(1)?.backups, 1);
    assert!(server.bucket().objects().unwrap().put(&record["db/".len()..], bytes).is_err());
    assert!(pruned < kept && ids(&backups)? == [kept]);
    Ok(())
}

#[test]
fn a_backup_that_ends_between_two_listings_of_a_pruning_is_kept() -> Result<()> {
    let server = Arc::<Server>::default();
    let failing = server.bucket_with(|kind, path| match (kind, path.contains("files/")) {
        (Kind::Put, true) => Fault::Busy,
        _ => Fault::Pass,
    });
    // It leaves a tombstone, for which the pruning raises the floor.
    assert!(Backups::open_store(failing)?.add(&small_store("failed")?).is_err());
    let ((stop, stopped), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
    let slow = pausing_at(&server, "backups/", move || {
        stop.send(()).unwrap();
        resumed.recv().map_or(Ok(()), Ok)
    })?;
    let slow = Mutex::new(Some(thread::spawn(move || slow.add(&small_store("slow")?))));
    stopped.recv().unwrap();
    let backups = Backups::open_store(server.bucket())?;
    let quick = backups.add(&small_store("quick")?)?;
    let has_seen_floors = AtomicBool::new(false);
    let pruner = Backups::open_store(server.bucket_with(move |_, path| {
        has_seen_floors.fetch_or(path.ends_with("floor"), SeqCst);
        let is_due = has_seen_floors.load(SeqCst) && path.ends_with("running");
        if let Some(slow) = slow.lock().unwrap().take_if(|_| is_due) {
            resume.send(()).unwrap();
            slow.join().unwrap().unwrap();
        }
        Fault::Pass
    }))?;
    assert_eq!(pruner.keep_last(7)?.backups, 0);
    assert_eq!(ids(&backups)?, [quick - 1, quick]);
    assert_eq!(restored(&backups, quick - 1)?, pairs(&small_store("slow")?)?);
    Ok(())
}

#[test]
fn a_place_whose_only_record_is_deleted_takes_the_next_backup() -> Result<()> {
    let (server, db) = (Arc::<Server>::default(), small_store("value")?);
    let backups = Backups::open_store(server.bucket())?;
    let lost = backups.add(&small_store("other")?).and_then(|_| backups.add(&db))?;
    backups.keep_last(1)?;
    server.paths_of("backups/").iter().for_each(|record| server.remove(record));
    let id = Backups::open_store(server.bucket())?.add(&db)?;
    assert!(id > lost && restored(&backups, id)? == pairs(&db)?);
    Ok(())
}

#[test]
fn an_idle_writer_that_has_been_taken_over_makes_no_backup() -> Result<()> {
    let (source, place) = (Site::bucket(), Site::bucket());
    let (old, backups) = (source.open(&by_hand())?, place.backups()?);
    let id = backups.add(&old)?;
    source.open(&by_hand())?.put("newer", "value")?;
    assert!(matches!(backups.add(&old), Err(Error::Fenced)) && ids(&backups)? == [id]);
    Ok(())
}
