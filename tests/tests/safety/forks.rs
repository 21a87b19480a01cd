//! In a child of `fork`, an inherited handle gives an error, and its drop touches nothing.

use std::io::{self, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::time::Duration;
use std::{env, mem, thread};

use remix_db::store::{Fault, Operation};
use remix_db::{Batch, Cache, Db, Durability, Error, Options, SimDisk, Store, inspect};
use remix_tests::{by_hand, key};
use tempfile::tempdir;

use crate::any_server::Prefix;
use crate::support::{Outcome, assert_says, files, keys};

const FORKED: &str = "after a fork";

/// Runs the calling test again in a process of its own, so that no child inherits what other tests
/// hold.
fn alone(test: fn() -> Outcome) -> Outcome {
    if env::var_os("REMIX_IS_ALONE").is_some() {
        return test();
    }
    let mut command = Command::new(env::current_exe()?);
    command.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
    let output = command.env("REMIX_IS_ALONE", "1").output()?;
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success() && out.contains("1 passed"), "{out}{err}");
    Ok(())
}

/// Gives a child's copy of `inherited` to `work`. Returns the parent's, and the child's id.
fn fork<T>(inherited: T, work: impl FnOnce(T) -> Outcome) -> (T, libc::pid_t) {
    // SAFETY: the child needs only the allocator and threads, which the C library keeps usable.
    let child = unsafe { libc::fork() };
    assert!(child >= 0, "{}", io::Error::last_os_error());
    if child > 0 {
        return (inherited, child);
    }
    // SAFETY: it touches no memory. The signal ends a child that hangs.
    unsafe { libc::alarm(120) };
    let outcome = catch_unwind(AssertUnwindSafe(|| work(inherited).unwrap()));
    // SAFETY: it ends the child, which must not return into the test harness.
    unsafe { libc::_exit(outcome.is_err().into()) }
}

fn assert_succeeds(child: libc::pid_t) {
    let mut status = -1;
    // SAFETY: `status` outlives the call.
    assert_eq!(unsafe { libc::waitpid(child, &raw mut status, 0) }, child);
    assert_eq!(status, 0, "the child failed or hung");
}

fn in_child<T>(inherited: T, work: impl FnOnce(T) -> Outcome) -> T {
    let (kept, child) = fork(inherited, work);
    assert_succeeds(child);
    kept
}

/// Forks with one handle of each kind, tries every call on them in the child, and drops them.
/// `before_fork` runs once they are made.
fn assert_every_call_fails(db: Db, before_fork: impl FnOnce()) -> Outcome<Db> {
    db.put("flushed", "")?;
    let (snapshot, view, mut cursor) = (db.snapshot(), db.view(), db.cursor(..));
    cursor.first()?;
    // The readers above are the last to hold the old files, and the ingest has an unfinished one.
    db.compact(..)?;
    let (mut transaction, mut ingest, iter) = (db.transaction(), db.ingest(), db.range(..));
    transaction.put(&db, "uncommitted", "")?;
    ingest.put(&db, "not ingested", "")?;
    db.with_durability(Durability::Buffered).put("buffered", "")?;
    before_fork();

    let all = (db, snapshot, view, cursor, transaction, ingest, iter);
    let all =
        in_child(all, |(db, snapshot, view, mut cursor, mut transaction, mut ingest, mut iter)| {
            let mut batch = Batch::new();
            batch.put(&db, "key", "");
            let outcomes = [
                db.put("key", ""),
                db.delete_range("b".."a"),
                db.write(batch),
                db.compare_and_swap("key", None, None).map(drop),
                db.get("flushed").map(drop),
                db.multi_get(["flushed"]).map(drop),
                db.count(..).map(drop),
                db.first().map(drop),
                db.options().map(drop),
                db.keyspace("default").map(drop),
                db.keyspace_with("new", Default::default()).map(drop),
                db.drop_keyspace("new"),
                db.sync(),
                db.flush(),
                db.compact(..),
                db.refresh(),
                db.wait_idle(),
                db.checkpoint_to_store(SimDisk::new()),
                db.at(&snapshot).get("flushed").map(drop),
                db.at(&db.snapshot()).get("flushed").map(drop),
                db.transaction().commit(),
                db.ingest().commit(),
                inspect::layout(&db).map(drop),
                inspect::seek_path(&db, "flushed").map(drop),
                view.get("flushed").map(drop),
                view.last().map(drop),
                cursor.next().map(drop),
                cursor.skip(100).map(drop),
                cursor.seek("a").map(drop),
                iter.next_back().unwrap().map(drop),
                transaction.get(&db, "flushed").map(drop),
                transaction.delete(&db, "flushed"),
                transaction.commit(),
                ingest.put(&db, "z", ""),
                ingest.commit(),
                db.clone().close(),
            ];
            for (number, outcome) in outcomes.into_iter().enumerate() {
                let says_so = outcome.as_ref().is_err_and(|it| it.to_string().contains(FORKED));
                assert!(says_so, "call {number} gave {outcome:?}");
            }
            assert!(db.stats().keyspaces.is_empty());
            Ok(())
        });
    Ok(all.0)
}

#[test]
fn a_child_that_drops_its_handles_leaves_the_lock_and_the_files_alone() -> Outcome {
    alone(|| {
        let folder = tempdir()?;
        let db = Options::new().open(&folder)?;
        let reader = Options::new().read_only(true).refresh_interval(Duration::from_millis(10));
        let reader = reader.open(&folder)?;
        let mut ingest = db.ingest();
        ingest.put(&db, "not ingested", "")?;
        db.with_durability(Durability::Buffered).put("buffered", "")?;
        db.wait_idle()?;
        let before = files(folder.path());

        let (db, ..) = in_child((db, reader, ingest), |_| Ok(()));
        assert!(matches!(Db::open(&folder), Err(Error::Locked { .. })));
        // The parent has since dropped its ingest, and may have deleted that table.
        let is_kept = |(name, _): &(String, _)| !name.starts_with("table-");
        db.wait_idle()?;
        assert!(files(folder.path()).into_iter().eq(before.into_iter().filter(is_kept)));
        db.close()?;
        assert_eq!(keys(&Db::open(&folder)?).unwrap(), ["buffered"]);
        Ok(())
    })
}

#[test]
fn every_call_in_a_child_fails_and_the_store_stays_whole() -> Outcome {
    alone(|| {
        let folder = tempdir()?;
        let db = Options::new().open(&folder)?;
        db.put("flushed", "older")?;
        db.flush()?;
        let db = assert_every_call_fails(db, || {})?;
        db.with_durability(Durability::Sync).put("later", "")?;
        db.close()?;
        assert!(Options::new().verify(&folder)?.problems.is_empty());
        assert_eq!(keys(&Db::open(&folder)?).unwrap(), ["buffered", "flushed", "later"]);
        Ok(())
    })
}

#[test]
fn a_child_does_not_wait_for_a_lock_that_was_held_at_the_fork() -> Outcome {
    alone(|| {
        let (disk, pause) = (SimDisk::new(), Arc::new(Barrier::new(2)));
        let db = by_hand().open_store(disk.clone())?;
        let (mut writer, other, hook_pause) = (None, db.clone(), Arc::clone(&pause));
        // The other thread stops within its append to the log, where it holds the writers' lock.
        let stop_a_writer = || {
            disk.set_hook(move |step| {
                if step.operation() == Operation::Append {
                    hook_pause.wait();
                    hook_pause.wait();
                }
                Fault::Pass
            });
            writer = Some(thread::spawn(move || other.put("paused", "")));
            pause.wait();
            disk.clear_hook();
        };
        let db = assert_every_call_fails(db, stop_a_writer)?;
        pause.wait();
        writer.unwrap().join().unwrap()?;
        assert_eq!(keys(&db).unwrap(), ["buffered", "flushed", "paused"]);
        Ok(())
    })
}

#[test]
fn an_inherited_bucket_and_its_store_give_errors_and_a_new_bucket_works() -> Outcome {
    alone(|| {
        let prefix = Prefix::new();
        let db = assert_every_call_fails(Options::new().open_store(prefix.bucket())?, || {})?;
        let (db, bucket) = in_child((db, prefix.bucket()), |(_, bucket)| {
            assert_says(bucket.list(), FORKED);
            assert_says(Options::new().open_store(bucket), FORKED);
            let own = Options::new().open_store(Prefix::new().bucket())?;
            own.put("own", "")?;
            Ok(own.close()?)
        });
        db.close()?;
        assert_eq!(keys(&Options::new().open_store(bucket)?).unwrap(), ["buffered", "flushed"]);
        Ok(())
    })
}

#[test]
fn a_child_can_read_its_parents_store_anew_and_write_stores_of_its_own() -> Outcome {
    alone(|| {
        let (parents, own) = (tempdir()?, tempdir()?);
        let options = Options::new().memtable_bytes(16 << 10).cache(Cache::new(1 << 20));
        let db = options.open(&parents)?;
        db.put("parent's", "")?;
        in_child(db, |_| {
            assert!(matches!(options.open(&parents), Err(Error::Locked { .. })));
            assert_eq!(
                keys(&options.clone().read_only(true).open(&parents)?).unwrap(),
                ["parent's"]
            );
            let db = options.open(&own)?;
            (0..1000).try_for_each(|number| db.put(key(number), [7; 50]))?;
            // The child is a parent in its turn.
            let db = in_child(db, |db| {
                assert_says(db.put("key", ""), FORKED);
                Ok(())
            });
            Ok(db.close()?)
        });
        assert_eq!(keys(&Db::open(&own)?).unwrap().len(), 1000);
        Ok(())
    })
}

#[test]
fn threads_that_were_waiting_at_the_fork_do_not_hang_a_childs_own_store() -> Outcome {
    alone(|| {
        let write_from_many_threads = |db: &Db, while_they_write: &dyn Fn()| {
            let (db, is_done) = (db.with_durability(Durability::Sync), AtomicBool::new(false));
            thread::scope(|scope| {
                for _ in 0..12 {
                    scope.spawn(|| {
                        for _ in (0..).take_while(|&puts| puts < 3 || !is_done.load(Relaxed)) {
                            db.put("key", "").unwrap();
                        }
                    });
                }
                let outcome = catch_unwind(AssertUnwindSafe(while_they_write));
                is_done.store(true, Relaxed);
                outcome.unwrap();
            });
        };
        // On a slow disk, nearly all of the writers are always waiting for a lock.
        let slow_store = || {
            let disk = SimDisk::new();
            let db = Options::new().open_store(disk.clone()).unwrap();
            disk.set_hook(|_| {
                thread::sleep(Duration::from_micros(200));
                Fault::Pass
            });
            db
        };
        write_from_many_threads(&slow_store(), &|| {
            for _ in 0..20 {
                in_child((), |()| {
                    let own = slow_store();
                    write_from_many_threads(&own, &|| {});
                    Ok(own.close()?)
                });
            }
        });
        Ok(())
    })
}

/// This is how a program becomes a daemon.
#[test]
fn a_child_that_drops_its_handle_can_take_over_from_a_parent_that_has_died() -> Outcome {
    alone(|| {
        let folder = tempdir()?;
        let ((mut has_died, mut tell_death), (mut is_done, mut tell_done)) =
            (io::pipe()?, io::pipe()?);
        in_child((), |()| {
            let db = Db::open(&folder)?;
            db.put("parent's", "")?;
            let (db, _) = fork(db, |db| {
                has_died.read_exact(&mut [0])?;
                drop(db);
                Db::open(&folder)?.put("daemon's", "")?;
                Ok(tell_done.write_all(b".")?)
            });
            mem::forget(db);
            Ok(())
        });
        drop(tell_done);
        tell_death.write_all(b".")?;
        is_done.read_exact(&mut [0])?;
        assert_eq!(keys(&Db::open(&folder)?).unwrap(), ["daemon's", "parent's"]);
        Ok(())
    })
}
