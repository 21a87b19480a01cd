//! Backups by a reader, while the store's writer deletes files at once.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use remix_db::store::{Fault as DiskFault, Operation};
use remix_db::{Access, Backups, Batch, Db, Options, Result, SimDisk};

use super::support::{Site, ingest, pairs, pausing_at, restored};
use crate::faulty::{Fault, Kind, Server};
use crate::support::{assert_says, hasty, key, reader};

/// Replaces every file of the default keyspace.
fn rewrite(db: &Db) {
    ingest(db, db, 0..50, fastrand::u64(..).to_le_bytes()).unwrap();
    db.compact(..).and_then(|()| db.wait_idle()).unwrap();
}

#[test]
fn a_reader_of_a_folder_ends_although_its_files_are_deleted_at_every_step() -> Result<()> {
    for access in [Access::Map, Access::Pread] {
        let (source, place) = (Site::folder(), SimDisk::new());
        let writer = source.open(&hasty())?;
        let follower = source.open(&reader().access(access))?;
        rewrite(&writer);
        writer.put("acknowledged", "after the reader's opening")?;
        let (expected, backups) = (pairs(&writer)?, Backups::open_store(place.clone())?);
        place.set_hook(move |step| {
            if step.operation() != Operation::Read {
                rewrite(&writer);
            }
            DiskFault::Pass
        });
        let id = backups.add(&follower)?;
        place.clear_hook();
        assert!(restored(&backups, id)? == expected);
    }
    Ok(())
}

#[test]
fn a_reader_of_a_bucket_goes_on_from_the_newer_manifest_and_keeps_what_it_has() -> Result<()> {
    let server = Arc::<Server>::default();
    let writer = hasty().open_store(server.bucket())?;
    writer.keyspace("still")?.put("key", "value")?;
    writer.flush()?;
    let still = server.paths_of("table").remove(0);
    rewrite(&writer);

    let (gets, is_armed) = (Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(false)));
    let (rewriter, seen, armed) = (writer.clone(), Arc::clone(&gets), Arc::clone(&is_armed));
    let follower = reader().open_store(server.bucket_with(move |kind, path| {
        if kind == Kind::Get && path.contains("table") && armed.load(SeqCst) {
            seen.lock().unwrap().push(path.to_owned());
            if seen.lock().unwrap().len() <= 4 {
                rewrite(&rewriter);
            }
        }
        Fault::Pass
    }))?;
    // A pruning must spare the newer files too, which the backup has not announced.
    let place = Arc::<Server>::default();
    let pruner = Backups::open_store(place.bucket())?;
    let backups = pausing_at(&place, "backups/", move || pruner.keep_last(1).map(drop))?;
    is_armed.store(true, SeqCst);
    assert!(restored(&backups, backups.add(&follower)?)? == pairs(&writer)?);
    let gets = gets.lock().unwrap();
    assert!(gets.len() >= 5 && gets.iter().filter(|path| **path == still).count() == 1, "{gets:?}");
    Ok(())
}

#[test]
fn a_reader_of_a_bucket_that_can_never_catch_up_says_so() -> Result<()> {
    let server = Arc::<Server>::default();
    let writer = hasty().open_store(server.bucket())?;
    rewrite(&writer);
    let follower = reader().open_store(server.bucket_with(move |kind, path| {
        if kind == Kind::Get && path.contains("table") {
            rewrite(&writer);
        }
        Fault::Pass
    }))?;
    let backups = Backups::open_store(SimDisk::new())?;
    assert_says(backups.add(&follower), "give it a longer grace period");
    assert_eq!(backups.list()?, []);
    Ok(())
}

#[test]
fn each_backup_beside_a_busy_writer_is_one_moment_with_all_earlier_writes() -> Result<()> {
    const KEYS: u64 = 40;
    for (source, place) in Site::pairings() {
        let options = Options::new().memtable_bytes(64 << 10).grace_period(Duration::from_secs(1));
        let (writer, backups) = (source.open(&options)?, place.backups()?);
        let (other, acknowledged) = (writer.keyspace("other")?, AtomicU64::new(0));
        let write = |round: u64| {
            let mut batch = Batch::new();
            for number in 0..KEYS {
                let keyspace = if number % 2 == 0 { &*writer } else { &other };
                batch.put(keyspace, key(number), round.to_le_bytes().repeat(50));
            }
            writer.write(batch).map(|()| acknowledged.store(round, SeqCst))
        };
        write(0)?;
        let follower = source.open(&reader())?;
        thread::scope(|scope| {
            let backer = scope.spawn(|| {
                for db in [&follower, &writer].repeat(4) {
                    let before = acknowledged.load(SeqCst);
                    let values =
                        Vec::from_iter(restored(&backups, backups.add(db)?)?.into_values());
                    assert_eq!(values, vec![values[0].clone(); KEYS as usize]);
                    assert!(u64::from_le_bytes(values[0].0[..8].try_into().unwrap()) >= before);
                }
                Ok(())
            });
            (1..).take_while(|_| !backer.is_finished()).try_for_each(write)?;
            backer.join().unwrap()
        })?;
    }
    Ok(())
}
