//! What the stores in `tests/stores` hold. Never change what `fill` writes.

use std::path::{Path, PathBuf};

use remix_db::{Batch, Compression, Db, Keyspace, KeyspaceOptions, Options, Prefix, SegmentSize};

use crate::contents::Contents;

pub(crate) fn stores() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("stores")
}

pub(crate) fn options() -> Options {
    Options::new().background_threads(0).memtable_bytes(150 << 10)
}

pub(crate) fn keyspaces() -> [(&'static str, KeyspaceOptions); 6] {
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
