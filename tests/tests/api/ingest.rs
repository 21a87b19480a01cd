//! Loading sorted streams straight into tables.

use remix_db::{Error, Result};
use remix_store::Operation;

use crate::support::{
    assert_fails, assert_no_spare_files, by_hand, contents, count_steps, ingest, key, open,
};

#[test]
fn it_writes_each_pair_once_and_not_to_the_log() -> Result<()> {
    let (db, disk) = open(by_hand().table_bytes(16 << 10))?;
    for numbers in [0..20_000, 20_000..40_000] {
        let load = || ingest(&db, &db, numbers, "value");
        assert_eq!(count_steps(&disk, Operation::Append, "log-", load)?, 0);
    }
    let stats = db.stats();
    assert!(stats.keyspaces[0].partitions > 10);
    assert_eq!(stats.written.ingest, stats.keyspaces[0].table_bytes);
    assert_eq!(stats.written.minor + stats.written.major + stats.written.split, 0);
    assert_eq!(by_hand().open_store(disk.after_power_cut())?.count(..)?, 40_000);
    Ok(())
}

#[test]
fn it_lies_over_all_writes_before_its_commit_and_under_all_after() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    let mut load = db.ingest();
    ["a", "b", "c"].iter().try_for_each(|key| load.put(&db, key, "ingested"))?;
    db.put("a", "before")?;
    db.delete_range("b"..)?;
    let before = db.snapshot();
    load.commit()?;
    db.put("c", "after")?;
    assert_eq!(db.at(&before).count(..)?, 1);
    for db in [db, by_hand().open_store(disk.after_process_death())?] {
        let values = Vec::from_iter(contents(&db)?.into_iter().map(|(_, value)| value));
        assert_eq!(values, ["ingested", "ingested", "after"]);
    }
    Ok(())
}

#[test]
fn unsorted_input_is_named_and_changes_nothing() -> Result<()> {
    let (db, disk) = open(by_hand().table_bytes(4 << 10))?;
    let fig = db.keyspace("fig")?;
    for bad in [998, 999] {
        let mut load = db.ingest();
        for number in 0..1000 {
            load.put(&db, key(number), "")?;
            load.put(&fig, key(number), "")?;
        }
        assert_fails!(
            load.put(&fig, key(bad), ""),
            Error::Unsorted { keyspace, position: 1001, .. } if keyspace == "fig"
        );
        assert_fails!(load.put(&db, key(2000), ""), Error::Unsorted { .. });
        assert_fails!(load.commit(), Error::Unsorted { .. });
    }
    db.wait_idle()?;
    assert_eq!((db.count(..)?, fig.count(..)?), (0, 0));
    assert_no_spare_files(&db, &disk.names());
    Ok(())
}

#[test]
fn one_that_outlives_every_other_handle_leaves_no_files() -> Result<()> {
    let (db, disk) = open(by_hand().table_bytes(4 << 10))?;
    let mut load = db.ingest();
    (0..1000).try_for_each(|number| load.put(&db, key(number), ""))?;
    drop(db);
    assert!(disk.names().iter().any(|name| name.starts_with("table-")));
    drop(load);
    assert!(!disk.names().iter().any(|name| name.starts_with("table-")));
    Ok(())
}

#[test]
fn its_tables_may_outnumber_the_runs_of_a_partition_that_others_have_joined() -> Result<()> {
    let (db, _) = open(by_hand().table_bytes(1 << 10))?;
    ingest(&db, &db, 0..4000, [0; 40])?;
    assert!(db.stats().keyspaces[0].partitions > 64);
    // It cuts one table for each partition, and then they all go.
    let mut load = db.ingest();
    (0..4000).step_by(40).try_for_each(|number| load.put(&db, key(number), ""))?;
    db.delete_range(key(1)..)?;
    load.commit()?;
    assert_eq!(contents(&db)?.len(), 100);
    assert!(db.stats().keyspaces[0].most_runs <= 10);
    Ok(())
}
