//! Whatever its writer does, and whenever, a follower shows one moment that the writer had.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use remix_db::{Batch, Bytes, Db, Error, KeyspaceOptions, Options, Result, SimDisk};
use remix_store::{Fault, Operation};
use remix_tests::changes_disk;
use remix_tests::setting;

use super::tap::Tap;
use crate::support::{assert_fails, by_hand, contents, ingest, key};

const NAMES: [&str; 3] = ["default", "fig", "pear"];
const KEYS: u64 = 60;

type Moment = BTreeMap<String, Vec<(Bytes, Bytes)>>;

fn moment_of(db: &Db) -> Result<Moment> {
    let read = |name: String| {
        let keyspace = db.keyspace(&name)?;
        let pairs = contents(&keyspace)?;
        assert_eq!(keyspace.count(..)?, pairs.len() as u64);
        Ok((name, pairs))
    };
    db.keyspace_names().into_iter().map(read).collect()
}

fn options() -> Options {
    by_hand().memtable_bytes(4 << 10).table_bytes(1 << 10)
}

struct Writer {
    db: Db,
    tap: Tap,
    rng: Rng,
    /// All that it has held since a refresh began.
    moments: Vec<Moment>,
}

impl Writer {
    fn act(&mut self) -> Result<()> {
        let (db, rng) = (&self.db, &mut self.rng);
        let (name, first, value) = (NAMES[rng.usize(..3)], rng.u64(..KEYS), key(rng.u64(..1000)));
        let (is_new, merges) = (db.existing_keyspace(name).is_none(), name != NAMES[0]);
        let appending = KeyspaceOptions::new().merge_operator("append");
        let keyspace = if merges { db.keyspace_with(name, appending)? } else { db.keyspace(name)? };
        match rng.u32(..100) {
            _ if is_new => {}
            0..60 => {
                let mut batch = Batch::new();
                for _ in 0..rng.u32(1..6) {
                    batch.put(&keyspace, key(rng.u64(..KEYS)), value.repeat(8));
                    batch.delete(db, key(rng.u64(..2 * KEYS)));
                    // An operand that was applied twice, or not at all, would make no moment.
                    if merges {
                        batch.merge(&keyspace, key(rng.u64(..KEYS / 4)), &value);
                    }
                }
                db.write(batch)?;
            }
            60..66 => keyspace.delete_range(key(first)..key(first + 9))?,
            66..78 => drop(db.step()?),
            78..86 => db.sync()?,
            86..89 => ingest(db, &keyspace, first..first + 9, value)?,
            89..91 => keyspace.compact(..)?,
            91..94 if name != NAMES[0] => db.drop_keyspace(name)?,
            91..96 => db.shut_down().and_then(|()| self.reopen(self.tap.disk()))?,
            96..98 => self.reopen(self.tap.disk().after_process_death())?,
            _ => self.lose_unsynced_writes()?,
        }
        self.note()
    }

    /// A follower outlives this where a sync has failed, or where it runs on another host.
    fn lose_unsynced_writes(&mut self) -> Result<()> {
        let seed = self.rng.u64(..);
        self.reopen(self.tap.disk().after_torn_power_cut(seed))
    }

    fn reopen(&mut self, disk: SimDisk) -> Result<()> {
        self.tap.replace_disk(disk.clone());
        options().open_store(disk).map(|db| self.db = db)
    }

    /// Breaks off a commit at any step, which can leave a manifest that is torn or not on disk.
    fn fail_a_commit(&mut self) -> Result<()> {
        let (disk, is_flush) = (self.tap.disk(), self.rng.bool());
        let from = disk.steps() + self.rng.u64(..if is_flush { 30 } else { 10 });
        disk.set_hook(move |step| {
            let fails = changes_disk(step.operation()) && step.number() >= from;
            if fails { Fault::Fail(ErrorKind::Other) } else { Fault::Pass }
        });
        let _ = if is_flush { self.db.flush() } else { self.db.drop_keyspace(NAMES[1]) };
        // It may have landed all the same.
        moment_of(&self.tap.follower()?).map(|moment| self.moments.push(moment))
    }

    fn note(&mut self) -> Result<()> {
        moment_of(&self.db).map(|moment| self.moments.push(moment))
    }
}

/// Refreshes while the writer acts between the follower's reads, some of which fail.
fn refresh(follower: &Db, writer: &Arc<Mutex<Writer>>, mut acts: u32, seed: u64) -> Result<()> {
    let (tap, mut rng) = (writer.lock().unwrap().tap.clone(), Rng::with_seed(seed));
    let (before, snapshot, actor) = (moment_of(follower)?, follower.snapshot(), Arc::clone(writer));
    let may_fail = rng.u32(..4) == 0;
    let interlude = move |name: &str| {
        while acts > 0 && rng.u32(..4) == 0 {
            acts -= 1;
            actor.lock().unwrap().act().unwrap();
        }
        let fails = may_fail && rng.u32(..8) == 0 && !name.starts_with(['t', 'i']);
        if fails { Err(io::Error::other("injected")) } else { Ok(()) }
    };
    let outcome = tap.watch(interlude, || follower.refresh());
    let (shown, moments) = (moment_of(follower)?, &mut writer.lock().unwrap().moments);
    match outcome {
        Ok(_) => assert!(moments.contains(&shown), "{shown:?} is none of {moments:?}"),
        Err(error) => assert!(error.to_string().contains("injected") && shown == before, "{error}"),
    }
    let held = follower.at(&snapshot).range(..).collect::<Result<Vec<_>>>()?;
    assert_eq!(held, before[NAMES[0]]);
    Ok(())
}

fn follow(seed: u64) -> Result<()> {
    let (tap, mut rng) = (Tap::default(), Rng::with_seed(seed));
    let db = options().open_store(tap.disk())?;
    let mut follower = tap.follower()?;
    let writer = Arc::new(Mutex::new(Writer { db, tap, rng: rng.fork(), moments: Vec::new() }));
    for _ in 0..150 {
        let has_failed = rng.u32(..6) == 0;
        {
            let mut writer = writer.lock().unwrap();
            (0..rng.u32(..5)).try_for_each(|_| writer.act())?;
            writer.moments.clear();
            if has_failed {
                writer.fail_a_commit()?;
            }
            if has_failed && rng.bool() {
                follower = writer.tap.follower()?;
            }
            writer.note()?;
        }
        let acts = if has_failed || rng.bool() { 0 } else { 6 };
        refresh(&follower, &writer, acts, rng.u64(..))?;
        if has_failed {
            writer.lock().unwrap().lose_unsynced_writes()?;
        }
    }
    Ok(())
}

#[test]
fn a_follower_shows_a_moment_that_its_writer_had_during_the_refresh() {
    let first = setting("REMIX_SEED").unwrap_or(0);
    for seed in first..first + setting("REMIX_SEEDS").unwrap_or(8) {
        println!("REMIX_SEED={seed}");
        follow(seed).unwrap();
    }
}

#[test]
fn another_store_in_its_place_is_refused_although_its_files_have_the_same_names() -> Result<()> {
    let store_of = |key: &str| {
        let disk = SimDisk::new();
        by_hand().open_store(disk.clone())?.put(key, "").map(|()| disk)
    };
    let (tap, ours, other) = (Tap::default(), store_of("a")?, store_of("b")?);
    assert_eq!(ours.names(), other.names());
    tap.replace_disk(ours.clone());
    let follower = tap.follower()?;
    let before = moment_of(&follower)?;

    tap.replace_disk(other);
    for _ in 0..2 {
        assert_fails!(follower.refresh(), Error::NotAStore { .. });
        assert_eq!(moment_of(&follower)?, before);
    }
    let db = by_hand().open_store(ours.clone())?;
    db.put("c", "")?;
    tap.replace_disk(ours);
    follower.refresh()?;
    assert_eq!(moment_of(&follower)?, moment_of(&db)?);
    Ok(())
}

#[test]
fn a_commit_that_a_recovery_undoes_is_undone_for_a_follower_too() -> Result<()> {
    let tap = Tap::default();
    let db = by_hand().open_store(tap.disk())?;
    db.keyspace("fig")?.put("in", "the log")?;
    let earlier = tap.follower()?;
    tap.disk().set_hook(|step| match step.operation() {
        Operation::Sync if step.name().starts_with("manifest-") => Fault::Fail(ErrorKind::Other),
        _ => Fault::Pass,
    });
    assert!(db.drop_keyspace("fig").is_err());
    earlier.refresh()?;
    let later = tap.follower()?;
    assert_eq!((earlier.keyspace_names().len(), later.keyspace_names().len()), (2, 1));

    tap.replace_disk(tap.disk().after_power_cut());
    let db = by_hand().open_store(tap.disk())?;
    (0..5).try_for_each(|number| db.keyspace(&key(number)).map(drop))?;
    for follower in [earlier, later] {
        follower.refresh()?;
        assert_eq!(follower.keyspace("fig")?.get("in")?.unwrap(), "the log");
    }
    Ok(())
}

#[test]
fn an_old_manifest_that_could_not_be_deleted_is_not_taken_for_the_newest() -> Result<()> {
    let tap = Tap::default();
    let (disk, open) = (tap.disk(), || by_hand().open_store(tap.disk()));
    let (db, follower) = (open()?, tap.follower()?);
    disk.set_hook(|step| match (step.operation(), step.name()) {
        (Operation::Delete, "manifest-000001.remix") => Fault::Fail(ErrorKind::Other),
        _ => Fault::Pass,
    });
    assert!(db.keyspace("fig").is_err());
    drop(db);
    assert_fails!(open(), Error::Io { .. });
    disk.clear_hook();

    let db = open()?;
    (0..5).try_for_each(|number| db.keyspace(&key(number))?.put("", ""))?;
    follower.refresh()?;
    assert_eq!(moment_of(&follower)?, moment_of(&db)?);
    Ok(())
}

#[test]
fn what_its_reads_remember_stays_true_across_flushes_and_ingests() -> Result<()> {
    // With no write in the log, the follower's memtables are empty ones of its own.
    for is_flushed in [false, true] {
        let tap = Tap::default();
        let (db, follower) = (by_hand().open_store(tap.disk())?, tap.follower()?);
        let agree = || {
            follower.refresh()?;
            assert_eq!((follower.first()?, follower.count(..)?), (db.first()?, db.count(..)?));
            assert_eq!(moment_of(&follower)?, moment_of(&db)?);
            Ok::<(), Error>(())
        };
        ingest(&db, &db, 0..2000, "old")?;
        (0..1000).try_for_each(|number| db.delete(key(number)))?;
        agree()?;
        db.keyspace("fig").and_then(|_| db.put(key(900), "put"))?;
        if is_flushed {
            db.flush()?;
        }
        agree()?;
        ingest(&db, &db, 500..510, "new")?;
        agree()?;
        db.put(key(400), "put")?;
        agree()?;
        assert_eq!(follower.count(..)?, 1012);
    }
    Ok(())
}
