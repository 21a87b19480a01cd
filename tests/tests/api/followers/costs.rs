//! A refresh costs what is new. Each cost is counted at two sizes of the log and of the store.

use std::io;

use remix_db::{Db, Options, Result};

use super::tap::{Counts, Tap};
use crate::heap::peak_bytes_of_thread;
use crate::support::{by_hand, ingest, key};

const SIZES: [u64; 2] = [500, 8000];
const VALUE: [u8; 50] = [7; 50];

fn options() -> Options {
    by_hand().table_bytes(1 << 10)
}

/// A writer with `pairs` in small tables and as many in its log, and a follower that is level.
fn stores(pairs: u64) -> Result<(Db, Db, Tap)> {
    let tap = Tap::default();
    let db = options().open_store(tap.disk())?;
    ingest(&db, &db.keyspace("tables")?, 0..pairs, VALUE)?;
    (0..pairs).try_for_each(|number| db.put(key(number), VALUE))?;
    db.sync()?;
    Ok((db, tap.follower()?, tap))
}

fn refresh(follower: &Db, tap: &Tap) -> Result<Counts> {
    tap.watch(|_| Ok(()), || follower.refresh())
}

/// Asserts that neither of two sizes reads twice what the other does, and that neither lists.
fn assert_flat(cost: impl Fn(u64) -> Result<Counts>) -> Result<()> {
    let (small, large) = (cost(SIZES[0])?, cost(SIZES[1])?);
    assert_eq!((small.streams, small.files, 0), (large.streams, large.files, large.listed_names));
    assert!(large.streamed_bytes < 2 * small.streamed_bytes, "{small:?}, then {large:?}");
    Ok(())
}

#[test]
fn with_little_or_nothing_new_it_reads_and_allocates_no_more_in_a_large_store() -> Result<()> {
    let mut costs = Vec::new();
    for pairs in SIZES {
        let (db, follower, tap) = stores(pairs)?;
        let idle = refresh(&follower, &tap)?;
        assert_eq!(idle, Counts { streams: 6, streamed_bytes: 8 + 32 + 8, ..idle });
        assert_eq!((idle.listed_names, idle.files), (0, 0));
        let idle_bytes = peak_bytes_of_thread(|| follower.refresh())?;

        db.put("new", "")?;
        let small = refresh(&follower, &tap)?;
        assert!(small.streamed_bytes < 100 && small.listed_names + small.files == 0, "{small:?}");
        db.put("newer", "")?;
        costs.push((idle_bytes, peak_bytes_of_thread(|| follower.refresh())?));
        assert_eq!(follower.count(..)?, pairs + 2);
    }
    assert!(costs[1].0 < 2 * costs[0].0 && costs[1].1 < 2 * costs[0].1, "{costs:?}");
    Ok(())
}

#[test]
fn commits_that_get_in_its_way_do_not_make_it_start_over() -> Result<()> {
    assert_flat(|pairs| {
        let (db, follower, tap) = stores(pairs)?;
        // The first of these may be a snapshot.
        db.keyspace("before").and_then(|_| follower.refresh())?;
        let mut commits = 0;
        let commit = move |name: &str| {
            if name.starts_with("log-") && commits < 1 {
                commits += 1;
                db.keyspace("meanwhile").and_then(|it| it.put("", "")).map_err(io::Error::other)?;
            }
            Ok(())
        };
        let counts = tap.watch(commit, || follower.refresh())?;
        assert_eq!((follower.keyspace("meanwhile")?.count(..)?, follower.count(..)?), (1, pairs));
        Ok(counts)
    })
}

#[test]
fn a_flush_takes_the_frozen_memtable_and_leaves_the_active_one() -> Result<()> {
    let tap = Tap::default();
    let db = by_hand().memtable_bytes(256 << 10).open_store(tap.disk())?;
    let (follower, mut pairs) = (tap.follower()?, 0);
    // With no thread, the frozen memtable waits while the next fills.
    while db.stats().keyspaces[0].memtable_bytes < 400 << 10 {
        (pairs..pairs + 50).try_for_each(|number| db.put(key(number), VALUE))?;
        pairs += 50;
    }
    follower.refresh()?;
    let before = follower.stats();
    db.wait_idle()?;
    assert_eq!(db.stats().keyspaces[0].tables, 1);

    let (counts, after) = (refresh(&follower, &tap)?, follower.stats());
    assert!(counts.streamed_bytes < 1000 && counts.files == 2, "{counts:?}");
    assert!((30_000..before.log_bytes / 2).contains(&after.log_bytes), "{after:?}");
    assert!(after.keyspaces[0].memtable_bytes < before.keyspaces[0].memtable_bytes / 2);
    assert_eq!(follower.count(..)?, pairs);
    Ok(())
}

#[test]
fn a_snapshot_of_the_manifest_opens_no_file_again() -> Result<()> {
    let (db, follower, tap) = stores(SIZES[0])?;
    let log_bytes = follower.stats().log_bytes;
    let mut snapshots = 0;
    for number in 0..20 {
        db.keyspace(&key(number))?;
        let counts = refresh(&follower, &tap)?;
        assert!(counts.files == 0 && counts.streamed_bytes < log_bytes / 2, "{counts:?}");
        snapshots += u64::from(counts.listed_names > 0);
    }
    assert!((1..10).contains(&snapshots), "{snapshots}");
    assert_eq!(follower.keyspace("tables")?.range(..).count() as u64, SIZES[0]);
    Ok(())
}

#[test]
fn a_writer_that_is_reopened_with_its_log_synced_costs_no_replay() -> Result<()> {
    let (_db, follower, tap) = stores(SIZES[0])?;
    let log_bytes = follower.stats().log_bytes;
    tap.replace_disk(tap.disk().after_process_death());
    options().open_store(tap.disk())?.put("new", "")?;
    let counts = refresh(&follower, &tap)?;
    assert!(counts.files == 0 && counts.streamed_bytes < log_bytes / 2, "{counts:?}");
    assert_eq!(follower.count(..)?, SIZES[0] + 1);
    Ok(())
}
