//! Verifying, repairing and salvaging.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;
use remix_db::store::{Fault, Operation};
use remix_db::{Compression, Error, KeyspaceOptions, Options, Salvage, SegmentSize, SimDisk};

use crate::contents::{Contents, contents};
use crate::forge::reseal;

const PAGE: usize = 4096;

fn options() -> Options {
    Options::new().table_bytes(12 << 10).background_threads(0)
}

/// A closed store with overwrites, deletes and range deletes in overlapping tables and in its log.
fn store() -> (SimDisk, Contents) {
    let disk = SimDisk::new();
    let db = options().open_store(disk.clone()).unwrap();
    let packed = KeyspaceOptions::new().compression(Compression::Lz4);
    let keyspaces = [db.keyspace("default").unwrap(), db.keyspace_with("packed", packed).unwrap()];
    let mut random = Rng::with_seed(1);
    let key = |number: u32| format!("key{number:05}");
    for round in 0..14 {
        db.flush().unwrap();
        for keyspace in &keyspaces {
            let start = random.u32(..4000);
            keyspace.delete_range(key(start)..key(start + 30)).unwrap();
            for _ in 0..300 {
                match (random.u32(..4000), random.u32(..300)) {
                    (number, 0) => keyspace.put(key(number), [round; 6000]),
                    (number, 1..40) => keyspace.delete(key(number)),
                    (number, _) => keyspace.put(key(number), [round; 20]),
                }
                .unwrap();
            }
        }
    }
    let (stats, all) = (db.stats(), contents(&db));
    assert!(stats.keyspaces[0].partitions > 1 && stats.keyspaces[0].most_runs > 2, "{stats:?}");
    drop(keyspaces);
    db.close().unwrap();
    (disk, all)
}

fn files(disk: &SimDisk) -> BTreeMap<String, Vec<u8>> {
    disk.names().into_iter().map(|name| (name.clone(), disk.contents(&name).unwrap())).collect()
}

pub(crate) fn names(disk: &SimDisk, kind: &str) -> Vec<String> {
    files(disk).into_keys().filter(|name| name.starts_with(kind)).collect()
}

pub(crate) fn flip(disk: &SimDisk, name: &str, offset: usize) {
    let mut bytes = disk.contents(name).unwrap();
    bytes[offset] ^= 4;
    disk.overwrite(name, bytes);
}

pub(crate) fn is_named(problems: &[Error], name: &str) -> bool {
    problems.iter().any(|problem| problem.to_string().contains(name))
}

/// The original must stay as it was, and the new store must be whole.
fn salvage(disk: &SimDisk) -> (Salvage, Contents) {
    let (before, new) = (files(disk), SimDisk::new());
    assert!(!options().repair_store(disk.clone()).unwrap().is_repairable());
    let saved = options().salvage_store(disk.clone(), new.clone()).unwrap();
    assert!(files(disk) == before);
    assert!(options().verify_store(new.clone()).unwrap().problems.is_empty());
    (saved, contents(&options().open_store(new).unwrap()))
}

/// How many keys differ. Each must lie in a range that was reported.
pub(crate) fn differences(saved: &Salvage, old: &Contents, new: &Contents) -> usize {
    let is_changed = |place: &_| old.get(place) != new.get(place);
    let changed = old.keys().chain(new.keys().filter(|place| !old.contains_key(place)));
    let check = |(keyspace, key): &&(String, _)| {
        let is_reported = saved.lost.iter().any(|range| {
            range.keyspace == *keyspace
                && range.start <= *key
                && range.end.as_ref().is_none_or(|end| key < end)
        });
        assert!(is_reported, "{keyspace} {key:?} is not in {:?}", saved.lost);
    };
    changed.filter(|place| is_changed(*place)).inspect(check).count()
}

#[test]
fn a_whole_store_verifies_and_salvages_with_nothing_changed() {
    let (disk, all) = store();
    let before = files(&disk);
    let found = options().repair_store(disk.clone()).unwrap();
    assert!(found.problems.is_empty() && found.entries > 3000, "{found:?}");
    assert_eq!(found.tables as usize, names(&disk, "table").len());

    let new = SimDisk::new();
    let saved = options().salvage_store(disk.clone(), new.clone()).unwrap();
    assert!(saved.problems.is_empty() && saved.lost.is_empty(), "{saved:?}");
    assert!(files(&disk) == before);
    let db = options().open_store(new.clone()).unwrap();
    assert!(contents(&db) == all);
    assert_eq!(db.keyspace_names(), ["default", "packed"]);
    let packed = db.keyspace("packed").unwrap().options().unwrap();
    let settings = (packed.get_compression(), packed.get_segment_size(), packed.get_table_bytes());
    assert_eq!(settings, (Compression::Lz4, SegmentSize::D32, None));
    assert!(options().verify_store(new.clone()).unwrap().problems.is_empty(), "beside a writer");
    db.close().unwrap();
    assert!(matches!(options().salvage_store(disk, new), Err(Error::InvalidArgument { .. })));
}

#[test]
fn verify_names_the_file_of_a_flipped_bit_in_any_page() {
    let (disk, _) = store();
    let mut random = Rng::with_seed(2);
    for (name, bytes) in files(&disk).into_iter().filter(|(name, _)| name.contains('-')) {
        // The first bytes of a page are never padding, and the last of a log are a mere mark.
        for page in (0..bytes.len()).step_by(PAGE).filter(|&page| page + 24 <= bytes.len()) {
            if random.u8(..3) == 0 || page == 0 {
                let copy = disk.after_process_death();
                flip(&copy, &name, page + random.usize(..4));
                let found = options().verify_store(copy).unwrap();
                assert!(
                    found.problems.len() == 1 && is_named(&found.problems, &name),
                    "{name} {page}: {found:?}"
                );
                assert_eq!(found.is_repairable(), name.starts_with("index"));
            }
        }
    }
}

#[test]
fn verify_finds_wrong_contents_under_a_good_checksum() {
    let disk = SimDisk::new();
    let db = options().open_store(disk.clone()).unwrap();
    (100..300).for_each(|number| db.put(format!("key{number}"), "").unwrap());
    db.flush().unwrap();
    db.close().unwrap();
    let (table, index) = (&names(&disk, "table")[0], &names(&disk, "index")[0]);
    let key = disk.contents(table).unwrap().windows(6).position(|key| key == b"key150").unwrap();
    // A page has 39 records of 104 bytes, against its end. The anchors are on the third page.
    let (second_record, heads) = (PAGE - 38 * 104, 3 * PAGE - 7 * 576 + 64);
    for (name, offset, byte, problem) in [
        (table, key + 4, b'3', "out of order"),
        (index, second_record + 5, 0x40, "disagrees"),
        (index, second_record + 32 + 5, 0, "disagrees"),
        (index, second_record + 64 + 1, 0, "disagrees"),
        (index, second_record + 100, 33, "disagrees"),
        (index, heads + 8 + 6, b'4', "disagrees"),
    ] {
        let (copy, mut bytes) = (disk.after_process_death(), disk.contents(name).unwrap());
        assert_ne!(std::mem::replace(&mut bytes[offset], byte), byte);
        reseal(&mut bytes, offset / PAGE * PAGE..(offset / PAGE + 1) * PAGE);
        copy.overwrite(name, bytes);
        let found = options().verify_store(copy).unwrap().problems;
        assert!(is_named(&found, name) && is_named(&found, problem), "{offset}: {found:?}");
    }
}

#[test]
fn damaged_missing_and_swapped_indexes_are_rebuilt_with_no_loss() {
    let (disk, all) = store();
    let indexes = names(&disk, "index");
    flip(&disk, &indexes[0], 100);
    disk.overwrite(&indexes[1], disk.contents(&indexes[2]).unwrap());
    disk.remove(&indexes[2]);
    let copy = disk.after_process_death();

    assert!(matches!(options().read_only(true).repair_store(disk.clone()), Err(Error::ReadOnly)));
    let found = options().repair_store(disk.clone()).unwrap();
    assert!(found.is_repairable() && found.problems.len() == 3, "{found:?}");
    let disk = disk.after_power_cut();
    assert!(options().verify_store(disk.clone()).unwrap().problems.is_empty());
    assert!(contents(&options().open_store(disk).unwrap()) == all);

    let new = SimDisk::new();
    assert_eq!(options().salvage_store(copy, new.clone()).unwrap().lost, []);
    assert!(contents(&options().open_store(new).unwrap()) == all);
}

#[test]
fn a_damaged_table_loses_only_its_own_keys_and_brings_back_no_old_value() {
    let (disk, all) = store();
    let mut lost_keys = 0;
    for (number, name) in names(&disk, "table").iter().enumerate() {
        let copy = disk.after_process_death();
        let is_removed = number % 3 == 0;
        if is_removed {
            _ = copy.remove(name)
        } else {
            flip(&copy, name, 10)
        }
        let (saved, new) = salvage(&copy);
        let lost = differences(&saved, &all, &new);
        assert!(new.iter().all(|(place, value)| all.get(place) == Some(value)), "{name}");
        assert!(lost <= if is_removed { all.len() / 2 } else { 255 }, "{name}: {lost}");
        assert!(lost == 0 || is_named(&saved.problems, name));
        lost_keys += lost;
    }
    assert!(lost_keys > 0);
}

#[test]
fn with_its_index_lost_too_every_change_is_still_reported() {
    let (disk, all) = store();
    names(&disk, "index").iter().for_each(|name| _ = disk.remove(name));
    let mut random = Rng::with_seed(3);
    let mut changed = 0;
    for name in names(&disk, "table") {
        let copy = disk.after_process_death();
        flip(&copy, &name, random.usize(..copy.contents(&name).unwrap().len()) / PAGE * PAGE);
        let (saved, new) = salvage(&copy);
        changed += differences(&saved, &all, &new);
        assert!(new.len() > all.len() / 2);
    }
    assert!(changed > 0);
}

#[test]
fn a_damaged_log_loses_one_batch_and_puts_every_keyspace_in_doubt() {
    let (disk, all) = store();
    flip(&disk, &names(&disk, "log")[0], 2000);
    let (saved, new) = salvage(&disk);
    assert_eq!(saved.lost.len(), 2);
    assert!(differences(&saved, &all, &new) <= 1);
}

#[test]
fn a_bad_log_header_or_a_longer_table_costs_no_key() {
    let (disk, all) = store();
    flip(&disk, &names(&disk, "log")[0], 10);
    for name in names(&disk, "table") {
        disk.overwrite(&name, [disk.contents(&name).unwrap(), vec![1]].concat());
    }
    assert!(salvage(&disk).1 == all);
}

#[test]
fn whichever_read_or_opening_fails_the_salvage_reports_all_that_it_lost() {
    let (disk, all) = store();
    let mut problems = 0;
    for failing in 1..60 {
        let (copy, new, seen) = (disk.after_process_death(), SimDisk::new(), AtomicU64::new(0));
        // Reads of tables are too many to take in turn.
        copy.set_hook(move |step| {
            let is_counted = step.operation() == Operation::Open || step.name().starts_with("log");
            if is_counted && seen.fetch_add(1, Ordering::Relaxed) == failing {
                return Fault::Fail(ErrorKind::Other);
            }
            Fault::Pass
        });
        let saved = options().salvage_store(copy, new.clone()).unwrap();
        differences(&saved, &all, &contents(&options().open_store(new).unwrap()));
        problems += saved.problems.len();
    }
    assert!(problems > 3, "{problems}");
}

#[test]
fn a_salvage_needs_the_lock_and_one_that_was_cut_off_does_not_verify() {
    let (disk, _) = store();
    let db = options().open_store(disk.clone()).unwrap();
    assert!(matches!(
        options().salvage_store(disk.clone(), SimDisk::new()),
        Err(Error::Locked { .. })
    ));
    db.close().unwrap();

    let small = SimDisk::new();
    small.set_capacity(120_000);
    assert!(matches!(options().salvage_store(disk, small.clone()), Err(Error::Io { .. })));
    assert!(is_named(&options().verify_store(small).unwrap().problems, "was cut off"));
}

#[test]
fn without_the_manifest_all_is_saved_but_the_names_of_keyspaces() {
    let (disk, all) = store();
    disk.remove(&names(&disk, "manifest")[0]);
    let (saved, new) = salvage(&disk);
    assert_eq!(saved.lost.len(), 2);
    let renamed = |((keyspace, key), value): ((String, _), _)| {
        ((keyspace.replace("keyspace-1", "packed"), key), value)
    };
    assert!(new.into_iter().map(renamed).collect::<Contents>() == all);
}

#[test]
fn a_folder_with_no_store_is_an_error_and_not_a_finding() {
    for disk in [SimDisk::new(), SimDisk::without_folder()] {
        assert!(matches!(options().verify_store(disk.clone()), Err(Error::NotAStore { .. })));
        assert!(matches!(
            options().salvage_store(disk, SimDisk::new()),
            Err(Error::NotAStore { .. })
        ));
    }
}

/// A closed store of large values, whose value files have been rewritten. Its tables still refer to
/// the values that were dropped then.
fn store_of_large_values() -> (SimDisk, Contents) {
    let disk = SimDisk::new();
    let db = Options::new().background_threads(0).open_store(disk.clone()).unwrap();
    for round in 0..3_u8 {
        let numbers = (0..200_u8).filter(|number| number % 3 >= round);
        numbers.for_each(|it| db.put([it], [it, round].repeat(5000)).unwrap());
        db.flush().and_then(|()| db.wait_idle()).unwrap();
    }
    let (stats, all) = (db.stats(), contents(&db));
    assert!(stats.written.collection > 0 && stats.keyspaces[0].entries > 350, "{stats:?}");
    db.close().unwrap();
    (disk, all)
}

#[test]
fn damage_to_a_value_file_is_found_on_every_page_and_costs_only_its_own_values() {
    let (disk, all) = store_of_large_values();
    let found = options().verify_store(disk.clone()).unwrap();
    assert!(found.problems.is_empty(), "{found:?}");
    assert_eq!(found.value_files as usize, names(&disk, "values").len());

    let name = names(&disk, "values").pop().unwrap();
    let len = disk.contents(&name).unwrap().len();
    for offset in (10..len).step_by(PAGE).rev().take(8) {
        let disk = disk.after_process_death();
        flip(&disk, &name, offset);
        // The padding after the last value is in no block.
        let is_padding =
            disk.contents(&name).unwrap()[offset..].starts_with(&[4, 0, 0, 0, 0, 0, 0, 0]);
        assert!(is_named(&options().verify_store(disk).unwrap().problems, &name) || is_padding);
    }
    flip(&disk, &name, 10);
    let (saved, new) = salvage(&disk);
    assert!(is_named(&saved.problems, &name));
    assert_eq!(differences(&saved, &all, &new), 1);
    disk.remove(&name);
    let (saved, new) = salvage(&disk);
    assert!((1..100).contains(&differences(&saved, &all, &new)));
}

#[test]
fn large_values_are_saved_whole_with_no_index_and_with_no_manifest() {
    let (disk, all) = store_of_large_values();
    names(&disk, "index").iter().for_each(|name| _ = disk.remove(name));
    let new = SimDisk::new();
    let saved = options().salvage_store(disk.clone(), new.clone()).unwrap();
    assert!(saved.lost.is_empty() && contents(&options().open_store(new).unwrap()) == all);

    let repaired = disk.after_process_death();
    assert!(options().repair_store(repaired.clone()).unwrap().is_repairable());
    let db = options().open_store(repaired.clone()).unwrap();
    db.wait_idle().unwrap();
    assert!(contents(&db) == all && options().verify_store(repaired).unwrap().problems.is_empty());

    names(&disk, "manifest").iter().for_each(|name| _ = disk.remove(name));
    assert!(salvage(&disk).1 == all);
}

#[test]
fn an_index_whose_seeks_fall_short_fails_a_scan_and_a_merge_and_hangs_neither() {
    let disk = SimDisk::new();
    let db = Options::new().open_store(disk.clone()).unwrap();
    (0..200_u8).for_each(|number| db.put([number], "").unwrap());
    db.flush().and_then(|()| db.close()).unwrap();
    // The one anchor node is on the third page. All anchors but the first come to lie past all keys.
    let name = names(&disk, "index").pop().unwrap();
    let (mut bytes, heads) = (disk.contents(&name).unwrap(), 2 * PAGE + 128);
    (1..7).for_each(|anchor| bytes[heads + 8 * anchor + 7] = 0xF0 + anchor as u8);
    reseal(&mut bytes, 2 * PAGE..3 * PAGE);
    disk.overwrite(&name, bytes);

    let db = options().open_store(disk).unwrap();
    db.delete_range([100]..[150]).unwrap();
    let error = db.range(..).take(1000).find_map(Result::err).expect("the scan went round");
    assert!(is_named(&[error], &name));
    (0..3000_u16)
        .for_each(|number| db.put([[0; 2], number.to_be_bytes()].concat(), [7; 50]).unwrap());
    assert!(is_named(&[db.compact(..).unwrap_err()], &name));
}
