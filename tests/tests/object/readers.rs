//! Readers in other processes.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use remix_db::store::{File, Listed, Lock, NewFile, Objects};
use remix_db::{Access, Bucket, Cache, Error, Requests, Result, SimDisk, Store};

use crate::any_server::Prefix;
use crate::faulty::{Fault, Kind, Server};
use crate::support::{assert_says, by_hand, hasty, key, keys, reader, requests_of};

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

/// Counts the calls that wait for the server. A bucket sends the requests of each side by side.
#[derive(Debug)]
struct Counted(Bucket, Arc<AtomicUsize>);

impl Counted {
    fn trip(&self) -> &Bucket {
        self.1.fetch_add(1, Ordering::Relaxed);
        &self.0
    }
}

impl Store for Counted {
    fn describe(&self, name: &str) -> String {
        self.0.describe(name)
    }

    fn lock(&self) -> io::Result<Lock> {
        self.0.lock()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.trip().list()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn NewFile>> {
        self.trip().create(name)
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        self.trip().stream(name)
    }

    fn open(&self, name: &str, access: Access, cache: &Cache) -> io::Result<File> {
        self.trip().open(name, access, cache)
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.trip().delete(name)
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.0.sync_folder()
    }

    fn objects(&self) -> Option<&dyn Objects> {
        Some(self)
    }
}

impl Objects for Counted {
    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.trip().put(name, bytes)
    }

    fn get_all(&self, names: &[String]) -> io::Result<Vec<Option<Vec<u8>>>> {
        self.trip().get_all(names)
    }

    fn list_after(&self, subfolder: &str, after: &str, limit: usize) -> io::Result<Vec<Listed>> {
        self.trip().list_after(subfolder, after, limit)
    }

    fn get_and_list(
        &self,
        names: &[String],
        listings: &[(&str, &str, usize)],
    ) -> io::Result<(Vec<Option<Vec<u8>>>, Vec<Vec<Listed>>)> {
        self.trip().get_and_list(names, listings)
    }

    fn delete_all(&self, names: &[String]) -> io::Result<()> {
        self.trip().delete_all(names)
    }

    fn open_known(&self, name: &str, len: u64, index: u64, cache: &Cache) -> io::Result<File> {
        self.0.open_known(name, len, index, cache)
    }

    fn requests(&self) -> Requests {
        self.0.requests()
    }
}

/// The round trips and the requests of an opening, which must find so many keys.
fn opening(server: &Arc<Server>, keys: u64) -> Result<(usize, u64)> {
    let trips = Arc::<AtomicUsize>::default();
    let db = reader().open_store(Counted(server.bucket(), Arc::clone(&trips)))?;
    let cost = (trips.load(Ordering::Relaxed), db.stats().requests.total());
    assert_eq!(db.count(..)?, keys);
    Ok(cost)
}

#[test]
fn an_opening_takes_two_round_trips_and_one_more_for_a_log_or_a_writer() -> Result<()> {
    let (server, copy) = (Arc::<Server>::default(), Arc::<Server>::default());
    let db = by_hand().open_store(server.bucket())?;
    db.put("a", "").and(db.checkpoint_to_store(copy.bucket())).and(db.close())?;
    assert_eq!((opening(&server, 1)?, opening(&copy, 1)?), ((2, 4), (3, 6)));
    by_hand().open_store(server.bucket())?.close()?;
    assert_eq!(opening(&server, 1)?, (2, 4));
    by_hand().open_store(server.bucket())?.put("b", "")?;
    assert_eq!(opening(&server, 2)?, (3, 5));

    // The step leaves a hint, as the collector's thread would.
    let db = by_hand().open_store(server.bucket())?;
    db.put("c", "").and(db.wait_idle())?;
    assert_eq!(opening(&server, 3)?, (3, 9));
    db.flush().and(db.put("d", ""))?;
    assert_eq!(opening(&server, 4)?.0, 4);
    db.wait_idle()?;
    assert_eq!(opening(&server, 4)?.0, 3);
    Ok(())
}

#[test]
fn edits_and_a_log_come_in_one_round_trip() -> Result<()> {
    let server = Arc::<Server>::default();
    let db = by_hand().table_bytes(1024).open_store(server.bucket())?;
    let mut ingest = db.ingest();
    (0..100).try_for_each(|number| ingest.put(&db, key(number).repeat(50), [7; 700]))?;
    ingest.commit().and(db.close())?;
    (0..3).try_for_each(|number| by_hand().open_store(server.bucket())?.put(key(number), ""))?;
    assert_eq!(opening(&server, 103)?, (3, 4 + 4 + 5));
    Ok(())
}

#[test]
fn a_hint_that_is_stale_wrong_or_lost_hides_no_write() -> Result<()> {
    let server = Arc::<Server>::default();
    hasty().open_store(server.bucket())?.put("a", "")?;
    let stale = server.paths_of("hint/").remove(0);
    let db = hasty().open_store(server.bucket())?;
    db.put("b", "").and(db.flush()).and(db.put("c", ""))?;
    let name = |newest: u64, rest| format!("db/hint/{:020}-{rest}.remix", (1 << 62) - newest);
    let hints = [stale, name(99, "99-0-99-99-0-0"), name(2, "1-99-0-0-0-0"), name(2, "nonsense")];
    for hint in hints.into_iter().map(Some).chain([None]) {
        server.paths_of("hint/").iter().for_each(|path| server.remove(path));
        hint.iter().for_each(|path| server.overwrite(path, vec![]));
        opening(&server, 3)?;
    }
    Ok(())
}

/// The log's batch is collected just before the reader fetches it, and a fence takes its number.
#[test]
fn a_fence_that_lands_in_a_hole_is_not_taken_for_the_log() -> Result<()> {
    for is_closed in [true, false] {
        let (server, twin) = (Arc::<Server>::default(), Arc::<Server>::default());
        let db = by_hand().open_store(server.bucket())?;
        // What a writer that read the store now would put in, whenever it woke.
        server.paths().iter().for_each(|path| twin.overwrite(path, server.read(path)));
        drop(by_hand().open_store(twin.bucket())?);
        db.put("a", "")?;
        let _running = (!is_closed).then_some(db);
        let (batch, shared) = (server.paths_of("log/").remove(1), Arc::clone(&server));
        let bucket = server.bucket_with(move |kind, path| {
            if kind == Kind::Get && path == batch {
                let next = hasty().open_store(shared.bucket()).unwrap();
                next.flush().and(next.close()).unwrap();
                assert!(!shared.paths().contains(&batch));
                shared.overwrite(path, twin.read(path));
            }
            Fault::Pass
        });
        assert_eq!(keys(&reader().open_store(bucket)?)?, ["a"]);
    }
    Ok(())
}
