//! Stores that each format version wrote, which every later release must open whole.
//!
//! `tests/stores/format-N` has one that was closed, one whose process died, and the objects of a
//! bucket. Never change them, or what `fill` writes. For a new format, add a folder:
//!
//! ```sh
//! NEW_FORMAT=format-2 cargo test -p remix-tests --test stored -- --ignored
//! ```

use std::fs;
use std::path::{Path, PathBuf};

use remix_db::{
    Access, Batch, Bytes, Compression, Db, Error, Keyspace, KeyspaceOptions, Options, Prefix,
    SegmentSize, SimDisk,
};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::contents::{Contents, contents};
use crate::forge::reseal;

const STATES: [&str; 2] = ["closed", "crashed"];

pub(crate) fn stores() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("stores")
}

pub(crate) fn options() -> Options {
    Options::new().background_threads(0).memtable_bytes(150 << 10)
}

fn keyspaces() -> [(&'static str, KeyspaceOptions); 6] {
    let plain = KeyspaceOptions::new;
    [
        ("default", plain()),
        ("lz4", plain().compression(Compression::Lz4).segment_size(SegmentSize::D16)),
        ("zstd ✓", plain().compression(Compression::Zstd).segment_size(SegmentSize::D64)),
        ("ingested", plain().table_bytes(1024)),
        ("staged", plain()),
        ("empty", plain()),
    ]
}

/// Writes to a store, and to a plain map of what it should hold.
struct Filler<'a> {
    db: &'a Db,
    expected: Contents,
}

impl Filler<'_> {
    fn expect(&mut self, keyspace: &Keyspace, key: &[u8], value: &[u8]) {
        self.expected.insert((keyspace.name().into(), key.into()), value.into());
    }

    /// A put, a delete and a range delete, which all hide keys of a partition.
    fn stage(&mut self, keyspace: &Keyspace, round: u8) {
        let (put, deleted) = ([0xFE, 0, 2 * round], [0xFE, 1, 2 * round]);
        keyspace.put(put, [round]).unwrap();
        self.expect(keyspace, &put, &[round]);
        keyspace.delete(deleted).unwrap();
        keyspace.delete_range(Prefix([0xFF, round])).unwrap();
        self.expected.retain(|(name, key), _| {
            name != keyspace.name() || !(**key == deleted || key.starts_with(&[0xFF, round]))
        });
    }

    /// One batch with every kind of operation. Its keys give wide splits and long anchors.
    fn round(&mut self, keyspace: &Keyspace, round: usize) {
        let path =
            |n: usize| format!("{}/{:03}/{}", "deep/".repeat(12), n / 9, "x".repeat(n % 9 * 5));
        let (start, end) = (path(round * 40), path(round * 40 + 15));
        let mut batch = Batch::new();
        batch.delete_range(keyspace, &start..&end);
        batch.delete_range(keyspace, [0xFF]..);
        batch.delete(keyspace, path(round + 100));
        self.expected.retain(|(name, key), _| {
            let is_in_range = (start.as_bytes()..end.as_bytes()).contains(&&key[..]);
            let is_deleted = is_in_range || key.first() == Some(&0xFF) || *key == path(round + 100);
            name != keyspace.name() || !is_deleted
        });
        let paths = (round..200)
            .step_by(round + 1)
            .map(|n| (path(n).into(), format!("{round}:{n}").into()));
        let odd: [(Vec<u8>, Vec<u8>); 4] = [
            (vec![], vec![round as u8]),
            (vec![0xFF, round as u8, 0], vec![]),
            (vec![b'k'; 300], b"a long key".into()),
            (vec![b'j', round as u8 % 2], (0..5000).map(|n| (n % 251 + round) as u8).collect()),
        ];
        for (key, value) in paths.chain(odd) {
            batch.put(keyspace, &key, &value);
            self.expect(keyspace, &key, &value);
        }
        self.db.write(batch).unwrap();
    }
}

/// Uses every feature that leaves a trace on disk, and returns what the store then holds.
pub(crate) fn fill(db: &Db) -> Contents {
    let mut filler = Filler { db, expected: Contents::new() };
    let dropped = db.keyspace("dropped").unwrap();
    let [plain, lz4, zstd, ingested, staged, _] =
        keyspaces().map(|(name, options)| db.keyspace_with(name, options).unwrap());
    let mut ingest = db.ingest();
    for number in 0..11_u32 {
        ingest.put(&ingested, number.to_be_bytes(), [number as u8; 1100]).unwrap();
        filler.expect(&ingested, &number.to_be_bytes(), &[number as u8; 1100]);
    }
    // So many that the rounds, which are small beside them, are staged.
    for number in 0..4000_u16 {
        let key = [&[0xFE + (number % 2) as u8][..], &number.to_be_bytes()].concat();
        filler.expect(&staged, &key, b"");
    }
    for ((_, key), _) in filler.expected.iter().filter(|((name, _), _)| name == "staged") {
        ingest.put(&staged, key, "").unwrap();
    }
    ingest.commit().unwrap();
    // The last round stays in the log.
    for round in 0..3 {
        db.flush().unwrap();
        [&plain, &lz4, &zstd].into_iter().for_each(|keyspace| filler.round(keyspace, round));
        filler.stage(&staged, round as u8);
        db.sync().unwrap();
    }
    dropped.put("in the log", "but gone").unwrap();
    db.drop_keyspace("dropped").unwrap();
    db.put("unsynced", "yes").unwrap();
    filler.expect(&plain, b"unsynced", b"yes");
    filler.expected
}

fn load(folder: &Path) -> SimDisk {
    let disk = SimDisk::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        disk.overwrite(entry.file_name().to_str().unwrap(), fs::read(entry.path()).unwrap());
    }
    disk
}

#[test]
#[ignore = "it adds the stores of a new format"]
fn write_the_stores_of_a_new_format() {
    let format = stores().join(std::env::var("NEW_FORMAT").expect("set NEW_FORMAT"));
    fs::create_dir(&format).unwrap();
    crate::old_buckets::write(&format);
    let disk = SimDisk::new();
    let db = options().open_store(disk.clone()).unwrap();
    fill(&db);
    let crashed = disk.after_process_death();
    db.close().unwrap();
    for (state, disk) in STATES.into_iter().zip([disk, crashed]) {
        fs::create_dir(format.join(state)).unwrap();
        for name in disk.names().into_iter().filter(|name| name != "reserve.remix") {
            fs::write(format.join(state).join(&name), disk.contents(&name).unwrap()).unwrap();
        }
    }
}

#[test]
fn the_stores_of_every_format_open_whole_and_take_writes() {
    let mut expected = fill(&options().open_store(SimDisk::new()).unwrap());
    let formats: Vec<_> =
        fs::read_dir(stores()).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!formats.is_empty() && expected.len() > 500);
    let added = (String::from("lz4"), Bytes::from(&b"new"[..]));
    for folder in formats.iter().flat_map(|format| STATES.map(|state| format.join(state))) {
        expected.remove(&added);
        assert!(options().verify(&folder).unwrap().problems.is_empty(), "{folder:?}");
        for access in [Access::Map, Access::Pread] {
            let db = options().read_only(true).access(access).open(&folder).unwrap();
            assert!(contents(&db) == expected, "{folder:?}");
            assert_eq!(db.keyspace_names(), keyspaces().map(|(name, _)| name));
            for (name, options) in keyspaces() {
                assert_eq!(db.keyspace(name).unwrap().options().unwrap(), options);
            }
            for ((name, key), value) in &expected {
                assert_eq!(db.keyspace(name).unwrap().get(key).unwrap().as_ref(), Some(value));
            }
            let stats = db.stats();
            assert!(stats.keyspaces[0].most_runs == 2 && stats.keyspaces[3].partitions > 1);
            assert_eq!(stats.keyspaces[4].staged_runs, 2);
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
