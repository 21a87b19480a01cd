//! Read-only opens.

use std::fs;

use remix_db::{Batch, Db, Error, KeyspaceOptions, Options, Result, SimDisk};
use remix_store::Fault;
use remix_tests::changes_disk;

use crate::support::{assert_fails, by_hand, file_names, open};

fn read_only() -> Options {
    Options::new().read_only(true)
}

fn fill(db: &Db) -> Result<()> {
    db.keyspace("fig")?.put("in", "a table")?;
    db.flush()?;
    db.put("in", "the log")
}

fn check(db: &Db) -> Result<()> {
    assert_eq!(db.keyspace("fig")?.get("in")?.unwrap(), "a table");
    assert_eq!(db.at(&db.snapshot()).get("in")?.unwrap(), "the log");
    Ok(())
}

#[test]
fn every_write_is_refused_and_the_disk_sees_only_reads() -> Result<()> {
    let (writer, disk) = open(by_hand())?;
    fill(&writer)?;
    // A writer would clear this away.
    let disk = disk.after_process_death();
    disk.overwrite("table-999999.remix", "left over");
    disk.set_hook(|step| {
        assert!(!changes_disk(step.operation()), "{step:?}");
        Fault::Pass
    });

    let db = read_only().open_store(disk)?;
    let (mut batch, mut transaction) = (Batch::new(), db.transaction());
    batch.put(&db, "key", "");
    transaction.put(&db, "key", "")?;
    for outcome in [
        db.put("key", ""),
        db.delete("in"),
        db.delete_range(..),
        db.compare_and_swap("key", None, Some(b"")).map(drop),
        db.write(batch),
        transaction.commit(),
        db.ingest().put(&db, "key", ""),
        db.flush(),
        db.compact(..),
        db.keyspace_with("new", KeyspaceOptions::new()).map(drop),
        db.drop_keyspace("fig"),
    ] {
        assert_fails!(outcome, Error::ReadOnly);
    }
    assert_fails!(db.keyspace("new"), Error::NoSuchKeyspace { .. });
    check(&db)?;
    db.sync()?;
    db.wait_idle()?;
    db.close()
}

#[test]
fn a_read_only_folder_opens_and_stays_as_it_is() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    fill(&Db::open(&folder)?)?;
    let files = || file_names(folder.path()).into_iter().map(|name| folder.path().join(name));
    let modified = |path: &_| fs::metadata::<&std::path::Path>(path).unwrap().modified().unwrap();
    // Permissions do not bind the superuser, so the files are compared as well.
    let state = || {
        let files = files().map(|path| (fs::read(&path).unwrap(), modified(&path), path));
        (modified(folder.path()), Vec::from_iter(files))
    };
    let (before, writable) = (state(), fs::metadata(&folder).unwrap().permissions());
    for path in files().chain([folder.path().into()]) {
        let mut permissions = fs::metadata(&path).unwrap().permissions();
        permissions.set_readonly(true);
        fs::set_permissions(path, permissions).unwrap();
    }
    let outcome = read_only().open(&folder).and_then(|db| check(&db).and(db.close()));
    fs::set_permissions(&folder, writable).unwrap();
    assert!(state() == before);
    outcome
}

#[test]
fn it_creates_no_store_and_no_folder() {
    let folder = tempfile::tempdir().unwrap();
    assert_fails!(read_only().open(folder.path().join("absent")), Error::NotAStore { .. });
    assert_fails!(read_only().open(&folder), Error::NotAStore { .. });
    assert_eq!(file_names(folder.path()), [""; 0]);
}

#[test]
fn it_keeps_its_moment_while_a_writer_deletes_its_files() -> Result<()> {
    for access in [remix_db::Access::Map, remix_db::Access::Pread] {
        let folder = tempfile::tempdir().unwrap();
        fill(&Db::open(&folder)?)?;
        let reader = read_only().access(access).open(&folder)?;
        let writer = Db::open(&folder)?;
        writer.drop_keyspace("fig")?;
        writer.delete_range(..)?;
        writer.flush()?;
        writer.close()?;
        assert!(file_names(folder.path()).iter().all(|name| !name.starts_with("table-")));
        check(&reader)?;
    }
    Ok(())
}

#[test]
fn it_sees_what_has_left_the_writers_process() -> Result<()> {
    let disk = SimDisk::new();
    let db = by_hand().durability(remix_db::Durability::Buffered).open_store(disk.clone())?;
    let count = || read_only().open_store(disk.clone())?.count(..);
    db.put("buffered", "")?;
    assert_eq!((db.count(..)?, count()?), (1, 0));
    db.with_durability(remix_db::Durability::Os).put("handed over", "")?;
    assert_eq!(count()?, 2);
    Ok(())
}
