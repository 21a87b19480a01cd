//! `Bucket` alone: the contract of a store, and what it makes of a failing server.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use remix_db::{Access, Bucket, Cache};
use remix_index::BlockSource;
use remix_store::{Objects, Pin, conformance};

use crate::any_server::Prefix;
use crate::faulty::{Fault, Kind, Server};
use crate::support::assert_says;

/// Its requests of one kind meet these faults in turn, and then no more.
fn failing(server: &Arc<Server>, kind: Kind, faults: &[Fault]) -> Bucket {
    let faults = Mutex::new(Vec::from(faults).into_iter());
    server.bucket_with(move |sent, _| {
        (sent == kind).then(|| faults.lock().unwrap().next()).flatten().unwrap_or(Fault::Pass)
    })
}

#[test]
fn conforms_on_any_server() {
    conformance::check(Access::Pread, || Prefix::new().bucket());
}

#[test]
fn a_put_that_may_have_landed_is_sent_again_and_knows_its_own_object() {
    for fault in [Fault::Busy, Fault::LostReply, Fault::Late, Fault::Conflict] {
        let server = Arc::<Server>::default();
        let bucket = failing(&server, Kind::Put, &[fault; 3]);
        bucket.put("a", b"mine".into()).unwrap();
        assert_eq!((server.read("db/a"), bucket.requests().put.count), (b"mine".into(), 4));

        let refused = failing(&server, Kind::Put, &[fault]).put("a", b"another's".into());
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::AlreadyExists, "{fault:?}");
    }
}

#[test]
fn a_refused_put_is_settled_although_the_request_after_it_always_fails() {
    let (server, last) = (Arc::<Server>::default(), Mutex::new(Kind::Get));
    server.overwrite("db/a", b"another's".into());
    let bucket = server.bucket_with(move |kind, _| {
        match std::mem::replace(&mut *last.lock().unwrap(), kind) {
            Kind::Put => Fault::LostReply,
            _ => Fault::Pass,
        }
    });
    assert_eq!(bucket.put("a", vec![]).unwrap_err().kind(), ErrorKind::AlreadyExists);
}

#[test]
fn a_conflict_that_leaves_no_object_is_never_taken_for_another_writer() {
    let bucket = failing(&Arc::default(), Kind::Put, &[Fault::Conflict; 9]);
    assert_eq!(bucket.put("a", vec![]).unwrap_err().kind(), ErrorKind::ResourceBusy);
}

#[test]
fn a_truncated_body_is_fetched_again_and_never_returned() {
    let server = Arc::<Server>::default();
    server.overwrite("db/a", b"all of it".into());
    let get = |faults| failing(&server, Kind::Get, faults).get_all(&["a".into()]);
    assert_eq!(get(&[Fault::Truncated, Fault::Busy]).unwrap(), [Some(b"all of it".into())]);
    assert_says(get(&[Fault::Truncated; 9]), "sent 4 of 9 bytes, in 9 tries");
}

#[test]
fn a_silent_server_fails_every_kind_of_request() {
    let bucket = Arc::<Server>::default().bucket_with(|_, _| Fault::Delay(Duration::from_hours(1)));
    let (bucket, names) = (bucket.timeout(Duration::from_millis(5)), ["a".into()]);
    let outcomes = [
        bucket.put("a", vec![]),
        bucket.get_all(&names).map(drop),
        bucket.list_after("sub", "a", 1).map(drop),
        remix_store::Store::list(&bucket).map(drop),
        bucket.delete_all(&names),
    ];
    assert_eq!(outcomes.map(|it| it.unwrap_err().kind()), [ErrorKind::TimedOut; 5]);
}

#[test]
fn an_index_that_failed_to_arrive_is_asked_for_again() {
    let server = Arc::<Server>::default();
    server.overwrite("db/a", b"index".into());
    let bucket = failing(&server, Kind::Get, &[Fault::Busy; 2]).retries(0, Duration::ZERO);
    let file = bucket.open_known("a", 5, 0, &Cache::new(0)).unwrap();
    let reads = [(); 3].map(|()| file.read(0..5, &mut Pin::default()).map(Vec::from).ok());
    assert_eq!((&reads[0], &reads[2]), (&None, &Some(b"index".into())));
}

#[test]
fn indexes_are_held_within_the_budget_and_give_it_back() {
    let (server, gets) = (Arc::<Server>::default(), Arc::new(AtomicU64::new(0)));
    ["db/a", "db/b"].into_iter().for_each(|path| server.overwrite(path, vec![7; 1 << 20]));
    let counter = Arc::clone(&gets);
    let bucket = server.bucket_with(move |_, _| {
        counter.fetch_add(1, Ordering::Relaxed);
        Fault::Pass
    });
    let bucket = bucket.index_bytes(3 * 4096);
    let open = |name| bucket.open_known(name, 1 << 20, 0, &Cache::new(0)).unwrap();
    let total_after_reading = |file: &remix_store::File| {
        for at in [900_000, 500_000, 100_000] {
            assert_eq!(file.read(at..at + 1, &mut Pin::default()).unwrap(), [7]);
        }
        gets.load(Ordering::Relaxed)
    };
    let (held, unheld) = (open("a"), open("b"));
    assert_eq!([&held, &held, &unheld, &unheld].map(total_after_reading), [3, 3, 6, 9]);
    drop(held);
    assert_eq!([&unheld, &unheld].map(total_after_reading), [12, 12]);
}
