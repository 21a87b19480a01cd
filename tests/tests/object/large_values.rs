//! What large values cost in requests.

use std::sync::Arc;

use fastrand::Rng;
use remix_db::Result;

use crate::costs::round_trips;
use crate::faulty::Server;
use crate::support::{by_hand, hasty, key, reader, requests_of};

const PAIRS: u64 = 600;

fn value(number: u64) -> Vec<u8> {
    key(number).repeat(1000).into()
}

/// The values are shared out at random among about ten files.
fn scattered() -> Result<Arc<Server>> {
    let server = Arc::<Server>::default();
    let db = by_hand().memtable_bytes(512 << 10).open_store(server.bucket())?;
    let mut numbers = Vec::from_iter(0..PAIRS);
    Rng::with_seed(1).shuffle(&mut numbers);
    for numbers in numbers.chunks(20) {
        let mut batch = remix_db::Batch::new();
        numbers.iter().for_each(|&number| batch.put(&db, key(number), value(number)));
        db.write(batch)?;
    }
    db.compact(..)?;
    assert!(db.stats().keyspaces[0].value_files >= 8);
    db.close().map(|()| server)
}

#[test]
fn a_large_value_costs_one_more_request_and_its_key_none() -> Result<()> {
    let db = reader().cache_bytes(0).open_store(scattered()?.bucket())?;
    let most_requests = |read: &dyn Fn(u64) -> Result<bool>| {
        let numbers = (0..PAIRS).rev().step_by(7);
        let requests = numbers.map(|it| requests_of(&db, || read(it).map(|it| assert!(it))));
        requests.map(|it| it.unwrap().get.count).max()
    };
    let get = |number| Ok(db.get(key(number))?.is_some_and(|it| it == value(number)));
    // The first get from each file fetches its directory too.
    assert!(most_requests(&get) > Some(2));
    assert_eq!(
        [most_requests(&get), most_requests(&|it| db.contains_key(key(it)))],
        [Some(2), Some(1)]
    );
    Ok(())
}

#[test]
fn a_scan_and_a_multi_get_ask_for_many_values_at_once() -> Result<()> {
    let server = scattered()?;
    let scan = round_trips(&server, true, 12, |db| {
        let mut pairs = (200..).zip(db.range(key(200)..).take(100));
        assert!(pairs.all(|(number, pair)| pair.unwrap().1 == value(number)));
        Ok(())
    })?;
    let gets = round_trips(&server, true, 4, |db| {
        let values = db.multi_get((0..30).map(|it| key(20 * it)))?;
        assert!((0..30).zip(values).all(|(it, found)| found.unwrap() == value(20 * it)));
        Ok(())
    })?;
    assert!(scan <= 12 && gets <= 4, "{scan} and {gets} round trips");
    Ok(())
}

#[test]
fn collected_value_files_leave_the_bucket() -> Result<()> {
    let server = scattered()?;
    let db = hasty().open_store(server.bucket())?;
    let before = server.paths_of("values-");
    db.delete_range(key(100)..)?;
    db.wait_idle()?;
    let (after, stats) = (server.paths_of("values-"), &db.stats().keyspaces[0]);
    assert!(after.len() as u64 == stats.value_files && after.len() < before.len());
    assert!(stats.value_bytes < 100 * 8000 * 3 / 2, "{stats:?}");
    assert!(db.range(..).map(|it| it.unwrap().1).eq((0..100).map(value)));
    Ok(())
}
