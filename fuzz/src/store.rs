//! The store in which a log or a manifest is replaced.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use remix_db::inspect::layout;
use remix_db::{Access, Compression, Db, Error, KeyspaceOptions, Options, Result, SimDisk};

use crate::files::{log, manifest, table};
use crate::forged::Forged;
use crate::input::{Fields, PART, put_varint};

/// Table ids follow from it. A store draws its own at random, which would leave each input
/// meaningless to any other process.
const STORE_ID: u64 = 77;

/// The name of the keyspace that has value files.
pub(crate) const APART: &str = "apart";

/// That keyspace stores a value of this size in a value file.
pub(crate) const LARGE_VALUE_BYTES: usize = 40;

/// The name of the keyspace that has a time to live and a compaction filter.
pub(crate) const EXPIRING: &str = "expiring";

/// The name of the keyspace that has a merge operator.
pub(crate) const MERGED: &str = "merged";

/// With memtables this small, a flush stages its runs and leaves them staged.
const STAGING_BYTES: u64 = 1 << 10;

const OPERATOR: &str = "join";
const FILTER: &str = "keep";

/// The store is written at time 0, and each input finds it at this time.
pub(crate) const NOW: u64 = 100;

/// Keyspaces with several partitions, several tables, staged runs, compression, range deletes, value
/// files, expiries, operands and no tables, and one that was dropped. A few writes are in the active
/// log, and a few in a log that was inherited from the opening before.
static STORE: LazyLock<SimDisk> = LazyLock::new(|| {
    let disk = SimDisk::new();
    open(&disk, false).and_then(Db::close).unwrap();
    set_store_id(&disk);
    let step = |options: Options, write: fn(Db) -> Result<()>| {
        options.clock(|| time(0)).open_store(disk.clone()).and_then(write).unwrap();
    };
    step(options(), fill);
    step(options(), store_values_apart);
    step(staging_options(), stage);
    step(staging_options(), stage_expiries);
    step(staging_options(), stage_operands);
    step(options(), log_operands);
    // With no operator, a flush must store those operands as lists.
    step(without_functions().memtable_bytes(STAGING_BYTES), |db| db.flush().and(db.close()));
    step(options(), write_inherited_log);
    step(options(), write_active_log);
    assert_eq!(files(&disk, "log").len(), 3, "no log was inherited");
    assert_has_every_kind(&disk);
    disk
});

fn set_store_id(disk: &SimDisk) {
    for (name, number) in files(disk, "manifest") {
        let mut parts = manifest::parts(&disk.contents(&name).unwrap());
        let mut old = Fields(&parts[1]);
        let mut new = old.bytes(2).to_vec();
        old.varint();
        put_varint(&mut new, STORE_ID);
        parts[1] = [&new, old.0].concat();
        disk.overwrite(&name, manifest::unpack(&PART.join(&parts), number));
    }
    for (name, _) in files(disk, "log") {
        let mut input = log::pack(&disk.contents(&name).unwrap());
        input[8..16].copy_from_slice(&STORE_ID.to_le_bytes());
        disk.overwrite(&name, log::unpack(&input));
    }
}

/// Or a change to the engine could leave the parser of a kind, or of the annex, out of reach.
fn assert_has_every_kind(disk: &SimDisk) {
    let (mut kinds, mut annexes) = (Vec::new(), 0);
    for (name, _) in files(disk, "table") {
        let table = Forged::intact(disk.contents(&name).unwrap().into()).open_table().unwrap();
        kinds.extend(table::read_all(&table).unwrap().iter().map(|pair| pair.1));
        annexes += table.annex(|annex| usize::from(!annex.is_empty())).unwrap();
    }
    for kind in table::LATER_KINDS {
        assert!(kinds.contains(&kind), "no table has an entry of the kind {kind:?}");
    }
    assert!(annexes >= 3, "only {annexes} tables have an annex");
}

/// At [`NOW`] some keys have expired, at each level, and one table has wholly.
fn stage_expiries(db: Db) -> Result<()> {
    let options = KeyspaceOptions::new()
        .large_value_bytes(LARGE_VALUE_BYTES as u64)
        .time_to_live(Duration::from_secs(2 * NOW))
        .compaction_filter(FILTER);
    let (expiring, mut ingest) = (db.keyspace(EXPIRING)?, db.ingest());
    for number in 0..40 {
        match number % 4 {
            0 => ingest.put(&expiring, key(number), "")?,
            _ => ingest.put_until(&expiring, key(number), "", time(NOW - 1 + number as u64 % 3))?,
        }
    }
    // The annex cuts so long a key short.
    ingest.put_until(&expiring, key(40) + &"-".repeat(260), "", time(NOW))?;
    ingest.commit()?;
    db.keyspace_with(EXPIRING, options)?;
    expiring.put(key(3), [b'e'; LARGE_VALUE_BYTES])?;
    expiring.put_until(key(6), [b'x'; LARGE_VALUE_BYTES], time(NOW))?;
    db.flush()?;
    expiring.put_until(key(8), "expired", time(NOW))?;
    db.flush()?;
    db.close()
}

/// Only a staged run keeps an operand apart from the value beneath it.
fn stage_operands(db: Db) -> Result<()> {
    let merged = db.keyspace_with(MERGED, KeyspaceOptions::new().merge_operator(OPERATOR))?;
    let mut ingest = db.ingest();
    (0..40).try_for_each(|number| ingest.put(&merged, key(number), ""))?;
    ingest.commit()?;
    [2, 3].into_iter().try_for_each(|number| merged.merge(key(number), "staged"))?;
    db.flush()?;
    db.close()
}

/// They make one list that applies to older layers, and one that ends in a value.
fn log_operands(db: Db) -> Result<()> {
    let merged = db.keyspace(MERGED)?;
    merged.put(key(8), "put")?;
    [3, 8].into_iter().try_for_each(|number| merged.merge(key(number), "listed"))?;
    db.close()
}

/// Each write becomes a run. The bottom level has enough keys that those are not worth a drain.
fn stage(db: Db) -> Result<()> {
    let (staged, mut ingest) = (db.keyspace("staged")?, db.ingest());
    (0..40).try_for_each(|number| ingest.put(&staged, key(number), ""))?;
    ingest.commit()?;
    staged.delete_range(key(2)..key(5))?;
    for number in [3, 8] {
        staged.put(key(number), "staged")?;
        db.flush()?;
    }
    let stats = db.stats();
    assert!(stats.keyspaces.iter().any(|keyspace| keyspace.staged_runs == 3), "{stats:?}");
    db.close()
}

fn fill(db: Db) -> Result<()> {
    let lz4 = KeyspaceOptions::new().compression(Compression::Lz4);
    let parted = db.keyspace_with("parted", KeyspaceOptions::new().table_bytes(1 << 10))?;
    let packed = db.keyspace_with("packed", lz4)?;
    db.keyspace("dropped")?;
    db.keyspace("idle")?;
    db.drop_keyspace("dropped")?;
    for number in 0..12 {
        parted.put(key(number), [b'p'; 1100])?;
    }
    for round in 0..2 {
        for number in (round..12).step_by(3) {
            db.put(key(number), "value")?;
            packed.put(key(number), [b'c'; 50])?;
        }
        db.delete_range(key(3)..key(4))?;
        db.flush()?;
    }
    db.close()
}

/// Leaves three value files: one that was rewritten, and so has gaps in its ids; one with garbage;
/// and one whose values all die by [`write`].
fn store_values_apart(db: Db) -> Result<()> {
    let options = KeyspaceOptions::new().large_value_bytes(LARGE_VALUE_BYTES as u64);
    let apart = db.keyspace_with(APART, options)?;
    let flush_large = |numbers: &[usize]| {
        let put = |&number: &usize| apart.put(key(number), [number as u8 + 1; LARGE_VALUE_BYTES]);
        numbers.iter().try_for_each(put).and_then(|()| db.flush())
    };
    flush_large(&[0, 2, 4, 6, 8])?;
    apart.delete(key(2))?;
    apart.compact(..)?;
    flush_large(&[3, 5, 7, 9])?;
    apart.put(key(5), "small")?;
    flush_large(&[1, 11])?;

    let files = layout(&apart)?.value_files;
    let shapes = Vec::from_iter(files.iter().map(|file| (file.values, file.dead_bytes > 0)));
    assert_eq!(shapes, [(4, false), (4, true), (2, false)]);
    db.close()
}

fn write_inherited_log(db: Db) -> Result<()> {
    db.put(key(2), "logged")?;
    db.keyspace("parted")?.delete_range(key(3)..key(8))?;
    db.close()
}

fn write_active_log(db: Db) -> Result<()> {
    // This commit is a snapshot, so the close's is an edit.
    db.keyspace_with("idle", KeyspaceOptions::new().table_bytes(1 << 20))?;
    db.put(key(6), "reopened")?;
    db.close()
}

pub(crate) fn key(number: usize) -> String {
    format!("k{number:02}")
}

/// A copy of the store's disk.
pub(crate) fn disk() -> SimDisk {
    STORE.after_process_death()
}

/// The files of one kind, by rising number.
pub(crate) fn files(disk: &SimDisk, kind: &str) -> Vec<(String, u64)> {
    let numbered = |name: String| {
        let number = name.strip_prefix(kind)?.strip_prefix('-')?.strip_suffix(".remix")?;
        Some((name.clone(), number.parse().ok()?))
    };
    disk.names().into_iter().filter_map(numbered).collect()
}

pub(crate) fn time(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds)
}

/// With no threads and a clock that stands still, so that an input always takes the same path.
fn without_functions() -> Options {
    let options = Options::new().background_threads(0).clock(|| time(NOW));
    options.memtable_bytes(64 << 10).cache_bytes(64 << 10)
}

/// The operator shows the order of its operands. The filter keeps all, so that a flush changes no read.
pub(crate) fn options() -> Options {
    without_functions()
        .define_merge(OPERATOR, |_, older, newer| [older, newer].join(&b','))
        .define_filter(FILTER, |_, _| true)
}

pub(crate) fn staging_options() -> Options {
    options().memtable_bytes(STAGING_BYTES)
}

pub(crate) fn open(disk: &SimDisk, read_only: bool) -> Result<Db> {
    let access = if read_only { Access::Pread } else { Access::Map };
    options().read_only(read_only).access(access).open_store(disk.clone())
}

/// Verifying and salvaging take longer than all the rest, so only some inputs go through them.
pub(crate) fn is_to_be_salvaged(input: &[u8]) -> bool {
    input.len().is_multiple_of(8)
}

/// Salvages a store, and opens the new one.
pub(crate) fn salvage(disk: &SimDisk) -> Result<Db> {
    let new = SimDisk::new();
    options().salvage_store(disk.clone(), new.clone())?;
    Ok(open(&new, true).expect("a salvaged store does not open"))
}

/// `None` if a file is refused, which must be with an error that says so.
pub(crate) fn unless_refused<T>(outcome: Result<T>) -> Option<T> {
    match outcome {
        Ok(value) => Some(value),
        Err(Error::Corruption { .. } | Error::NewerFormat { .. }) => None,
        Err(other) => panic!("{other:?}"),
    }
}
