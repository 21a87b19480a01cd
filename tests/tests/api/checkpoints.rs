//! Checkpoints, by hard link and by copy.

use std::io::ErrorKind;
use std::sync::Mutex;

use remix_db::inspect::{self, Finding};
use remix_db::store::{Fault, Operation};
use remix_db::{Db, Durability, Error, KeyspaceOptions, Options, Result, SimDisk};
use remix_store::Step;
use remix_tests::before_each_change;

use crate::support::{Clock, assert_fails, by_hand, contents, file_names, ingest, key, open, tiny};

fn fill(db: &Db) -> Result<()> {
    ingest(db, db, 0..2000, "ingested")?;
    db.delete_range(key(100)..key(200))?;
    db.keyspace("fig")?.with_durability(Durability::Buffered).put("key", "buffered")
}

/// Neither store notices what becomes of the other.
fn check_independent(db: &Db, copy: &Db) -> Result<()> {
    let before = contents(db)?;
    assert_eq!(before.len(), 1900);
    db.delete_range(..key(1000))?;
    db.compact(..)?;
    assert_eq!(contents(copy)?, before);
    assert_eq!(copy.keyspace("fig")?.get("key")?.unwrap(), "buffered");
    copy.delete_range(key(1000)..)?;
    copy.compact(..)?;
    assert_eq!([contents(copy)?, contents(db)?].concat(), before);
    Ok(())
}

#[test]
#[cfg(unix)]
fn on_one_file_system_only_tables_and_indexes_are_linked() -> Result<()> {
    use std::os::unix::fs::MetadataExt;

    let folder = tempfile::tempdir().unwrap();
    // With no thread, no upkeep can delete the original of a link before it is counted.
    let db = tiny().background_threads(0).open(folder.path().join("db"))?;
    let target = folder.path().join("new/copy");
    fill(&db)?;
    db.checkpoint(&target)?;
    for name in file_names(&target) {
        let is_immutable = name.starts_with("table-") || name.starts_with("index-");
        let links = target.join(&name).metadata().unwrap().nlink();
        assert_eq!(links, if is_immutable { 2 } else { 1 }, "{name}");
    }
    check_independent(&db, &tiny().open(&target)?)
}

#[test]
fn where_no_link_is_possible_the_files_are_copied() -> Result<()> {
    let ((db, _), target) = (open(tiny())?, tempfile::tempdir().unwrap());
    fill(&db)?;
    db.checkpoint(&target)?;
    check_independent(&db, &tiny().open(&target)?)
}

#[test]
fn it_is_durable_when_it_returns() -> Result<()> {
    let ((db, _), target) = (open(tiny())?, SimDisk::new());
    fill(&db)?;
    db.checkpoint_to_store(target.clone())?;
    check_independent(&db, &tiny().open_store(target.after_power_cut())?)
}

#[test]
fn a_folder_that_is_in_use_is_refused_and_left_alone() -> Result<()> {
    let ((db, disk), target) = (open(by_hand())?, SimDisk::new());
    fill(&db)?;
    target.overwrite("notes.txt", "mine");
    assert_fails!(db.checkpoint_to_store(target.clone()), Error::InvalidArgument { .. });
    assert_eq!(target.names(), ["notes.txt"]);
    assert_fails!(db.checkpoint_to_store(disk), Error::Locked { .. });
    assert_eq!(db.count(..)?, 1900);
    Ok(())
}

#[test]
fn a_full_target_is_left_empty_and_the_store_goes_on() -> Result<()> {
    let ((db, _), target) = (open(tiny())?, SimDisk::new());
    fill(&db)?;
    target.set_capacity(20_000);
    assert_fails!(db.checkpoint_to_store(target.clone()), Error::Io { .. });
    assert_eq!(target.names(), [""; 0]);
    target.set_capacity(None);
    db.checkpoint_to_store(target.clone())?;
    check_independent(&db, &tiny().open_store(target)?)
}

#[test]
fn a_keyspace_dropped_meanwhile_does_not_go_without_the_writes_before_it() -> Result<()> {
    let (disk, target) = (SimDisk::new(), SimDisk::new());
    let db = Options::new().background_threads(0).open_store(disk.clone())?;
    db.keyspace("old")?.put("key", "value")?;
    let mover = Mutex::new(Some(db.clone()));
    // This runs in the middle of the checkpoint's flush.
    disk.set_hook(move |step| {
        let db = mover.lock().unwrap().take_if(|_| step.name().starts_with("table"));
        if let Some(db) = db {
            db.put("key", "value").and_then(|()| db.drop_keyspace("old")).unwrap();
        }
        Fault::Pass
    });
    db.checkpoint_to_store(target.clone())?;
    let copy = Options::new().open_store(target)?;
    assert_eq!(copy.keyspace_names(), ["default"]);
    assert_eq!(copy.get("key")?.unwrap(), "value");
    Ok(())
}

#[test]
fn a_checkpoint_is_made_once_however_often_keyspaces_come_and_go() -> Result<()> {
    let ((db, _), target) = (open(by_hand())?, SimDisk::new());
    fill(&db)?;
    let other = db.clone();
    target.set_hook(move |step| {
        assert!(step.number() < 200, "it starts again and again");
        other.keyspace("brief").and_then(|it| it.put("key", "")).unwrap();
        other.drop_keyspace("brief").unwrap();
        Fault::Pass
    });
    db.checkpoint_to_store(target.clone())?;
    target.clear_hook();
    check_independent(&db, &by_hand().open_store(target)?)
}

#[test]
fn one_that_is_cut_off_at_any_step_is_named_and_can_be_made_again() -> Result<()> {
    let ((db, _), target) = (open(by_hand())?, SimDisk::new());
    db.put("key", "value")?;
    let crash = |step: &Step<'_>| {
        let disk = step.disk();
        [
            disk.after_process_death(),
            disk.after_power_cut(),
            disk.after_torn_power_cut(step.number()),
        ]
    };
    let checkpoint = || db.checkpoint_to_store(target.clone());
    let survivors = before_each_change(&target, crash, |_| Fault::Pass, checkpoint)?;
    let mut unfinished = 0;
    for disk in survivors.iter().flatten().filter(|disk| !disk.names().is_empty()) {
        if let Err(error) = by_hand().open_store(disk.after_process_death()) {
            assert!(error.to_string().contains("is unfinished"), "{error}");
            db.checkpoint_to_store(disk.clone())?;
            unfinished += 1;
        }
        assert_eq!(by_hand().open_store(disk.clone())?.get("key")?.unwrap(), "value");
        assert!(!disk.names().contains(&"unfinished.remix".into()));
    }
    assert!(unfinished > 30);
    Ok(())
}

#[test]
fn a_damaged_store_is_not_taken_for_an_unfinished_checkpoint() -> Result<()> {
    let ((db, _), target) = (open(by_hand())?, SimDisk::new());
    db.put("key", "value")?;
    db.checkpoint_to_store(target.clone())?;
    target.overwrite("manifest-000001.remix", "damaged");
    let before = target.names();
    assert_fails!(by_hand().open_store(target.clone()), Error::Corruption { .. });
    assert_fails!(db.checkpoint_to_store(target.clone()), Error::InvalidArgument { .. });
    assert_eq!(target.names(), before);
    Ok(())
}

#[test]
fn a_folder_into_which_two_checkpoints_are_mirrored_is_refused() -> Result<()> {
    let changes: [fn(&Db) -> Result<()>; 2] =
        [|db| db.put("key", "new"), |db| db.drop_keyspace("fig")];
    for change in changes {
        for (replaces, were_opened) in [(true, false), (false, false), (true, true), (false, true)]
        {
            let ((db, _), mirror, later) = (open(by_hand())?, SimDisk::new(), SimDisk::new());
            db.keyspace("fig").and_then(|_| db.put("key", "old"))?;
            db.checkpoint_to_store(mirror.clone())?;
            change(&db)?;
            db.checkpoint_to_store(later.clone())?;
            for disk in [&mirror, &later].into_iter().filter(|_| were_opened) {
                by_hand().open_store(disk.clone())?.close()?;
            }
            for name in later.names() {
                if replaces || mirror.contents(&name).is_none() {
                    mirror.overwrite(&name, later.contents(&name).unwrap());
                }
            }
            let refusals = [
                by_hand().verify_store(mirror.clone()).map(drop),
                by_hand().read_only(true).open_store(mirror.clone()).map(drop),
                by_hand().open_store(mirror.clone()).map(drop),
            ];
            for refusal in refusals {
                assert!(refusal.unwrap_err().to_string().contains("mixes two copies"));
            }
        }
    }
    Ok(())
}

fn joining(clock: &Clock) -> Options {
    clock.drives(by_hand()).define_merge("join", |_, older, newer| [older, b",", newer].concat())
}

/// Values for [`write_over`] to cover or merge into.
fn fill_beneath(db: &Db) -> Result<()> {
    let lists = db.keyspace_with("lists", KeyspaceOptions::new().merge_operator("join"))?;
    ["table", "deleted", "range"].iter().try_for_each(|key| lists.put(key, "old"))?;
    ["expired", "expiring"].iter().try_for_each(|key| db.put(key, "old"))?;
    db.flush()
}

/// Leaves operands over each kind of entry, and keys that expire, in the memtables.
fn write_over(db: &Db, clock: &Clock) -> Result<()> {
    let lists = db.keyspace("lists")?;
    lists.put("stack", "x".repeat(1000))?;
    lists.delete("deleted")?;
    lists.delete_range("r".."s")?;
    for operand in ["a", "b"] {
        let keys = ["deleted", "new", "range", "stack", "table"];
        keys.iter().try_for_each(|key| lists.merge(key, operand))?;
    }
    db.put_until("expired", "new", Clock::at(10))?;
    db.put_until("expiring", "new", Clock::at(20))?;
    clock.set(10);
    Ok(())
}

fn check_written_over(target: SimDisk, clock: &Clock) -> Result<()> {
    let copy = joining(clock).open_store(target)?;
    let lists = copy.keyspace("lists")?;
    assert_eq!(inspect::seek_path(&lists, "stack")?.memtables, Finding::Operand);
    for _ in 0..2 {
        let values = Vec::from_iter(contents(&lists)?.into_iter().map(|(_, value)| value));
        assert_eq!(values, ["a,b", "a,b", "a,b", &("x".repeat(1000) + ",a,b"), "old,a,b"]);
        assert_eq!((copy.get("expired")?, copy.expiry("expiring")?), (None, Some(Clock::at(20))));
        assert_eq!(copy.count(..)?, 1);
        copy.flush()?;
    }
    clock.set(20);
    assert_eq!(contents(&copy)?, []);
    Ok(())
}

#[test]
fn operands_and_expiries_that_are_written_meanwhile_are_copied_once() -> Result<()> {
    let (clock, target) = (Clock::default(), SimDisk::new());
    let (db, disk) = open(joining(&clock))?;
    fill_beneath(&db)?;
    db.put("expired", "in the flush")?;
    let writer = Mutex::new(Some((db.clone(), clock.clone())));
    disk.set_hook(move |step| {
        let writer = writer.lock().unwrap().take_if(|_| step.name().starts_with("table"));
        writer.inspect(|(db, clock)| write_over(db, clock).unwrap());
        Fault::Pass
    });
    db.checkpoint_to_store(target.clone())?;
    check_written_over(target, &clock)
}

#[test]
fn operands_and_expiries_that_a_full_disk_keeps_in_memory_are_copied_once() -> Result<()> {
    // With no operator, every operand is still on its own.
    for has_operator in [true, false] {
        let (clock, target) = (Clock::default(), SimDisk::new());
        let (db, disk) = open(joining(&clock))?;
        fill_beneath(&db).and_then(|()| write_over(&db, &clock))?;
        let options = if has_operator { joining(&clock) } else { clock.drives(by_hand()) };
        let disk = disk.after_process_death();
        let db = options.open_store(disk.clone())?;
        disk.set_hook(|step| match step.operation() {
            Operation::Create if step.name().starts_with("table") => {
                Fault::Fail(ErrorKind::StorageFull)
            }
            _ => Fault::Pass,
        });
        db.checkpoint_to_store(target.clone())?;
        check_written_over(target, &clock)?;
    }
    Ok(())
}
