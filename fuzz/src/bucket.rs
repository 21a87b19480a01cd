//! The manifests, claims and log objects of a store on an object store, over sound tables. A
//! writer that opens it must find what a reader did, and what it acknowledges must be found again.
//!
//! An input is a series of objects. Each is a byte, which is odd for a log object, and its number;
//! then a manifest or a claim less its checksum, or a log in the form that [`log`] gives.

use std::sync::LazyLock;
use std::time::Duration;

use remix_db::{Db, Options, Result};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::input::{FILE, Fields, put_varint};
use crate::objects::{Map, MapStore};
use crate::{log, store};

const CHECKSUM_BYTES: usize = 8;

static STORE: LazyLock<Map> = LazyLock::new(|| {
    let bucket = MapStore::default();
    store::open(&store::disk(), false).unwrap().checkpoint_to_store(bucket.clone()).unwrap();
    bucket.map().clone()
});

pub fn run(input: &[u8]) -> Option<()> {
    let bucket = unpack(input);
    if store::is_to_be_salvaged(input) {
        let _ = options().verify_store(bucket.clone());
        let _ = options().salvage_store(bucket.clone(), MapStore::default());
    }
    let read = || options().read_only(true).open_store(bucket.clone());
    let seen = read().and_then(|db| store::scan(&db));
    let db = options().create(false).open_store(bucket.clone()).ok()?;
    assert_eq!(store::scan(&db).ok(), seen.ok());
    db.put("acknowledged", "yes").ok()?;
    assert_eq!(read().unwrap().get("acknowledged").unwrap().unwrap(), "yes");
    let closed = db.flush().and(db.close());
    // A manifest can misdescribe its tables, so it is enough that the store opens.
    read().expect("the store no longer opens");
    closed.ok()
}

/// The collector runs at once.
fn options() -> Options {
    store::options().grace_period(Duration::ZERO)
}

fn unpack(input: &[u8]) -> MapStore {
    let mut map = STORE.clone();
    map.retain(|name, _| !name.contains('/'));
    for mut object in FILE.split(input).map(Fields) {
        let (is_log, number) = (object.byte() % 2 == 1, object.varint());
        let (kind, bytes) = match is_log {
            true => ("log", log::unpack(object.0)),
            false => (
                "manifest",
                [object.0, &xxh3_64_with_seed(object.0, number).to_le_bytes()].concat(),
            ),
        };
        map.insert(format!("{kind}/{number:020}.remix"), bytes.into());
    }
    MapStore::new(map)
}

fn pack(bucket: &MapStore) -> Vec<u8> {
    let map = bucket.map();
    let objects = map.iter().filter_map(|(name, bytes)| {
        let (kind, number) = name.strip_suffix(".remix")?.split_once('/')?;
        let mut object = vec![u8::from(kind == "log")];
        put_varint(&mut object, number.parse().ok()?);
        match kind {
            "log" => object.extend(log::pack(bytes)),
            _ => object.extend(&bytes[..bytes.len() - CHECKSUM_BYTES]),
        }
        Some(object)
    });
    FILE.join(&Vec::from_iter(objects))
}

/// The store as a checkpoint leaves it, and after each step of two writers.
pub fn seeds() -> Vec<Vec<u8>> {
    let bucket = MapStore::new(STORE.clone());
    let steps: [fn(&Db) -> Result<()>; 3] = [
        |db| db.put(store::key(1), "logged"),
        |db| db.keyspace("parted")?.delete_range(store::key(1)..store::key(9)),
        |db| db.keyspace_with("idle", Default::default())?.delete(""),
    ];
    let mut seeds = vec![pack(&bucket)];
    for _ in 0..2 {
        let db = store::options().open_store(bucket.clone()).unwrap();
        seeds.extend(steps.map(|step| step(&db).map(|()| pack(&bucket)).unwrap()));
    }
    seeds
}
