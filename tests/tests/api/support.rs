//! What several of these tests share.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use remix_db::{Bytes, Db, Keyspace, KeyspaceStats, Options, Result, SimDisk, inspect};
use remix_store::{Fault, Operation};
pub(crate) use remix_tests::{Clock, by_hand, file_names, ingest, key};

/// Asserts that a call failed with an error of this form.
macro_rules! assert_fails {
    ($call:expr, $error:pat $(if $guard:expr)?) => {
        match $call {
            Err($error) $(if $guard)? => {}
            Err(other) => panic!("{} gave another error: {other:?}", stringify!($call)),
            Ok(_) => panic!("{} succeeded", stringify!($call)),
        }
    };
}
pub(crate) use assert_fails;

/// So small that a few hundred writes flush, compact and split.
pub(crate) fn tiny() -> Options {
    Options::new().memtable_bytes(16 << 10).table_bytes(2 << 10).background_threads(2)
}

pub(crate) fn open(options: Options) -> Result<(Db, SimDisk)> {
    let disk = SimDisk::new();
    Ok((options.open_store(disk.clone())?, disk))
}

pub(crate) fn in_parallel<T: Send>(
    threads: u64,
    work: impl Fn(u64) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let work = &work;
    thread::scope(|scope| {
        let threads = Vec::from_iter((0..threads).map(|number| scope.spawn(move || work(number))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Waits for another thread to bring something about. The limit only ends a hang.
pub(crate) fn wait_until(mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < Duration::from_secs(120), "it never happened");
        thread::sleep(Duration::from_millis(1));
    }
}

pub(crate) fn to_number(bytes: &[u8]) -> u64 {
    str::from_utf8(bytes).unwrap().parse().unwrap()
}

pub(crate) fn contents(keyspace: &Keyspace) -> Result<Vec<(Bytes, Bytes)>> {
    keyspace.range(..).collect()
}

pub(crate) fn stats_of(db: &Db, name: &str) -> KeyspaceStats {
    db.stats().keyspaces.into_iter().find(|keyspace| keyspace.name == name).unwrap()
}

/// The size of the files whose names start so.
pub(crate) fn bytes_of(disk: &SimDisk, kind: &str) -> u64 {
    let names = disk.names().into_iter().filter(|name| name.starts_with(kind));
    names.map(|name| disk.contents(&name).map_or(0, |it| it.len() as u64)).sum()
}

/// The number in the name of a store's file.
pub(crate) fn number_in(name: &str) -> u64 {
    name.trim_matches(|it: char| !it.is_ascii_digit()).parse().unwrap()
}

/// Asserts that an idle store of which nothing is held has just the files that it needs.
pub(crate) fn assert_no_spare_files(db: &Db, names: &[String]) {
    let (stats, mut needed) = (db.stats(), Vec::new());
    for name in db.keyspace_names() {
        let layout = inspect::layout(&db.keyspace(&name).unwrap()).unwrap();
        needed.extend(layout.value_files.into_iter().map(|it| it.file));
        for partition in layout.partitions.into_iter().chain(layout.staged) {
            needed.extend(partition.runs.into_iter().map(|run| run.file));
            needed.push(partition.index_file);
        }
    }
    needed.sort();
    let of_kinds = |kinds: &[&str]| {
        let found = names.iter().filter(|name| kinds.iter().any(|kind| name.starts_with(kind)));
        Vec::from_iter(BTreeSet::from_iter(found.cloned()))
    };
    assert_eq!(of_kinds(&["table-", "index-", "values-"]), needed);

    let numbers = |kind| Vec::from_iter(of_kinds(&[kind]).iter().map(|name| number_in(name)));
    let (manifests, markers, logs) = (numbers("manifest-"), numbers("commit-"), numbers("log-"));
    // A snapshot deletes all before it, so more manifests can only be its edits.
    assert!(manifests.is_sorted_by(|a, b| a + 1 == *b) && manifests.len() <= 257, "{names:?}");
    assert_eq!(
        markers,
        Vec::from_iter(manifests.last().copied().filter(|&it| it > 1)),
        "{names:?}"
    );
    // The logs of earlier openings stay until a flush.
    let most_logs = if stats.log_bytes > 64 { 2 + 16 } else { 2 };
    assert!((2..=most_logs).contains(&logs.len()), "{names:?}");
    let counted = names.len() - of_kinds(&["reserve.remix", "remixdb.lock"]).len();
    assert_eq!(counted, needed.len() + manifests.len() + markers.len() + logs.len(), "{names:?}");
    assert_eq!((stats.snapshots, stats.held_file_bytes, stats.held_memory_bytes), (0, 0, 0));
}

/// Runs `work`, and counts the disk's steps of one kind on the files whose names start so.
pub(crate) fn count_steps(
    disk: &SimDisk,
    operation: Operation,
    prefix: &'static str,
    work: impl FnOnce() -> Result<()>,
) -> Result<u64> {
    let count = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&count);
    disk.set_hook(move |step| {
        let counts = step.operation() == operation && step.name().starts_with(prefix);
        counter.fetch_add(counts.into(), Ordering::Relaxed);
        Fault::Pass
    });
    let outcome = work();
    disk.clear_hook();
    outcome.map(|()| count.load(Ordering::Relaxed))
}
