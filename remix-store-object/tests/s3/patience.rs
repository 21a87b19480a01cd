//! Slow links, outages, and servers that fall silent.

use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

use remix_store::{Objects, Store};
use remix_store_object::Bucket;
use remix_store_object::object_store::memory::InMemory;
use remix_store_object::object_store::throttle::{ThrottleConfig, ThrottledStore};

use crate::mock::{Mock, Reply, Setup, assert_says, get};

/// Long enough that a busy machine does not pass for a silent server.
pub(crate) const TIMEOUT: Duration = Duration::from_millis(250);

const LISTING: &str = "<ListBucketResult><Contents><Key>db/a/b</Key><Size>1</Size>\
    <LastModified>2000-01-01T00:00:00Z</LastModified></Contents></ListBucketResult>";

#[test]
fn a_busy_server_is_waited_for_from_the_first_request_on() {
    let mock = Mock::start(|_, earlier| match earlier {
        ..30 => Reply::error(503, "SlowDown", ""),
        _ => Reply::ok("there"),
    });
    assert_eq!(get(&mock.bucket(), "a").unwrap(), b"there");
    assert_says(get(&mock.bucket().patience(Duration::ZERO), "b"), "SlowDown: ), in 9 tries");
}

#[test]
fn broken_connections_are_waited_out_only_once_the_server_has_answered() {
    let mock = Mock::start(|request, earlier| match request.is("GET /bucket/db/known") {
        false if earlier < 30 => Reply::ok("").cut_at(0),
        _ => Reply::ok(""),
    });
    let bucket = mock.bucket();
    assert_says(get(&bucket, "a"), "in 9 tries");
    get(&bucket, "known").unwrap();
    get(&bucket, "a").unwrap();
}

#[test]
fn parallel_uploads_over_one_slow_link_are_each_sent_once() {
    let setup = Setup { bytes_a_second: Some(125_000), ..Setup::default() };
    let mock = Mock::start_with(setup, |_, _| Reply::ok(""));
    let bucket =
        &mock.bucket().timeout(TIMEOUT).retries(0, Duration::ZERO).patience(Duration::ZERO);
    thread::scope(|scope| {
        for name in 0..8 {
            scope.spawn(move || bucket.put(&name.to_string(), vec![0; 20_000]).unwrap());
        }
    });
    assert_eq!(bucket.requests().put.count, 8);
}

#[test]
fn a_large_upload_gets_all_its_retries_however_long_they_take() {
    let mock = Mock::start(|request, earlier| {
        if request.is("HEAD") {
            return Reply::bare(404);
        }
        thread::sleep(TIMEOUT / 4);
        match earlier {
            8 => Reply::ok(""),
            _ if earlier % 2 == 0 => Reply::ok("").cut_at(0),
            _ => Reply::bare(503),
        }
    });
    let bucket = mock.bucket().timeout(TIMEOUT).patience(Duration::ZERO);
    let bytes: Vec<_> = std::iter::repeat_n(*b"seven..", 150_000).flatten().collect();
    bucket.put("a", bytes.clone()).unwrap();
    let puts = mock.seen("PUT");
    assert!(puts.len() == 9 && puts[8].body == bytes);
}

#[test]
fn an_upload_whose_answer_was_lost_is_found_and_not_sent_again() {
    let mock = Mock::start(|request, _| match &request.head[..3] {
        "PUT" => Reply::Silence,
        "GET" => Reply::ok("mine"),
        _ => Reply::ok(""),
    });
    let bucket = mock.bucket().timeout(TIMEOUT);
    bucket.put("a", b"mine".into()).unwrap();
    assert_says(bucket.put("b", b"not mine".into()), "exists already");
    assert_eq!(bucket.requests().put.count, 2);
}

#[test]
fn a_download_goes_on_where_it_broke_unless_the_object_has_changed() {
    const LEN: usize = 1 << 20;
    let object = |version: usize| (0..LEN).map(move |at| (at % 251 + version) as u8);
    let versions = [0, 1].map(|version| Vec::from_iter(object(version)));
    let mock = Mock::start(move |request, earlier| {
        let version = usize::from(request.is("GET /bucket/db/changed") && earlier > 0);
        let (bytes, tag) = (&versions[version], format!("etag: \"{version}\"\r\n"));
        let Some(range) = request.header("range") else {
            return Reply::with(200, &tag, bytes).cut_at(100_000);
        };
        let start: usize = range["bytes=".len()..].split('-').next().unwrap().parse().unwrap();
        let headers = format!("{tag}content-range: bytes {start}-{}/{LEN}\r\n", LEN - 1);
        Reply::with(206, &headers, &bytes[start..]).cut_at(100_000)
    });
    let bucket = mock.bucket().retries(3, Duration::ZERO).patience(Duration::ZERO);
    assert!(get(&bucket, "same").unwrap().into_iter().eq(object(0)));
    assert_eq!(bucket.requests().get.bytes, LEN as u64);
    assert!(get(&bucket, "changed").unwrap().into_iter().eq(object(1)));
}

#[test]
fn an_answer_that_trickles_in_is_no_timeout() {
    let mock = Mock::start(|request, _| match request.is("GET") {
        true => Reply::ok(LISTING).slowly(6, TIMEOUT / 10),
        false => Reply::Silence,
    });
    let bucket = mock.bucket().timeout(TIMEOUT * 2).retries(0, Duration::ZERO);
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(get(&bucket, "a").unwrap(), LISTING.as_bytes()));
        assert_eq!(bucket.list().unwrap(), ["a/b"]);
    });
}

#[test]
fn a_silent_listing_goes_on_while_the_server_answers_probes() {
    let mock = Mock::start(|request, _| {
        if request.is("HEAD") {
            return Reply::bare(404);
        }
        thread::sleep(TIMEOUT * 4);
        Reply::ok(LISTING)
    });
    let bucket = mock.bucket().timeout(TIMEOUT).retries(0, Duration::ZERO).patience(Duration::ZERO);
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(bucket.list_after("a", "a", 9).unwrap().len(), 1));
        assert_eq!(bucket.list().unwrap(), ["a/b"]);
    });
}

#[test]
fn a_listing_whose_answer_was_lost_is_overtaken_by_a_second() {
    let mock = Mock::start(|request, earlier| match (request.is("HEAD"), earlier) {
        (true, _) => Reply::bare(404),
        (false, 0) => Reply::Silence,
        _ => Reply::ok(LISTING),
    });
    let bucket = mock.bucket().timeout(TIMEOUT).retries(0, Duration::ZERO).patience(Duration::ZERO);
    assert_eq!(bucket.list().unwrap(), ["a/b"]);
}

#[test]
fn a_server_that_never_answered_gets_two_tries_of_any_request() {
    let mock = Mock::start(|_, _| Reply::Silence);
    let bucket = mock.bucket().timeout(Duration::from_millis(20));
    assert_says(get(&bucket, "a"), "did not answer within 20ms, in 2 tries");
    assert_says(bucket.put("a", vec![]), "did not answer within 20ms, in 2 tries");
    assert_says(bucket.list(), "did not answer within 20ms, in 2 tries");
    assert_says(bucket.delete("a"), "did not answer within 20ms, in 2 tries");
}

#[test]
fn more_than_64_reads_are_in_flight_at_once() {
    const READS: usize = 80;
    let arrivals = Arc::new((Mutex::new(0), Condvar::new()));
    let mock = Mock::start(move |_, _| {
        let mut count = arrivals.0.lock().unwrap();
        *count += 1;
        arrivals.1.notify_all();
        let wait = arrivals.1.wait_timeout_while(count, Duration::from_secs(30), |it| *it < READS);
        if wait.unwrap().1.timed_out() { Reply::bare(403) } else { Reply::ok("") }
    });
    let names: Vec<_> = (0..READS).map(|number| number.to_string()).collect();
    assert_eq!(mock.bucket().get_all(&names).unwrap(), vec![Some(vec![]); READS]);
}

#[test]
fn the_wait_for_a_turn_is_no_timeout() {
    let slow = ThrottleConfig { wait_get_per_call: TIMEOUT / 4, ..ThrottleConfig::default() };
    let bucket = Bucket::new(Arc::new(ThrottledStore::new(InMemory::new(), slow)), "db").unwrap();
    let bucket = bucket.timeout(TIMEOUT).retries(0, Duration::ZERO).patience(Duration::ZERO);
    let names: Vec<_> = (0..512).map(|number| number.to_string()).collect();
    thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| assert_eq!(bucket.get_all(&names).unwrap(), vec![None; 512]));
        }
    });
}
