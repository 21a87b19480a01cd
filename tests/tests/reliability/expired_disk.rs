//! A full disk whose data expires gets its space back, and takes writes again, with no delete.

use std::time::Duration;

use fastrand::Rng;
use remix_db::{Health, Options, Result, SimDisk};
use remix_tests::{Clock, for_each_seed, ingest, key};

use crate::harness::deadline::within_deadline;
use crate::harness::small_disk::{SmallDisk, VALUE, stored_bytes};
use crate::harness::{Outcome, is_out_of_room, require};

/// In seconds. The clock moves by one at each put.
const TIME_TO_LIVE: u64 = 1_000_000;

fn check(case: SmallDisk) -> Outcome {
    let (mut disk, clock, mut now) = (SimDisk::new(), Clock::default(), 0);
    let options = clock.drives(case.options());
    disk.set_capacity(case.capacity);
    let mut db = options.open_store(disk.clone())?;
    db.put("other", "kept")?;
    let expiring = db.options()?.time_to_live(Duration::from_secs(TIME_TO_LIVE));
    db.keyspace_with("sessions", expiring)?;

    let mut numbers = 0..;
    for round in 0..3 {
        let (sessions, mut count) = (db.keyspace("sessions")?, 0);
        let error = numbers.find_map(|number| {
            now += 1;
            clock.set(now);
            sessions.put(case.key(number), VALUE).inspect(|()| count += 1).err()
        });
        require!(error.as_ref().is_some_and(is_out_of_room), "the wrong error: {error:?}");
        require!(count * 500 > case.capacity / 8, "only {count} pairs fitted in round {round}");
        require!(sessions.count(..)? == count, "the wrong keys are left in round {round}");
        // It may tell of a job that ran out of space.
        db.wait_idle().or_else(|it| if is_out_of_room(&it) { Ok(()) } else { Err(it) })?;
        // A log or a manifest that runs out of space ends all writing, until the next opening.
        if case.is_killed || matches!(db.health(), Health::Failed { .. }) {
            drop((db, sessions));
            disk = disk.after_process_death();
            disk.set_capacity(if case.is_killed { disk.used_bytes() } else { case.capacity });
            db = options.open_store(disk.clone())?;
        }

        let before = stored_bytes(&disk);
        now += TIME_TO_LIVE;
        clock.set(now);
        let put = db.put("more", VALUE);
        put.map_err(|error| format!("in round {round}, once all had expired: {error}"))?;
        db.wait_idle()?;
        let after = stored_bytes(&disk);
        // Less than this is not worth a flush.
        let logged = db.stats().log_bytes.min(512 << 10);
        let has_shrunk = after.saturating_sub(logged) < before / 4;
        require!(has_shrunk, "it shrank only from {before} to {after} bytes");
        db.flush()?;
        disk.set_capacity(case.capacity);
    }
    db.close()?;

    let db = options.open_store(disk.after_power_cut())?;
    require!(db.count(..)? == 2, "the other keyspace has changed");
    require!(db.keyspace("sessions")?.count(..)? == 0, "expired keys are back");
    Ok(())
}

#[test]
fn a_full_disk_whose_data_has_expired_takes_writes_again_with_no_delete() {
    let mut cases = 0;
    for_each_seed(24, |seed| {
        let mut rng = Rng::with_seed(seed);
        let case = SmallDisk {
            capacity: rng.u64(600_000..2_000_000),
            memtable_bytes: [16 << 10, 100 << 10, 256 << 20][seed as usize % 3],
            threads: rng.usize(..2),
            is_sequential: seed & 1 == 0,
            is_apart: seed & 2 == 0,
            is_killed: seed & 4 == 0,
        };
        cases += 1;
        within_deadline(move || check(case)).map_err(|it| format!("{case:?}: {it}").into())
    });
    println!("full disks that expired: {cases}");
}

/// What one flush writes: a run over nearly all keys.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Run {
    Expiring,
    Lasting,
    Tombstones,
}

/// The keys that lie beneath the staged runs, and those that one run has.
const OLDER_KEYS: u32 = 50_000;
const RUN_KEYS: u32 = 100;

/// Flushes `runs` over `older_keys`, fills the disk, and flushes again at time 1, when the runs' keys
/// expire. Returns the tables and staged runs before that and after, and the count of keys.
fn free_runs(older_keys: u32, older_expiry: u64, runs: &[Run]) -> Result<([[u64; 2]; 2], u64)> {
    let (disk, clock) = (SimDisk::new(), Clock::default());
    let options = clock.drives(Options::new().background_threads(0).memtable_bytes(64 << 10));
    let db = options.open_store(disk.clone())?;
    let (mut ingest, expiry) = (db.ingest(), Clock::at(older_expiry));
    (0..older_keys).try_for_each(|it| ingest.put_until(&db, it.to_be_bytes(), "", expiry))?;
    ingest.commit()?;
    for (first, run) in (0..).zip(runs) {
        for number in (first..OLDER_KEYS).step_by((OLDER_KEYS / RUN_KEYS) as usize) {
            match run {
                Run::Expiring => db.put_until(number.to_be_bytes(), "new", Clock::at(1)),
                Run::Lasting => db.put(number.to_be_bytes(), "new"),
                Run::Tombstones => db.delete(number.to_be_bytes()),
            }?;
        }
        db.flush()?;
    }
    let shape = || db.stats().keyspaces.first().map(|it| [it.tables, it.staged_runs]).unwrap();
    let (before, drains) = (shape(), db.stats().drains);
    disk.set_capacity(disk.used_bytes());
    assert!(is_out_of_room(&db.put("large", vec![1; 4 << 20]).unwrap_err()));

    clock.set(1);
    db.flush()?;
    assert_eq!(db.stats().drains, drains);
    Ok(([before, shape()], options.open_store(disk.after_power_cut())?.count(..)?))
}

/// Runs, and how many of them stay once they lie over nothing.
const RUNS: [(&[Run], u64); 5] = {
    use Run::{Expiring, Lasting, Tombstones};
    [
        (&[Expiring, Expiring, Expiring], 0),
        // A flush makes tombstones of the keys that have expired in the memtable.
        (&[Expiring, Expiring, Tombstones], 0),
        (&[Expiring, Tombstones, Expiring], 0),
        (&[Expiring, Tombstones, Lasting], 1),
        (&[Expiring, Lasting, Tombstones, Expiring], 3),
    ]
};

fn keys_in(runs: &[Run], kind: Run) -> u64 {
    runs.iter().filter(|&&run| run == kind).count() as u64 * u64::from(RUN_KEYS)
}

#[test]
fn spent_runs_at_the_bottom_go_unless_they_hide_older_values() -> Result<()> {
    for (runs, left) in RUNS {
        let shapes = [[runs.len() as u64, 0], [left, 0]];
        assert_eq!(free_runs(0, 1, runs)?, (shapes, keys_in(runs, Run::Lasting)), "{runs:?}");
    }
    Ok(())
}

#[test]
fn spent_staged_runs_go_without_a_drain_unless_they_hide_older_values() -> Result<()> {
    for (runs, left) in RUNS {
        let staged = runs.len() as u64;
        let ([[_, before], after], keys) = free_runs(OLDER_KEYS, 1, runs)?;
        assert_eq!(
            (before, after, keys),
            (staged, [0, left], keys_in(runs, Run::Lasting)),
            "{runs:?}"
        );

        let ([before, after], keys) = free_runs(OLDER_KEYS, 2, runs)?;
        let hidden = keys_in(runs, Run::Expiring) + keys_in(runs, Run::Tombstones);
        assert_eq!((after, keys), (before, u64::from(OLDER_KEYS) - hidden), "{runs:?}");
    }
    Ok(())
}

#[test]
fn a_spent_staged_run_stays_while_its_range_delete_hides_anything() -> Result<()> {
    let (disk, clock) = (SimDisk::new(), Clock::default());
    let options = clock.drives(Options::new().background_threads(0).memtable_bytes(64 << 10));
    let db = options.open_store(disk.clone())?;
    ingest(&db, &db, 0..OLDER_KEYS.into(), b"")?;
    // The run's one entry lies over no table, but its range does.
    db.delete_range(key(100)..key(110))?;
    db.put_until("past all others", "", Clock::at(1))?;
    db.flush()?;
    assert_eq!(db.stats().keyspaces[0].staged_runs, 1);

    disk.set_capacity(disk.used_bytes());
    assert!(is_out_of_room(&db.put("large", vec![1; 4 << 20]).unwrap_err()));
    clock.set(1);
    db.flush()?;
    assert_eq!(db.stats().keyspaces[0].staged_runs, 1);
    assert_eq!(options.open_store(disk.after_power_cut())?.count(..)?, u64::from(OLDER_KEYS) - 10);
    Ok(())
}
