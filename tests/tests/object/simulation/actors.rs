//! What the writers, the reader and the collector from outside do.

use std::sync::Arc;

use remix_db::{Batch, Bucket, Db, Durability, Error, KeyspaceOptions, KeyspaceStats, Result};

use super::ledger::{JOURNAL, LEASES, Ledger, is_ingest, keys_of};
use crate::faulty::Server;
use crate::support::{by_hand, hasty, reader};

pub(super) fn write(actor: usize, bucket: &Bucket, ledger: &Ledger) {
    for opening in [2 * actor as u8, 2 * actor as u8 + 1] {
        let expected = ledger.durable();
        let options =
            ledger.options(if ledger.has_grace { by_hand() } else { hasty() }).cache_bytes(0);
        let open = |takes_over| {
            let options = options.clone().take_over(takes_over);
            ledger.open(opening, takes_over, || options.open_store(bucket.clone()))
        };
        // One opening takes over at once, and the others only after they have been refused.
        let db = match open(opening == 2) {
            Err(Error::NotClosed { .. }) => open(true),
            opened => opened,
        };
        let db = match db {
            Ok(db) => db,
            Err(error) => {
                ledger.excuse(&error, Some(opening), false);
                continue;
            }
        };
        let outcome = ledger.check(&db, &expected).and_then(|()| work(&db, opening, ledger));
        if let Err(error) = outcome.and(ledger.close(opening, db)) {
            // A collection from outside may act on a claim whose opening has yet to end.
            ledger.excuse(&error, Some(opening), ledger.is_contested(opening));
        }
    }
}

/// Each flush and compaction is followed by a collection. The background task also leaves a hint.
fn work(db: &Db, opening: u8, ledger: &Ledger) -> Result<()> {
    let (snapshot, held) = (db.snapshot(), db.count(..)?);
    let leases =
        ledger.has_leases.then(|| db.keyspace_with(LEASES, KeyspaceOptions::new())).transpose()?;
    for number in 0..4 {
        let (keys, mut batch) = (keys_of((opening, number)), Batch::new());
        keys.into_iter().for_each(|key| batch.put(db, key, ""));
        batch.merge(db, JOURNAL, [opening, number]);
        if let Some(leases) = &leases {
            batch.put_until(leases, JOURNAL, [opening, number], ledger.lease((opening, number)));
        }
        ledger.write((opening, number), || match (opening % 2, number) {
            (0, 1) => db.write_with(batch, Durability::Buffered).and_then(|()| db.sync()),
            _ if is_ingest((opening, number)) => {
                let mut ingest = db.ingest();
                keys.into_iter().try_for_each(|key| ingest.put(db, key, ""))?;
                ingest.commit()
            }
            _ => db.write(batch),
        })?;
        match number {
            0 if opening.is_multiple_of(2) => db.flush()?,
            0 if opening == 3 => {
                db.keyspace("dropped")?.put("", "")?;
                db.drop_keyspace("dropped")?;
            }
            1 if opening.is_multiple_of(2) => db.wait_idle()?,
            2 => db.compact(..)?,
            _ => {}
        }
    }
    let kept = db.at(&snapshot).range(..).collect::<Result<Vec<_>>>()?;
    assert_eq!(kept.len() as u64, held);
    Ok(())
}

pub(super) fn read(bucket: &Bucket, ledger: &Ledger) {
    let mut opened: Option<Db> = None;
    for round in 0..6 {
        let expected = ledger.durable();
        // An opening goes by the hints, and a refresh does not.
        opened.take_if(|_| round % 2 == 0);
        let moved = match &opened {
            Some(db) => db.refresh(),
            None => ledger.options(reader()).open_store(bucket.clone()).map(|db| opened = Some(db)),
        };
        match (moved, &opened) {
            (Err(Error::NotAStore { .. }), None) => assert!(expected.is_empty()),
            (Err(error), _) => ledger.excuse(&error, None, false),
            (Ok(()), db) => {
                let checked = ledger.check(db.as_ref().unwrap(), &expected);
                checked.unwrap_or_else(|error| ledger.excuse(&error, None, true));
            }
        }
    }
}

/// It goes by the stored grace period.
pub(super) fn collect(bucket: &Bucket, ledger: &Ledger) {
    for _ in 0..2 {
        let is_empty = ledger.durable().is_empty();
        match by_hand().collect_garbage_store(bucket.clone()) {
            Ok(left) => ledger.note_collection(left.collected_bytes),
            Err(Error::NotAStore { .. }) => assert!(is_empty),
            Err(error) => ledger.excuse(&error, None, false),
        }
    }
}

/// While all others stand still, the whole store must be there.
pub(super) fn audit(bucket: &Bucket, ledger: &Ledger) {
    match ledger.options(reader()).open_store(bucket.clone()) {
        Err(Error::NotAStore { .. }) => assert!(ledger.durable().is_empty()),
        db => ledger.check(&db.unwrap(), &ledger.durable()).unwrap(),
    }
}

/// A last writer finds it all, and leaves no file that it does not need.
pub(super) fn finish(server: &Arc<Server>, ledger: &Ledger) {
    let db = ledger.options(hasty()).open_store(server.bucket()).unwrap();
    db.compact(..).and_then(|()| db.wait_idle()).unwrap();
    ledger.check(&db, &ledger.durable()).unwrap();
    let sum =
        |figure: fn(&KeyspaceStats) -> u64| db.stats().keyspaces.iter().map(figure).sum::<u64>();
    let files = ["table-", "index-"].map(|kind| server.paths_of(kind).len() as u64);
    assert_eq!(files, [sum(|it| it.tables), sum(|it| it.partitions)]);
    db.close().unwrap();
    assert_eq!(by_hand().collect_garbage_store(server.bucket()).unwrap().bytes, 0);
}
