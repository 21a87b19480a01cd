//! Backup and restore.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use remix_db::{Db, Result};

use crate::any_server::Prefix;
use crate::faulty::{Fault, Kind, Server};
use crate::support::{assert_says, by_hand, key, keys, reader};

fn add(db: &Db, numbers: std::ops::Range<u64>) -> Result<()> {
    let mut ingest = db.ingest();
    numbers.into_iter().try_for_each(|number| ingest.put(db, key(number), [7; 500]))?;
    ingest.commit()
}

#[test]
fn a_store_goes_from_a_folder_to_a_bucket_and_back_on_any_server() -> Result<()> {
    let options = by_hand().table_bytes(16 << 10).background_threads(2);
    let [folder, restored] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [backup, second, third] = [(); 3].map(|()| Prefix::new());
    let db = options.open(&folder)?;
    add(&db, 0..100)?;
    db.put(key(100), "")?;
    db.checkpoint_to_store(backup.bucket())?;
    assert_says(db.checkpoint_to_store(backup.bucket()), "needs a new prefix");

    // A reader's copy takes in the log, and leaves the writer be.
    let writer = options.open_store(backup.bucket())?;
    add(&writer, 101..200)?;
    writer.put(key(200), "")?;
    let follower = reader().open_store(backup.bucket())?;
    follower.checkpoint(&restored)?;
    follower.checkpoint_to_store(second.bucket())?;
    writer.put("only in the backup", "")?;

    let db = options.open(&restored)?;
    db.checkpoint_to_store(third.bucket())?;
    for copy in [db, options.open_store(second.bucket())?, options.open_store(third.bucket())?] {
        add(&copy, 201..300)?;
        assert_eq!(keys(&copy)?, Vec::from_iter((0..300).map(key)));
        copy.close()?;
    }
    assert!(options.verify(&restored)?.problems.is_empty());
    assert!(options.verify_store(third.bucket())?.problems.is_empty());
    Ok(())
}

#[test]
fn a_checkpoint_that_fails_at_any_upload_leaves_no_part_of_a_store() -> Result<()> {
    let db = by_hand().table_bytes(16 << 10).open_store(remix_db::SimDisk::new())?;
    add(&db, 0..100)?;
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
            true => assert_says(
                by_hand().open_store(server.bucket()),
                "manifest of its store is missing",
            ),
            false => assert_eq!(server.paths(), [""; 0]),
        }
    }
    Ok(())
}
