//! No flush, commit or opening grows with the store. Each cost is counted at two sizes.

use remix_db::{Db, Durability, Options, Result, SimDisk};
use remix_store::Operation;

use crate::heap::{held_bytes, peak_bytes_of_thread};
use crate::support::{by_hand, bytes_of, count_steps, file_names, ingest, key, open};

/// Distinct keys, in no order.
fn scattered(number: u64) -> [u8; 8] {
    number.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes()
}

fn assert_flat(small_size: u64, cost: impl Fn(u64) -> Result<u64>) -> Result<()> {
    let (small, large) = (cost(small_size)?, cost(16 * small_size)?);
    println!("{small}, and {large} at sixteen times the size");
    assert!(small > 0 && large < 2 * small, "{small}, and {large} at sixteen times the size");
    Ok(())
}

/// The mean over so many calls, with the background work that they bring about.
fn bytes_for_each(db: &Db, calls: u64, call: impl Fn(u64) -> Result<()>) -> Result<u64> {
    let before = db.stats().written.total();
    (0..calls).try_for_each(|number| call(number).and_then(|()| db.wait_idle()))?;
    Ok((db.stats().written.total() - before) / calls)
}

#[test]
fn the_flush_of_one_key_writes_no_more_into_a_large_store() -> Result<()> {
    for table_bytes in [64 << 20, 16 << 10] {
        assert_flat(20_000, |keys| {
            let (db, _) = open(by_hand().table_bytes(table_bytes))?;
            ingest(&db, &db, 0..keys, "value")?;
            bytes_for_each(&db, 60, |it| db.put(key(it * 7919 % keys), "").and(db.flush()))
        })?;
    }
    Ok(())
}

#[test]
fn a_new_keyspace_writes_no_more_among_many() -> Result<()> {
    assert_flat(40, |keyspaces| {
        let (db, _) = open(by_hand())?;
        (0..keyspaces).try_for_each(|number| db.keyspace(&key(number)).map(drop))?;
        bytes_for_each(&db, keyspaces / 4, |it| db.keyspace(&key(keyspaces + it)).map(drop))
    })
}

#[test]
fn an_open_a_put_and_a_close_write_no_more_after_many() -> Result<()> {
    assert_flat(62, |rounds| {
        let (disk, mut bytes) = (SimDisk::new(), 0);
        for number in 0..rounds {
            let db = by_hand().open_store(disk.clone())?;
            db.put(scattered(number), "value").and_then(|()| db.shut_down())?;
            bytes += db.stats().written.total();
        }
        assert!(disk.names().len() < 60, "{:?}", disk.names());
        assert_eq!(by_hand().open_store(disk)?.count(..)?, rounds);
        Ok(bytes / rounds)
    })
}

#[test]
fn compacting_all_writes_no_more_manifest_for_each_of_many_partitions() -> Result<()> {
    assert_flat(4000, |keys| {
        let (db, _) = open(by_hand().table_bytes(4 << 10))?;
        ingest(&db, &db, 0..keys, [7; 30])?;
        (0..keys).step_by(20).try_for_each(|number| db.delete(key(number)))?;
        db.compact(..)?;
        Ok(db.stats().written.manifest / db.stats().manual_compactions)
    })
}

#[test]
fn the_largest_job_of_a_load_is_no_larger_in_a_large_store() -> Result<()> {
    const MEMTABLE_BYTES: u64 = 128 << 10;
    assert_flat(64, |memtables| {
        let options = by_hand().memtable_bytes(MEMTABLE_BYTES).table_bytes(MEMTABLE_BYTES / 4);
        let (db, _) = open(options.durability(Durability::Buffered))?;
        for number in 0..memtables * MEMTABLE_BYTES / 200 {
            db.put(scattered(number), [7; 140])?;
        }
        assert!(db.stats().split_compactions > 0 && db.stats().drains > 0);
        Ok(db.stats().largest_job_bytes)
    })
}

#[test]
fn a_clean_close_leaves_the_next_opening_little_to_read_or_write() -> Result<()> {
    assert_flat(10_000, |pairs| {
        let (db, disk) = open(by_hand())?;
        (0..pairs).try_for_each(|number| db.put(scattered(number), [7; 50]))?;
        db.close()?;
        assert!(bytes_of(&disk, "log-") < 100);
        let steps = disk.steps();
        let db = by_hand().open_store(disk.clone())?;
        assert!(db.stats().written.total() < 1000 && db.stats().keyspaces[0].memtable_bytes == 0);
        let steps = disk.steps() - steps;
        assert_eq!(db.count(..)?, pairs);
        Ok(steps)
    })
}

#[test]
fn an_opening_after_a_crash_copies_only_the_end_of_the_log_that_was_not_synced() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    (0..2000).try_for_each(|number| db.put(key(number), [7; 100]))?;
    db.sync()?;
    (2000..2010).try_for_each(|number| db.put(key(number), [7; 100]))?;
    let crashed = disk.after_process_death();
    let db = by_hand().open_store(crashed.clone())?;
    assert!((1000..3000).contains(&db.stats().written.log), "{:?}", db.stats());
    assert_eq!(by_hand().open_store(crashed.after_power_cut())?.count(..)?, 2010);
    Ok(())
}

/// The store is in a folder, so that the heap has none of its files.
#[test]
fn a_replay_takes_little_more_memory_than_the_writes_did() -> Result<()> {
    let (folder, crashed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let options: Options = by_hand().durability(Durability::Buffered);
    let (before, db) = (held_bytes(), options.open(&folder)?);
    (0..30_000).try_for_each(|number| db.put(scattered(number), [7; 1000]))?;
    db.with_durability(Durability::Os).put("last", "")?;
    let held = (held_bytes() - before) as u64;
    for name in file_names(folder.path()).into_iter().filter(|name| name != "reserve.remix") {
        std::fs::copy(folder.path().join(&name), crashed.path().join(&name)).unwrap();
    }
    let mut reopened = None;
    let peak = peak_bytes_of_thread(|| options.open(&crashed).map(|db| reopened = Some(db)))?;
    println!("{held} bytes to write, {peak} to open");
    assert!(held > 30_000_000 && peak < held + held / 10, "{held} bytes to write, {peak} to open");
    assert_eq!(reopened.unwrap().count(..)?, 30_001);
    Ok(())
}

#[test]
fn an_opening_reads_a_bounded_number_of_manifests() -> Result<()> {
    let (db, disk) = open(by_hand().table_bytes(1 << 10))?;
    ingest(&db, &db, 0..8000, [7; 1000])?;
    let mut most_manifests = 0;
    for number in 0..300 {
        db.keyspace(&key(number))?;
        most_manifests = most_manifests
            .max(disk.names().iter().filter(|it| it.starts_with("manifest-")).count());
    }
    assert!((100..=257).contains(&most_manifests), "{most_manifests}");
    let opening = || by_hand().read_only(true).open_store(disk.clone()).map(drop);
    assert!((2..=257).contains(&count_steps(&disk, Operation::Open, "manifest-", opening)?));
    Ok(())
}
