//! The first writer of a store of format 1 moves it to the present format. No cut loses anything.

use std::io::ErrorKind;

use remix_db::{Db, SimDisk};
use remix_store::{Fault, Step};
use remix_tests::{before_each_change, for_each_seed};

use crate::contents::{Contents, contents};
use crate::fixture::{options, stores};
use crate::old_formats::{STATES, load};

fn manifest_versions(disk: &SimDisk) -> Vec<u8> {
    let names = disk.names().into_iter().filter(|name| name.starts_with("manifest-"));
    names.map(|name| disk.contents(&name).unwrap()[8]).collect()
}

/// The opening, and then a flush and a drain of what format 1 had logged and staged.
fn migrate(disk: &SimDisk) -> remix_db::Result<()> {
    let db = options().open_store(disk.clone())?;
    db.flush()?;
    db.keyspace("staged")?.compact(..)?;
    assert!(db.stats().drains > 0);
    db.close()
}

fn assert_whole(disk: &SimDisk, expected: &Contents, place: &str) {
    let open = |is_read_only| -> Db {
        let opened = options().read_only(is_read_only).open_store(disk.clone());
        opened.unwrap_or_else(|error| panic!("{place}: {error}"))
    };
    assert!(contents(&open(true)) == *expected && contents(&open(false)) == *expected, "{place}");
}

fn old_store(state: &str) -> (SimDisk, Contents) {
    let disk = load(&stores().join("format-1").join(state));
    let (names, reader) = (disk.names(), options().read_only(true).open_store(disk.clone()));
    let expected = contents(&reader.unwrap());
    assert!(disk.names() == names && manifest_versions(&disk) == [1], "a reader changed it");
    (disk, expected)
}

/// Returns how many power cuts it made.
fn crash_each_step(state: &'static str, seed: u64) -> usize {
    let (disk, expected) = old_store(state);
    let crash = move |step: &Step<'_>| {
        let disk = step.disk();
        let torn = disk.after_torn_power_cut(seed << 32 | step.number());
        let survivors = [disk.after_power_cut(), torn, disk.after_process_death()];
        (format!("with REMIX_SEED={seed}: {state}, before {step:?}"), survivors)
    };
    let cuts = before_each_change(&disk, crash, |_| Fault::Pass, || migrate(&disk)).unwrap();
    assert!(manifest_versions(&disk).iter().all(|&version| version == 2));
    assert_whole(&disk.after_power_cut(), &expected, state);

    assert!(cuts.len() > 50);
    for (place, survivors) in &cuts {
        survivors.iter().for_each(|disk| assert_whole(disk, &expected, place));
    }
    2 * cuts.len()
}

#[test]
fn a_power_cut_or_a_death_at_any_step_of_a_migration_loses_nothing() {
    let mut cuts = 0;
    for_each_seed(1, |seed| {
        cuts += STATES.iter().map(|state| crash_each_step(state, seed)).sum::<usize>();
        Ok(())
    });
    println!("migration: {cuts} power cuts");
}

#[test]
fn an_opening_that_fails_at_any_step_leaves_a_store_of_format_1_whole() {
    let (original, expected) = old_store("crashed");
    for failing in 0.. {
        let disk = original.after_process_death();
        let first = disk.steps();
        disk.set_hook(move |step| match step.number() == first + failing {
            true => Fault::Fail(ErrorKind::Other),
            false => Fault::Pass,
        });
        let opened = options().open_store(disk.clone());
        let (has_failed, survivor) = (disk.steps() > first + failing, disk.after_power_cut());
        drop(opened);
        assert_whole(&survivor, &expected, &format!("step {failing}"));
        if !has_failed {
            return assert!(failing > 20);
        }
    }
}
