//! Deletions that are refused in part, or are slow.

use std::io::ErrorKind;
use std::thread;
use std::time::Duration;

use remix_store::Objects;

use crate::mock::{Mock, Reply, Request, assert_says};
use crate::patience::TIMEOUT;

fn names(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

fn keys_of(request: &Request) -> Vec<&str> {
    let keys = str::from_utf8(&request.body).unwrap().split("<Key>").skip(1);
    keys.map(|rest| rest.split('<').next().unwrap()).collect()
}

/// `code` gives the error of a key, if it has one.
fn result(request: &Request, code: impl Fn(&str) -> Option<&'static str>) -> Reply {
    let outcomes = keys_of(request).into_iter().map(|key| match code(key) {
        None => format!("<Deleted><Key>{key}</Key></Deleted>"),
        Some(code) => {
            let message = "<Message>not the-secret-key</Message>";
            format!("<Error><Key>{key}</Key><Code>{code}</Code>{message}</Error>")
        }
    });
    Reply::ok(format!("<DeleteResult>{}</DeleteResult>", String::from_iter(outcomes)))
}

#[test]
fn a_refused_key_is_reported_once_and_a_busy_one_is_tried_again() {
    let mock = Mock::start(|request, earlier| {
        result(request, |key| match key {
            "db/0" => Some("NoSuchKey"),
            "db/1" => Some("AccessDenied"),
            "db/2" if earlier == 0 => Some("InternalError"),
            "db/2" if earlier == 1 => Some("ServiceUnavailable"),
            _ => None,
        })
    });
    let outcome = mock.bucket().delete_all(&names(4));
    assert_eq!(outcome.as_ref().unwrap_err().kind(), ErrorKind::PermissionDenied);
    assert_says(outcome, "the deletion was refused (AccessDenied: not ***)");
    assert_eq!(mock.seen("POST").len(), 3);
}

#[test]
fn a_deletion_that_fails_as_a_whole_is_never_taken_for_done() {
    for (status, code, words) in [
        (403, "AccessDenied", "the deletion was refused (AccessDenied"),
        (404, "NoSuchBucket", "the bucket does not exist"),
        (404, "NoSuchRoute", "the deletion was refused (NoSuchRoute"),
    ] {
        let mock = Mock::start(move |_, _| Reply::error(status, code, ""));
        assert_says(mock.bucket().delete_all(&names(2)), words);
        assert_eq!(mock.seen("POST").len(), 1);
    }
}

#[test]
fn a_slow_deletion_is_waited_for_and_shrinks_if_it_fails() {
    let mock = Mock::start(|request, earlier| match keys_of(request).len() {
        0 => Reply::bare(404),
        count => {
            thread::sleep(if earlier < 2 { TIMEOUT * 2 } else { Duration::ZERO });
            let code = |key: &str| (key == "db/0").then_some("AccessDenied");
            if count > 500 { Reply::bare(504) } else { result(request, code) }
        }
    });
    let bucket = mock.bucket().timeout(TIMEOUT).patience(Duration::ZERO);
    assert_says(bucket.delete_all(&names(1000)), "the deletion was refused");
    let batches = mock.seen("POST");
    assert_eq!([0, 1].map(|at| keys_of(&batches[at]).len()), [1000, 250]);
    let deleted = batches[1..].iter().flat_map(keys_of).map(|key| &key["db/".len()..]);
    assert!(deleted.eq(&names(1000)));
}
