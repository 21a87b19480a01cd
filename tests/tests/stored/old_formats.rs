//! Stores that each format version wrote, which every later release must open whole.
//!
//! `tests/stores/format-N` has one that was closed, one whose process died, and the objects of a
//! bucket; and from format 2 on, a backup in a folder and one in a bucket. Never change them. For a
//! new format, add it to `FORMATS`, and then write its folder:
//!
//! ```sh
//! cargo test -p remix-tests --test stored -- --ignored
//! ```

use std::fs;
use std::path::Path;

use remix_db::{Access, Backups, Bytes, Db, Error, SimDisk};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::contents::contents;
use crate::fixture::{FORMATS, options, stores};
use crate::forge::reseal;
use crate::old_buckets;

pub(crate) const STATES: [&str; 2] = ["closed", "crashed"];

pub(crate) fn load(folder: &Path) -> SimDisk {
    let disk = SimDisk::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        disk.overwrite(entry.file_name().to_str().unwrap(), fs::read(entry.path()).unwrap());
    }
    disk
}

fn save(disk: &SimDisk, folder: &Path) {
    fs::create_dir(folder).unwrap();
    for name in disk.names().into_iter().filter(|name| name != "reserve.remix") {
        fs::write(folder.join(&name), disk.contents(&name).unwrap()).unwrap();
    }
}

#[test]
#[ignore = "it adds the stores of a new format"]
fn write_the_stores_of_a_new_format() {
    let [.., format] = &FORMATS;
    let (folder, disk, place) = (format.folder(), SimDisk::new(), SimDisk::new());
    fs::create_dir(&folder).unwrap();
    let (db, _) = (format.fill)(&|options| options.open_store(disk.clone()).unwrap());
    save(&disk.after_process_death(), &folder.join("crashed"));
    Backups::open_store(place.clone()).unwrap().add(&db).unwrap();
    save(&place, &folder.join("backups"));
    old_buckets::write(format, &db);
    db.close().unwrap();
    save(&disk, &folder.join("closed"));
}

#[test]
fn the_stores_of_every_format_open_whole_and_take_writes() {
    assert_eq!(fs::read_dir(stores()).unwrap().count(), FORMATS.len());
    let added = (String::from("lz4"), Bytes::from(&b"new"[..]));
    for (format, state) in FORMATS.iter().flat_map(|format| STATES.map(|state| (format, state))) {
        let (folder, mut expected) = (format.folder().join(state), format.expected());
        assert!(expected.len() > 500);
        assert!(options().verify(&folder).unwrap().problems.is_empty(), "{folder:?}");
        for access in [Access::Map, Access::Pread] {
            let db = options().read_only(true).access(access).open(&folder).unwrap();
            assert!(contents(&db) == expected, "{folder:?}");
            (format.check)(&db);
            for ((name, key), value) in &expected {
                assert_eq!(db.keyspace(name).unwrap().get(key).unwrap().as_ref(), Some(value));
            }
        }

        // The flush rebuilds the old indexes, with new tables beside the old.
        let disk = load(&folder);
        let db = options().open_store(disk.clone()).unwrap();
        db.keyspace(&added.0).unwrap().put(&added.1, "").unwrap();
        expected.insert(added.clone(), Bytes::default());
        db.flush().unwrap();
        db.close().unwrap();
        assert!(options().verify_store(disk.clone()).unwrap().problems.is_empty());
        assert!(contents(&options().open_store(disk).unwrap()) == expected, "{folder:?}");
    }
}

#[test]
fn the_backups_of_every_format_restore_whole_and_take_another() -> remix_db::Result<()> {
    for format in &FORMATS[1..] {
        let (folder, expected) = (format.folder(), format.expected());
        let in_folder = Backups::open_store(load(&folder.join("backups")))?;
        let in_bucket = old_buckets::load(&folder.join("bucket-backups"), |_, _| {});
        for backups in [in_folder, Backups::open_store(in_bucket)?] {
            let restore = |id| {
                let disk = SimDisk::new();
                backups.restore_to_store(id, disk.clone())?;
                assert!(options().verify_store(disk.clone())?.problems.is_empty());
                options().read_only(true).open_store(disk)
            };
            let [backup] = &backups.list()?[..] else { panic!("not one backup") };
            let db = restore(backup.id)?;
            assert!(contents(&db) == expected, "{folder:?}");
            (format.check)(&db);
            let id = backups.add(&db)?;
            backups.keep_last(1)?;
            assert!(contents(&restore(id)?) == expected, "{folder:?}");
        }
    }
    Ok(())
}

/// Gives a file a version far ahead, with its checksum right, as `docs/` describes each kind.
fn set_newer_version(name: &str, bytes: &mut [u8]) {
    let (end, version) = (bytes.len(), 1000_u32.to_le_bytes());
    let (kind, number) = name.trim_end_matches(".remix").split_once('-').unwrap();
    match kind {
        "manifest" => {
            bytes[8..12].copy_from_slice(&version);
            let sum = xxh3_64_with_seed(&bytes[..end - 8], number.parse().unwrap());
            bytes[end - 8..].copy_from_slice(&sum.to_le_bytes());
        }
        "log" => {
            bytes[24..28].copy_from_slice(&version);
            let sum = xxh3_64(&bytes[..28]) as u32;
            bytes[28..32].copy_from_slice(&sum.to_le_bytes());
        }
        _ => {
            bytes[end - 12..end - 8].copy_from_slice(&version);
            let start = end - usize::from(u16::from_le_bytes([bytes[end - 16], bytes[end - 15]]));
            reseal(bytes, start..end);
        }
    }
}

#[test]
fn a_file_of_a_newer_format_is_refused_by_name_and_never_repaired() {
    let original = load(&stores().join("format-1/closed"));
    for name in original.names() {
        let (disk, mut bytes) = (original.after_process_death(), original.contents(&name).unwrap());
        set_newer_version(&name, &mut bytes);
        disk.overwrite(&name, bytes.clone());
        let read_all = |db: Db| {
            db.keyspace_names().iter().try_for_each(|name| {
                db.keyspace(name)?.range(..).try_for_each(|pair| pair.map(drop))
            })
        };
        let repaired = options().repair_store(disk.clone()).map(drop);
        for outcome in [repaired, options().open_store(disk.clone()).and_then(read_all)] {
            let error = outcome.unwrap_err();
            let message = error.to_string();
            assert!(matches!(error, Error::NewerFormat { .. }), "{name}: {message}");
            assert!(message.contains(&name) && message.contains("newer format"), "{message}");
        }
        assert_eq!(disk.contents(&name), Some(bytes));
    }
}
