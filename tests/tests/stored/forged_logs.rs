//! Logs that have good checksums, and that no writer of their store could have made.

use std::time::{Duration, SystemTime};

use remix_db::{Error, KeyspaceOptions, Options, Result, SimDisk};
use xxhash_rust::xxh3::xxh3_64;

fn options() -> Options {
    Options::new().background_threads(0)
}

fn logs(disk: &SimDisk) -> Vec<String> {
    disk.names().into_iter().filter(|name| name.starts_with("log-")).collect()
}

fn assert_refused(disk: &SimDisk, expected: &str) {
    for read_only in [true, false] {
        match options().read_only(read_only).open_store(disk.clone()) {
            Err(Error::Corruption { problem, .. }) => assert_eq!(problem, expected),
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn a_log_of_version_0_is_refused() -> Result<()> {
    let disk = SimDisk::new();
    options().open_store(disk.clone())?.close()?;
    let name = logs(&disk).pop().unwrap();
    let mut log = disk.contents(&name).unwrap();
    log[24..28].fill(0);
    let checksum = xxh3_64(&log[..28]) as u32;
    log[28..32].copy_from_slice(&checksum.to_le_bytes());
    disk.overwrite(&name, log);
    assert_refused(&disk, "invalid header");
    Ok(())
}

#[test]
fn an_expiry_among_merges_is_refused_and_a_salvage_keeps_the_other_keys() -> Result<()> {
    // Two copies of a store go their own ways, and one then gets the logs of the other.
    let expiring = SimDisk::new();
    options().open_store(expiring.clone())?.close()?;
    let merging = expiring.after_process_death();
    let first = options().open_store(expiring.clone())?;
    first.put("lasting", "kept")?;
    first.put_until("brief", "", SystemTime::now() + Duration::from_hours(1))?;
    let second = options().open_store(merging.clone())?;
    second.keyspace_with("default", KeyspaceOptions::new().merge_operator("append"))?;
    let mixed = merging.after_process_death();
    for name in logs(&mixed) {
        mixed.overwrite(&name, expiring.contents(&name).unwrap());
    }
    assert_refused(&mixed, "a key expires in a keyspace that has a merge operator");

    let saved = SimDisk::new();
    let salvage = options().salvage_store(mixed, saved.clone())?;
    assert!(salvage.problems.len() == 1 && !salvage.lost.is_empty(), "{salvage:?}");
    let saved = options().open_store(saved)?;
    assert_eq!(saved.keys(..).collect::<Result<Vec<_>>>()?, ["lasting"]);
    Ok(())
}
