//! What a backup moves follows what has changed, and not the size of the store.

use std::sync::Arc;

use remix_db::store::Objects;
use remix_db::{Backups, Batch, Bucket, Db, Result, SimDisk};

use super::support::{Site, ingest, pairs, restored};
use crate::faulty::Server;
use crate::support::{by_hand, key, reader};

const MIB: u64 = 1 << 20;

fn moved(bucket: &Bucket) -> u64 {
    bucket.requests().get.bytes + bucket.requests().put.bytes
}

/// Leaves half of about `bytes` in tables, and half in the memtable.
fn fill(db: &Db, bytes: u64) -> Result<()> {
    let (count, mut batch) = (bytes / 2 / 500, Batch::new());
    ingest(db, db, 0..count, [7; 490])?;
    (count..2 * count).for_each(|number| batch.put(db, key(number), [8; 490]));
    db.write(batch)
}

#[test]
fn a_second_backup_after_one_put_moves_at_most_a_mebibyte() -> Result<()> {
    for bytes in [2 * MIB, 20 * MIB] {
        let [source, place] = [(); 2].map(|()| Arc::<Server>::default().bucket());
        let (folder, disk) = (Site::folder(), SimDisk::new());
        let options = by_hand().table_bytes(MIB);
        let stores = [options.open_store(source.clone())?, folder.open(&options)?];
        let places = [Backups::open_store(place.clone())?, Backups::open_store(disk.clone())?];
        let total = || moved(&source) + moved(&place) + disk.used_bytes();
        for db in &stores {
            fill(db, bytes)?;
            for (round, backups) in (0..).zip(&places) {
                let start = total();
                backups.add(db)?;
                let first = total() - start;
                db.put(key(bytes * 3 / 4 / 500 + round) + "+", "new")?;
                let start = total();
                backups.add(db)?;
                let (second, listed) = (total() - start, *backups.list()?.last().unwrap());
                println!("{bytes} bytes: {first} were moved, and then {second}");
                assert!(first > bytes * 9 / 10 && second <= MIB);
                assert!(
                    listed.bytes > bytes * 9 / 10 && (1..=second).contains(&listed.copied_bytes)
                );
            }
        }
    }
    Ok(())
}

#[test]
fn a_put_beside_a_large_value_does_not_send_that_again() -> Result<()> {
    let (db, backups) =
        (by_hand().open_store(SimDisk::new())?, Backups::open_store(SimDisk::new())?);
    db.put("b", vec![7; 2 * MIB as usize])?;
    backups.add(&db)?;
    db.put("a", "").and_then(|()| db.put("c", ""))?;
    assert!(restored(&backups, backups.add(&db)?)? == pairs(&db)?);
    assert!(backups.list()?[1].copied_bytes < 100);
    Ok(())
}

#[test]
fn a_restored_store_is_read_once_and_never_sent() -> Result<()> {
    let (db, backups) =
        (by_hand().open_store(SimDisk::new())?, Backups::open_store(SimDisk::new())?);
    ingest(&db, &db, 0..1000, [7; 500])?;
    let server = Arc::<Server>::default();
    backups.restore_to_store(backups.add(&db)?, server.bucket())?;
    let mut read = Vec::new();
    for _ in 0..3 {
        let bucket = server.bucket();
        backups.add(&reader().open_store(bucket.clone())?)?;
        read.push(moved(&bucket));
        // The last backup of a store is found behind those of others.
        backups.add(&db)?;
    }
    assert!(read[0] > 500_000 && read[1] < 5000 && read[2] < 5000, "{read:?}");
    assert!(backups.list()?[1..].iter().all(|backup| backup.copied_bytes == 0));
    Ok(())
}
