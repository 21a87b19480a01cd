//! Manifests that have good checksums, and misdescribe a store.

use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

use remix_db::{Db, Error, KeyspaceOptions, Options, Result, SimDisk};
use remix_tests::key;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::fixture::stores;
use crate::old_formats::load;

/// The kinds of section.
const KEYSPACE_V1: u8 = 2;
const SPLICE: u8 = 6;
const VALUES: u8 = 8;

/// It is in each table's record, before what that says of expiries, and is no other number of these manifests.
const LARGE_VALUE_BYTES: u64 = 54_321;

fn options() -> Options {
    let keyspaces = KeyspaceOptions::new().large_value_bytes(LARGE_VALUE_BYTES);
    Options::new().background_threads(0).table_bytes(1 << 10).new_keyspaces(keyspaces)
}

fn open(disk: &SimDisk) -> Result<Db> {
    options().open_store(disk.clone())
}

/// A closed store with one large value in each of its value files.
fn store(value_files: u64) -> Result<SimDisk> {
    let disk = SimDisk::new();
    let db = open(&disk)?;
    (0..value_files).try_for_each(|it| db.put(key(it), [7; LARGE_VALUE_BYTES as usize]))?;
    db.flush()?;
    assert_eq!(db.stats().keyspaces[0].value_files, value_files);
    db.close().map(|()| disk)
}

fn take_number(input: &mut &[u8]) -> u64 {
    match *input.split_off_first().unwrap() {
        byte @ ..0x80 => byte.into(),
        byte => u64::from(byte & 0x7F) | take_number(input) << 7,
    }
}

fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Changes each section of one kind. Keys are in ASCII, so all its bytes can be taken for numbers.
fn forge(disk: &SimDisk, kind: u8, mut change: impl FnMut(&mut Vec<u64>)) {
    forge_bytes(disk, kind, |body| {
        let (mut input, mut numbers) = (&body[..], Vec::new());
        while !input.is_empty() {
            numbers.push(take_number(&mut input));
        }
        change(&mut numbers);
        body.clear();
        numbers.into_iter().for_each(|number| put_number(body, number));
    });
}

fn forge_bytes(disk: &SimDisk, kind: u8, mut change: impl FnMut(&mut Vec<u8>)) {
    for name in disk.names() {
        let Some(number) = name.strip_prefix("manifest-") else { continue };
        let number = number.trim_end_matches(".remix").parse().unwrap();
        let old = disk.contents(&name).unwrap();
        let (mut new, mut rest) = (old[..12].to_vec(), &old[12..old.len() - 8]);
        while let Some(kind_and_flags) = rest.split_off(..2) {
            let length = take_number(&mut rest) as usize;
            let mut body = rest.split_off(..length).unwrap().to_vec();
            if kind_and_flags[0] == kind {
                change(&mut body);
            }
            new.extend(kind_and_flags);
            put_number(&mut new, body.len() as u64);
            new.extend(body);
        }
        new.extend(xxh3_64_with_seed(&new, number).to_le_bytes());
        disk.overwrite(&name, new);
    }
}

/// Sets the size of the values that each table refers to.
fn set_referred_bytes(disk: &SimDisk, bytes: u64) {
    forge(disk, SPLICE, |numbers| {
        for at in 2..numbers.len() {
            if numbers[at] == LARGE_VALUE_BYTES {
                numbers[at - 2] = bytes;
            }
        }
    });
}

#[test]
fn a_manifest_of_format_1_that_format_2_would_refuse_is_not_migrated() {
    let forged = |(field, number): (Range<usize>, u64)| {
        let (disk, mut bytes) = (load(&stores().join("format-1").join("closed")), Vec::new());
        put_number(&mut bytes, number);
        forge_bytes(&disk, KEYSPACE_V1, |body| {
            if body.starts_with(b"\0\x07default") {
                body.splice(field.clone(), bytes.clone());
            }
        });
        disk
    };
    // The default keyspace's `table_bytes`, and the size of its first table.
    let (option, size) = (11..12, 22..25);
    for sound in [(option.clone(), 1 << 10), (size.clone(), 36_949)] {
        let disk = forged(sound);
        open(&disk).and_then(|db| db.close()).and_then(|()| open(&disk)?.first()).unwrap();
    }
    for unsound in [(option.clone(), 126), (option, 17 << 30), (size, 0)] {
        let disk = forged(unsound.clone());
        let (names, outcome) = (disk.names(), open(&disk));
        assert!(matches!(outcome, Err(Error::Corruption { .. })), "{unsound:?}: {outcome:?}");
        assert_eq!(disk.names(), names);
    }
}

#[test]
fn a_value_file_whose_values_take_no_bytes_is_refused() -> Result<()> {
    let disk = store(1)?;
    forge(&disk, VALUES, |numbers| {
        let [_keyspace, 0, 1, _, _, _, _, _, _, 1, value_bytes, .., live_bytes] = &mut numbers[..]
        else {
            panic!("{numbers:?}");
        };
        (*value_bytes, *live_bytes) = (0, 0);
    });
    let outcome = open(&disk).and_then(|db| db.wait_idle());
    assert!(matches!(outcome, Err(Error::Corruption { .. })), "{outcome:?}");
    Ok(())
}

#[test]
fn a_value_file_with_other_origins_than_the_manifests_is_not_rewritten() -> Result<()> {
    let disk = store(2)?;
    // The two records swap their files' numbers, sizes and ids, and the first is given garbage.
    forge(&disk, VALUES, |numbers| {
        let record_length = 8 + 2 * (1 + key(0).len()) + 1;
        let (first, second) = numbers[3..].split_at_mut(record_length);
        let (second, counts) = second.split_at_mut(record_length);
        first[..3].swap_with_slice(&mut second[..3]);
        counts.copy_from_slice(&[2, first[3], 1, second[3], second[7]]);
    });
    let outcome = open(&disk)?.compact(..);
    assert!(matches!(outcome, Err(Error::Corruption { .. })), "{outcome:?}");
    Ok(())
}

#[test]
fn verify_finds_references_in_a_table_that_is_said_to_have_none() -> Result<()> {
    let disk = store(1)?;
    set_referred_bytes(&disk, 0);
    let problems = options().verify_store(disk)?.problems;
    assert!(matches!(&problems[..], [it] if it.to_string().contains("table-")), "{problems:?}");
    Ok(())
}

#[test]
fn verify_finds_a_value_in_a_table_that_is_said_to_have_only_tombstones() -> Result<()> {
    let disk = store(1)?;
    forge(&disk, SPLICE, |numbers| {
        let at = numbers.iter().rposition(|&it| it == LARGE_VALUE_BYTES).unwrap() + 2;
        assert_eq!(std::mem::replace(&mut numbers[at], 2), 0);
    });
    let problems = options().verify_store(disk)?.problems;
    assert!(matches!(&problems[..], [it] if it.to_string().contains("live entry")), "{problems:?}");
    Ok(())
}

#[test]
fn a_range_delete_covers_tables_whose_values_add_up_to_more_than_64_bits() -> Result<()> {
    let disk = SimDisk::new();
    let db = open(&disk)?;
    (0..300).try_for_each(|it| db.put(key(it), [7; 5000]))?;
    db.compact(..)?;
    assert!(db.stats().keyspaces[0].tables > 256);
    db.close()?;
    set_referred_bytes(&disk, 1 << 56);

    let db = open(&disk)?;
    db.delete_range(..)?;
    assert_eq!(db.count(..)?, 0);
    Ok(())
}

#[test]
fn verify_finds_a_table_whose_keys_expire_at_other_times_than_the_manifest_says() -> Result<()> {
    let (disk, options) = (SimDisk::new(), options().clock(|| UNIX_EPOCH));
    let db = options.open_store(disk.clone())?;
    db.put("lasting", "")?;
    (1..4).try_for_each(|it| db.put_until(key(it), "", UNIX_EPOCH + Duration::from_secs(it)))?;
    db.flush().and_then(|()| db.close())?;

    // From the lifetime on: the flag for lasting keys, a size, the earliest time, and 16 steps.
    let forgeries: [fn(&mut Vec<u64>); 5] = [
        |_| {},
        |record| record[1] = 0,
        |record| record[3] += 1,
        |record| record[4..].fill(0),
        |record| *record = vec![0],
    ];
    for (number, forgery) in forgeries.into_iter().enumerate() {
        let disk = disk.after_process_death();
        forge(&disk, SPLICE, |numbers| {
            let at = numbers.iter().position(|&it| it == LARGE_VALUE_BYTES).unwrap() + 2;
            let mut record = Vec::from_iter(numbers.drain(at..at + 20));
            assert_eq!((record[0], record[1], record[3]), (1, 1, 1_000_000_000));
            forgery(&mut record);
            numbers.splice(at..at, record);
        });
        let problems = options.verify_store(disk)?.problems;
        assert_eq!(problems.len(), number.min(1), "{number}: {problems:?}");
        assert!(problems.iter().all(|it| it.to_string().contains("expire at other times")));
    }
    Ok(())
}
