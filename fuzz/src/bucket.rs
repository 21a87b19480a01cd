//! The manifests, claims, log objects and hints of a store on an object store, over sound tables and
//! value files. A writer that opens it must find what a reader did, and what it acknowledges must be
//! found again.
//!
//! An input is a series of objects. Each is a byte, which is odd for a log object, and its number;
//! then a claim less its checksum, or a manifest or a log in the form that its own target gives.
//! A hint is the byte [`HINT`] and its name.

use std::sync::LazyLock;
use std::time::Duration;

use remix_db::{Db, Options, Result};

use crate::exercise;
use crate::files::log;
use crate::files::manifest::{self, CHECKSUM_BYTES, section};
use crate::input::{FILE, Fields, PART, put_varint};
use crate::objects::{Map, MapStore};
use crate::store;

const CLAIM_BYTES: usize = 36;
const HINT: u8 = 2;

/// A checkpoint, and then two flushes. No input can add a table or a value file, so the edits that
/// do are made here.
static STORE: LazyLock<Map> = LazyLock::new(|| {
    let bucket = MapStore::default();
    let options = store::staging_options();
    let source = options.open_store(store::disk()).unwrap();
    // A chain is only as long as its snapshot pays for, so long names make room for a few edits.
    for letter in ["w", "x", "y", "z"] {
        source.keyspace(&letter.repeat(250)).unwrap();
    }
    source.checkpoint_to_store(bucket.clone()).unwrap();
    let db = options.open_store(bucket.clone()).unwrap();
    for name in ["staged", store::APART] {
        db.keyspace(name).unwrap().put(store::key(9), [b'f'; store::LARGE_VALUE_BYTES]).unwrap();
        db.flush().unwrap();
    }
    // The grace period has not passed, so the checkpoint's objects are all there.
    bucket.map().clone()
});

pub fn run(input: &[u8]) -> Option<()> {
    let bucket = unpack(input);
    if store::is_to_be_salvaged(input) {
        let _ = options().verify_store(bucket.clone());
        let _ = options().salvage_store(bucket.clone(), MapStore::default());
    }
    let read = || options().read_only(true).open_store(bucket.clone());
    let seen = read().and_then(|db| exercise::scan(&db));
    let _ = store::options().garbage_store(bucket.clone());
    // By the stored grace period. The writer below must still find what the reader did.
    let _ = store::options().collect_garbage_store(bucket.clone());
    let db = options().create(false).open_store(bucket.clone()).ok()?;
    assert_eq!(exercise::scan(&db).ok(), seen.ok());
    db.put("acknowledged", "yes").ok()?;
    assert_eq!(read().unwrap().get("acknowledged").unwrap().unwrap(), "yes");
    let closed = use_value_files(&db).and(db.flush()).and(db.close());
    // A manifest can misdescribe its tables, so it is enough that the store opens.
    read().expect("the store no longer opens");
    closed.ok()
}

/// Makes garbage in the value files, collects it, and reads what is left.
fn use_value_files(db: &Db) -> Result<()> {
    let apart = db.keyspace(store::APART)?;
    exercise::write(&apart)?;
    let outcomes =
        [db.flush(), db.wait_idle(), apart.compact(..), exercise::scan(&apart).map(drop)];
    outcomes.into_iter().collect()
}

/// The collector runs at once.
fn options() -> Options {
    store::options().grace_period(Duration::ZERO)
}

fn unpack(input: &[u8]) -> MapStore {
    let mut map = STORE.clone();
    map.retain(|name, _| !name.contains('/'));
    for mut object in FILE.split(input).map(Fields) {
        let tag = object.byte();
        if tag == HINT {
            map.insert(format!("hint/{}.remix", String::from_utf8_lossy(object.0)), [].into());
            continue;
        }
        let (is_log, number) = (tag % 2 == 1, object.varint());
        let (kind, bytes) = match is_log {
            true => ("log", log::unpack(object.0)),
            false => ("manifest", manifest::unpack(object.0, number)),
        };
        map.insert(format!("{kind}/{number:020}.remix"), bytes.into());
    }
    MapStore::new(map)
}

fn pack(bucket: &MapStore) -> Vec<u8> {
    let map = bucket.map();
    let objects = map.iter().filter_map(|(name, bytes)| {
        let (kind, number) = name.strip_suffix(".remix")?.split_once('/')?;
        if kind == "hint" {
            return Some([&[HINT], number.as_bytes()].concat());
        }
        let mut object = vec![u8::from(kind == "log")];
        put_varint(&mut object, number.parse().ok()?);
        match kind {
            "log" => object.extend(log::pack(bytes)),
            _ if bytes.len() == CLAIM_BYTES => {
                object.extend(&bytes[..CLAIM_BYTES - CHECKSUM_BYTES])
            }
            _ => object.extend(PART.join(&manifest::parts(bytes))),
        }
        Some(object)
    });
    FILE.join(&Vec::from_iter(objects))
}

/// The store as it is, and after each step of two more writers, and after the close of each.
pub fn seeds() -> Vec<Vec<u8>> {
    let bucket = MapStore::new(STORE.clone());
    let steps: [fn(&Db) -> Result<()>; 7] = [
        |db| db.put(store::key(1), "logged"),
        |db| db.put_until(store::key(2), "logged", store::time(store::NOW + 1)),
        |db| db.keyspace(store::MERGED)?.merge(store::key(3), "logged"),
        |db| db.keyspace("parted")?.delete_range(store::key(1)..store::key(9)),
        |db| db.keyspace_with("idle", Default::default())?.delete(""),
        |db| db.keyspace("brief")?.put("", ""),
        |db| db.drop_keyspace("brief").map(drop),
    ];
    let mut seeds = vec![pack(&bucket)];
    for _ in 0..2 {
        let db = store::options().open_store(bucket.clone()).unwrap();
        seeds.extend(steps.map(|step| step(&db).map(|()| pack(&bucket)).unwrap()));
        db.close().unwrap();
        seeds.push(pack(&bucket));
    }
    assert!(bucket.map().keys().any(|name| name.starts_with("hint/")));
    let kinds = [section::SPLICE, section::KEYSPACE, section::DROP, section::VALUES];
    for kind in kinds.into_iter().chain([section::TENURE]) {
        assert!(has_edit_with(&bucket, kind), "no edit has a section of kind {kind}");
    }
    seeds
}

fn has_edit_with(bucket: &MapStore, kind: u8) -> bool {
    let map = bucket.map();
    let is_manifest =
        |name: &str, bytes: &[u8]| name.starts_with("manifest/") && bytes.len() > CLAIM_BYTES;
    map.iter().filter(|(name, bytes)| is_manifest(name, bytes)).any(|(_, bytes)| {
        let kinds = Vec::from_iter(manifest::parts(bytes)[1..].iter().map(|section| section[0]));
        kinds.contains(&section::CHAIN) && kinds.contains(&kind)
    })
}
