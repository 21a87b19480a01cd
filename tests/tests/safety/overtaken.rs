//! A read-only opening that never gets ahead of its writer says so.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use remix_db::SimDisk;
use remix_db::store::{Fault, Operation};
use remix_tests::{by_hand, key};

use crate::support::{Outcome, assert_says, keys};

#[test]
fn a_reader_that_is_overtaken_at_every_attempt_gives_an_error() -> Outcome {
    let disk = SimDisk::new();
    let db = by_hand().open_store(disk.clone())?;
    let reader = by_hand().read_only(true).open_store(disk.clone())?;
    let (is_writing, commits) = (AtomicBool::new(false), Arc::new(AtomicU64::new(0)));
    let (writer, counter) = (db.clone(), Arc::clone(&commits));
    // A commit comes between each reading of the manifest and of the logs, and deletes neither log.
    disk.set_hook(move |step| {
        let opens_a_log = step.operation() == Operation::Open && step.name().starts_with("log-");
        if opens_a_log && !is_writing.swap(true, Relaxed) {
            let name = key(counter.fetch_add(1, Relaxed));
            writer.keyspace(&name).unwrap();
            writer.put(name, "").unwrap();
            is_writing.store(false, Relaxed);
        }
        Fault::Pass
    });
    assert_says(by_hand().read_only(true).open_store(disk.clone()), "a writer got ahead");
    assert_says(reader.refresh(), "a writer got ahead");
    disk.clear_hook();

    assert!(keys(&reader).unwrap().is_empty());
    reader.refresh()?;
    assert_eq!(keys(&reader).unwrap().len() as u64, commits.load(Relaxed));
    Ok(())
}
