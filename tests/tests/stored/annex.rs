//! Damage to a table's annex, which tells a count where keys expire.

use std::time::{Duration, UNIX_EPOCH};

use remix_db::{Options, Result, SimDisk};
use remix_tests::by_hand;

use crate::forge::reseal;
use crate::repair::{flip, is_named, names};

const PAGE: usize = 4096;

/// The first and the last key that expire, and the earliest expiry in nanoseconds.
const STRETCH: &[u8] = b"\x01b\x01d\x0A";

fn options(nanoseconds: u64) -> Options {
    by_hand().clock(move || UNIX_EPOCH + Duration::from_nanos(nanoseconds))
}

/// A closed store, the name of its one table, and the offset of the stretch in that.
fn store() -> Result<(SimDisk, String, usize)> {
    let disk = SimDisk::new();
    let db = options(0).open_store(disk.clone())?;
    db.put("a", "")?;
    for (key, expiry) in [("b", 30), ("c", 10), ("d", 20)] {
        db.put_until(key, "", UNIX_EPOCH + Duration::from_nanos(expiry))?;
    }
    db.flush().and_then(|()| db.close())?;
    let name = names(&disk, "table").remove(0);
    let offset = disk.contents(&name).unwrap().windows(5).position(|it| it == STRETCH).unwrap();
    Ok((disk, name, offset))
}

#[test]
fn verify_finds_a_damaged_annex_and_a_salvage_does_without_it() -> Result<()> {
    let (disk, name, offset) = store()?;
    flip(&disk, &name, offset + 4);
    assert!(is_named(&options(0).verify_store(disk.clone())?.problems, &name));
    let new = SimDisk::new();
    assert_eq!(options(0).salvage_store(disk, new.clone())?.lost, []);
    for (now, count) in [(9, 4), (10, 3), (30, 1)] {
        assert_eq!(options(now).read_only(true).open_store(new.clone())?.count(..)?, count);
    }
    Ok(())
}

#[test]
fn verify_finds_a_wrong_annex_under_a_good_checksum() -> Result<()> {
    let (disk, name, offset) = store()?;
    for (at, byte, problem) in [
        (1, b'c', "expire at other times"),
        (3, b'c', "expire at other times"),
        (4, 11, "expire at other times"),
        (2, 9, "malformed"),
    ] {
        let (copy, mut bytes) = (disk.after_process_death(), disk.contents(&name).unwrap());
        bytes[offset + at] = byte;
        reseal(&mut bytes, offset / PAGE * PAGE..(offset / PAGE + 1) * PAGE);
        copy.overwrite(&name, bytes);
        let found = options(0).verify_store(copy)?.problems;
        assert!(is_named(&found, &name) && is_named(&found, problem), "{at}: {found:?}");
    }
    Ok(())
}
