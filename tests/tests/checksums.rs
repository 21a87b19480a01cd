//! One small case for each place that compares a checksum.
//!
//! `reliability/without-checksums` requires that some test here fails without each such check, and
//! that every test here fails without all of them. So each test must depend on a checksum.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use futures_util::{FutureExt, StreamExt};
use remix_db::object_store::memory::InMemory;
use remix_db::object_store::{ObjectStore, ObjectStoreExt};
use remix_db::{Access, Backups, Bucket, Compression, Error, KeyspaceOptions, Result, SimDisk};
use remix_index::{Entry, Run, Table, TableBuilder};
use remix_store::{Fault, Operation};
use remix_tests::{by_hand, files_under};

/// A closed store with one table, and one batch in its log.
fn store(compression: Compression) -> Result<SimDisk> {
    let (disk, keyspaces) = (SimDisk::new(), KeyspaceOptions::new().compression(compression));
    let db = by_hand().new_keyspaces(keyspaces).open_store(disk.clone())?;
    db.put("flushed", "in a table")?;
    db.flush()?;
    db.put("logged", "in a log")?;
    db.close().map(|()| disk)
}

/// The name and the bytes of the first file of a kind.
fn file(disk: &SimDisk, kind: &str) -> (String, Vec<u8>) {
    let is_of_kind = |name: &String| name.starts_with(kind) && !name.ends_with(".done");
    let name = disk.names().into_iter().filter(is_of_kind).min().unwrap();
    let bytes = disk.contents(&name).unwrap();
    (name, bytes)
}

fn flipped(bytes: &[u8], offset: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[offset] ^= 1;
    bytes
}

/// Flips a bit at each offset in turn, and requires that `read` then blames that file.
fn assert_each_flip_is_found(
    disk: &SimDisk,
    kind: &str,
    offsets: impl IntoIterator<Item = usize>,
    read: impl Fn(SimDisk) -> Result<()>,
) -> Result<()> {
    read(disk.after_process_death())?;
    let (name, bytes) = file(disk, kind);
    for offset in offsets {
        let damaged = disk.after_process_death();
        damaged.overwrite(&name, flipped(&bytes, offset));
        let outcome = read(damaged);
        let is_found =
            matches!(&outcome, Err(Error::Corruption { file, .. }) if file.ends_with(&name));
        assert!(is_found, "byte {offset} of {name}: {outcome:?}");
    }
    Ok(())
}

fn get(access: Access) -> impl Fn(SimDisk) -> Result<()> {
    move |disk| by_hand().access(access).read_only(true).open_store(disk)?.get("flushed").map(drop)
}

#[test]
fn a_manifest_is_checked() -> Result<()> {
    let disk = store(Compression::None)?;
    assert_each_flip_is_found(
        &disk,
        "manifest",
        0..file(&disk, "manifest").1.len(),
        get(Access::Map),
    )
}

#[test]
fn a_follower_tells_its_manifest_from_another_of_the_same_number() -> Result<()> {
    let ancestor = store(Compression::None)?;
    let with_keyspace = |name: &str| -> Result<SimDisk> {
        let disk = ancestor.after_process_death();
        let db = by_hand().open_store(disk.clone())?;
        db.keyspace(name)?;
        db.close().map(|()| disk)
    };
    let (disk, twin) = (with_keyspace("mine")?, with_keyspace("twin")?);
    assert_eq!(disk.names(), twin.names());
    let follower = by_hand().read_only(true).open_store(disk.clone())?;
    for name in twin.names() {
        disk.overwrite(&name, twin.contents(&name).unwrap());
    }
    follower.refresh()?;
    assert_eq!(follower.keyspace_names(), ["default", "twin"]);
    Ok(())
}

#[test]
fn a_logs_header_is_checked() -> Result<()> {
    assert_each_flip_is_found(&store(Compression::None)?, "log", 0..32, get(Access::Map))
}

#[test]
fn a_logs_records_are_checked() -> Result<()> {
    let disk = store(Compression::None)?;
    let value = file(&disk, "log").1.windows(8).position(|it| it == b"in a log").unwrap();
    assert_each_flip_is_found(&disk, "log", 32..value + 8, get(Access::Map))
}

#[test]
fn a_trailer_is_checked() -> Result<()> {
    let disk = store(Compression::None)?;
    let len = file(&disk, "table").1.len();
    assert_each_flip_is_found(&disk, "table", len / 4096 * 4096..len, get(Access::Map))
}

#[test]
fn a_mapped_block_is_checked() -> Result<()> {
    assert_each_flip_is_found(&store(Compression::None)?, "table", 0..32, get(Access::Map))
}

#[test]
fn a_block_is_checked_as_it_enters_the_cache() -> Result<()> {
    assert_each_flip_is_found(&store(Compression::None)?, "table", 0..32, get(Access::Pread))
}

#[test]
fn a_compressed_block_is_checked() -> Result<()> {
    assert_each_flip_is_found(&store(Compression::Lz4)?, "table", 0..24, get(Access::Map))
}

#[test]
fn an_annex_is_checked() -> Result<()> {
    let (disk, time) = (SimDisk::new(), |seconds| UNIX_EPOCH + Duration::from_secs(seconds));
    let db = by_hand().clock(move || time(0)).open_store(disk.clone())?;
    db.put("lasting", "")?;
    db.put_until("brief", "", time(1))?;
    db.flush().and_then(|()| db.close())?;
    let stretch = b"\x05brief\x05brief";
    let at = file(&disk, "table").1.windows(12).position(|it| it == stretch).unwrap();
    assert_each_flip_is_found(&disk, "table", at..at + 17, |disk| {
        by_hand().clock(move || time(1)).read_only(true).open_store(disk)?.count(..).map(drop)
    })
}

#[test]
fn a_block_is_checked_as_it_is_copied() -> Result<()> {
    let disk = store(Compression::None)?;
    // Otherwise the checkpoint's own flush would meet the damage first.
    by_hand().open_store(disk.clone())?.flush()?;
    assert_each_flip_is_found(&disk, "table", 0..32, |disk| {
        by_hand().open_store(disk)?.checkpoint_to_store(SimDisk::new())
    })
}

#[test]
fn a_block_of_a_slice_is_checked() {
    let mut builder = TableBuilder::new(1);
    builder.add(Entry::new(b"key", b"value")).unwrap();
    let intact = builder.finish();
    let is_readable = |bytes: &[u8]| {
        let table = Table::open(bytes, bytes.len() as u64).unwrap();
        table.entry(table.first(), &mut Default::default()).is_ok()
    };
    assert!(is_readable(&intact));
    assert!((0..32).all(|offset| !is_readable(&flipped(&intact, offset))));
}

#[test]
fn a_claim_is_checked() -> Result<()> {
    let objects = Arc::new(InMemory::new());
    let bucket = || Bucket::new(objects.clone(), "").unwrap();
    // Until the writer commits, its claim is the newest manifest.
    let _writer = by_hand().open_store(bucket())?;
    let claim = "manifest/00000000000000000002.remix".into();
    let read = async { objects.get(&claim).await?.bytes().await };
    let intact = read.now_or_never().unwrap().unwrap();
    assert_eq!(&intact[..8], b"REMIXCLM");
    for offset in 0..intact.len() {
        objects.put(&claim, flipped(&intact, offset).into()).now_or_never().unwrap().unwrap();
        let outcome = by_hand().read_only(true).open_store(bucket());
        assert!(matches!(outcome, Err(Error::Corruption { .. })), "byte {offset}: {outcome:?}");
    }
    Ok(())
}

/// A place with one backup of [`store`].
fn place_with_a_backup() -> Result<SimDisk> {
    let (db, place) = (by_hand().open_store(store(Compression::None)?)?, SimDisk::new());
    Backups::open_store(place.clone())?.add(&db).map(|_| place)
}

#[test]
fn a_backups_record_is_checked() -> Result<()> {
    let place = place_with_a_backup()?;
    assert_each_flip_is_found(&place, "backup", 0..file(&place, "backup").1.len(), |place| {
        Backups::open_store(place)?.list().map(drop)
    })
}

#[test]
fn a_backups_batches_are_checked() -> Result<()> {
    let place = place_with_a_backup()?;
    let value = file(&place, "log").1.windows(8).position(|it| it == b"in a log").unwrap();
    assert_each_flip_is_found(&place, "log", value..value + 8, |place| {
        Backups::open_store(place)?.restore_to_store(1, SimDisk::new())
    })
}

#[test]
fn a_table_that_is_replaced_during_its_backup_is_refused() -> Result<()> {
    let ancestor = SimDisk::new();
    by_hand().open_store(ancestor.clone())?.close()?;
    let with_value = |value: &str| -> Result<SimDisk> {
        let disk = ancestor.after_process_death();
        let db = by_hand().open_store(disk.clone())?;
        db.put("key", value)?;
        db.flush().and_then(|()| db.close()).map(|()| disk)
    };
    let (disk, twin) = (with_value("mine")?, with_value("twin")?);
    assert_eq!(disk.names(), twin.names());
    let db = by_hand().access(Access::Pread).open_store(disk.clone())?;
    let (place, (name, bytes)) = (SimDisk::new(), file(&twin, "table"));
    place.set_hook(move |step| {
        if step.operation() == Operation::Create && step.name().starts_with("table") {
            disk.overwrite(&name, bytes.clone());
        }
        Fault::Pass
    });
    let outcome = Backups::open_store(place)?.add(&db);
    assert!(matches!(outcome, Err(Error::Corruption { .. })), "{outcome:?}");
    Ok(())
}

/// A block's own checksum would find the damage too, but at the cost of the pages around it.
#[test]
fn a_page_of_the_disk_cache_is_checked() -> Result<()> {
    let (objects, folder) = (Arc::new(InMemory::new()), tempfile::tempdir().unwrap());
    let bucket = || Bucket::new(objects.clone(), "").unwrap();
    let pair = |number: u32| (format!("{number:04}"), format!("value {number:04}").repeat(20));
    let db = by_hand().open_store(bucket())?;
    (0..3_000).map(pair).try_for_each(|(key, value)| db.put(key, value))?;
    db.flush().and_then(|()| db.close())?;
    let check = |number| -> Result<()> {
        let cached = bucket().disk_cache(folder.path(), 1 << 30);
        let (db, (key, value)) = (by_hand().read_only(true).open_store(cached)?, pair(number));
        assert_eq!(db.get(key)?.as_deref(), Some(value.as_bytes()));
        Ok(())
    };
    check(0).and_then(|()| check(1_000))?;

    let mut damaged = 0;
    for path in files_under(folder.path()) {
        let bytes = fs::read(&path).unwrap();
        if let Some(at) = bytes.windows(10).position(|it| it == b"value 0000") {
            fs::write(path, flipped(&bytes, at)).unwrap();
            damaged += 1;
        }
    }
    assert_eq!(damaged, 1);
    check(0)?;
    let mut all = objects.list(None).collect::<Vec<_>>().now_or_never().unwrap().into_iter();
    let table = all.find_map(|it| it.ok().filter(|it| it.location.as_ref().starts_with("table")));
    objects.delete(&table.unwrap().location).now_or_never().unwrap().unwrap();
    check(1_000)
}
