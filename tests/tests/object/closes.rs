//! A writer's close, and takeovers that are refused for the lack of one.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};
use std::thread;

use remix_db::{Db, Error, Options, Result};

use crate::any_server::Prefix;
use crate::faulty::{Fault, Kind, Server};
use crate::support::{assert_says, by_hand, hasty, key, keys, polite, reader};

/// A polite opening must be refused, and send nothing but reads.
#[track_caller]
fn assert_not_closed(server: &Arc<Server>) {
    let bucket = server.bucket_with(|kind, _| match kind {
        Kind::Get | Kind::List => Fault::Pass,
        Kind::Put | Kind::Delete => Fault::Refused,
    });
    let refusal = polite().open_store(bucket).unwrap_err();
    assert!(matches!(&refusal, Error::NotClosed { path, .. } if path.ends_with("db")), "{refusal}");
    assert_eq!(std::io::Error::from(refusal).kind(), ErrorKind::ResourceBusy);
}

#[test]
fn a_running_writer_is_left_be_and_a_closed_one_is_followed() -> Result<()> {
    let server = Arc::<Server>::default();
    let steps: [fn(&Db) -> Result<()>; 4] =
        [|_| Ok(()), |db| db.put("a", ""), |db| db.put("b", "").and(db.flush()), |_| Ok(())];
    for options in [polite(), Options::new().take_over(false)] {
        for step in steps {
            let db = options.open_store(server.bucket())?;
            assert_not_closed(&server);
            step(&db)?;
            assert_not_closed(&server);
        }
    }
    assert_eq!(keys(&polite().open_store(server.bucket())?)?, ["a", "b"]);
    Ok(())
}

#[test]
fn after_a_crash_it_takes_a_takeover_and_a_close() -> Result<()> {
    let server = Arc::<Server>::default();
    let crashed = polite().open_store(server.bucket())?;
    crashed.put("a", "")?;
    let next = by_hand().open_store(server.bucket())?;
    // The close of a writer that was taken over does not count for its successor.
    crashed.close()?;
    assert_not_closed(&server);
    next.close()?;
    assert_eq!(keys(&polite().open_store(server.bucket())?)?, ["a"]);
    Ok(())
}

#[test]
fn of_openers_that_race_just_one_gets_in_on_any_server() -> Result<()> {
    let (prefix, start) = (Prefix::new(), Barrier::new(4));
    for round in 0..5 {
        let open = || (start.wait(), polite().open_store(prefix.bucket())).1;
        let mut outcomes = thread::scope(|scope| {
            Vec::from([(); 4].map(|()| scope.spawn(open)).map(|it| it.join().unwrap()))
        });
        outcomes.retain(|outcome| !matches!(outcome, Err(Error::NotClosed { .. })));
        assert_eq!(outcomes.len(), 1, "{outcomes:?}");
        outcomes.remove(0)?.put(key(round), "")?;
    }
    assert_eq!(reader().open_store(prefix.bucket())?.count(..)?, 5);
    Ok(())
}

#[test]
fn an_opener_that_sleeps_before_its_claim_stops_no_one() -> Result<()> {
    let server = Arc::<Server>::default();
    hasty().open_store(server.bucket())?.close()?;
    let (winner, shared) = (Arc::new(std::sync::OnceLock::new()), Arc::clone(&server));
    let opened = Arc::clone(&winner);
    let sleeper = polite().open_store(server.bucket_with(move |kind, path| {
        if kind == Kind::Put && path.contains("manifest/") {
            let db = opened.get_or_init(|| polite().open_store(shared.bucket()).unwrap());
            (0..3).for_each(|number| db.put(key(number), "").and(db.flush()).unwrap());
        }
        Fault::Pass
    }));
    assert!(matches!(sleeper, Err(Error::NotClosed { .. })));
    let winner = winner.get().unwrap();
    winner.put("still the writer", "").and(winner.flush())
}

#[test]
fn a_checkpoint_counts_as_closed_whatever_its_source_is() -> Result<()> {
    let (server, target) = (Arc::<Server>::default(), Arc::<Server>::default());
    let db = hasty().open_store(server.bucket())?;
    db.put("a", "")?;
    reader().open_store(server.bucket())?.checkpoint_to_store(target.bucket())?;
    let copy = polite().open_store(target.bucket())?;
    assert_eq!(keys(&copy)?, ["a"]);
    assert_not_closed(&target);
    Ok(())
}

#[test]
fn a_repair_takes_over_only_if_it_may() -> Result<()> {
    let server = Arc::<Server>::default();
    let db = by_hand().open_store(server.bucket())?;
    db.put("a", "").and(db.flush())?;
    server.remove(&server.paths_of("index-")[0]);
    assert!(matches!(polite().repair_store(server.bucket()), Err(Error::NotClosed { .. })));
    db.put("b", "").and(db.close())?;
    assert_eq!(polite().repair_store(server.bucket())?.problems.len(), 1);
    assert_eq!(keys(&polite().open_store(server.bucket())?)?, ["a", "b"]);
    Ok(())
}

#[test]
fn an_opener_that_fails_after_its_claim_leaves_the_store_as_closed_as_it_was() -> Result<()> {
    let server = Arc::<Server>::default();
    let fail = |fault| {
        let bucket = server.bucket_with(move |kind, path| {
            if kind == Kind::Put && path.contains("log/") { fault } else { Fault::Pass }
        });
        assert_says(by_hand().open_store(bucket), "cannot upload");
    };
    for (number, fault) in (0..).zip([Fault::Busy, Fault::Late, Fault::LostReply]) {
        fail(fault);
        while server.land_late_put() {}
        polite().open_store(server.bucket())?.put(key(number), "")?;
        assert_eq!(reader().open_store(server.bucket())?.count(..)?, number + 1);
    }
    let _running = polite().open_store(server.bucket())?;
    fail(Fault::Busy);
    assert_not_closed(&server);
    Ok(())
}

#[test]
fn a_close_that_fails_says_so_and_is_not_recorded() -> Result<()> {
    for failing in ["table-", "manifest/"] {
        let (server, is_down) = (Arc::<Server>::default(), Arc::new(AtomicBool::new(false)));
        let fails = Arc::clone(&is_down);
        let db = polite().open_store(server.bucket_with(move |_, path| {
            let is_hit = fails.load(Ordering::Relaxed) && path.contains(failing);
            if is_hit { Fault::Busy } else { Fault::Pass }
        }))?;
        (0..100).try_for_each(|number| db.put(key(number), ""))?;
        is_down.store(true, Ordering::Relaxed);
        assert_says(db.close(), failing);
        assert_not_closed(&server);
        assert_eq!(by_hand().open_store(server.bucket())?.count(..)?, 100);
    }
    Ok(())
}

/// The requests of one short job, the bytes that they carry, and the names that they list.
fn job(server: &Arc<Server>, options: &Options, number: u64) -> Result<[u64; 3]> {
    let (listed, db) = (server.listed(), options.open_store(server.bucket())?);
    db.put(key(number % 10), "").and(db.compact(..)).and(db.shut_down())?;
    let sent = db.stats().requests;
    Ok([sent.total(), sent.get.bytes + sent.put.bytes, (server.listed() - listed) as u64])
}

#[test]
fn the_last_of_many_short_jobs_costs_what_the_tenth_did() -> Result<()> {
    for options in [polite(), hasty()] {
        let server = Arc::<Server>::default();
        let costs = (0..200).map(|number| job(&server, &options, number));
        let costs = costs.collect::<Result<Vec<_>>>()?;
        let ([requests, bytes, names], last) = (costs[10], costs[199]);
        println!("{:?} and then {last:?}", costs[10]);
        assert_eq!([last[0], last[2]], [requests, names]);
        // Its numbers have more digits.
        assert!(last[1] <= bytes + 64);
    }
    Ok(())
}

#[test]
fn the_closes_of_a_large_store_seldom_upload_a_snapshot() -> Result<()> {
    let server = Arc::<Server>::default();
    let db = by_hand().table_bytes(1024).open_store(server.bucket())?;
    let mut ingest = db.ingest();
    (0..100).try_for_each(|number| ingest.put(&db, key(number).repeat(50), [7; 700]))?;
    ingest.commit().and(db.close())?;
    let visit = |_| {
        let db = polite().open_store(server.bucket())?;
        db.shut_down().map(|()| db.stats().requests.put.bytes)
    };
    let uploads = (0..40).map(visit).collect::<Result<Vec<_>>>()?;
    let large = Vec::from_iter(uploads.iter().filter(|&&bytes| bytes > 512));
    assert!(matches!(large[..], [&bytes] if bytes > 64 << 10), "{uploads:?}");
    Ok(())
}
