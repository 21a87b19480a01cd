//! The background sync, and the slow I/O that must hold no writer up.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use remix_db::Durability::{Buffered, Os};
use remix_db::{Access, Db, Options, Result, SimDisk};
use remix_store::{Fault, Operation};

use crate::support::{by_hand, ingest, key, open, stats_of, wait_until};

const INTERVAL: Duration = Duration::from_millis(5);

fn survives_a_power_cut(disk: &SimDisk, key: &str) -> bool {
    let db = by_hand().read_only(true).open_store(disk.after_power_cut()).unwrap();
    db.contains_key(key).unwrap()
}

#[test]
fn by_default_a_write_reaches_the_disk_unasked() -> Result<()> {
    let (db, disk) = open(Options::new())?;
    db.put("key", "")?;
    wait_until(|| survives_a_power_cut(&disk, "key"));
    Ok(())
}

#[test]
fn each_write_is_synced_in_time_and_an_idle_store_takes_no_step() -> Result<()> {
    for level in [Os, Buffered] {
        let (db, disk) = open(Options::new().durability(level).sync_interval(INTERVAL))?;
        for round in 0..3 {
            db.put(key(round), "")?;
            wait_until(|| db.stats().log_syncs > round);
            assert!(survives_a_power_cut(&disk, &key(round)));
            db.wait_idle()?;
            let steps = disk.steps();
            thread::sleep(10 * INTERVAL);
            assert_eq!((disk.steps(), db.stats().log_syncs), (steps, round + 1));
        }
    }
    Ok(())
}

/// Holds up the disk's next step of one kind, until it is dropped.
struct Gate {
    reached: Receiver<()>,
    _held: Sender<()>,
}

impl Gate {
    fn new(disk: &SimDisk, operation: Operation) -> Self {
        let ((reach, reached), (held, released)) = (mpsc::channel(), mpsc::channel::<()>());
        let ends = Arc::new(Mutex::new(Some((reach, released))));
        disk.set_hook(move |step| {
            let ends = ends.lock().unwrap().take_if(|_| step.operation() == operation);
            if let Some((reach, released)) = ends {
                reach.send(()).unwrap();
                _ = released.recv();
            }
            Fault::Pass
        });
        Self { reached, _held: held }
    }

    /// Once `slow` has reached the gate, another thread's puts must all return.
    fn assert_puts_pass(self, db: &Db, slow: impl FnOnce() + Send) {
        thread::scope(|scope| {
            // A failure must open the gate before the scope waits for its threads.
            let gate = self;
            scope.spawn(slow);
            gate.reached.recv_timeout(Duration::from_secs(60)).expect("the step never came");
            let writer = scope.spawn(|| (0..10).try_for_each(|number| db.put(key(number), "")));
            wait_until(|| writer.is_finished());
            writer.join().unwrap().unwrap();
        });
    }
}

#[test]
fn the_background_sync_holds_no_writer_up() -> Result<()> {
    let (db, disk) = open(Options::new().sync_interval(INTERVAL))?;
    Gate::new(&disk, Operation::Sync).assert_puts_pass(&db, || db.put("first", "").unwrap());
    Ok(())
}

#[test]
fn a_swap_that_reads_a_cold_key_holds_no_writer_up_and_sees_what_came_meanwhile() -> Result<()> {
    for (number, outcome) in [(500, Ok(())), (5, Err(Some(b""[..].into())))] {
        let (db, disk) = open(by_hand().access(Access::Pread).cache_bytes(0))?;
        ingest(&db, &db, 0..1000, "old")?;
        Gate::new(&disk, Operation::Read).assert_puts_pass(&db, || {
            assert_eq!(
                db.compare_and_swap(key(number), Some(b"old"), Some(b"new")).unwrap(),
                outcome
            );
        });
    }
    Ok(())
}

#[test]
fn a_test_for_free_space_holds_no_writer_up() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    db.put("small", "")?;
    Gate::new(&disk, Operation::Reserve)
        .assert_puts_pass(&db, || db.put("large", vec![7; 1 << 20]).unwrap());
    Ok(())
}

/// The swap waits for space, while a flush takes the value away and leaves the levels as they were.
#[test]
fn a_swap_does_not_match_a_value_that_was_deleted_and_flushed_while_it_waited() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    db.put("key", "old")?;
    let (gate, large) = (Gate::new(&disk, Operation::Reserve), vec![7; 1 << 20]);
    let outcome = thread::scope(|scope| {
        let swap = scope.spawn(|| db.compare_and_swap("key", Some(b"old"), Some(&large)));
        gate.reached.recv().unwrap();
        db.delete_range(..).unwrap();
        let flush = scope.spawn(|| db.flush());
        // The flush shows its result before it needs the reserve.
        wait_until(|| stats_of(&db, "default").memtable_bytes == 0);
        drop(gate);
        flush.join().unwrap().and(swap.join().unwrap())
    })?;
    assert_eq!((outcome, db.get("key")?), (Err(None), None));
    Ok(())
}
