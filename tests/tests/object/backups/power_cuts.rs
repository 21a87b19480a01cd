//! Backups in a folder, with a crash or a failure at each step of each call.

use std::io::ErrorKind;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use remix_db::store::{Fault, Operation, Step};
use remix_db::{Backups, Db, Error, Result, SimDisk};
use remix_tests::{before_each_change, for_each_seed};

use super::support::{Pairs, ids, ingest, pairs, restored, small_store};
use crate::support::{by_hand, reader};

const FAULTS: [Fault; 3] =
    [Fault::Fail(ErrorKind::Other), Fault::FailAfter(ErrorKind::Other), Fault::Short(5)];

const POWER_CUTS: usize = 4;

/// A death, a clean power cut, and torn ones.
fn crashes(disk: &SimDisk, salt: u64) -> Vec<SimDisk> {
    let torn = (1..POWER_CUTS as u64).map(|tear| disk.after_torn_power_cut(salt << 2 | tear));
    [disk.after_process_death(), disk.after_power_cut()].into_iter().chain(torn).collect()
}

/// Gives `check` each disk that a crash or a failure in `call` can leave of `start`, with whether the
/// call had reported success.
fn for_each_survivor(
    name: &str,
    start: &SimDisk,
    call: impl Fn(&SimDisk) -> Result<()>,
    mut check: impl FnMut(SimDisk, bool) -> Result<()>,
) {
    let (mut cuts, mut failures) = (0, 0);
    for_each_seed(1, |seed| {
        let disk = start.after_process_death();
        let crash = move |step: &Step<'_>| crashes(step.disk(), seed << 32 | step.number());
        let found = before_each_change(&disk, crash, |_| Fault::Pass, || call(&disk))?;
        cuts += POWER_CUTS * (found.len() + 1);
        found.into_iter().flatten().try_for_each(|disk| check(disk, false))?;
        crashes(&disk, seed).into_iter().try_for_each(|disk| check(disk, true))?;
        for (number, fault) in (0..disk.steps()).flat_map(|number| FAULTS.map(|it| (number, it))) {
            let disk = start.after_process_death();
            disk.set_hook(move |step| if step.number() == number { fault } else { Fault::Pass });
            let is_done = call(&disk).is_ok();
            check(disk.after_process_death(), is_done)?;
            check(disk.after_torn_power_cut(seed << 32 | number), is_done)?;
            failures += 1;
        }
        Ok(())
    });
    println!("{name}: {cuts} power cuts; and {failures} injected failures, each with one more");
}

/// A place with backups 1 and 2, a store that has moved on since, and the pairs of all three.
fn history() -> Result<(SimDisk, Db, Vec<Pairs>)> {
    let (disk, db, mut states) = (SimDisk::new(), small_store("first")?, Vec::new());
    for round in 1..=2 {
        Backups::open_store(disk.clone())?.add(&db)?;
        states.push(pairs(&db)?);
        ingest(&db, &db, round * 10..round * 10 + 15, b"later")?;
        db.put("unflushed", [round as u8])?;
    }
    states.push(pairs(&db)?);
    Ok((disk, db, states))
}

/// Adds backup 3 to a [`history`], and leaves its marker unsynced.
fn add_without_the_last_sync(start: &SimDisk, db: &Db) -> Result<()> {
    start.set_hook(|step| {
        let is_last = step.disk().contents("backup-000003.done").is_some();
        if is_last { Fault::Fail(ErrorKind::Other) } else { Fault::Pass }
    });
    assert!(Backups::open_store(start.clone())?.add(db).is_err());
    Ok(())
}

/// Checks that each listed backup has its pairs, and returns their ids.
fn check(disk: &SimDisk, states: &[Pairs]) -> Result<Vec<u64>> {
    let backups = Backups::open_store(disk.clone())?;
    let ids = ids(&backups)?;
    for &id in &ids {
        assert!(
            restored(&backups, id)? == states[id.min(3) as usize - 1],
            "backup {id} of {disk:?}"
        );
    }
    Ok(ids)
}

/// Checks that a pruning leaves one backup, and nothing else.
fn check_tidy(disk: &SimDisk, states: &[Pairs]) -> Result<()> {
    let backups = Backups::open_store(disk.clone())?;
    backups.keep_last(1)?;
    let [backup] = backups.list()?[..] else { panic!("{disk:?}") };
    let record = disk.contents(&format!("backup-{:06}.remix", backup.id)).unwrap();
    assert_eq!(disk.used_bytes(), backup.bytes + record.len() as u64);
    assert_eq!(check(&disk.after_power_cut(), states)?, [backup.id]);
    Ok(())
}

#[test]
fn a_backup_that_is_cut_off_is_whole_or_unlisted_and_the_next_resumes() -> Result<()> {
    let (start, db, states) = history()?;
    let add = |disk: &SimDisk| Backups::open_store(disk.clone())?.add(&db);
    let mut resumed = 0;
    let call = |disk: &SimDisk| add(disk).map(drop);
    for_each_survivor("backup", &start, call, |disk, is_done| {
        let ids = check(&disk, &states)?;
        assert!(ids == [1, 2, 3] || (ids == [1, 2] && !is_done), "{ids:?}");

        let before = disk.names();
        let is_marked = |name: &&String| before.contains(&name.replace(".remix", ".done"));
        let whole = before.iter().filter(|name| name.ends_with(".remix")).filter(is_marked);
        // The names of two copies of a file differ only in their last part.
        let stems = Vec::from_iter(whole.map(|name| name.rsplit_once('-').unwrap().0));
        let id = add(&disk)?;
        for name in
            disk.names().iter().filter(|it| !before.contains(it) && !it.starts_with("backup"))
        {
            assert!(!stems.contains(&name.rsplit_once('-').unwrap().0), "{name} was sent again");
        }
        let copied = Backups::open_store(disk.clone())?.list()?.last().unwrap().copied_bytes;
        resumed += u32::from(ids == [1, 2] && copied == 0);
        // What the first run left unsynced must not matter to the second.
        assert!(check(&disk.after_power_cut(), &states)?.contains(&id));
        check_tidy(&disk, &states)
    });
    assert!(resumed > 0);
    Ok(())
}

#[test]
fn a_pruning_that_is_cut_off_leaves_whole_backups_and_the_next_finishes() -> Result<()> {
    let (start, db, states) = history()?;
    Backups::open_store(start.clone())?.add(&db)?;
    let prune = |disk: &SimDisk| Backups::open_store(disk.clone())?.keep_last(1).map(drop);
    for_each_survivor("pruning", &start, prune, |disk, is_done| {
        let ids = check(&disk, &states)?;
        assert!(ids.contains(&3) && (ids.len() == 1 || !is_done), "{ids:?}");
        check_tidy(&disk, &states)
    });
    Ok(())
}

#[test]
fn a_pruning_drops_no_backup_in_favour_of_one_that_a_power_cut_can_take() -> Result<()> {
    let (start, db, states) = history()?;
    add_without_the_last_sync(&start, &db)?;
    let prune = |disk: &SimDisk| Backups::open_store(disk.clone())?.keep_last(1).map(drop);
    for_each_survivor("pruning beside an unsynced backup", &start, prune, |disk, _| {
        assert!(check(&disk, &states)?.last() >= Some(&2));
        Ok(())
    });
    Ok(())
}

/// Whether a power cut in `call` can spoil a listed backup, or leave none as new as `promised`:
/// the first during the call, and the second after it. The syncs that `skips` picks do nothing.
fn can_lose(
    (start, states): (&SimDisk, &[Pairs]),
    call: impl Fn(Backups) -> Result<()>,
    promised: [u64; 2],
    skips: impl Fn(&Step<'_>) -> bool + Send + Sync + 'static,
) -> Result<bool> {
    let cuts = |disk: &SimDisk, salt: u64| {
        Vec::from_iter((0..4).flat_map(|it| crashes(disk, salt << 2 | it)))
    };
    let disk = start.after_process_death();
    let found = before_each_change(
        &disk,
        move |step| cuts(step.disk(), step.number()),
        move |step| if skips(step) { Fault::SkipSync } else { Fault::Pass },
        || call(Backups::open_store(disk.clone())?),
    )?;
    let is_lost = |disk: &SimDisk, promised| {
        let is_kept = Backups::open_store(disk.clone()).and_then(|backups| {
            let ids = ids(&backups)?;
            let is_whole =
                |&id: &u64| restored(&backups, id).is_ok_and(|it| it == states[id as usize - 1]);
            Ok(ids.last() >= Some(&promised) && ids.iter().all(is_whole))
        });
        !is_kept.unwrap_or(false)
    };
    let during = found.iter().flatten().any(|disk| is_lost(disk, promised[0]));
    Ok(during || cuts(&disk, 0).iter().any(|disk| is_lost(disk, promised[1])))
}

#[test]
fn skipping_any_one_sync_of_a_backup_or_a_pruning_loses_something() -> Result<()> {
    let folder_sync = |skipped: u32| {
        let count = AtomicU32::new(0);
        move |step: &Step<'_>| {
            step.operation() == Operation::SyncFolder && count.fetch_add(1, Relaxed) == skipped
        }
    };
    let (start, db, states) = history()?;
    let (place, add) = ((&start, &states[..]), |backups: Backups| backups.add(&db).map(drop));
    for is_record in [false, true] {
        let skips = move |step: &Step<'_>| {
            step.operation() == Operation::Sync && step.name().starts_with("backup-") == is_record
        };
        assert!(can_lose(place, add, [2, 3], skips)?, "the sync of a record: {is_record}");
    }
    // Each call syncs the folder twice, so the third case skips nothing.
    for number in 0..3 {
        assert_eq!(can_lose(place, add, [2, 3], folder_sync(number))?, number < 2, "add {number}");
    }
    add_without_the_last_sync(&start, &db)?;
    let prune = |backups: Backups| backups.keep_last(1).map(drop);
    for number in 0..3 {
        let is_lost = can_lose(place, prune, [2, 2], folder_sync(number))?;
        assert_eq!(is_lost, number < 2, "prune {number}");
    }
    Ok(())
}

#[test]
fn a_restore_that_is_cut_off_is_whole_or_no_store_and_can_be_run_again() -> Result<()> {
    let (place, _, states) = history()?;
    let backups = Backups::open_store(place)?;
    let held_by = |disk: &SimDisk| pairs(&reader().open_store(disk.clone())?);
    let restore = |disk: &SimDisk| backups.restore_to_store(2, disk.clone());
    // The second start is what a restore of another backup has left.
    let unfinished = SimDisk::new();
    backups.restore_to_store(1, unfinished.clone())?;
    unfinished.overwrite("unfinished.remix", []);
    unfinished.overwrite("manifest-000001.remix", "torn");
    for start in [SimDisk::without_folder(), unfinished] {
        for_each_survivor("restore", &start, restore, |disk, is_done| {
            if let Err(error) = held_by(&disk) {
                assert!(matches!(error, Error::NotAStore { .. }) && !is_done, "{error}");
                assert!(disk.names().is_empty() || by_hand().open_store(disk.clone()).is_err());
                restore(&disk)?;
            }
            assert!(held_by(&disk)? == states[1]);
            Ok(())
        });
    }
    Ok(())
}

#[test]
fn a_failure_to_read_the_store_or_the_place_fails_the_call_alone() -> Result<()> {
    let (source, place) = (SimDisk::new(), SimDisk::new());
    let db = by_hand().open_store(source.clone())?;
    ingest(&db, &db, 0..20, b"value").and_then(|()| db.put("unflushed", ""))?;
    let (expected, backups) = (pairs(&db)?, Backups::open_store(place.clone())?);
    let id = backups.add(&db)?;
    let back_up = || {
        let backups = Backups::open_store(SimDisk::new())?;
        restored(&backups, backups.add(&db)?)
    };
    let calls: [(_, &dyn Fn() -> _); 2] = [(source, &back_up), (place, &|| restored(&backups, id))];
    for (disk, call) in calls {
        let start = disk.steps();
        call()?;
        for (step, fault) in (0..disk.steps() - start).flat_map(|step| FAULTS.map(|it| (step, it)))
        {
            let number = disk.steps() + step;
            disk.set_hook(move |step| if step.number() == number { fault } else { Fault::Pass });
            match call() {
                Ok(found) => assert!(found == expected && fault == Fault::Short(5)),
                Err(error) => assert!(error.to_string().contains("simulated fault"), "{error}"),
            }
        }
    }
    Ok(())
}

#[test]
fn a_full_place_fails_the_backup_and_can_be_pruned() -> Result<()> {
    let (disk, db, states) = history()?;
    let backups = Backups::open_store(disk.clone())?;
    disk.set_capacity(disk.used_bytes() + 1000);
    assert!(backups.add(&db).unwrap_err().to_string().contains("full"));
    assert_eq!(check(&disk, &states)?, [1, 2]);
    check_tidy(&disk, &states)
}
