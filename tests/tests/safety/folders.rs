//! A handle keeps to the folder that it opened, and hidden files do not count as contents.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use remix_db::{Db, Durability, Error, Options};
use remix_tests::by_hand;
use tempfile::tempdir;

use crate::support::{Outcome, assert_says, file_names, files, keys};

/// Stores that are made so have files of the same names and sizes.
fn make(path: &Path, key: &str) -> Outcome {
    let db = by_hand().open(path)?;
    db.put(key, "")?;
    db.flush()?;
    Ok(db.close()?)
}

/// Opens the store `a` at `path`, and lets `displace` put the store `b` there and `a` at `moved`.
fn assert_keeps_to_its_folder(
    path: &Path,
    moved: &Path,
    displace: impl Fn() -> Outcome,
) -> Outcome {
    let (db, backup) = (by_hand().open(path)?, tempdir()?);
    let reader = by_hand().read_only(true).open(path)?;
    displace()?;
    let before = files(path);

    db.checkpoint(&backup)?;
    db.put("later", "")?;
    db.compact(..)?;
    reader.refresh()?;
    assert!(matches!(Db::open(moved), Err(Error::Locked { .. })));
    db.close()?;

    assert!(files(path) == before, "the other store has changed");
    assert_eq!(keys(&Db::open(path)?).unwrap(), ["b"]);
    assert_eq!(keys(&Db::open(moved)?).unwrap(), ["a", "later"]);
    assert_eq!(keys(&reader).unwrap(), ["a", "later"]);
    assert_eq!(keys(&Db::open(&backup)?).unwrap(), ["a"]);
    Ok(())
}

#[test]
fn a_link_that_is_pointed_at_another_store_does_not_take_the_handle_along() -> Outcome {
    let parent = tempdir()?;
    let [current, first, second] = ["current", "v1", "v2"].map(|name| parent.path().join(name));
    make(&first, "a")?;
    make(&second, "b")?;
    symlink("v1", &current)?;
    assert_keeps_to_its_folder(&current, &first, || {
        fs::remove_file(&current)?;
        Ok(symlink("v2", &current)?)
    })
}

#[test]
fn a_new_store_at_the_path_of_a_renamed_one_is_left_alone() -> Outcome {
    let parent = tempdir()?;
    let [path, moved] = ["store", "moved"].map(|name| parent.path().join(name));
    make(&path, "a")?;
    assert_keeps_to_its_folder(&path, &moved, || {
        fs::rename(&path, &moved)?;
        make(&path, "b")
    })
}

#[test]
fn nothing_claims_to_be_durable_once_the_files_are_removed() -> Outcome {
    let calls: [fn(Db) -> remix_db::Result<()>; 6] = [
        |db| db.sync(),
        |db| db.put("more", "").and_then(|()| db.sync()),
        |db| db.with_durability(Durability::Sync).put("more", ""),
        |db| db.flush(),
        |db| db.keyspace("new").map(drop),
        Db::close,
    ];
    for call in calls {
        let parent = tempdir()?;
        let path = parent.path().join("store");
        let db = by_hand().open(&path)?;
        db.put("flushed", "")?;
        db.flush()?;
        fs::remove_dir_all(&path)?;
        make(&path, "b")?;
        let before = files(&path);
        assert_says(call(db), &path.display().to_string());
        assert!(files(&path) == before, "the new store has changed");
    }
    Ok(())
}

#[test]
fn a_sync_fails_if_its_log_is_deleted_though_a_hard_link_keeps_it() -> Outcome {
    let (folder, elsewhere) = (tempdir()?, tempdir()?);
    let (db, log) = (by_hand().open(&folder)?, "log-000001.remix");
    fs::hard_link(folder.path().join(log), elsewhere.path().join(log))?;
    fs::remove_file(folder.path().join(log))?;
    assert_says(db.with_durability(Durability::Sync).put("key", ""), "has been removed");
    assert!(matches!(db.put("key", ""), Err(Error::WritesRefused { .. })));
    Ok(())
}

#[test]
fn hidden_files_do_not_keep_a_store_a_checkpoint_or_a_salvage_out() -> Outcome {
    let hidden = [".DS_Store", ".gitkeep", "._table-000003.remix", "Thumbs.db"];
    let folders = [tempdir()?, tempdir()?, tempdir()?];
    for folder in &folders {
        hidden.iter().try_for_each(|name| fs::write(folder.path().join(name), name))?;
    }
    let [store, backup, salvaged] = &folders;
    make(store.path(), "a")?;
    Db::open(store)?.checkpoint(backup)?;
    Options::new().salvage(store, salvaged)?;
    for folder in &folders {
        assert_eq!(keys(&Db::open(folder)?).unwrap(), ["a"]);
        for name in hidden {
            assert_eq!(fs::read_to_string(folder.path().join(name))?, name);
        }
    }
    Ok(())
}

#[test]
fn a_folder_with_a_visible_file_is_refused_and_left_as_it_was() -> Outcome {
    let folder = tempdir()?;
    let found = [".gitkeep", "notes.txt"];
    found.iter().try_for_each(|name| fs::write(folder.path().join(name), ""))?;
    assert_says(Db::open(&folder), "notes.txt");
    assert_eq!(file_names(folder.path()), found);
    Ok(())
}
