//! What a short-lived process moves, which must follow what it touches and not the size of the store.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use remix_db::{
    Batch, Compression, Db, Durability, KeyspaceOptions, Options, Requests, Result, Store,
};

use crate::costs::{chain_of_requests, eight_runs};
use crate::faulty::Server;
use crate::support::{by_hand, key, reader, requests_of};

/// With its key and its offset, a pair takes 111 bytes.
const VALUE: [u8; 100] = [7; 100];
const PAIRS_IN_60_MB: u64 = 540_000;

/// The even keys, in one ingest.
pub(crate) fn ingested(pairs: u64, options: KeyspaceOptions) -> Result<Arc<Server>> {
    let server = Arc::<Server>::default();
    let db = by_hand().open_store(server.bucket())?;
    db.keyspace_with("default", options)?;
    let mut ingest = db.ingest();
    (0..pairs).try_for_each(|number| ingest.put(&db, key(2 * number), VALUE))?;
    ingest.commit()?;
    db.close().map(|()| server)
}

fn moved(sent: Requests) -> u64 {
    sent.get.bytes + sent.put.bytes
}

/// What one run of a job moves, from its opening to its close.
fn run_job(server: &Arc<Server>, work: impl FnOnce(&Db) -> Result<()>) -> Result<u64> {
    let bucket = server.bucket();
    let db = by_hand().durability(Durability::Buffered).open_store(bucket.clone())?;
    work(&db).and_then(|()| db.close())?;
    Ok(moved(bucket.objects().unwrap().requests()))
}

#[track_caller]
fn assert_gets_are_cheap(server: &Arc<Server>, pairs: u64) -> Result<()> {
    for number in [0, pairs / 3, pairs - 1] {
        let get = |bucket| {
            let db = reader().open_store(bucket)?;
            assert_eq!(db.get(key(2 * number))?.unwrap(), VALUE);
            Ok(db)
        };
        let bytes = moved(get(server.bucket())?.stats().requests);
        let round_trips = chain_of_requests(server, 6, |bucket, start| {
            start();
            get(bucket)
        })?;
        println!("{pairs} pairs: {bytes} bytes in {round_trips} round trips");
        assert!(bytes <= 256 << 10 && round_trips <= 6, "{bytes} bytes, {round_trips} round trips");
    }
    Ok(())
}

#[test]
fn one_get_and_one_more_line_cost_little_in_60_and_in_600_mb() -> Result<()> {
    for pairs in [PAIRS_IN_60_MB, 10 * PAIRS_IN_60_MB] {
        let server = ingested(pairs, KeyspaceOptions::new())?;
        assert_gets_are_cheap(&server, pairs)?;
        for number in [1, 2 * pairs - 1, pairs + 1] {
            let bytes = run_job(&server, |db| {
                let mut ingest = db.ingest();
                ingest.put(db, key(number), "one line")?;
                ingest.commit()
            })?;
            println!("{pairs} pairs: {bytes} bytes for one more line");
            assert!(bytes <= 512 << 10, "{bytes}");
        }
        // Staged runs and a log add no round trip.
        run_job(&server, |db| db.put(key(3), "logged"))?;
        assert_gets_are_cheap(&server, pairs)?;
        let db = reader().open_store(server.bucket())?;
        assert_eq!((db.count(..)?, db.get(key(1))?.unwrap()), (pairs + 4, b"one line"[..].into()));
    }
    Ok(())
}

/// Short pairs are staged in great numbers, and so under a large index.
#[test]
fn one_more_line_costs_little_after_a_flush_of_any_size() -> Result<()> {
    let server = ingested(PAIRS_IN_60_MB, KeyspaceOptions::new())?;
    for (stride, stays_staged) in [(50, true), (5, false)] {
        run_job(&server, |db| {
            let mut batch = Batch::new();
            (0..PAIRS_IN_60_MB).step_by(stride).for_each(|it| batch.put(db, key(2 * it + 1), ""));
            db.write(batch).and_then(|()| db.flush())?;
            assert_eq!(db.stats().keyspaces[0].staged_runs > 0, stays_staged, "{stride}");
            Ok(())
        })?;
        let bytes = run_job(&server, |db| {
            let mut ingest = db.ingest();
            ingest.put(db, key(PAIRS_IN_60_MB + 3), "one line")?;
            ingest.commit()
        })?;
        assert!(bytes <= 512 << 10, "{bytes} bytes after a stride of {stride}");
    }
    Ok(())
}

#[test]
fn one_get_costs_little_among_many_runs_and_in_compressed_tables() -> Result<()> {
    let server = eight_runs()?;
    let mut rng = Rng::with_seed(1);
    for _ in 0..10 {
        run_job(&server, |db| {
            (0..200).try_for_each(|_| db.put(key(2 * rng.u64(..80_000) + 1), "staged"))?;
            db.flush()
        })?;
    }
    assert!(reader().open_store(server.bucket())?.stats().keyspaces[0].staged_runs >= 10);
    assert_gets_are_cheap(&server, 80_000)?;
    let zstd = KeyspaceOptions::new().compression(Compression::Zstd);
    assert_gets_are_cheap(&ingested(200_000, zstd)?, 200_000)
}

#[test]
fn a_reader_that_goes_on_soon_has_the_whole_index() -> Result<()> {
    let server = ingested(PAIRS_IN_60_MB, KeyspaceOptions::new())?;
    let (db, mut rng) = (reader().open_store(server.bucket())?, Rng::with_seed(2));
    let mut gets = |count| {
        let get = |_| db.get(key(2 * rng.u64(..PAIRS_IN_60_MB))).map(|it| assert!(it.is_some()));
        requests_of(&db, || (0..count).try_for_each(get)).map(|sent| sent.get)
    };
    let (first, later) = (gets(30)?, gets(30)?);
    let index_bytes = db.stats().keyspaces[0].index_bytes;
    println!("{first:?}, then {later:?}, with an index of {index_bytes} bytes");
    assert!(first.count < 80 && first.bytes < index_bytes + (1 << 20) && later.count <= 30);
    Ok(())
}

#[test]
fn a_small_ingest_lies_over_all_that_is_staged_or_logged() -> Result<()> {
    let server = eight_runs()?;
    let db = by_hand().open_store(server.bucket())?;
    let large = vec![9; 50_000];
    for round in 0..3 {
        db.put(key(10), "flushed").and_then(|()| db.delete_range(key(20)..key(40)))?;
        db.flush().and_then(|()| db.put(key(12), "logged"))?;
        let mut ingest = db.ingest();
        [10, 12, 30].into_iter().try_for_each(|it| ingest.put(&db, key(it), [round]))?;
        ingest.put(&db, key(150_001), &large)?;
        ingest.commit()?;
        assert!(db.stats().keyspaces[0].staged_runs > 0);
        for _ in 0..2 {
            let found = db.multi_get([10, 12, 30, 32, 150_001].map(key))?;
            let small = Some(&[round][..]);
            let expected = [small, small, small, None, Some(&large)];
            assert!(found.iter().map(Option::as_deref).eq(expected));
            assert_eq!(db.count(..)?, 80_000 - 9 + 1);
            if round == 2 {
                db.compact(..)?;
            }
        }
    }
    assert_eq!(db.stats().keyspaces[0].value_files, 1);
    db.close()?;
    assert!(by_hand().verify_store(server.bucket())?.problems.is_empty());
    Ok(())
}

/// As `remixdb load` stores them. `.ci/minio` measures that command itself.
fn load(db: &Db, keys: Vec<String>) -> Result<()> {
    if keys.is_sorted() {
        let mut ingest = db.ingest();
        keys.iter().try_for_each(|key| ingest.put(db, key, VALUE))?;
        ingest.commit()?;
    } else {
        let mut batch = Batch::new();
        keys.iter().for_each(|key| batch.put(db, key, VALUE));
        db.write(batch)?;
    }
    db.flush()
}

#[test]
fn the_last_runs_of_a_job_move_little_more_than_the_early_ones() -> Result<()> {
    for is_ascending in [true, false] {
        let (server, mut rng) = (Arc::<Server>::default(), Rng::with_seed(3));
        let mut run = |run: u64| {
            let number =
                |line| if is_ascending { 1000 * run + line } else { rng.u64(..99_999_999) };
            let keys = (0..1000).map(number).map(key).collect();
            run_job(&server, |db| load(db, keys))
        };
        let bytes = (0..200).map(&mut run).collect::<Result<Vec<_>>>()?;
        let means = Vec::from_iter(bytes.chunks(10).map(|ten| ten.iter().sum::<u64>() / 10));
        let early = bytes[5..15].iter().sum::<u64>() / 10;
        println!("{early} bytes around the tenth run; by tens: {means:?}");
        // A run that merges the bottom level moves all of that, so the long mean counts too.
        assert!(means[19] < 3 * early && means[10..].iter().sum::<u64>() / 10 < 3 * early);
    }
    Ok(())
}

#[test]
fn the_log_is_short_after_a_close_and_bounded_during_a_load() -> Result<()> {
    let server = Arc::<Server>::default();
    let opening_bytes =
        || Ok::<_, remix_db::Error>(moved(reader().open_store(server.bucket())?.stats().requests));
    let db = by_hand().durability(Durability::Buffered).open_store(server.bucket())?;
    for number in 0..30_000 {
        db.put(key(number * 7919 % 30_000), [7; 800])?;
        if number % 3000 == 2999 {
            db.sync().and_then(|()| db.wait_idle())?;
            assert!(opening_bytes()? < 9 << 20);
        }
    }
    db.flush().and_then(|()| db.put("more", [7; 100_000]))?;
    db.close()?;
    assert!(opening_bytes()? < 16 << 10);
    Ok(())
}

#[test]
fn a_writer_that_has_stopped_writing_flushes_its_log() -> Result<()> {
    let db = Options::new().open_store(Arc::<Server>::default().bucket())?;
    db.put("key", [7; 100_000])?;
    for _ in 0..6000 {
        if db.stats().flushes > 0 {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("the log is still {} bytes long", db.stats().log_bytes)
}
