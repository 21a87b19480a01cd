//! `inspect`, held against the disk and against what reads give.

use remix_db::inspect::{self, Finding};
use remix_db::{Db, Error, Result, SimDisk};

use crate::support::{assert_fails, by_hand, ingest, key, open, stats_of};

const KEYS: u64 = 20_000;

/// Each layer puts one key, deletes one, and deletes a range of two.
fn layered() -> Result<(Db, SimDisk)> {
    let (db, disk) = open(by_hand().memtable_bytes(64 << 10).table_bytes(16 << 10))?;
    ingest(&db, &db, 0..KEYS, "oldest")?;
    let change = |first| {
        db.put(key(first), "newer")?;
        db.delete(key(first + 1))?;
        db.delete_range(key(first + 2)..key(first + 4))
    };
    // So few keys, over so many partitions, are staged.
    (0..KEYS).step_by(500).try_for_each(change)?;
    db.flush()?;
    change(10)?;
    Ok((db, disk))
}

#[test]
fn the_layout_names_every_table_and_index_with_its_size() -> Result<()> {
    let (db, disk) = layered()?;
    let (layout, stats) = (inspect::layout(&db)?, stats_of(&db, "default"));
    assert!(layout.partitions.len() > 1 && layout.partitions.is_sorted_by_key(|it| &it.start));
    assert_eq!(layout.partitions.iter().map(|it| it.live_keys).sum::<u64>(), KEYS);
    assert_eq!(layout.memtable_bytes, stats.memtable_bytes);
    assert_eq!(layout.staged.iter().map(|it| it.entries()).sum::<u64>(), 80);
    assert!(layout.staged.iter().all(|it| it.dead_share() == 0.5 && it.level == Some(0)));
    assert!(layout.staged.is_sorted_by(|a, b| a.end.as_ref().is_some_and(|end| *end <= b.start)));

    let mut named = Vec::new();
    for partition in layout.partitions.iter().chain(&layout.staged) {
        named.push((partition.index_file.clone(), partition.index_bytes));
        named.extend(partition.runs.iter().map(|run| (run.file.clone(), run.bytes)));
    }
    named.sort();
    let mut names = disk.names();
    names.retain(|name| name.starts_with("table-") || name.starts_with("index-"));
    names.sort();
    let sized = names.iter().map(|name| (name.clone(), disk.contents(name).unwrap().len() as u64));
    assert_eq!(named, Vec::from_iter(sized));
    Ok(())
}

#[test]
fn a_seek_path_gives_each_layers_finding_and_the_page_that_holds_the_key() -> Result<()> {
    use Finding::{Absent, Deleted, Value};
    let (db, disk) = layered()?;
    let layout = inspect::layout(&db)?;
    for (number, expected) in [
        (10, [Value, Absent, Value]),
        (11, [Deleted, Absent, Value]),
        (13, [Deleted, Absent, Value]),
        (15_000, [Absent, Value, Value]),
        (15_001, [Absent, Deleted, Value]),
        (15_003, [Absent, Deleted, Value]),
        (15_004, [Absent, Absent, Value]),
        (KEYS, [Absent; 3]),
    ] {
        let path = inspect::seek_path(&db, key(number))?;
        let (staged, search) = (&path.staged[0], path.partition.unwrap());
        assert_eq!([path.memtables, staged.finding, search.finding], expected, "{number}");

        let segment = search.segment.unwrap();
        let entry = &segment.entries[segment.compared.unwrap()];
        assert_eq!(entry.key == key(number), number < KEYS);
        let table = disk.contents(&layout.partitions[search.partition].runs[entry.run].file);
        let page = &table.unwrap()[entry.page as usize * 4096..][..4096];
        assert!(page.windows(entry.key.len()).any(|bytes| entry.key == bytes));
    }
    assert!(inspect::seek_path(&db, "")?.partition.unwrap().segment.is_none());
    Ok(())
}

#[test]
fn an_empty_keyspace_has_no_layers_and_a_dropped_one_is_an_error() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let keyspace = db.keyspace("brief")?;
    assert!(inspect::layout(&keyspace)?.partitions.is_empty());
    assert!(inspect::seek_path(&keyspace, "key")?.partition.is_none());
    db.drop_keyspace("brief")?;
    assert_fails!(inspect::layout(&keyspace), Error::NoSuchKeyspace { .. });
    assert_fails!(inspect::seek_path(&keyspace, "key"), Error::NoSuchKeyspace { .. });
    Ok(())
}
