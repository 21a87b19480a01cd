//! A full disk whose data expires gets its space back, and takes writes again, with no delete.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fastrand::Rng;
use remix_db::{Db, Health, KeyspaceOptions, Options, SimDisk};

use crate::full_disk::stored_bytes;
use crate::harness::effort::{for_each_seed, within_deadline};
use crate::harness::rules::time_of;
use crate::harness::{Outcome, is_out_of_room, require};

const VALUE: [u8; 500] = [7; 500];

/// In seconds. The clock moves by one at each put.
const TIME_TO_LIVE: u64 = 1_000_000;

#[derive(Clone, Copy, Debug)]
struct Case {
    capacity: u64,
    memtable_bytes: u64,
    threads: usize,
    is_sequential: bool,
    /// Whether the values lie in value files.
    is_apart: bool,
    /// Whether the process dies on the full disk, and some other program takes what is left.
    is_killed: bool,
}

impl Case {
    fn key(&self, number: u32) -> [u8; 4] {
        if self.is_sequential { number } else { number.wrapping_mul(0x9E37_79B1) }.to_be_bytes()
    }

    fn open(&self, disk: &SimDisk, clock: &Arc<AtomicU64>) -> remix_db::Result<Db> {
        let (clock, large_value_bytes) =
            (Arc::clone(clock), if self.is_apart { 100 } else { u64::MAX });
        Options::new()
            .memtable_bytes(self.memtable_bytes)
            .table_bytes(32 << 10)
            .background_threads(self.threads)
            .cache_bytes(1 << 20)
            .new_keyspaces(KeyspaceOptions::new().large_value_bytes(large_value_bytes))
            .clock(move || time_of(clock.load(Ordering::Relaxed)))
            .open_store(disk.clone())
    }

    fn check(self) -> Outcome {
        let (mut disk, clock) = (SimDisk::new(), Arc::default());
        disk.set_capacity(self.capacity);
        let mut db = self.open(&disk, &clock)?;
        db.put("other", "kept")?;
        let expiring = db.options()?.time_to_live(Duration::from_secs(TIME_TO_LIVE));
        db.keyspace_with("sessions", expiring)?;

        let mut numbers = 0..;
        for round in 0..3 {
            let (sessions, mut count) = (db.keyspace("sessions")?, 0);
            let error = numbers.find_map(|number| {
                clock.fetch_add(1, Ordering::Relaxed);
                sessions.put(self.key(number), VALUE).inspect(|()| count += 1).err()
            });
            require!(error.as_ref().is_some_and(is_out_of_room), "the wrong error: {error:?}");
            require!(count * 500 > self.capacity / 8, "only {count} pairs fitted in round {round}");
            require!(sessions.count(..)? == count, "the wrong keys are left in round {round}");
            // It may tell of a job that ran out of space.
            db.wait_idle().or_else(|it| if is_out_of_room(&it) { Ok(()) } else { Err(it) })?;
            // A log or a manifest that runs out of space ends all writing, until the next opening.
            if self.is_killed || matches!(db.health(), Health::Failed { .. }) {
                drop((db, sessions));
                disk = disk.after_process_death();
                disk.set_capacity(if self.is_killed { disk.used_bytes() } else { self.capacity });
                db = self.open(&disk, &clock)?;
            }

            let before = stored_bytes(&disk);
            clock.fetch_add(TIME_TO_LIVE, Ordering::Relaxed);
            let put = db.put("more", VALUE);
            put.map_err(|error| format!("in round {round}, once all had expired: {error}"))?;
            db.wait_idle()?;
            let after = stored_bytes(&disk);
            // Less than this is not worth a flush.
            let logged = db.stats().log_bytes.min(512 << 10);
            let has_shrunk = after.saturating_sub(logged) < before / 4;
            require!(has_shrunk, "it shrank only from {before} to {after} bytes");
            db.flush()?;
            disk.set_capacity(self.capacity);
        }
        db.close()?;

        let db = self.open(&disk.after_power_cut(), &clock)?;
        require!(db.count(..)? == 2, "the other keyspace has changed");
        require!(db.keyspace("sessions")?.count(..)? == 0, "expired keys are back");
        Ok(())
    }
}

#[test]
fn a_full_disk_whose_data_has_expired_takes_writes_again_with_no_delete() {
    let mut cases = 0;
    for_each_seed(24, |seed| {
        let mut rng = Rng::with_seed(seed);
        let case = Case {
            capacity: rng.u64(600_000..2_000_000),
            memtable_bytes: [16 << 10, 100 << 10, 256 << 20][seed as usize % 3],
            threads: rng.usize(..2),
            is_sequential: seed & 1 == 0,
            is_apart: seed & 2 == 0,
            is_killed: seed & 4 == 0,
        };
        cases += 1;
        within_deadline(move || case.check()).map_err(|it| format!("{case:?}: {it}").into())
    });
    println!("full disks that expired: {cases}");
}

#[test]
fn expired_staged_runs_go_without_a_drain_unless_they_hide_older_values() -> Outcome {
    const KEYS: u32 = 50_000;
    for (older_expiry, keys_left) in [(1, 0), (2, KEYS - 500)] {
        let (disk, clock) = (SimDisk::new(), Arc::new(AtomicU64::new(0)));
        let now = Arc::clone(&clock);
        let options = Options::new().background_threads(0).memtable_bytes(64 << 10);
        let options = options.clock(move || time_of(now.load(Ordering::Relaxed)));
        let db = options.open_store(disk.clone())?;
        let (mut ingest, expiry) = (db.ingest(), time_of(older_expiry));
        (0..KEYS).try_for_each(|it| ingest.put_until(&db, it.to_be_bytes(), "", expiry))?;
        ingest.commit()?;
        for round in 0..5 {
            let mut numbers = (round..KEYS).step_by(500);
            numbers.try_for_each(|it| db.put_until(it.to_be_bytes(), "new", time_of(1)))?;
            db.flush()?;
        }
        assert_eq!(db.stats().keyspaces[0].staged_runs, 5);
        disk.set_capacity(disk.used_bytes());
        assert!(is_out_of_room(&db.put("large", vec![1; 4 << 20]).unwrap_err()));

        clock.store(1, Ordering::Relaxed);
        let drains = db.stats().drains;
        db.flush()?;
        let staged_runs = if keys_left == 0 { 0 } else { 5 };
        assert_eq!((db.stats().keyspaces[0].staged_runs, db.stats().drains), (staged_runs, drains));
        assert_eq!(options.open_store(disk.after_power_cut())?.count(..)?, u64::from(keys_left));
    }
    Ok(())
}
