//! The three logs of a store that is otherwise sound: one that it has inherited, the active one and
//! the next. If it opens, it must hold the same pairs by every kind of read, when opened read-only
//! or for writing, after a flush, and after a salvage.
//!
//! An input is the three files, each packed.

use remix_db::{Batch, Db, Durability, Result, SimDisk};

use crate::exercise::{self, scan_all};
use crate::files::log::{RAW, pack, unpack};
use crate::input::{FILE, PART};
use crate::store::{self, key};

pub fn run(input: &[u8]) -> Option<()> {
    let disk = store::disk();
    for ((name, _), file) in store::files(&disk, "log").into_iter().zip(FILE.split(input)) {
        disk.overwrite(&name, unpack(file));
    }
    let reader = store::unless_refused(store::open(&disk, true));
    let pairs = reader.map(|db| exercise::read_consistently(&db).unwrap());
    if store::is_to_be_salvaged(input) {
        let problems = store::options().verify_store(disk.clone());
        let is_whole = store::unless_refused(problems).is_some_and(|it| it.problems.is_empty());
        assert_eq!(is_whole, pairs.is_some(), "verifying and opening disagree");
        let saved = store::unless_refused(store::salvage(&disk)).map(|db| scan_all(&db).unwrap());
        assert!(!is_whole || saved == pairs, "a salvage changed a whole store");
    }
    let writer = store::unless_refused(store::open(&disk, false));
    assert_eq!(writer.is_some(), pairs.is_some(), "only one way of opening refused the log");
    let (db, pairs) = (writer?, pairs?);
    assert_eq!(scan_all(&db).unwrap(), pairs);
    db.flush().and_then(|()| db.close()).unwrap();
    assert_eq!(exercise::read_consistently(&store::open(&disk, true).unwrap()).unwrap(), pairs);
    Some(())
}

pub fn seeds() -> Vec<Vec<u8>> {
    let writes: [fn(&Db) -> Result<()>; 6] = [
        |_| Ok(()),
        |db| db.put("", "").and_then(|()| db.delete(key(1))),
        |db| {
            let mut batch = Batch::new();
            for keyspace in exercise::keyspaces(db)? {
                batch.put(&keyspace, key(5), "new");
                batch.delete_range(&keyspace, key(4)..key(7));
                batch.delete_range(&keyspace, key(10)..);
            }
            db.write_with(batch, Durability::Sync)?;
            db.put("after the mark", [7; 200])
        },
        |db| (0..150).try_for_each(|number| db.put(key(number * 37 % 150), "")),
        |db| {
            let expiring = db.keyspace(store::EXPIRING)?;
            db.put_until(key(0), "expired", store::time(store::NOW))?;
            db.put_until(key(1), "live", store::time(store::NOW + 1))?;
            expiring.put_until(key(4), "expired", store::time(0))?;
            expiring.put(key(3), [b'l'; store::LARGE_VALUE_BYTES])
        },
        |db| {
            let merged = db.keyspace(store::MERGED)?;
            merged.delete_range(key(7)..key(9))?;
            [3, 3, 5, 8, 50].into_iter().try_for_each(|number| merged.merge(key(number), "logged"))
        },
    ];
    let [inherited, active, next]: [Vec<u8>; 3] = logs(&store::disk()).try_into().unwrap();
    let seed = |write: &fn(&Db) -> Result<()>| {
        // An opening starts new logs, so the batches and marks that it writes are moved to the end
        // of the old active one.
        let disk = store::disk();
        let db = store::open(&disk, false).unwrap();
        write(&db).unwrap();
        let logs = logs(&disk);
        let records = PART.split(&logs[logs.len() - 2]).skip(2).map(<[u8]>::to_vec);
        let longer = PART.join(&Vec::from_iter([active.clone()].into_iter().chain(records)));
        FILE.join(&[inherited.clone(), longer, next.clone()])
    };
    let mut seeds: Vec<_> = writes.iter().map(seed).collect();

    // The next log seals the active one, and has a batch of its own.
    let sealed_bytes = unpack(&active).len() as u64;
    let first = [&[0; 5][..], &sealed_bytes.to_le_bytes()].concat();
    let batch = PART.split(&inherited).nth(2).unwrap().to_vec();
    let started = PART.join(&[next.clone(), first, batch.clone()]);
    seeds.push(FILE.join(&[inherited.clone(), active.clone(), started]));

    // The inherited log has a whole batch and a torn one after its end. The batch writes a new key,
    // which would show if it were replayed. The seed has a length that is salvaged too.
    let mut stray = batch;
    let at = stray.array_windows().position(|it| it == b"k02").unwrap();
    stray[at] = b'x';
    let with_leftovers = |torn_bytes| {
        let log = PART.join(&[inherited.clone(), stray.clone(), vec![RAW; torn_bytes]]);
        FILE.join(&[log, active.clone(), next.clone()])
    };
    seeds.extend((2..).map(with_leftovers).find(|seed| store::is_to_be_salvaged(seed)));
    seeds
}

fn logs(disk: &SimDisk) -> Vec<Vec<u8>> {
    store::files(disk, "log").iter().map(|(name, _)| pack(&disk.contents(name).unwrap())).collect()
}
