//! Bulk writes. These are small, and so are sent that way by hand.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use remix_store::{Fault, Operation as DiskOperation};

use super::own_writes::OwnWrites;
use crate::clock::Time;
use crate::compaction::Bulk;
use crate::entry::EntryKind;
use crate::functions::{Definitions, MergeOperator};
use crate::memtable::Memtable;
use crate::operation::{Change, KeyspaceId, decode_all};
use crate::stats::Charge;
use crate::{Batch, Db, Durability, Error, Keyspace, KeyspaceOptions, Options, Result, SimDisk};

type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;
/// The pairs of both keyspaces. The second has a merge operator.
type Contents = [Pairs; 2];

fn options() -> Options {
    Options::new().background_threads(0).memtable_bytes(32 << 10).table_bytes(8 << 10)
}

fn open(disk: &SimDisk) -> Result<(Db, [Keyspace; 2])> {
    let db = options().open_store(disk.clone())?;
    let other = KeyspaceOptions::new().merge_operator("append").large_value_bytes(200);
    let keyspaces = [Keyspace::clone(&db), db.keyspace_with("other", other)?];
    Ok((db, keyspaces))
}

fn contents(keyspaces: &[Keyspace; 2]) -> Result<Contents> {
    let pairs = |keyspace: &Keyspace| {
        let pairs = keyspace.range(..).map(|it| it.map(|(k, v)| (k.to_vec(), v.to_vec())));
        let pairs = pairs.collect::<Result<Pairs>>()?;
        assert_eq!(keyspace.count(..)?, pairs.len() as u64);
        Ok::<_, Error>(pairs)
    };
    Ok([pairs(&keyspaces[0])?, pairs(&keyspaces[1])?])
}

/// Keys that tie for several words, end in zeros, and repeat.
fn random_key(random: &mut Rng) -> Vec<u8> {
    let mut key = vec![random.u8(..2); [0, 0, 7, 19][random.usize(..4)]];
    key.extend((0..random.usize(..6)).map(|_| random.u8(..4)));
    key
}

fn random_batch(
    random: &mut Rng,
    writes: usize,
    keyspaces: &[Keyspace; 2],
    model: &mut Contents,
) -> Batch {
    let mut batch = Batch::new();
    for _ in 0..writes {
        let (which, key) = (random.usize(..5) / 3, random_key(random));
        let (keyspace, pairs) = (&keyspaces[which], &mut model[which]);
        match random.u8(..100) {
            0 => {
                let end = [&key[..], &[2]].concat();
                pairs.retain(|it, _| !(&key..&end).contains(&it));
                batch.delete_range(keyspace, key..end);
            }
            1..25 => {
                pairs.remove(&key);
                batch.delete(keyspace, key);
            }
            25..80 if which == 1 => {
                let operand = vec![random.u8(..); random.usize(..20)];
                batch.merge(keyspace, &key, &operand);
                pairs.entry(key).or_default().extend(operand);
            }
            _ => {
                let value = vec![random.u8(..); random.usize(..[60, 400][which])];
                batch.put(keyspace, &key, &value);
                pairs.insert(key, value);
            }
        }
    }
    batch
}

fn write(db: &Db, bulk: &Bulk<'_>, batch: &Batch) -> Result<()> {
    db.handle.primary()?.write_bulk(bulk, Durability::Os, batch.guarded(|| Ok(())))
}

fn write_sorted(db: &Db, batch: &Batch) -> Result<()> {
    write(db, &Bulk::of_batch(&batch.encoded, batch.len(), Default::default()), batch)
}

/// With no operator, every operand stays stacked on the one before.
fn memtables_of(batch: &Batch, operator: Option<&MergeOperator>) -> BTreeMap<KeyspaceId, Memtable> {
    let mut memtables = BTreeMap::new();
    for (sequence, operation) in (1..).zip(decode_all(&batch.encoded).flatten()) {
        operation.change.apply(
            memtables.entry(operation.keyspace).or_default(),
            sequence,
            operator,
        );
    }
    memtables
}

#[test]
fn bulk_and_logged_writes_apply_in_order_and_leave_snapshots_alone() -> Result<()> {
    let (disk, mut random) = (SimDisk::new(), Rng::with_seed(1));
    let ((db, keyspaces), mut model) = (open(&disk)?, [Pairs::new(), Pairs::new()]);
    let append = Definitions::default().operator(&"append".into());
    for round in 0..80 {
        let (snapshot, count) = (db.snapshot(), model[0].len() as u64);
        let batch = random_batch(&mut random, [600, 30, 5][round % 3], &keyspaces, &mut model);
        let memtables = memtables_of(&batch, random.bool().then_some(&append));
        let bulk = match random.bool() {
            true => Bulk::of_batch(&batch.encoded, batch.len(), Default::default()),
            false => Bulk::of_memtables(memtables.iter().map(|(&id, it)| (id, it))),
        };
        match random.u8(..4) {
            0 => db.write(batch.clone())?,
            // This is what is logged on a full disk.
            1 => {
                let (operations, primary) =
                    (Vec::from_iter(bulk.operations()), db.handle.primary()?);
                primary.write(operations.into_iter(), Durability::Os, |_| Ok(true))?;
            }
            _ => write(&db, &bulk, &batch)?,
        }
        assert!(contents(&keyspaces)? == model, "round {round}");
        assert_eq!(db.at(&snapshot).range(..).count() as u64, count);
    }
    assert!(db.stats().written.staged > 0 && db.stats().written.minor > 0);
    assert!(contents(&open(&disk.after_process_death())?.1)? == model);
    Ok(())
}

#[test]
fn its_puts_take_their_own_expiries_or_else_the_time_to_live() -> Result<()> {
    let (time, clock) = (|it| UNIX_EPOCH + Duration::from_secs(it), Arc::new(AtomicU64::new(0)));
    let (shown, mut random) = (Arc::clone(&clock), Rng::with_seed(3));
    let options = options().clock(move || time(shown.load(Ordering::Relaxed)));
    let db = options.open_store(SimDisk::new())?;
    let brief = KeyspaceOptions::new().time_to_live(Duration::from_secs(7)).large_value_bytes(50);
    let keyspaces = [Keyspace::clone(&db), db.keyspace_with("brief", brief)?];
    let (mut model, mut expired) = ([BTreeMap::new(), BTreeMap::new()], 0);
    for now in 10..50 {
        clock.store(now, Ordering::Relaxed);
        let mut batch = Batch::new();
        for _ in 0..[600, 30, 5][now as usize % 3] {
            let (which, key) = (random.usize(..2), random_key(&mut random));
            let value = vec![random.u8(..); random.usize(..60)];
            let own = random.bool().then(|| time(now - 1 + random.u64(..12)));
            match own {
                Some(expiry) => batch.put_until(&keyspaces[which], &key, &value, expiry),
                None => batch.put(&keyspaces[which], &key, &value),
            }
            model[which].insert(key, (value, own.or((which == 1).then(|| time(now + 7)))));
        }
        let expiries = db.handle.versions.default_expiries(keyspaces.iter().map(|it| it.id));
        let bulk = Bulk::of_batch(&batch.encoded, batch.len(), expiries);
        if random.u8(..4) == 0 {
            let operations = Vec::from_iter(bulk.operations());
            db.handle.primary()?.write(operations.into_iter(), Durability::Os, |_| Ok(true))?;
        } else {
            write(&db, &bulk, &batch)?;
        }
        for (keyspace, pairs) in keyspaces.iter().zip(&mut model) {
            expired += pairs.extract_if(.., |_, it| it.1.is_some_and(|it| it <= time(now))).count();
            let (mut cursor, mut found) = (keyspace.cursor(..), BTreeMap::new());
            while let Some((key, value)) = cursor.next()? {
                let (key, value) = (key.to_vec(), value.to_vec());
                found.insert(key, (value, cursor.expiry()));
            }
            assert!(found == *pairs && keyspace.count(..)? == pairs.len() as u64, "at {now}");
        }
    }
    assert!(expired > 1000 && db.stats().written.values > 0);
    Ok(())
}

/// A store with tables and an unsynced write, and a batch for it. The states are those before the
/// unsynced write, after it, and after the batch.
fn before_a_bulk_write(disk: &SimDisk) -> Result<(Db, [Keyspace; 2], Batch, Vec<Contents>)> {
    let ((db, keyspaces), mut random) = (open(disk)?, Rng::with_seed(2));
    let (mut model, mut states) = ([Pairs::new(), Pairs::new()], Vec::new());
    let mut next = |writes| {
        let batch = random_batch(&mut random, writes, &keyspaces, &mut model);
        states.push(model.clone());
        batch
    };
    db.write(next(60)).and_then(|()| db.flush())?;
    db.write(next(10))?;
    let batch = next(60);
    Ok((db, keyspaces, batch, states))
}

#[test]
fn a_power_cut_at_any_step_leaves_all_of_it_or_none() -> Result<()> {
    let (disk, crashes) = (SimDisk::new(), Arc::new(Mutex::new(Vec::new())));
    let ((db, _, batch, states), taken) = (before_a_bulk_write(&disk)?, Arc::clone(&crashes));
    disk.set_hook(move |step| {
        if !matches!(step.operation(), DiskOperation::Open | DiskOperation::Read) {
            let torn = step.disk().after_torn_power_cut(step.number());
            taken.lock().unwrap().extend([step.disk().after_power_cut(), torn]);
        }
        Fault::Pass
    });
    write_sorted(&db, &batch)?;
    disk.clear_hook();
    let mut seen = [0; 3];
    for crashed in crashes.lock().unwrap().iter() {
        let found = contents(&open(crashed)?.1)?;
        seen[states.iter().position(|state| *state == found).unwrap()] += 1;
    }
    assert!(seen.iter().all(|&times| times > 0), "{seen:?}");
    assert!(contents(&open(&disk.after_power_cut())?.1)? == states[2]);
    Ok(())
}

#[test]
fn a_failure_at_any_step_leaves_all_of_it_or_none() -> Result<()> {
    let mut failed_alone = 0;
    for failing in 0.. {
        let disk = SimDisk::new();
        let (db, keyspaces, batch, states) = before_a_bulk_write(&disk)?;
        let failing = disk.steps() + failing;
        disk.set_hook(move |step| match step.number() == failing {
            true => Fault::Fail(ErrorKind::Other),
            false => Fault::Pass,
        });
        let outcome = write_sorted(&db, &batch);
        disk.clear_hook();
        if disk.steps() <= failing {
            break;
        }
        assert!(contents(&keyspaces)? == states[1 + usize::from(outcome.is_ok())]);
        let found = contents(&open(&disk.after_process_death())?.1)?;
        if outcome.is_err() && db.sync().is_ok() {
            assert!(found == states[1]);
            failed_alone += 1;
        }
        assert!(found == states[2] || (outcome.is_err() && found == states[1]));
    }
    assert!(failed_alone > 0);
    Ok(())
}

#[test]
fn only_transactions_that_read_its_keys_conflict() -> Result<()> {
    let (db, _) = open(&SimDisk::new())?;
    let transactions = ["a", "b", "e"].map(|key| {
        let mut transaction = db.transaction();
        transaction.get(&db, key).and_then(|_| transaction.put(&db, "z", "")).map(|()| transaction)
    });
    let mut batch = Batch::new();
    batch.put(&db, "a", "");
    batch.put(&db, "c", "");
    batch.delete_range(&db, "d".."f");
    write_sorted(&db, &batch)?;
    let outcomes = transactions.map(|transaction| transaction?.commit());
    assert!(matches!(outcomes, [Err(Error::Conflict), Ok(()), Err(Error::Conflict)]));
    Ok(())
}

#[test]
fn a_commit_drops_its_check_before_its_writes_show() -> Result<()> {
    struct Probe<'a>(&'a Db, &'a OnceCell<u64>);
    impl Drop for Probe<'_> {
        fn drop(&mut self) {
            self.1.get_or_init(|| self.0.keys(..).count() as u64);
        }
    }
    // A logged write, a bulk write of the batch, and one of the memtables.
    for (mebibytes, reads) in [(1, false), (16, false), (16, true)] {
        let (db, shown) = (options().open_store(SimDisk::new())?, OnceCell::new());
        let memory = Charge::new(&db.handle.counters.transaction_bytes);
        let (mut writes, value) = (OwnWrites::new(Time::default(), memory), vec![0; 1 << 20]);
        for key in 0..mebibytes {
            writes.add(&db, Some(Change::Set(&[key], EntryKind::Value(&value))))?;
        }
        reads.then(|| writes.readable(&db.handle, db.id));
        let probe = Probe(&db, &shown);
        writes.commit(&db.handle, Durability::Os, move || {
            let _owned = &probe;
            Ok(())
        })?;
        assert_eq!((shown.get(), db.count(..)?), (Some(&0), mebibytes.into()), "{reads}");
        assert_eq!(db.stats().written.log < 1 << 20, mebibytes == 16);
    }
    Ok(())
}

#[test]
fn a_check_that_fails_at_the_commit_leaves_no_file() -> Result<()> {
    let disk = SimDisk::new();
    let (db, keyspaces, batch, states) = before_a_bulk_write(&disk)?;
    db.flush()?;
    let (names, mut verdicts) = (disk.names(), [Ok(()), Err(Error::Conflict)].into_iter());
    let bulk = Bulk::of_batch(&batch.encoded, batch.len(), Default::default());
    let outcome =
        db.handle.primary()?.write_bulk(&bulk, Durability::Os, |_| verdicts.next().unwrap());
    assert!(matches!(outcome, Err(Error::Conflict)));
    assert!(contents(&keyspaces)? == states[1] && disk.names() == names);
    Ok(())
}

#[test]
fn a_full_disk_takes_its_deletes_and_refuses_its_puts() -> Result<()> {
    let disk = SimDisk::new();
    let (db, _) = open(&disk)?;
    (0..100_u8).try_for_each(|key| db.put([key], [key; 100])).and_then(|()| db.flush())?;
    disk.set_capacity(disk.used_bytes());
    let (mut puts, mut deletes) = (Batch::new(), Batch::new());
    (100..200_u8).for_each(|key| puts.put(&db, [key], [key; 4000]));
    (0..50_u8).for_each(|key| deletes.delete(&db, [key]));
    assert!(write_sorted(&db, &puts).is_err_and(|error| error.is_out_of_space()));
    write_sorted(&db, &deletes)?;
    assert_eq!(db.count(..)?, 50);
    Ok(())
}
