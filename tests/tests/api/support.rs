//! What several of these tests share.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use remix_db::{Bytes, Db, Keyspace, KeyspaceStats, Options, Result, SimDisk};
use remix_store::{Fault, Operation};
pub(crate) use remix_tests::{by_hand, key};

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

pub(crate) fn to_number(bytes: &[u8]) -> u64 {
    str::from_utf8(bytes).unwrap().parse().unwrap()
}

/// Puts these keys straight into tables.
pub(crate) fn ingest(
    db: &Db,
    keyspace: &Keyspace,
    numbers: impl IntoIterator<Item = u64>,
    value: impl AsRef<[u8]>,
) -> Result<()> {
    let mut ingest = db.ingest();
    numbers.into_iter().try_for_each(|number| ingest.put(keyspace, key(number), &value))?;
    ingest.commit()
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
    names.map(|name| disk.contents(&name).unwrap().len() as u64).sum()
}

pub(crate) fn file_names(folder: &Path) -> Vec<String> {
    let entries = std::fs::read_dir(folder).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// Asserts that an idle store of which nothing is held has just the files that it needs.
pub(crate) fn assert_no_spare_files(db: &Db, names: &[String]) {
    let stats = db.stats();
    let sum = |figure: fn(&KeyspaceStats) -> u64| stats.keyspaces.iter().map(figure).sum::<u64>();
    let tables = sum(|keyspace| keyspace.tables + keyspace.staged_runs);
    let needed = [1, 2, tables, sum(|keyspace| keyspace.partitions + keyspace.staged_runs.min(1))];
    let found = ["manifest-", "log-", "table-", "index-"]
        .map(|kind| names.iter().filter(|name| name.starts_with(kind)).count() as u64);
    assert_eq!(found, needed, "manifests, logs, tables and indexes among {names:?}");
    let counted =
        names.iter().filter(|&name| name != "reserve.remix" && name != "remixdb.lock").count();
    assert_eq!(counted as u64, needed.iter().sum::<u64>(), "{names:?}");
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
