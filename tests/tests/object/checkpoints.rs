//! Checkpoints to and from a bucket.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use remix_db::{Backups, Db, Result, SimDisk};

use crate::any_server::Prefix;
use crate::faulty::{Fault, Kind, Server};
use crate::support::{assert_says, by_hand, ingest, key, keys, reader};

#[test]
fn a_store_goes_from_a_folder_to_a_bucket_and_back_on_any_server() -> Result<()> {
    let options = by_hand().table_bytes(16 << 10).background_threads(2);
    let [folder, restored] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [backup, second, third] = [(); 3].map(|()| Prefix::new());
    let db = options.open(&folder)?;
    ingest(&db, &db, 0..100, [7; 500])?;
    db.put(key(100), "")?;
    db.checkpoint_to_store(backup.bucket())?;
    assert_says(db.checkpoint_to_store(backup.bucket()), "needs a new prefix");

    // A reader's copy takes in the log, and leaves the writer be.
    let writer = options.open_store(backup.bucket())?;
    ingest(&writer, &writer, 101..200, [7; 500])?;
    writer.put(key(200), "")?;
    let follower = reader().open_store(backup.bucket())?;
    follower.checkpoint(&restored)?;
    follower.checkpoint_to_store(second.bucket())?;
    writer.put("only in the backup", "")?;

    let db = options.open(&restored)?;
    db.checkpoint_to_store(third.bucket())?;
    for copy in [db, options.open_store(second.bucket())?, options.open_store(third.bucket())?] {
        ingest(&copy, &copy, 201..300, [7; 500])?;
        assert_eq!(keys(&copy)?, Vec::from_iter((0..300).map(key)));
        copy.close()?;
    }
    assert!(options.verify(&restored)?.problems.is_empty());
    assert!(options.verify_store(third.bucket())?.problems.is_empty());
    Ok(())
}

#[test]
fn a_checkpoint_that_fails_at_any_upload_leaves_no_part_of_a_store() -> Result<()> {
    let db = by_hand().table_bytes(16 << 10).open_store(SimDisk::new())?;
    ingest(&db, &db, 0..100, [7; 500])?;
    for failing in 0.. {
        let (server, puts) = (Arc::<Server>::default(), AtomicU64::new(0));
        let bucket = server.bucket_with(move |kind, path| {
            let counts = kind == Kind::Put && !path.contains("probe");
            let fails = counts && puts.fetch_add(1, Ordering::Relaxed) >= failing;
            if fails { Fault::Busy } else { Fault::Pass }
        });
        let Err(error) = db.checkpoint_to_store(bucket) else {
            assert!(failing > 5);
            break;
        };
        match error.to_string().contains("manifest/") {
            true => assert_says(by_hand().open_store(server.bucket()), "is unfinished"),
            false => assert_eq!(server.paths(), [""; 0]),
        }
    }
    Ok(())
}

/// Two such stores have files of the same names and sizes.
fn store_of(value: &str) -> Result<Db> {
    let db = by_hand().open_store(SimDisk::new())?;
    db.put("key", value).map(|()| db)
}

fn value_in(server: &Arc<Server>) -> Result<String> {
    assert!(by_hand().verify_store(server.bucket())?.problems.is_empty());
    let value = reader().open_store(server.bucket())?.get("key")?.unwrap();
    Ok(String::from_utf8(value.to_vec()).unwrap())
}

#[test]
fn a_checkpoint_that_is_killed_at_any_request_is_named_and_can_be_made_again() -> Result<()> {
    let (first, other, mut unfinished) = (store_of("first")?, store_of("other")?, 0);
    for last in 0.. {
        for (next, value) in [(&first, "first"), (&other, "other")] {
            let (server, requests) = (Arc::<Server>::default(), AtomicU64::new(0));
            let dying = server.bucket_with(move |_, _| {
                let is_dead = requests.fetch_add(1, Ordering::Relaxed) >= last;
                if is_dead { Fault::Busy } else { Fault::Pass }
            });
            if first.checkpoint_to_store(dying).is_ok() {
                assert!(unfinished > 10);
                return Ok(());
            }
            if !server.paths_of("manifest").is_empty() {
                assert_eq!(value_in(&server)?, "first");
                continue;
            }
            if !server.paths().is_empty() {
                assert_says(by_hand().open_store(server.bucket()), "is unfinished");
                assert_says(by_hand().verify_store(server.bucket()), "is unfinished");
                unfinished += 1;
            }
            next.checkpoint_to_store(server.bucket())?;
            assert_eq!(value_in(&server)?, value);
            // A table, its index, the log, the manifest and the probe.
            assert_eq!(server.paths().len(), 5, "{:?}", server.paths());
        }
    }
    unreachable!()
}

#[test]
fn of_a_slow_checkpoint_and_one_that_takes_its_prefix_over_just_one_succeeds() -> Result<()> {
    let (slow, fast) = (store_of("slow")?, store_of("fast")?);
    for paused in 0.. {
        let (server, requests) = (Arc::<Server>::default(), AtomicU64::new(0));
        let outcome = Arc::new(Mutex::new(None));
        let (fast, bucket, shared) = (fast.clone(), server.bucket(), Arc::clone(&outcome));
        let is_slow_made = slow.checkpoint_to_store(server.bucket_with(move |_, _| {
            if requests.fetch_add(1, Ordering::Relaxed) == paused {
                *shared.lock().unwrap() = Some(fast.checkpoint_to_store(bucket.clone()).is_ok());
            }
            Fault::Pass
        }));
        let Some(is_fast_made) = *outcome.lock().unwrap() else { break };
        assert_ne!(is_slow_made.is_ok(), is_fast_made, "at request {paused}");
        assert_eq!(value_in(&server)?, if is_fast_made { "fast" } else { "slow" });
    }
    Ok(())
}

#[test]
fn a_checkpoint_that_is_mirrored_over_an_earlier_one_gives_its_data_or_an_error() -> Result<()> {
    for (replaces, was_opened) in [(true, false), (false, false), (true, true), (false, true)] {
        let (db, [mirror, tuesday]) =
            (store_of("monday")?, [(); 2].map(|()| Arc::<Server>::default()));
        db.checkpoint_to_store(mirror.bucket())?;
        if was_opened {
            let opened = by_hand().open_store(mirror.bucket())?;
            opened.put("more", "").and_then(|()| opened.flush())?;
        }
        db.put("key", "tuesday")?;
        db.checkpoint_to_store(tuesday.bucket())?;
        for path in tuesday.paths() {
            if replaces || !mirror.paths().contains(&path) {
                mirror.overwrite(&path, tuesday.read(&path));
            }
        }
        if replaces && !was_opened {
            assert_eq!(value_in(&mirror)?, "tuesday");
        } else {
            assert_says(reader().open_store(mirror.bucket()), "mix two copies");
            assert_says(by_hand().open_store(mirror.bucket()), "mix two copies");
            assert!(!by_hand().verify_store(mirror.bucket())?.problems.is_empty());
        }
    }
    Ok(())
}

#[test]
fn a_backup_is_restored_from_one_prefix_to_another_on_any_server() -> Result<()> {
    let (db, place, target) = (by_hand().open_store(SimDisk::new())?, Prefix::new(), Prefix::new());
    db.put("key", "value")?;
    let id = Backups::open_store(place.bucket())?.add(&db)?;
    match (&place, &target) {
        (Prefix::OnServer(place), Prefix::OnServer(target)) => {
            Backups::open_url(place)?.restore_to_url(id, target)?;
        }
        _ => Backups::open_store(place.bucket())?.restore_to_store(id, target.bucket())?,
    }
    assert_eq!(keys(&reader().open_store(target.bucket())?)?, ["key"]);
    Ok(())
}
