//! A store that fills its disk can be reopened and shrunk, and the reserve for that stays small.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;
use remix_db::{Db, Health, Keyspace, Options, SimDisk};
use remix_store::{Fault, Operation};
use remix_tests::for_each_seed;

use crate::harness::deadline::within_deadline;
use crate::harness::small_disk::{SmallDisk, VALUE, stored_bytes};
use crate::harness::{Outcome, is_out_of_room, kind_of, require};

#[derive(Clone, Copy, Debug)]
enum Remedy {
    DeleteAll,
    /// The first three quarters of the keys.
    DeleteMost,
    DropKeyspace,
}

/// Returns how many puts succeeded.
fn fill(case: &SmallDisk, keyspace: &Keyspace) -> Outcome<u32> {
    for number in 0.. {
        if let Err(error) = keyspace.put(case.key(number), VALUE) {
            require!(is_out_of_room(&error), "the wrong error: {error}");
            return Ok(number);
        }
    }
    unreachable!()
}

fn check(case: SmallDisk, remedy: Remedy) -> Outcome {
    let options = case.options();
    let mut disk = SimDisk::new();
    disk.set_capacity(case.capacity);
    let db = options.open_store(disk.clone())?;
    db.put("other", "kept")?;
    let count = fill(&case, &db.keyspace("large")?)?;
    require!(u64::from(count) * 500 > case.capacity / 8, "only {count} pairs fitted");
    drop(db);

    // A program that restarts and goes on writing must not use up what the remedy needs.
    for round in 0..4 {
        if case.is_killed && round == 0 {
            disk = disk.after_process_death();
            disk.set_capacity(disk.used_bytes());
        }
        let db = options.open_store(disk.clone())?;
        let large = db.keyspace("large")?;
        for number in 0..count {
            require!(large.contains_key(case.key(number))?, "pair {number} is lost");
        }
        fill(&case, &large)?;
    }

    let db = options.open_store(disk.clone())?;
    let (large, before) = (db.keyspace("large")?, stored_bytes(&disk));
    let had_value_files = disk.names().iter().any(|name| kind_of(name) == "values");
    let is_all_logged = case.memtable_bytes > case.capacity;
    require!(had_value_files == case.is_apart || is_all_logged, "the values lie elsewhere");
    let keys = large.keys(..).collect::<Result<Vec<_>, _>>()?;
    let kept = match remedy {
        Remedy::DeleteAll => large.delete_range(..).map(|()| 0)?,
        Remedy::DropKeyspace => db.drop_keyspace("large").map(|()| 0)?,
        Remedy::DeleteMost => {
            large.delete_range(..&keys[keys.len() - keys.len() / 4])?;
            keys.len() / 4
        }
    };
    db.flush()?;
    let after = stored_bytes(&disk);
    let is_collected = !had_value_files || db.stats().collected_value_files > 0;
    require!(is_collected || matches!(remedy, Remedy::DropKeyspace), "nothing was collected");
    require!(after < before * 2 / 3, "it shrank only from {before} to {after} bytes");
    db.put("more", VALUE)?;
    db.close()?;
    drop(large);

    let db = options.open_store(disk.after_power_cut())?;
    require!(db.count(..)? == 2, "the other keyspace has changed");
    let left = db.keyspace("large")?.keys(..).collect::<Result<Vec<_>, _>>()?;
    require!(left == keys[keys.len() - kept..], "the wrong keys are left");
    let values = db.keyspace("large")?.range(..).collect::<Result<Vec<_>, _>>()?;
    require!(values.iter().all(|(_, value)| *value == VALUE), "a value has changed");
    Ok(())
}

#[test]
fn a_store_that_filled_its_disk_opens_and_shrinks() {
    let mut cases = 0;
    for_each_seed(90, |seed| {
        let (mut rng, is_apart) = (Rng::with_seed(seed), seed % 2 == 1);
        let remedy =
            [Remedy::DeleteAll, Remedy::DeleteMost, Remedy::DropKeyspace][seed as usize % 3];
        let case = SmallDisk {
            capacity: rng.u64(600_000..3_000_000),
            memtable_bytes: [16 << 10, 100 << 10, 256 << 20][rng.usize(..3)],
            threads: rng.usize(..2),
            // Only whole tables can go without room to rewrite them. The reserve has room for a value file.
            is_sequential: (matches!(remedy, Remedy::DeleteMost) && !is_apart) || rng.bool(),
            is_killed: rng.bool(),
            is_apart,
        };
        cases += 1;
        within_deadline(move || check(case, remedy))
            .map_err(|it| format!("{case:?}, {remedy:?}: {it}").into())
    });
    println!("full disks: {cases}");
}

/// Each file has its own padding, so rewrites of one at a time would free too little.
#[test]
fn small_value_files_are_joined_as_their_garbage_is_freed() -> Outcome {
    let case = SmallDisk {
        capacity: 1_500_000,
        memtable_bytes: 16 << 10,
        threads: 0,
        is_sequential: false,
        is_apart: true,
        is_killed: false,
    };
    let disk = SimDisk::new();
    disk.set_capacity(case.capacity);
    let db = case.options().open_store(disk)?;
    fill(&case, &db)?;
    let before = db.stats().keyspaces[0].value_files;
    db.delete_range(..[0xC0])?;
    db.flush()?;
    let after = db.stats().keyspaces[0].value_files;
    require!(after < before * 2 / 3, "{before} files became {after}");
    Ok(())
}

/// Single deletes free nothing until they are flushed, and must not use up what a remedy needs.
#[test]
fn a_disk_that_single_deletes_have_filled_to_the_end_can_still_be_shrunk() -> Outcome {
    for (keys, memtable_bytes) in [(20_000, 256 << 20), (20_000, 100 << 10), (200_000, 256 << 20)] {
        let options = Options::new().background_threads(0).memtable_bytes(memtable_bytes);
        let (disk, key) =
            (SimDisk::new(), |number: u32| number.wrapping_mul(0x9E37_79B1).to_be_bytes());
        let db = options.open_store(disk.clone())?;
        (0..keys).try_for_each(|number| db.put(key(number), "value"))?;
        db.flush()?;
        disk.set_capacity(disk.used_bytes() + 100_000);
        let filled = (keys..).find_map(|number| db.put(key(number), VALUE).err());
        let deleted = (0..keys).find_map(|number| db.delete(key(number)).err());
        require!(
            [filled, deleted].iter().all(|it| it.as_ref().is_some_and(is_out_of_room)),
            "it had room"
        );
        drop(db);

        for _ in 0..3 {
            let db = options.open_store(disk.clone())?;
            (0..keys).find_map(|number| db.delete(key(number)).err()).ok_or("it had room")?;
        }
        let db = options.open_store(disk.clone())?;
        db.delete_range(..)?;
        db.flush()?;
        db.put("more", VALUE)?;
        db.close()?;
        require!(stored_bytes(&disk) < 20_000, "{} bytes are left", stored_bytes(&disk));
        require!(options.open_store(disk.after_power_cut())?.count(..)? == 1, "keys are back");
    }
    Ok(())
}

#[test]
fn writes_go_on_without_a_reopen_once_the_disk_has_room() -> Outcome {
    let disk = SimDisk::new();
    let db = Options::new().background_threads(0).open_store(disk.clone())?;
    db.put("small", "value")?;
    disk.set_capacity(disk.used_bytes() + 200_000);
    let error = db.put("large", vec![1; 1 << 20]).unwrap_err();
    assert!(is_out_of_room(&error) && error.to_string().contains("reserve"), "{error}");
    assert_eq!(db.get("large")?, None);
    db.delete("small")?;

    disk.set_capacity(None);
    db.put("large", vec![1; 1 << 20])?;
    db.close()?;
    assert_eq!(Options::new().open_store(disk.after_power_cut())?.count(..)?, 1);
    Ok(())
}

#[test]
fn the_reserve_is_small_and_is_seldom_resized() -> Outcome {
    let (disk, resizes) = (SimDisk::new(), Arc::new(AtomicU64::new(0)));
    let counter = Arc::clone(&resizes);
    disk.set_hook(move |step| {
        assert_eq!(kind_of(step.name()) == "reserve", step.operation() == Operation::Reserve);
        counter.fetch_add((step.operation() == Operation::Reserve).into(), Ordering::Relaxed);
        Fault::Pass
    });
    let options = Options::new().background_threads(0).memtable_bytes(1 << 20);
    options.open_store(disk.clone())?.put("key", "value")?;
    assert!(disk.used_bytes() < 70_000, "one pair takes {} bytes", disk.used_bytes());

    let db: Db = options.open_store(disk.clone())?;
    (0..40_000_u32).try_for_each(|number| db.put(number.to_be_bytes(), VALUE))?;
    db.flush()?;
    assert!(disk.used_bytes() < stored_bytes(&disk) * 105 / 100);
    assert!(resizes.load(Ordering::Relaxed) < 100, "{resizes:?} resizes");
    Ok(())
}

#[test]
fn the_reserve_has_room_for_one_index_only_where_a_new_one_could_free_a_table() -> Outcome {
    let disk = SimDisk::new();
    let db = Options::new().background_threads(0).open_store(disk.clone())?;
    let reserve_bytes = || disk.used_bytes() - stored_bytes(&disk);
    for run in 0..2 {
        (run..200_000_u32).step_by(2).try_for_each(|number| db.put(number.to_be_bytes(), ""))?;
        db.flush()?;
    }
    let index_bytes = db.stats().keyspaces[0].index_bytes;
    assert!((index_bytes..index_bytes * 5 / 4).contains(&reserve_bytes()));
    db.compact(..)?;
    db.flush()?;
    assert!(reserve_bytes() < index_bytes / 8);

    // A flush then does without a new index.
    disk.set_capacity(disk.used_bytes());
    assert!(is_out_of_room(&db.put("large", vec![1; 1 << 20]).unwrap_err()));
    db.delete_range(..150_000_u32.to_be_bytes())?;
    db.flush()?;
    assert_eq!(db.count(..)?, 50_000);
    db.delete_range(..)?;
    db.flush()?;
    assert!(stored_bytes(&disk) < 20_000);
    Ok(())
}

#[test]
fn a_delete_frees_tables_on_a_disk_with_no_room_to_move_the_staged_runs() -> Outcome {
    const KEYS: u32 = 200_003;
    let disk = SimDisk::new();
    let options = Options::new().background_threads(0).table_bytes(128 << 10);
    let db = options.memtable_bytes(64 << 10).open_store(disk.clone())?;
    let mut ingest = db.ingest();
    (0..KEYS).try_for_each(|number| ingest.put(&db, number.to_be_bytes(), ""))?;
    ingest.commit()?;
    disk.set_capacity(disk.used_bytes() + 900_000);
    for round in 0..50 {
        let mut numbers = (round * 50..(round + 1) * 50).map(|number| number * 7919 % KEYS);
        numbers.try_for_each(|number| db.put(number.to_be_bytes(), "new"))?;
        db.flush()?;
    }
    let stats = db.stats();
    assert!(stats.keyspaces[0].staged_runs > 20 && stats.keyspaces[0].index_bytes > 800_000);
    disk.set_capacity(disk.used_bytes() + 150_000);

    let before = db.stats().keyspaces[0].table_bytes;
    db.delete_range(..100_000_u32.to_be_bytes())?;
    db.flush()?;
    assert!(db.stats().keyspaces[0].table_bytes < before * 3 / 4, "{:?}", db.stats());
    assert_eq!(db.count(..)?, u64::from(KEYS) - 100_000);

    // A checkpoint needs no space on the store's own disk.
    db.delete_range(150_000_u32.to_be_bytes()..150_001_u32.to_be_bytes())?;
    db.flush()?;
    assert!(db.stats().keyspaces[0].staged_runs > 0);
    disk.set_capacity(disk.used_bytes());
    assert!(is_out_of_room(&db.put("large", vec![1; 1 << 20]).unwrap_err()));
    within_deadline(move || Ok(db.checkpoint_to_store(SimDisk::new())?))
}

/// The indexes beneath the staged runs are far larger than any one partition.
#[test]
fn a_drain_that_has_no_space_is_not_tried_for_ever_and_is_done_once_it_has() -> Outcome {
    let disk = SimDisk::new();
    let options = Options::new().background_threads(0).table_bytes(4 << 10);
    let db = options.memtable_bytes(4 << 20).open_store(disk.clone())?;
    let mut ingest = db.ingest();
    (0..40_000_u32).try_for_each(|number| ingest.put(&db, number.to_be_bytes(), ""))?;
    ingest.commit()?;
    let put = |first| {
        (first..40_000_u32).step_by(500).try_for_each(|it| db.put(it.to_be_bytes(), [7; 40]))
    };
    let drains = db.stats().drains;
    for first in 0..55 {
        put(first)?;
        disk.set_capacity(disk.used_bytes() + 500_000);
        db.flush()?;
        let steps = (0..1000).take_while(|_| db.step().unwrap()).count();
        assert!(steps < 100, "{steps} steps");
    }
    assert!(matches!(db.health(), Health::ShortOfSpace), "{:?}", db.stats());
    assert_eq!(db.stats().drains, drains);
    disk.set_capacity(None);
    put(55).and_then(|()| db.flush()).and_then(|()| db.wait_idle())?;
    assert!(matches!(db.health(), Health::Writing) && db.stats().drains > drains);
    Ok(())
}

/// One partition of 13 runs, whose merge has been put off.
fn crowd(disk: &SimDisk) -> Outcome<Db> {
    let db = Options::new().background_threads(0).open_store(disk.clone())?;
    (0..10).try_for_each(|round| flush_round(&db, round))?;
    disk.set_capacity(disk.used_bytes() + 900_000);
    (10..13).try_for_each(|round| flush_round(&db, round))?;
    assert_eq!((db.count(..)?, db.stats().keyspaces[0].most_runs), (2600, 13));
    Ok(db)
}

fn flush_round(db: &Db, round: u32) -> remix_db::Result<()> {
    (0..200_u32).try_for_each(|number| db.put((number * 100 + round).to_be_bytes(), VALUE))?;
    db.flush()
}

#[test]
fn a_disk_with_no_room_for_a_merge_still_takes_flushes() -> Outcome {
    let disk = SimDisk::new();
    let db = crowd(&disk)?;
    disk.set_capacity(None);
    flush_round(&db, 13)?;
    db.wait_idle()?;
    assert!(db.stats().keyspaces[0].most_runs <= 10);
    (14..24).try_for_each(|round| flush_round(&db, round))?;
    assert!(db.stats().keyspaces[0].most_runs <= 10);
    Ok(())
}

#[test]
fn an_opening_starts_a_merge_that_was_put_off_only_if_there_is_room() -> Outcome {
    let disk = SimDisk::new();
    crowd(&disk)?.close()?;
    let runs_once_idle = || {
        let db = Options::new().background_threads(0).open_store(disk.clone())?;
        db.wait_idle().map(|()| db.stats().keyspaces[0].most_runs)
    };
    assert_eq!(runs_once_idle()?, 13);
    disk.set_capacity(None);
    assert!(runs_once_idle()? <= 10);
    Ok(())
}

#[test]
fn a_merge_that_fails_is_reported_once_and_stops_no_write() -> Outcome {
    let disk = SimDisk::new();
    crowd(&disk)?.close()?;
    disk.set_capacity(None);
    let db = Options::new().background_threads(0).open_store(disk.clone())?;
    disk.set_hook(|step| match (step.operation(), kind_of(step.name())) {
        (Operation::Append, "table") => Fault::Fail(ErrorKind::Other),
        _ => Fault::Pass,
    });
    assert!(db.wait_idle().unwrap_err().to_string().contains("simulated fault"));
    db.wait_idle()?;
    disk.clear_hook();
    flush_round(&db, 13)?;
    db.wait_idle()?;
    assert_eq!(db.count(..)?, 2800);
    assert!(db.stats().keyspaces[0].most_runs <= 10);
    Ok(())
}
