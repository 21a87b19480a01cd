//! How many requests each operation takes, and how many of them in sequence.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use remix_db::{Bucket, Db, Durability, Options, Result};

use crate::faulty::{Fault, Server};
use crate::support::{by_hand, key, reader, requests_of};

const PAIRS: u64 = 80_000;

/// The even keys, shared out at random among eight runs of one partition.
pub(crate) fn eight_runs() -> Result<Arc<Server>> {
    let server = Arc::<Server>::default();
    let db = by_hand().open_store(server.bucket())?;
    let mut numbers = Vec::from_iter(0..PAIRS);
    Rng::with_seed(1).shuffle(&mut numbers);
    for run in numbers.chunks_mut(PAIRS as usize / 8) {
        run.sort_unstable();
        let mut ingest = db.ingest();
        run.iter().try_for_each(|number| ingest.put(&db, key(2 * number), [7; 100]))?;
        ingest.commit()?;
    }
    let stats = &db.stats().keyspaces[0];
    assert_eq!((stats.partitions, stats.most_runs, stats.staged_runs), (1, 8, 0));
    db.close().map(|()| server)
}

/// A reader that has the index, and keeps no block.
fn warm(server: &Arc<Server>) -> Result<Db> {
    let db = reader().cache_bytes(0).open_store(server.bucket())?;
    warm_up(&db).map(|()| db)
}

/// Reads until it has all of the indexes, and the counts of each table. Of the data it reads only the
/// first blocks.
fn warm_up(db: &Db) -> Result<()> {
    db.first()?;
    db.multi_get((0..100).map(key))?;
    // Missing keys read the index alone, and a count reads its live counts too.
    (0..2 * PAIRS).step_by(200).try_for_each(|number| db.get(key(number) + "x").map(drop))
}

/// The longest chain of requests in `work`, each sent a round trip after the one before.
///
/// A busy machine can only lengthen a chain. So one over `expected` is tried again, with a longer
/// round trip.
pub(crate) fn round_trips(
    server: &Arc<Server>,
    is_warm: bool,
    expected: usize,
    work: impl Fn(&Db) -> Result<()>,
) -> Result<usize> {
    round_trips_with(&reader(), server, is_warm, expected, work)
}

/// The same, for a store that is opened with `options` at each try.
pub(crate) fn round_trips_with(
    options: &Options,
    server: &Arc<Server>,
    is_warm: bool,
    expected: usize,
    work: impl Fn(&Db) -> Result<()>,
) -> Result<usize> {
    chain_of_requests(server, expected, |bucket, start| {
        let db = options.open_store(bucket)?;
        if is_warm {
            warm_up(&db)?;
        }
        start();
        work(&db).map(|()| db)
    })
}

/// The same, from where `work` calls its second argument. What it returns is dropped afterwards.
pub(crate) fn chain_of_requests<T>(
    server: &Arc<Server>,
    expected: usize,
    work: impl Fn(Bucket, &dyn Fn()) -> Result<T>,
) -> Result<usize> {
    let mut longest = 0;
    for round_trip in [2, 20, 400].map(Duration::from_millis) {
        let sent = Arc::<Mutex<Option<Vec<Instant>>>>::default();
        let log = Arc::clone(&sent);
        let bucket = server.bucket_with(move |_, _| {
            let noted = log.lock().unwrap().as_mut().map(|sent| sent.push(Instant::now()));
            noted.map_or(Fault::Pass, |()| Fault::Delay(round_trip))
        });
        let _kept = work(bucket, &|| *sent.lock().unwrap() = Some(Vec::new()))?;
        let mut chain = sent.lock().unwrap().take().unwrap();
        chain.dedup_by(|later, earlier| *later < *earlier + round_trip);
        longest = chain.len();
        if longest <= expected {
            break;
        }
    }
    Ok(longest)
}

#[test]
fn a_get_is_one_request_and_few_missing_keys_cost_any() -> Result<()> {
    let (server, mut rng) = (eight_runs()?, Rng::with_seed(2));
    for _ in 0..50 {
        // The first blocks have been read ahead.
        let (db, key) = (warm(&server)?, key(2 * rng.u64(5000..PAIRS)));
        let sent = requests_of(&db, || db.get(key).map(|value| assert!(value.is_some())))?;
        assert_eq!((sent.total(), sent.get.bytes), (1, 4096));
    }
    let db = warm(&server)?;
    let get_missing = |_| db.get(key(2 * rng.u64(..PAIRS) + 1)).map(|it| assert!(it.is_none()));
    let sent = requests_of(&db, || (0..20_000).try_for_each(get_missing))?.total();
    println!("{sent} requests for 20,000 missing keys");
    assert!((1..200).contains(&sent), "{sent}");
    Ok(())
}

#[test]
fn a_get_does_not_pay_for_what_a_scan_left_behind() -> Result<()> {
    let server = eight_runs()?;
    for steps in (0..200).step_by(10) {
        let db = warm(&server)?;
        db.range(key(1000)..).take(steps).try_for_each(|pair| pair.map(drop))?;
        let db_requests = || db.stats().requests.total();
        // Requests go out in order, so after this one all of the scan's have been counted.
        db.get(key(50_000))?;
        let before = db_requests();
        db.get(key(100_000))?;
        assert_eq!(db_requests() - before, 1);
    }
    Ok(())
}

#[test]
fn a_count_takes_at_most_four_requests() -> Result<()> {
    let (server, mut rng, mut most) = (eight_runs()?, Rng::with_seed(3), 0);
    for _ in 0..50 {
        let (db, start) = (warm(&server)?, rng.u64(..PAIRS));
        let end = rng.u64(start..2 * PAIRS);
        let count = || {
            db.count(key(start)..key(end))
                .map(|it| assert_eq!(it, end.div_ceil(2) - start.div_ceil(2)))
        };
        most = most.max(requests_of(&db, count)?.total());
    }
    println!("at most {most} requests for a count");
    assert!((1..=4).contains(&most), "{most}");
    Ok(())
}

fn assert_short_scans_take_two_round_trips(server: &Arc<Server>) -> Result<()> {
    let mut rng = Rng::with_seed(4);
    for _ in 0..20 {
        let from = key(rng.u64(200..2 * PAIRS - 200));
        let forward = round_trips(server, true, 2, |db| {
            let mut cursor = db.cursor(..);
            cursor.seek(&from)?;
            (0..50).try_for_each(|_| cursor.next().map(|pair| assert!(pair.is_some())))
        })?;
        let backward = round_trips(server, true, 2, |db| {
            db.range(..&from).rev().take(51).try_for_each(|pair| pair.map(drop))
        })?;
        assert!(forward <= 2 && backward <= 2, "{forward} and {backward} from {from}");
    }
    Ok(())
}

#[test]
fn a_seek_and_50_steps_take_at_most_two_round_trips() -> Result<()> {
    assert_short_scans_take_two_round_trips(&eight_runs()?)
}

#[test]
fn a_staged_view_adds_no_round_trip_to_a_seek() -> Result<()> {
    let (server, mut rng) = (eight_runs()?, Rng::with_seed(5));
    let options = by_hand().memtable_bytes(1 << 20).durability(Durability::Buffered);
    let db = options.open_store(server.bucket())?;
    for _ in 0..3 {
        (0..500).try_for_each(|_| db.put(key(rng.u64(..2 * PAIRS)), [8; 20]))?;
        db.flush()?;
    }
    assert_eq!(db.stats().keyspaces[0].staged_runs, 3);
    assert_short_scans_take_two_round_trips(&server)
}

#[test]
fn a_scan_as_long_as_the_last_is_fetched_at_its_seek() -> Result<()> {
    let server = eight_runs()?;
    let scan = |db: &Db, from, pairs| {
        db.range(key(from)..).take(pairs).try_for_each(|pair| pair.map(drop))
    };
    let seek_bytes = |earlier_pairs| {
        let db = warm(&server)?;
        (0..20).try_for_each(|_| scan(&db, 1000, earlier_pairs))?;
        // Requests go out in order, so after a get all earlier ones have been counted.
        db.get(key(50_000))?;
        let seek = || scan(&db, 100_000, 1).and_then(|()| db.get(key(60_000)).map(drop));
        requests_of(&db, seek).map(|sent| sent.get.bytes)
    };
    let [after_long, after_short] = [seek_bytes(1000)?, seek_bytes(1)?];
    assert!(after_long > 1000 * 110 && after_short < 80_000, "{after_long}, {after_short}");
    // With no such past, its window grows.
    assert!(round_trips(&server, true, 4, |db| scan(db, 100_000, 1000))? <= 4);
    Ok(())
}

#[test]
fn seeks_with_no_steps_between_them_fetch_nothing_ahead() -> Result<()> {
    let db = warm(&eight_runs()?)?;
    let mut cursor = db.cursor(..);
    cursor.seek("")?;
    // Requests go out in order, so after this one all of that seek's have been counted.
    db.get(key(5000))?;
    for number in (1..20).map(|step| 2 * PAIRS - step * 8000) {
        let sent = requests_of(&db, || cursor.seek(key(number + 1)).map(drop))?.total();
        assert!((1..=2).contains(&sent), "{sent}");
    }
    Ok(())
}

#[test]
fn many_gets_share_their_round_trips() -> Result<()> {
    let server = eight_runs()?;
    let keys = Vec::from_iter((0..16).map(|number| key(number * 10_000)));
    assert_eq!(round_trips(&server, true, 1, |db| db.multi_get(&keys).map(drop))?, 1);
    assert_eq!(round_trips(&server, false, 3, |db| db.multi_get(&keys).map(drop))?, 3);
    Ok(())
}

#[test]
fn a_long_scan_and_a_compaction_read_each_byte_once_and_in_large_requests() -> Result<()> {
    let server = eight_runs()?;
    let works: [fn(&Db) -> Result<()>; 3] = [
        |db| db.range(..).try_for_each(|pair| pair.map(drop)),
        |db| db.range(..).rev().try_for_each(|pair| pair.map(drop)),
        |db| db.compact(..),
    ];
    for work in works {
        let db = by_hand().cache_bytes(1 << 20).open_store(server.bucket())?;
        let stats = &db.stats().keyspaces[0];
        let sent = requests_of(&db, || work(&db))?.get;
        println!("{sent:?} for {} bytes", stats.table_bytes + stats.index_bytes);
        // Block by block it would be 2,300 requests.
        assert!(
            sent.count <= 200 && sent.bytes <= (stats.table_bytes + stats.index_bytes) * 11 / 10
        );
    }
    Ok(())
}

#[test]
fn an_opening_reads_no_table_however_many_there_are() -> Result<()> {
    let costs = [1, 500].map(|tables| {
        let server = Arc::<Server>::default();
        let db = by_hand().table_bytes(1024).open_store(server.bucket())?;
        let mut ingest = db.ingest();
        (0..tables).try_for_each(|number| ingest.put(&db, key(number), [7; 1500]))?;
        ingest.put(&db, "large", [7; 5000])?;
        ingest.commit()?;
        assert_eq!(db.stats().keyspaces[0].tables, tables + 1);
        db.close()?;
        let cost =
            |options: Options| Ok(options.open_store(server.bucket())?.stats().requests.total());
        Ok::<_, remix_db::Error>((cost(reader())?, cost(by_hand())?))
    });
    // A close writes a small snapshot anew, and adds an edit to a large one.
    assert_eq!(costs.map(Result::unwrap), [(4, 9), (5, 10)]);
    Ok(())
}

#[test]
fn a_million_buffered_writes_take_under_200_requests() -> Result<()> {
    let server = Arc::<Server>::default();
    let options = Options::new().durability(Durability::Buffered);
    let db = options.open_store(server.bucket())?;
    (0..1_000_000).try_for_each(|number| db.put(key(number * 7919 % 1_000_000), "value"))?;
    db.flush()?;
    let sent = db.stats().requests;
    println!("{sent:?}");
    assert!(sent.total() < 200);
    assert_eq!(warm(&server)?.count(..)?, 1_000_000);
    Ok(())
}

#[test]
fn a_random_load_reads_older_tables_in_large_requests() -> Result<()> {
    let options = by_hand().memtable_bytes(8 << 20).cache_bytes(1 << 20);
    let db =
        options.durability(Durability::Buffered).open_store(Arc::<Server>::default().bucket())?;
    let mut rng = Rng::with_seed(6);
    (0..300_000).try_for_each(|_| db.put(key(rng.u64(..100_000_000)), [7; 100]))?;
    db.flush()?;
    let (stats, sent) = (db.stats(), db.stats().requests.get);
    println!("{sent:?} in {} flushes, which wrote {} bytes", stats.flushes, stats.written.total());
    assert!(stats.flushes >= 5 && sent.bytes / sent.count > 256 << 10);
    Ok(())
}

#[test]
fn a_rebuild_fetches_the_old_keys_near_its_new_ones_in_few_requests() -> Result<()> {
    let flush = |numbers: Vec<u64>| {
        let options = by_hand().durability(Durability::Buffered).cache_bytes(0);
        let db = options.open_store(eight_runs()?.bucket())?;
        numbers.iter().try_for_each(|number| db.put(key(2 * number + 1), [8; 200]))?;
        let sent = requests_of(&db, || db.flush())?.get;
        assert_eq!(db.stats().keyspaces[0].most_runs, 9);
        println!("{sent:?}");
        Ok::<_, remix_db::Error>(sent)
    };
    let all_over = flush((0..PAIRS).step_by(20).collect())?;
    let at_both_ends = flush((0..2000).chain(PAIRS - 2000..PAIRS).collect())?;
    assert!(all_over.count < 60 && all_over.bytes < 11 << 20);
    assert!(at_both_ends.count < 60 && at_both_ends.bytes < 2 << 20);
    Ok(())
}

#[test]
fn an_opening_passes_over_the_claims_of_many_earlier_writers() -> Result<()> {
    for writers in [997, 998, 2500, 40_000] {
        let server = Arc::<Server>::default();
        let _first = by_hand().open_store(server.bucket())?;
        let mut claim = server.read(&server.paths_of("manifest/")[1]);
        for number in 3..3 + writers {
            let sum = xxhash_rust::xxh3::xxh3_64_with_seed(&claim[..28], number);
            claim[28..].copy_from_slice(&sum.to_le_bytes());
            server.overwrite(&format!("db/manifest/{number:020}.remix"), claim.clone());
        }
        let listings = by_hand().open_store(server.bucket())?.stats().requests.list.count;
        println!("{listings} listings after {writers} writers");
        assert!(listings <= 15 && server.paths_of("manifest/").len() as u64 == writers + 4);
    }
    Ok(())
}
