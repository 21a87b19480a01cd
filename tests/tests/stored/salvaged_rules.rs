//! Salvaging operands, expiries, and the options that govern them.

use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use remix_db::inspect::{self, Finding};
use remix_db::{Db, Error, KeyspaceOptions, Options, Result, Salvage, SimDisk};
use remix_tests::{by_hand, key};

use crate::contents::Contents;
use crate::repair::{differences, flip, is_named, names};

/// With memtables of 1 KiB, so many keys are worth two upper levels.
const KEYS: u64 = 4000;

/// Most writes go to keys so far apart, and so meet each other in the levels.
const HOT_STRIDE: u64 = 100;

/// In seconds since the epoch.
const NOW: u64 = 1000;
const TIME_TO_LIVE: Duration = Duration::from_secs(777);

fn without_functions(now: u64) -> Options {
    by_hand().clock(move || UNIX_EPOCH + Duration::from_secs(now))
}

fn options(now: u64) -> Options {
    without_functions(now)
        .define_merge("join", |_: &[u8], older: &[u8], newer: &[u8]| [older, newer].concat())
        .define_filter("no-drafts", |_: &[u8], value: &[u8]| value != b"draft")
}

fn joined() -> KeyspaceOptions {
    KeyspaceOptions::new().large_value_bytes(200).merge_operator("join")
}

/// Each value, followed by its expiry.
fn contents(db: &Db) -> Result<Contents> {
    let mut all = Contents::new();
    for name in db.keyspace_names() {
        let mut cursor = db.keyspace(&name)?.cursor(..);
        while let Some((key, value)) = cursor.next()? {
            let (place, value) = ((name.clone(), key.into()), value.escape_ascii().to_string());
            all.insert(place, format!("{value} {:?}", cursor.expiry()).into_bytes().into());
        }
    }
    Ok(all)
}

/// Whether some key is so in a memtable, in both upper levels and at the bottom.
fn has_findings(db: &Db, keyspace: &str, is_fit: fn(&[Finding]) -> bool) -> Result<bool> {
    for number in (0..KEYS).step_by(HOT_STRIDE as usize) {
        let path = inspect::seek_path(&db.keyspace(keyspace)?, key(number))?;
        let searches = path.staged.iter().chain(&path.partition).map(|it| it.finding);
        if is_fit(&Vec::from_iter([path.memtables].into_iter().chain(searches))) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// One round of writes to each keyspace. `as_puts` has the merges done by hand.
fn write(db: &Db, round: u64, as_puts: bool) -> Result<()> {
    let (merged, sessions) = (db.keyspace("merged")?, db.keyspace("sessions")?);
    let mut rng = Rng::with_seed(round);
    for _ in 0..12 {
        let stride = if rng.bool() { HOT_STRIDE } else { 1 };
        let number = rng.u64(..KEYS) / stride * stride;
        let value = format!("<{round}>").repeat(if rng.u8(..30) == 0 { 100 } else { 1 });
        let expiry = UNIX_EPOCH + Duration::from_secs(NOW - 5 + rng.u64(..10));
        match rng.u8(..24) {
            0 => merged.delete(key(number))?,
            1 => merged.delete_range(key(number)..key(number + 3))?,
            2 => merged.put(key(number), value)?,
            3..6 => sessions.put(key(number), value)?,
            6..12 => sessions.put_until(key(number), value, expiry)?,
            _ if as_puts => {
                let append =
                    |old: Option<&[u8]>| Some([old.unwrap_or(b""), value.as_bytes()].concat());
                merged.update(key(number), append)?;
            }
            _ => merged.merge(key(number), value)?,
        }
    }
    Ok(())
}

fn create(disk: &SimDisk, options: &Options) -> Result<Db> {
    let db = options.open_store(disk.clone())?;
    let plain = KeyspaceOptions::new().large_value_bytes(200);
    let mut ingest = db.ingest();
    for keyspace in
        [db.keyspace_with("merged", joined())?, db.keyspace_with("sessions", plain.clone())?]
    {
        (0..KEYS).try_for_each(|number| ingest.put(&keyspace, key(number), "old"))?;
    }
    ingest.commit()?;
    // The keys so far have no expiry, and must not gain one.
    db.keyspace_with("sessions", plain.time_to_live(TIME_TO_LIVE).compaction_filter("no-drafts"))?;
    Ok(db)
}

/// A closed store with operands and expired keys in each layer, and what it holds at [`NOW`].
fn store() -> Result<(SimDisk, Contents)> {
    let small = |options: Options| options.memtable_bytes(1 << 10).table_bytes(4 << 10);
    let (disk, writing) = (SimDisk::new(), small(options(NOW - 10)));
    let (mut db, twin) = (create(&disk, &writing)?, create(&SimDisk::new(), &options(NOW - 10))?);
    for round in 0.. {
        assert!(round < 1000, "no key has operands in each layer");
        write(&db, round, false).and_then(|()| write(&twin, round, true))?;
        let is_layered = |it: &[Finding]| it.starts_with(&[Finding::Operand; 3]);
        if round > 50 && has_findings(&db, "merged", is_layered)? {
            break;
        }
        if round % 4 == 0 {
            // A flush without the operator stores lists of operands.
            db.close()?;
            small(without_functions(NOW - 10)).open_store(disk.clone())?.flush()?;
            db = writing.open_store(disk.clone())?;
        }
        db.step()?;
    }
    db.close()?;

    let db = options(NOW).read_only(true).open_store(disk.clone())?;
    let hides =
        |it: &[Finding]| it[1..].contains(&Finding::Expired) && it.ends_with(&[Finding::Value]);
    assert!(has_findings(&db, "sessions", hides)?);
    assert!(db.stats().keyspaces[1..].iter().all(|it| it.staged_runs > 2 && it.value_files > 0));
    let copy = SimDisk::new();
    twin.checkpoint_to_store(copy.clone())?;
    let all = contents(&options(NOW).open_store(copy)?)?;
    assert!(contents(&db)? == all);
    Ok((disk, all))
}

fn salvage(options: &Options, disk: &SimDisk) -> Result<(Salvage, SimDisk)> {
    let new = SimDisk::new();
    let saved = options.salvage_store(disk.after_process_death(), new.clone())?;
    let problems = options.verify_store(new.clone())?.problems;
    assert!(problems.is_empty(), "{problems:?}");
    Ok((saved, new))
}

#[test]
fn a_salvage_keeps_operands_expiries_and_rules_with_or_without_functions_and_indexes() -> Result<()>
{
    let (disk, all) = store()?;
    let old = options(0).read_only(true).open_store(disk.after_process_death())?;
    let with_expired = contents(&old)?;
    for has_indexes in [true, false] {
        if !has_indexes {
            names(&disk, "index").iter().for_each(|name| _ = disk.remove(name));
        }
        // Nor may the options for new keyspaces give a key an expiry.
        let defaults = KeyspaceOptions::new().time_to_live(Duration::from_secs(1));
        for salvaging in [options(NOW).new_keyspaces(defaults), without_functions(NOW)] {
            let (saved, new) = salvage(&salvaging, &disk)?;
            assert!(saved.lost.is_empty() && saved.problems.is_empty() == has_indexes, "{saved:?}");
            let db = options(NOW).open_store(new.after_power_cut())?;
            assert!(contents(&db)? == all);
            for name in old.keyspace_names() {
                assert_eq!(db.keyspace(&name)?.options()?, old.keyspace(&name)?.options()?);
            }
            let earlier = contents(&options(0).open_store(new)?)?;
            assert!(earlier.iter().all(|(place, value)| with_expired.get(place) == Some(value)));
        }
    }
    Ok(())
}

#[test]
fn without_the_manifest_operands_wait_for_their_operator_to_be_named_again() -> Result<()> {
    let (disk, all) = store()?;
    names(&disk, "manifest").iter().for_each(|name| _ = disk.remove(name));
    let (saved, new) = salvage(&without_functions(NOW), &disk)?;
    assert_eq!(saved.lost.len(), 3);
    let db = options(NOW).open_store(new)?;
    let unfolded = db.keyspace("keyspace-1")?.range(..).find_map(Result::err);
    assert!(matches!(unfolded, Some(Error::CannotMerge { .. })), "{unfolded:?}");

    db.keyspace_with("keyspace-1", joined())?;
    let renamed = |((keyspace, key), value): ((String, _), _)| {
        ((keyspace.replace("keyspace-1", "merged").replace("keyspace-2", "sessions"), key), value)
    };
    assert!(contents(&db)?.into_iter().map(renamed).collect::<Contents>() == all);
    Ok(())
}

#[test]
fn every_key_that_loses_an_operand_or_its_base_with_a_table_is_reported() -> Result<()> {
    let (disk, all) = store()?;
    let (tables, mut changed) = (names(&disk, "table"), 0);
    for name in tables.iter().step_by(tables.len() / 12) {
        let copy = disk.after_process_death();
        flip(&copy, name, 10);
        let (saved, new) = salvage(&options(NOW), &copy)?;
        let lost = differences(&saved, &all, &contents(&options(NOW).open_store(new)?)?);
        assert!(lost == 0 || is_named(&saved.problems, name));
        changed += lost;
    }
    assert!(changed > 0);
    Ok(())
}

#[test]
fn a_salvage_filters_nothing_and_the_filter_then_works_again() -> Result<()> {
    let disk = SimDisk::new();
    let db = create(&disk, &options(NOW))?;
    db.keyspace("sessions")?.put(key(0), "draft")?;
    db.close()?;
    let db = options(NOW).open_store(salvage(&options(NOW), &disk)?.1)?;
    let sessions = db.keyspace("sessions")?;
    assert_eq!(sessions.get(key(0))?.unwrap(), "draft");
    sessions.compact(..)?;
    assert_eq!((sessions.get(key(0))?, sessions.count(..)?), (None, KEYS - 1));
    Ok(())
}
