//! The record of a backup and the notices beside it, over sound blobs in a bucket: a listing, a
//! restore, a pruning, and a new backup, which must be right whatever it found there.
//!
//! An input is a series of objects. Each is a byte that chooses its subfolder, its number, and its
//! bytes less their checksum. In a record, the manifest is a part of its own, less its length and
//! its checksum.

use std::sync::LazyLock;

use remix_db::{Backups, Db, SimDisk};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::exercise;
use crate::files::manifest::CHECKSUM_BYTES;
use crate::input::{FILE, Fields, PART, put_varint};
use crate::objects::{Map, MapStore};
use crate::store;

const SUBFOLDERS: [&str; 4] = ["backups", "running", "pruning", "floor"];
const HEADER_BYTES: usize = 12;

/// A store, and a place with one backup of it.
static START: LazyLock<(Db, Map)> = LazyLock::new(|| {
    let (db, place) = (store::open(&store::disk(), true).unwrap(), MapStore::default());
    Backups::open_store(place.clone()).unwrap().add(&db).unwrap();
    let map = place.map().clone();
    (db, map)
});

pub fn run(input: &[u8]) -> Option<()> {
    let (db, backups) = (&START.0, Backups::open_store(unpack(input)).ok()?);
    let restore = |id| {
        let disk = SimDisk::new();
        backups.restore_to_store(id, disk.clone()).and_then(|()| store::open(&disk, true))
    };
    // A record can misdescribe its files, so reads may fail or be wrong.
    let listed = backups.list().unwrap_or_default();
    let read =
        listed.last().and_then(|it| restore(it.id).and_then(|it| exercise::scan_all(&it)).ok());
    let pruned = backups.keep_last(1);

    // This takes longer than all the rest, so only some inputs go through it.
    if input.len().is_multiple_of(8) {
        let id = backups.add(db).ok()?;
        let _ = backups.keep_last(1);
        let copy = restore(id).expect("a new backup cannot be restored");
        assert!(exercise::scan_all(&copy).ok() == exercise::scan_all(db).ok());
    }
    read.and(pruned.ok()).map(drop)
}

fn sealed(mut bytes: Vec<u8>, number: u64) -> Vec<u8> {
    bytes.extend(xxh3_64_with_seed(&bytes, number).to_le_bytes());
    bytes
}

fn unpack(input: &[u8]) -> MapStore {
    let mut map = START.1.clone();
    map.retain(|name, _| name.starts_with("files/"));
    for mut object in FILE.split(input).map(Fields) {
        let (subfolder, number, mut bytes) = (object.choice(&SUBFOLDERS), object.varint(), vec![]);
        for (position, part) in PART.split(object.0).enumerate() {
            if position == 1 {
                put_varint(&mut bytes, (part.len() + CHECKSUM_BYTES) as u64);
                bytes.extend(sealed(part.into(), 1));
            } else {
                bytes.extend(part);
            }
        }
        map.insert(format!("{subfolder}/{number:020}.remix"), sealed(bytes, number).into());
    }
    MapStore::new(map)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let unsealed = |bytes: &[u8]| bytes[..bytes.len() - CHECKSUM_BYTES].to_vec();
    let mut fields = Fields(&START.1[&format!("backups/{:020}.remix", 1)]);
    let start = fields.taken_by(|fields| {
        fields.bytes(HEADER_BYTES);
        fields.skip_varints(3);
    });
    let (manifest, rest) = (unsealed(fields.string()), unsealed(fields.0));
    let record = PART.join(&[[&[0, 1], start].concat(), manifest, rest]);

    // The count of files, and then the first one's number and stamp.
    fields.skip_varints(3);
    let blob = fields.taken_by(|fields| fields.skip_varints(6));
    let running = [&[1, 2][..], b"REMIXRUN\x01\0\0\0", &[9, 2, 5, 6]].concat();
    let pruning = [&[2, 7][..], b"REMIXPRN\x01\0\0\0", &[1], blob].concat();
    let (floor, tombstone) = (vec![3, 1], vec![0, 3]);
    vec![record.clone(), FILE.join(&[record, running, pruning, floor, tombstone])]
}
