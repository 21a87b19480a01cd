//! Damage that comes after a block's first check is never copied, and is found by reads in time.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use remix_db::object_store::memory::InMemory;
use remix_db::object_store::{ObjectStoreExt, path::Path as ObjectPath};
use remix_db::{Access, Bucket, Compression, Db, KeyspaceOptions, SimDisk, Store};
use remix_tests::{by_hand, key};
use tempfile::tempdir;

use crate::any_server::Prefix;
use crate::support::{Outcome, assert_says, file_names, keys};

const VICTIM: &[u8] = b"the value that rots";

fn flip(path: &Path, offset: usize) -> Outcome {
    let byte = fs::read(path)?[offset];
    Ok(fs::File::options().write(true).open(path)?.write_all_at(&[byte ^ 1], offset as u64)?)
}

/// Changes the last of these bytes in the table or value file that has them, and returns its name.
fn rot(folder: &Path, bytes: &[u8]) -> Outcome<String> {
    let has_data = |name: &String| name.starts_with("table-") || name.starts_with("values-");
    for name in file_names(folder).into_iter().filter(has_data) {
        let path = folder.join(&name);
        if let Some(at) = fs::read(&path)?.windows(bytes.len()).position(|it| it == bytes) {
            return flip(&path, at + bytes.len() - 1).map(|()| name);
        }
    }
    Err("no table has those bytes".into())
}

/// Two runs of one partition, every block of which has passed its check.
fn two_scanned_runs(folder: &Path) -> Outcome<Db> {
    let db = by_hand().open(folder)?;
    for run in 0..2 {
        (run..600).step_by(2).try_for_each(|number| db.put(key(number), [7; 50]))?;
        db.put(key(run), if run == 0 { VICTIM } else { b"" })?;
        db.flush()?;
    }
    assert_eq!((db.stats().keyspaces[0].most_runs, keys(&db).unwrap().len()), (2, 600));
    Ok(db)
}

#[test]
fn a_compaction_does_not_give_a_damaged_value_a_good_checksum() -> Outcome {
    let folder = tempdir()?;
    let db = two_scanned_runs(folder.path())?;
    let damaged = format!("{} is damaged", rot(folder.path(), VICTIM)?);
    assert_says(db.compact(..), &damaged);
    // What the compaction found holds for readers too.
    assert_says(db.get(key(0)), &damaged);
    drop(db);
    assert_says(by_hand().open(&folder)?.get(key(0)), &damaged);
    Ok(())
}

/// Three large values in one file, which have all been read. The last has been deleted.
fn large_values(folder: &Path) -> Outcome<Db> {
    let db = by_hand().open(folder)?;
    for (number, end) in [VICTIM, b"", b""].into_iter().enumerate() {
        db.put(key(number as u64), [&[7; 200_000], end].concat())?;
    }
    db.flush()?;
    assert_eq!(db.range(..).map(Result::unwrap).count(), 3);
    db.delete(key(2))?;
    db.flush()?;
    Ok(db)
}

#[test]
fn neither_a_collection_nor_a_checkpoint_copies_a_damaged_large_value() -> Outcome {
    let works: [fn(&Db) -> remix_db::Result<()>; 3] = [
        |db| db.compact(..),
        |db| db.checkpoint_to_store(SimDisk::new()),
        |db| {
            db.keyspace_with("default", KeyspaceOptions::new().large_value_bytes(u64::MAX))?
                .compact(..)
        },
    ];
    for work in works {
        let folder = tempdir()?;
        let db = large_values(folder.path())?;
        let damaged = format!("{} is damaged", rot(folder.path(), VICTIM)?);
        assert_says(work(&db), &damaged);
        assert_eq!(db.get(key(1))?.unwrap(), [7; 200_000]);
    }
    Ok(())
}

#[test]
fn a_collection_drops_no_value_on_the_word_of_a_damaged_key() -> Outcome {
    for kind in ["table-", "values-"] {
        let folder = tempdir()?;
        let db = large_values(folder.path())?;
        let name = file_names(folder.path()).into_iter().find(|it| it.starts_with(kind)).unwrap();
        let path = folder.path().join(&name);
        db.delete(key(0))?;
        db.flush()?;
        let at = fs::read(&path)?.windows(8).position(|it| it == key(1).as_bytes()).unwrap();
        flip(&path, at)?;
        assert_says(db.wait_idle(), &format!("{name} is damaged"));
        flip(&path, at)?;
        assert_eq!(db.get(key(1))?.unwrap(), [7; 200_000]);
    }
    Ok(())
}

/// A flush of new keys among the old ones, which rebuilds the index and keeps the old tables.
fn flush_a_third_run(db: &Db) -> remix_db::Result<()> {
    (0..600).try_for_each(|number| db.put(key(number) + "+", [8; 50]))?;
    db.flush()
}

#[test]
fn a_rebuild_does_not_index_a_damaged_key() -> Outcome {
    let folder = tempdir()?;
    let db = two_scanned_runs(folder.path())?;
    let name = rot(folder.path(), key(300).as_bytes())?;
    assert_says(flush_a_third_run(&db), &format!("{name} is damaged"));
    Ok(())
}

#[test]
fn neither_a_rebuild_nor_a_merge_follows_a_damaged_index() -> Outcome {
    for work in [flush_a_third_run, |db: &Db| db.compact(..)] {
        let folder = tempdir()?;
        let db = two_scanned_runs(folder.path())?;
        let name =
            file_names(folder.path()).into_iter().find(|it| it.starts_with("index-")).unwrap();
        flip(&folder.path().join(&name), 4095)?;
        assert_says(work(&db), &format!("{name} is damaged at byte 0: bad checksum"));
    }
    Ok(())
}

#[test]
fn a_damaged_staged_run_is_not_moved_into_the_partitions() -> Outcome {
    let folder = tempdir()?;
    let db = by_hand().memtable_bytes(16 << 10).open(&folder)?;
    let mut ingest = db.ingest();
    (0..20_000).try_for_each(|number| ingest.put(&db, key(number), ""))?;
    ingest.commit()?;
    db.put(key(5), VICTIM)?;
    db.flush()?;
    assert_eq!(db.stats().keyspaces[0].staged_runs, 1);
    assert_eq!(db.get(key(5))?.unwrap(), VICTIM);
    let name = rot(folder.path(), VICTIM)?;
    assert_says(db.compact(..), &format!("{name} is damaged"));
    Ok(())
}

#[test]
fn a_checkpoint_refuses_damage_to_any_page_by_link_by_copy_and_by_upload() -> Outcome {
    let cases = [(Compression::None, Access::Map), (Compression::Lz4, Access::Pread)];
    for (compression, access) in cases {
        let (folder, targets) = (tempdir()?, tempdir()?);
        let options = by_hand().new_keyspaces(KeyspaceOptions::new().compression(compression));
        let db = options.access(access).open(&folder)?;
        // These give an index with tails, a jumbo block, and a block of deleted ranges.
        let long_key = |number| "a shared prefix ".repeat(8) + &key(number);
        (0..100).try_for_each(|number| db.put(long_key(number), [7; 20]))?;
        db.flush()?;
        db.delete_range(long_key(3)..long_key(5))?;
        db.put(long_key(50), [9; 9000])?;
        db.flush()?;
        assert_eq!(db.range(..).map(Result::unwrap).count(), 98);

        let (linked, bucket) = (targets.path().join("linked"), Prefix::new());
        for name in file_names(folder.path()) {
            let path = folder.path().join(&name);
            let is_copied = name.starts_with("table-") || name.starts_with("index-");
            let len = if is_copied { fs::read(&path)?.len() } else { 0 };
            for offset in (0..len).step_by(4096) {
                let damaged = format!("{} is damaged", path.display());
                flip(&path, offset + 9)?;
                assert_says(db.checkpoint(&linked), &damaged);
                assert_says(db.checkpoint_to_store(SimDisk::new()), &damaged);
                assert_says(db.checkpoint_to_store(bucket.bucket()), &damaged);
                flip(&path, offset + 9)?;
            }
        }
        // No failure has left anything in the way.
        db.checkpoint(&linked)?;
        db.checkpoint_to_store(bucket.bucket())?;
        assert_eq!(keys(&Db::open(&linked)?).unwrap(), keys(&db).unwrap());
    }
    Ok(())
}

#[test]
fn a_checkpoint_refuses_a_table_that_has_taken_the_place_of_another() -> Outcome {
    let folder = tempdir()?;
    let db = two_scanned_runs(folder.path())?;
    let mut tables = file_names(folder.path());
    tables.retain(|name| name.starts_with("table-"));
    let [first, second] = [0, 1].map(|number| folder.path().join(&tables[number]));
    fs::remove_file(&first)?;
    fs::hard_link(second, first)?;
    assert_says(db.checkpoint(tempdir()?.path()), &format!("{} is damaged", tables[0]));
    Ok(())
}

#[test]
fn a_damaged_object_is_neither_restored_nor_copied_to_another_bucket() -> Outcome {
    use futures_util::FutureExt;

    let (folder, objects) = (tempdir()?, Arc::new(InMemory::new()));
    let bucket = Bucket::new(objects.clone(), "")?;
    two_scanned_runs(folder.path())?.checkpoint_to_store(bucket.clone())?;
    let name = rot(folder.path(), VICTIM)?;
    let (path, bytes) = (ObjectPath::from(&*name), fs::read(folder.path().join(&name))?);
    objects.put(&path, bytes.into()).now_or_never().unwrap()?;

    let damaged = format!("{} is damaged", bucket.describe(&name));
    let backup = by_hand().read_only(true).open_store(bucket)?;
    assert_says(backup.checkpoint(tempdir()?.path()), &damaged);
    assert_says(backup.checkpoint_to_store(Prefix::new().bucket()), &damaged);
    Ok(())
}

#[test]
fn reads_find_rot_in_a_block_that_they_keep_reading_and_in_one_that_they_do_not() -> Outcome {
    // The store has about 20 pages, each of which lapses for about 200 gets.
    const GETS: usize = 20_000;
    for is_hot in [true, false] {
        let folder = tempdir()?;
        let db = two_scanned_runs(folder.path())?;
        let other = db.keyspace("other")?;
        other.put(key(0), "")?;
        db.flush()?;
        let name = rot(folder.path(), VICTIM)?;
        let read = if is_hot { &*db } else { &other };
        let gets = (0..GETS).try_for_each(|_| read.get(key(0)).map(drop));
        assert_eq!(gets.is_err(), is_hot);
        assert_says(db.get(key(0)), &format!("{name} is damaged"));
    }
    Ok(())
}
