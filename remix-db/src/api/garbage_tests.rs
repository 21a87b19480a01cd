//! The counts of garbage, which are kept up commit by commit, against a count from nothing.

use std::collections::BTreeMap;

use fastrand::Rng;
use remix_index::{Cursor, Visit};

use crate::catalog::{Levels, Partition};
use crate::entry::EntryKind;
use crate::{Db, KeyspaceOptions, Options, Result, SimDisk};

/// Calls `each` with the table and the entry of every live key.
fn visit_live(partition: &Partition, mut each: impl FnMut(usize, remix_index::Entry<'_>)) {
    let (view, mut cursor) = (partition.view().unwrap(), Cursor::new(Visit::Live));
    while cursor.next(view).unwrap() {
        each(cursor.slot().unwrap().run(), cursor.entry(view).unwrap().unwrap());
    }
}

fn assert_exact(levels: &Levels) {
    let files = levels.values().files().iter();
    let counted = BTreeMap::from_iter(files.map(|it| (it.file.first_origin(), it.live_bytes)));
    let mut found = BTreeMap::from_iter(counted.keys().map(|&first| (first, 0)));
    for partition in levels.iter().flat_map(|(_, level)| level.partitions()) {
        let (mut table_bytes, mut value_bytes) = (0, 0);
        visit_live(partition, |run, entry| {
            let [in_table, apart] = partition.tables[run].weigh(entry);
            (table_bytes, value_bytes) = (table_bytes + in_table, value_bytes + apart);
            if let Some(reference) = EntryKind::of(entry).reference() {
                let file = &levels.values().holding(reference.id.origin).unwrap().file;
                *found.get_mut(&file.first_origin()).unwrap() += apart;
            }
        });
        assert_eq!(partition.live_value_bytes(), value_bytes);
        if partition.dead.get().is_some() && !partition.has_range_deletes() {
            // Each entry's share is rounded.
            let error = (table_bytes + partition.dead_bytes()).abs_diff(partition.data_bytes());
            assert!(error <= partition.entries(), "{error} bytes are unaccounted for");
        }
    }
    assert_eq!(counted, found);
}

fn operate(db: &Db, rng: &mut Rng) -> Result<()> {
    let (number, value) = (rng.u16(..600), vec![7; [0, 30, 200, 900][rng.usize(..4)]]);
    let key = |offset: u16| (number + offset).to_be_bytes();
    match rng.u8(..100) {
        0..2 => db.delete_range(key(0)..key(rng.u16(1..100))),
        2..4 => {
            let mut ingest = db.ingest();
            (0..rng.u16(1..50)).try_for_each(|it| ingest.put(db, key(3 * it), &value))?;
            ingest.commit()
        }
        4 => db.compact(key(0)..key(20)),
        5..15 => db.step().map(drop),
        15..35 => db.delete(key(0)),
        _ => db.put(key(0), value),
    }
}

#[test]
fn the_counts_are_exact_after_every_kind_of_job_and_after_an_opening() -> Result<()> {
    let keyspaces = KeyspaceOptions::new().large_value_bytes(100);
    let options = Options::new().background_threads(0).new_keyspaces(keyspaces);
    let options = options.memtable_bytes(4 << 10).table_bytes(2 << 10);
    let (disk, mut rng, mut done) = (SimDisk::new(), Rng::with_seed(1), [0; 6]);
    for _ in 0..4 {
        let db = options.open_store(disk.clone())?;
        for _ in 0..100 {
            assert_exact(&db.handle.versions.catalog().keyspaces[0].levels);
            (0..10).try_for_each(|_| operate(&db, &mut rng))?;
        }
        let it = db.stats();
        let counts = [
            it.drains,
            it.minor_compactions,
            it.major_compactions,
            it.split_compactions,
            it.manual_compactions,
            it.written.collection,
        ];
        done = std::array::from_fn(|kind| done[kind] + counts[kind]);
    }
    assert!(!done.contains(&0), "{done:?}");
    Ok(())
}
