//! Readers in other processes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use remix_db::{Error, Result, SimDisk};

use crate::any_server::Prefix;
use crate::faulty::{Fault, Server};
use crate::support::{assert_says, by_hand, hasty, keys, reader, requests_of};

#[test]
fn a_reader_keeps_its_moment_until_it_refreshes_on_any_server() -> Result<()> {
    let prefix = Prefix::new();
    let writer = by_hand().open_store(prefix.bucket())?;
    writer.put("a", "")?;
    let reader = reader().open_store(prefix.bucket())?;
    let first = reader.snapshot();
    writer.put("b", "")?;
    assert_eq!(keys(&reader)?, ["a"]);
    reader.refresh()?;
    assert_eq!(keys(&reader)?, ["a", "b"]);

    writer.flush()?;
    writer.keyspace("new")?.put("c", "")?;
    let writer = by_hand().open_store(prefix.bucket())?;
    writer.delete("a")?;
    reader.refresh()?;
    assert_eq!((keys(&reader)?, reader.keyspace("new")?.count(..)?), (vec!["b".into()], 1));
    assert_eq!(reader.at(&first).count(..)?, 1);
    assert!(matches!(reader.put("d", ""), Err(Error::ReadOnly)));
    let sent = reader.stats().requests;
    assert_eq!((sent.put.count, sent.delete.count), (0, 0));
    Ok(())
}

#[test]
fn a_reader_of_a_folder_refreshes_too() -> Result<()> {
    let disk = SimDisk::new();
    let writer = by_hand().open_store(disk.clone())?;
    let reader = reader().open_store(disk)?;
    writer.put("a", "")?;
    writer.flush()?;
    writer.put("b", "")?;
    assert_eq!(keys(&reader)?, [""; 0]);
    reader.refresh()?;
    assert_eq!(keys(&reader)?, ["a", "b"]);
    Ok(())
}

#[test]
fn a_reader_can_refresh_at_an_interval() -> Result<()> {
    let server = Arc::<Server>::default();
    let writer = by_hand().open_store(server.bucket())?;
    assert_says(reader().refresh_interval(Duration::ZERO).open_store(server.bucket()), "1ms");
    let reader = reader().refresh_interval(Duration::from_millis(1)).open_store(server.bucket())?;
    writer.put("a", "")?;
    while !reader.contains_key("a")? {
        std::thread::yield_now();
    }
    reader.close()
}

#[test]
fn a_refresh_fetches_only_what_is_new() -> Result<()> {
    let server = Arc::<Server>::default();
    let writer = by_hand().open_store(server.bucket())?;
    writer.put("a", "")?;
    writer.flush()?;
    writer.put("b", "")?;
    let reader = reader().open_store(server.bucket())?;
    let refresh_and_read = || {
        let sent = requests_of(&reader, || reader.refresh().and(keys(&reader)).map(drop))?;
        Ok::<_, Error>((sent.list.count, sent.get.count))
    };
    keys(&reader)?;
    assert_eq!(refresh_and_read()?, (3, 0));
    writer.put("c", "")?;
    assert_eq!(refresh_and_read()?, (3, 1));
    writer.keyspace("a commit that leaves the tables")?;
    assert_eq!(refresh_and_read()?, (3, 1));
    Ok(())
}

#[test]
fn a_refresh_misses_no_write_that_is_flushed_and_collected_meanwhile() -> Result<()> {
    let server = Arc::<Server>::default();
    let writer = hasty().open_store(server.bucket())?;
    let flusher = writer.clone();
    let reader = reader().open_store(server.bucket_with(move |_, path| {
        if path == "db/log" {
            flusher.flush().unwrap();
        }
        Fault::Pass
    }))?;
    writer.put("a", "")?;
    reader.refresh()?;
    assert_eq!(keys(&reader)?, ["a"]);
    Ok(())
}

#[test]
fn a_failed_refresh_changes_nothing() -> Result<()> {
    let (server, is_down) = (Arc::<Server>::default(), Arc::new(AtomicBool::new(false)));
    let writer = by_hand().open_store(server.bucket())?;
    let fails = Arc::clone(&is_down);
    let reader = reader().open_store(server.bucket_with(move |_, path| {
        let is_hit = fails.load(Ordering::Relaxed) && path.ends_with("3.remix");
        if is_hit { Fault::Busy } else { Fault::Pass }
    }))?;
    ["a", "b", "c"].into_iter().try_for_each(|key| writer.put(key, ""))?;
    is_down.store(true, Ordering::Relaxed);
    assert_says(reader.refresh(), "SlowDown");
    assert_eq!(keys(&reader)?, [""; 0]);
    is_down.store(false, Ordering::Relaxed);
    reader.refresh()?;
    assert_eq!(keys(&reader)?, ["a", "b", "c"]);
    Ok(())
}

#[test]
fn a_reader_that_outstays_the_grace_period_is_told_so() -> Result<()> {
    for (options, is_kept) in [(by_hand(), true), (hasty(), false)] {
        let server = Arc::<Server>::default();
        let writer = options.open_store(server.bucket())?;
        writer.put("a", "")?;
        writer.flush()?;
        let reader = reader().open_store(server.bucket())?;
        writer.delete("a")?;
        writer.compact(..)?;
        writer.close()?;
        match is_kept {
            true => assert_eq!(keys(&reader)?, ["a"]),
            false => assert_says(keys(&reader), "outstayed the writer's grace period"),
        }
        reader.refresh()?;
        assert_eq!(keys(&reader)?, [""; 0]);
    }
    Ok(())
}
