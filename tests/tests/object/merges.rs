//! What operands and expired keys cost on an object store, and that no retry repeats an operand.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use remix_db::{Batch, Durability, KeyspaceOptions, Options, Result};

use crate::costs::round_trips_with;
use crate::faulty::{Fault, Kind, Server};
use crate::support::{by_hand, hasty, key, reader, requests_of};

const PAIRS: u64 = 10_000;
const VALUE: [u8; 4000] = [7; 4000];

fn in_tables() -> KeyspaceOptions {
    KeyspaceOptions::new().large_value_bytes(u64::MAX)
}

fn appending() -> Options {
    hasty().new_keyspaces(in_tables().merge_operator("append"))
}

/// One table, with a pair to each block.
fn filled(pairs: u64) -> Result<Arc<Server>> {
    let server = Arc::<Server>::default();
    let db = appending().open_store(server.bucket())?;
    let mut ingest = db.ingest();
    (0..pairs).try_for_each(|number| ingest.put(&db, key(number), VALUE))?;
    ingest.commit()?;
    assert_eq!(db.stats().keyspaces[0].value_files, 0);
    db.close().map(|()| server)
}

#[test]
fn a_merge_is_one_upload_and_reads_nothing() -> Result<()> {
    let db = by_hand().open_store(filled(100)?.bucket())?;
    let sent = requests_of(&db, || {
        db.merge(key(1), "a")?;
        let mut batch = Batch::new();
        (0..100).for_each(|number| batch.merge(&db, key(number), "b"));
        db.write(batch)?;
        db.transact(|transaction| transaction.merge(&db, key(1), "c"))
    })?;
    assert_eq!((sent.put.count, sent.total()), (3, 3), "{sent:?}");
    assert_eq!(db.get(key(1))?.unwrap()[..], [&VALUE[..], b"abc"].concat());
    Ok(())
}

#[test]
fn a_flush_reads_the_values_beneath_its_operands_in_few_round_trips() -> Result<()> {
    // They lie so far apart that no reading ahead joins their blocks.
    const OPERANDS: u64 = 100;
    const MOST_ROUND_TRIPS: usize = 40;
    let (server, flushes) = (filled(PAIRS)?, AtomicU64::new(0));
    let keys = || (0..OPERANDS).map(|number| key(number * (PAIRS / OPERANDS)));
    let options = by_hand().durability(Durability::Buffered);
    let round_trips = round_trips_with(&options, &server, false, MOST_ROUND_TRIPS, |db| {
        keys().try_for_each(|key| db.merge(key, "+"))?;
        db.flush()?;
        assert_eq!((db.stats().minor_compactions, db.stats().staged_flushes), (1, 0));
        flushes.fetch_add(1, Ordering::Relaxed);
        Ok(())
    })?;
    println!("{round_trips} round trips for a flush of {OPERANDS} operands");
    assert!(round_trips <= MOST_ROUND_TRIPS, "{round_trips}");
    let expected = [&VALUE[..], &b"+".repeat(flushes.into_inner() as usize)].concat();
    let values = reader().open_store(server.bucket())?.multi_get(Vec::from_iter(keys()))?;
    assert!(values.iter().all(|value| value.as_deref() == Some(&expected)));
    Ok(())
}

#[test]
fn an_operand_whose_every_upload_lands_and_is_retried_is_applied_once() -> Result<()> {
    let (server, tried) = (Arc::<Server>::default(), Arc::new(Mutex::new(Vec::new())));
    let (mut expected, mut follower) = (Vec::new(), None);
    for opening in 0..3 {
        let tried = Arc::clone(&tried);
        let db = appending().open_store(server.bucket_with(move |kind, path| {
            let mut tried = tried.lock().unwrap();
            let is_first = kind == Kind::Put && !tried.iter().any(|it| it == path);
            tried.extend(is_first.then(|| path.to_owned()));
            if is_first { Fault::LostReply } else { Fault::Pass }
        }))?;
        let follower =
            follower.get_or_insert_with(|| reader().open_store(server.bucket()).unwrap());
        for number in 0..5 {
            db.merge("key", [opening, number])?;
            expected.extend([opening, number]);
            if number == 2 {
                db.flush()?;
            }
            follower.refresh()?;
            assert_eq!(follower.get("key")?.unwrap()[..], expected);
        }
        // A follower's checkpoint takes in the operands of the log.
        let copy = Arc::<Server>::default();
        follower.checkpoint_to_store(copy.bucket())?;
        assert_eq!(by_hand().open_store(copy.bucket())?.get("key")?.unwrap()[..], expected);
    }
    assert!(tried.lock().unwrap().iter().filter(|path| path.contains("log/")).count() >= 15);
    Ok(())
}

#[test]
fn a_table_that_has_wholly_expired_is_dropped_unread() -> Result<()> {
    let time = |seconds| UNIX_EPOCH + Duration::from_secs(seconds);
    // The other table of its partition, if there is one, is indexed anew.
    for lasting in [0, 100] {
        let server = Arc::<Server>::default();
        let filling = hasty().durability(Durability::Buffered).clock(move || time(0));
        let db = filling.open_store(server.bucket())?;
        (0..PAIRS).try_for_each(|number| db.put_until(key(number), [7; 400], time(1 + number)))?;
        db.flush()?;
        let [expiring] = &server.paths_of("table")[..] else { panic!("not one table") };
        (0..lasting).try_for_each(|number| db.put(key(100 * number), "lasting"))?;
        db.flush().and_then(|()| db.close())?;

        let read = Arc::new(Mutex::new(Vec::new()));
        let shared = Arc::clone(&read);
        let db = hasty().clock(move || time(PAIRS)).open_store(server.bucket_with(
            move |kind, path| {
                shared.lock().unwrap().extend((kind == Kind::Get).then(|| path.to_owned()));
                Fault::Pass
            },
        ))?;
        let sent = requests_of(&db, || db.wait_idle())?.get;
        assert_eq!((db.stats().keyspaces[0].entries, db.count(..)?), (lasting, lasting));
        assert!(!server.paths().contains(expiring));
        // The old index is opened with the trailers of all its tables.
        let gets = read.lock().unwrap().iter().filter(|path| *path == expiring).count();
        assert!(gets <= usize::from(lasting > 0) && sent.bytes < 100_000, "{gets}, {sent:?}");
    }
    Ok(())
}
