//! `stats`, `size_on_disk` and `compact`, held against the disk.

use remix_db::{
    Access, Compression, Error, KeyspaceOptions, Result, SegmentSize, SimDisk, inspect,
};
use remix_store::{Fault, Operation};

use crate::support::{
    assert_no_spare_files, by_hand, bytes_of, contents, ingest, key, open, stats_of,
};

#[test]
fn sizes_runs_and_the_dead_share_follow_flushes_and_compactions() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    for _ in 0..4 {
        (0..1000).try_for_each(|number| db.put(key(number), "value"))?;
        assert!(stats_of(&db, "default").memtable_bytes > 13_000);
        db.flush()?;
    }
    let (stats, default) = (db.stats(), stats_of(&db, "default"));
    assert_eq!((stats.flushes, stats.minor_compactions), (4, 4));
    assert_eq!((default.partitions, default.tables, default.most_runs), (1, 4, 4));
    assert_eq!((default.entries, default.live_keys, default.dead_share()), (4000, 1000, 0.75));
    assert_eq!((default.memtable_bytes, default.index_bytes), (0, bytes_of(&disk, "index-")));
    assert_eq!([default.table_bytes, stats.written.minor], [bytes_of(&disk, "table-"); 2]);

    db.compact(..)?;
    let (stats, default) = (db.stats(), stats_of(&db, "default"));
    assert_eq!((stats.manual_compactions, default.tables, default.dead_share()), (1, 1, 0.0));
    assert_eq!(stats.written.manual, bytes_of(&disk, "table-"));
    db.compact(..)?;
    assert_eq!(db.stats().written.total(), stats.written.total());
    Ok(())
}

#[test]
fn the_bytes_written_by_cause_add_up_to_what_the_disk_was_given() -> Result<()> {
    let disk = SimDisk::new();
    let deleted = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let record = deleted.clone();
    disk.set_hook(move |step| {
        if step.operation() == Operation::Delete {
            let bytes = step.disk().contents(step.name()).unwrap().len() as u64;
            record.lock().unwrap().push((step.name().to_owned(), bytes));
        }
        Fault::Pass
    });
    let db = by_hand().memtable_bytes(8 << 10).table_bytes(16 << 10).open_store(disk.clone())?;
    (0..6000).try_for_each(|number| db.put(key(number * 7919 % 6000), [0; 40]))?;
    ingest(&db, &db, (0..6000).step_by(3), "ingested")?;
    db.compact(..)?;

    let given = |kind| {
        let deleted = deleted.lock().unwrap();
        let of_kind = deleted.iter().filter(|(name, _)| name.starts_with(kind));
        bytes_of(&disk, kind) + of_kind.map(|(_, bytes)| bytes).sum::<u64>()
    };
    let stats = db.stats();
    let written = &stats.written;
    let tables = [written.minor, written.major, written.split, written.manual, written.ingest];
    assert!(!tables.contains(&0) && written.staged > 0, "{written:?}");
    assert_eq!(tables.iter().sum::<u64>() + written.staged + written.upkeep, given("table-"));
    assert_eq!((written.index, written.manifest), (given("index-"), given("manifest-")));
    // The log that waits to be next has only its header.
    assert!(given("log-").abs_diff(written.log) < 100);
    // With no thread, each flush is done by a write that finds both memtables full.
    assert!(stats.stalls > 10 && stats.stalls <= stats.flushes && !stats.stall_time.is_zero());
    Ok(())
}

#[test]
fn what_a_snapshot_holds_is_shown_and_then_freed() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    ingest(&db, &db, 0..1000, "old")?;
    db.put("key", [0; 5000])?;
    let (snapshot, then) = (db.snapshot(), stats_of(&db, "default"));
    db.delete_range(..)?;
    db.compact(..)?;
    let stats = db.stats();
    assert_eq!((stats.snapshots, stats.held_file_bytes), (1, then.table_bytes + then.index_bytes));
    assert!(stats.held_memory_bytes >= then.memtable_bytes);
    assert_eq!(db.at(&snapshot).range(..).count(), 1001);
    drop(snapshot);
    db.wait_idle()?;
    assert_no_spare_files(&db, &disk.names());
    Ok(())
}

#[test]
fn a_second_read_of_a_block_hits_the_cache() -> Result<()> {
    let (db, disk) = open(by_hand().access(Access::Pread))?;
    ingest(&db, &db, 0..10_000, "value")?;
    let before = db.stats();
    db.get(key(5000))?;
    let (first, steps) = (db.stats(), disk.steps());
    db.get(key(5000))?;
    let second = db.stats();
    assert!(first.cache_misses > before.cache_misses && first.cache_bytes > before.cache_bytes);
    assert!(second.cache_hits > first.cache_hits);
    assert_eq!((second.cache_misses, disk.steps()), (first.cache_misses, steps));
    Ok(())
}

#[test]
fn a_ranges_size_is_its_share_of_the_files() -> Result<()> {
    let (db, disk) = open(by_hand().table_bytes(16 << 10))?;
    ingest(&db, &db, 0..20_000, [0; 30])?;
    let all = bytes_of(&disk, "table-") + bytes_of(&disk, "index-");
    assert_eq!(db.size_on_disk(..)?, all);
    let quarter = db.size_on_disk(key(5000)..key(10_000))?;
    assert!(quarter.abs_diff(all / 4) < all / 100, "{quarter} of {all}");
    assert_eq!((db.size_on_disk(key(9)..key(2))?, db.size_on_disk("z"..)?), (0, 0));
    Ok(())
}

#[test]
fn compact_rewrites_only_the_partitions_and_the_keyspace_asked_for() -> Result<()> {
    let (db, _) = open(by_hand().table_bytes(16 << 10))?;
    let fig = db.keyspace("fig")?;
    for keyspace in [&*db, &fig] {
        ingest(&db, keyspace, 0..20_000, [0; 30])?;
        (0..20_000).step_by(100).try_for_each(|number| keyspace.delete(key(number)))?;
    }
    db.compact(key(9)..key(2))?;
    assert_eq!(db.stats().manual_compactions, 0);
    db.compact(key(5000)..=key(5000))?;
    assert_eq!(db.stats().manual_compactions, 1);
    let before = inspect::layout(&fig)?;
    db.compact(..)?;
    assert_eq!(stats_of(&db, "default").entries, 19_800);
    let after = inspect::layout(&fig)?;
    assert_eq!(format!("{after:?}"), format!("{before:?}"));
    assert_eq!(
        after.partitions.iter().chain(&after.staged).map(|it| it.entries()).sum::<u64>(),
        20_200
    );
    Ok(())
}

#[test]
fn tables_of_every_compression_live_together_until_compact_converts_them() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    let with = |compression| KeyspaceOptions::new().compression(compression);
    let mut sizes = Vec::new();
    for (first, compression) in (0..).zip([Compression::None, Compression::Lz4, Compression::Zstd])
    {
        let before = bytes_of(&disk, "table-");
        let fig = db.keyspace_with("fig", with(compression))?;
        ingest(&db, &fig, (first..9000).step_by(3), [b'v'; 100])?;
        sizes.push(bytes_of(&disk, "table-") - before);
    }
    assert!(sizes[1] < sizes[0] / 4 && sizes[2] < sizes[0] / 4, "{sizes:?}");
    drop(db);

    let db = by_hand().open_store(disk.clone())?;
    let fig = db.keyspace("fig")?;
    let pairs = contents(&fig)?;
    assert_eq!((pairs.len(), fig.options()?), (9000, with(Compression::Zstd)));
    let compacted_with = |options| {
        db.keyspace_with("fig", options)?.compact(..)?;
        assert_eq!(contents(&fig)?, pairs);
        Ok::<_, Error>(stats_of(&db, "fig"))
    };
    assert!(compacted_with(with(Compression::Zstd))?.table_bytes < sizes[0]);
    let plain = compacted_with(with(Compression::None))?;
    assert!(plain.table_bytes > 2 * sizes[0]);
    let fine = KeyspaceOptions::new().segment_size(SegmentSize::D16);
    assert!(compacted_with(fine.clone())?.index_bytes > plain.index_bytes);
    assert!(compacted_with(fine.table_bytes(64 << 10))?.tables > 10);
    Ok(())
}
