//! Power cuts and deaths at every step of a store's life, and of the recoveries that follow.

use remix_db::SimDisk;
use remix_store::{Fault, Operation};
use remix_tests::{for_each_seed, is_long};

use crate::harness::crash::{Counts, Crasher, Sweep};
use crate::harness::model::{Allowed, Model};
use crate::harness::script::{life, small_options};
use crate::harness::{Outcome, kind_of};

#[test]
fn a_crash_at_any_step_leaves_a_prefix_with_all_that_was_promised() {
    let mut counts = Counts::default();
    for_each_seed(2, |seed| {
        let crasher = Crasher::new(&small_options(seed), seed);
        let sweep = Sweep::new(crasher, Some(if is_long() { 32 } else { 256 }));
        for episode in life(seed)? {
            Sweep::run(&sweep, &episode, |_, _| Fault::Pass)?;
        }
        counts += sweep.lock().unwrap().crasher.counts;
        Ok(())
    });
    println!("every step: {counts}");
}

/// A creation, its recovery, and the recovery of that, each cut off at every step.
#[test]
fn a_creation_that_is_cut_off_again_and_again_still_gives_an_empty_store() {
    let mut counts = Counts::default();
    for_each_seed(1, |seed| {
        let mut crasher = Crasher::new(&small_options(seed), seed);
        crasher.crash(&SimDisk::without_folder(), &Allowed::only(&Model::new()), 2)?;
        counts += crasher.counts;
        Ok(())
    });
    println!("creation: {counts}");
}

#[test]
fn recovery_reads_no_table_or_index() -> Outcome {
    for episode in life(1)?.into_iter().skip(1) {
        let disk = episode.disk.after_process_death();
        disk.set_hook(|step| {
            let is_read = step.operation() == Operation::Open;
            assert!(!is_read || matches!(kind_of(step.name()), "log" | "manifest"), "{step:?}");
            Fault::Pass
        });
        let _db = episode.options.open_store(disk.clone())?;
        disk.clear_hook();
    }
    Ok(())
}

#[test]
fn a_checkpoint_whose_manifest_was_never_synced_is_made_durable_by_its_first_writer() -> Outcome {
    let (db, target) = (small_options(0).open_store(SimDisk::new())?, SimDisk::new());
    (0..40).try_for_each(|number| db.keyspace(&format!("keyspace {number:030}")).map(drop))?;
    target.set_hook(|step| match (step.operation(), kind_of(step.name())) {
        (Operation::Sync, "manifest") => Fault::SkipSync,
        _ => Fault::Pass,
    });
    db.checkpoint_to_store(target.clone())?;
    target.clear_hook();
    let copy = small_options(0).open_store(target.clone())?;
    copy.put("key", "value").and_then(|()| copy.sync())?;
    assert!(small_options(0).open_store(target.after_power_cut())?.contains_key("key")?);
    Ok(())
}
