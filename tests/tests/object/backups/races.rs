//! A backup and a pruning in one bucket, each stopped at each of its requests while the other runs.
//!
//! It tries every third pair of requests, and with `REMIX_SEEDS` all of them.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};

use remix_db::{Backups, Db, Result, SimDisk};
use remix_tests::setting;

use super::support::{copy_of, ids, pairs, restored};
use crate::faulty::{Fault, Server};
use crate::support::by_hand;

/// A call that has stopped before one of its requests, or has ended before it got there.
struct Call<T> {
    is_stopped: bool,
    resume: mpsc::Sender<()>,
    thread: JoinHandle<Result<T>>,
}

impl<T: Send + 'static> Call<T> {
    fn run_until(
        server: &Arc<Server>,
        request: u64,
        call: impl FnOnce(&Backups) -> Result<T> + Send + 'static,
    ) -> Self {
        let ((report, reports), (resume, resumes)) = (mpsc::channel(), mpsc::channel());
        let (requests, resumes, stop) = (AtomicU64::new(0), Mutex::new(resumes), report.clone());
        let bucket = server.bucket_with(move |_, _| {
            if requests.fetch_add(1, SeqCst) == request {
                stop.send(true).unwrap();
                let _ = resumes.lock().unwrap().recv();
            }
            Fault::Pass
        });
        let thread = thread::spawn(move || {
            let outcome = Backups::open_store(bucket).and_then(|backups| call(&backups));
            let _ = report.send(false);
            outcome
        });
        Self { is_stopped: reports.recv().unwrap(), resume, thread }
    }

    fn finish(self) -> Result<T> {
        drop(self.resume);
        self.thread.join().unwrap()
    }
}

/// Runs `race` for each two requests, as long as it reports that both calls got that far. The pruning
/// drops the one backup that has the store's first keyspace, and the new backup also sends a file.
fn try_each_pair(race: impl Fn(&Arc<Server>, &Db, [u64; 2]) -> Result<[bool; 2]>) -> Result<()> {
    let (start, db) = (Arc::<Server>::default(), by_hand().open_store(SimDisk::new())?);
    db.put("flushed", "value").and_then(|()| db.flush())?;
    let backups = Backups::open_store(start.bucket())?;
    backups.add(&db)?;
    backups.add(&by_hand().open_store(SimDisk::new())?)?;
    db.put("unflushed", "value")?;
    let stride = if setting("REMIX_SEEDS").is_some() { 1 } else { 3 };
    // The first three requests of each call only open the place.
    for first in 3.. {
        for second in (3 + first % stride..).step_by(stride as usize) {
            let server = copy_of(&start);
            let [has_first, has_second] = race(&server, &db, [first, second])?;
            let backups = Backups::open_store(server.bucket())?;
            let newest = *ids(&backups)?.last().unwrap();
            let found = restored(&backups, newest);
            assert!(
                found.as_ref().ok() == Some(&pairs(&db)?),
                "at {first} and {second}: {found:?}"
            );
            if !has_first {
                assert!(first > 12);
                return Ok(());
            } else if !has_second {
                break;
            }
        }
    }
    unreachable!()
}

fn add(server: &Arc<Server>, db: &Db, request: u64) -> Call<u64> {
    let db = db.clone();
    Call::run_until(server, request, move |backups| backups.add(&db))
}

fn prune(server: &Arc<Server>, request: u64) -> Call<()> {
    Call::run_until(server, request, |backups| backups.keep_last(1).map(drop))
}

#[test]
fn a_backup_may_begin_at_any_point_of_a_pruning_that_ends_at_any_point_of_it() -> Result<()> {
    try_each_pair(|server, db, [first, second]| {
        let (pruning, backup) = (prune(server, first), add(server, db, second));
        let stops = [pruning.is_stopped, backup.is_stopped];
        pruning.finish().and(backup.finish()).map(|_| stops)
    })
}

#[test]
fn a_pruning_may_begin_at_any_point_of_a_backup_that_ends_at_any_point_of_it() -> Result<()> {
    try_each_pair(|server, db, [first, second]| {
        let (backup, pruning) = (add(server, db, first), prune(server, second));
        let stops = [backup.is_stopped, pruning.is_stopped];
        backup.finish().and(pruning.finish()).map(|()| stops)
    })
}

#[test]
fn a_pruning_may_sleep_through_another_that_runs_at_any_point_of_a_backup() -> Result<()> {
    try_each_pair(|server, db, [first, second]| {
        let (sleeper, backup) = (prune(server, first), add(server, db, second));
        let stops = [sleeper.is_stopped, backup.is_stopped];
        Backups::open_store(server.bucket())?.keep_last(1)?;
        backup.finish().and(sleeper.finish()).map(|()| stops)
    })
}
