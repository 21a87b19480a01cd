//! What an `s3://` store says when it cannot be reached, from a stand-in server on loopback.
//! `.ci/minio` checks the same against a real one, with the default patience.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::thread;
use std::time::Duration;

use remix_db::Bucket;

use crate::support::{assert_says, by_hand};

const SECRET: &str = "the-secret-key";
const TOKEN: &str = "the-session-token";

/// `changes` take the place of good variables.
fn bucket(url: &str, server: SocketAddr, changes: &[(&str, &str)]) -> io::Result<Bucket> {
    let endpoint = format!("http://{server}");
    let good = [
        ("AWS_ACCESS_KEY_ID", "testkey"),
        ("AWS_SECRET_ACCESS_KEY", SECRET),
        ("AWS_SESSION_TOKEN", TOKEN),
        ("AWS_REGION", "test-region-1"),
        ("AWS_ENDPOINT_URL", &endpoint),
        ("AWS_ALLOW_HTTP", "true"),
    ];
    let variable = |name: &str| Some(changes.iter().chain(&good).find(|it| it.0 == name)?.1.into());
    Ok(Bucket::from_url_with(url, variable)?
        .retries(1, Duration::ZERO)
        .patience(Duration::ZERO)
        .timeout(Duration::from_secs(60)))
}

fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// All that the failure of an opening shows.
fn failure(bucket: Bucket) -> String {
    let error = by_hand().open_store(bucket.clone()).unwrap_err();
    let shown = format!("{error}\n{error:?}\n{bucket:?}");
    assert!(shown.contains("s3://bucket/prefix"), "{shown}");
    assert!(!shown.contains(SECRET) && !shown.contains(TOKEN), "{shown}");
    shown
}

#[test]
fn each_refusal_names_its_cause_and_shows_no_secret() {
    for (status, code, cause, tries) in [
        (403, "SignatureDoesNotMatch", "refused the credentials (SignatureDoesNotMatch", 1),
        (400, "ExpiredToken", "refused the credentials (ExpiredToken", 1),
        (403, "AccessDenied", "denied access (AccessDenied", 1),
        (404, "NoSuchBucket", "the bucket does not exist", 1),
        (301, "PermanentRedirect", "another region", 1),
        (503, "SlowDown", "busy or failing (SlowDown", 2),
    ] {
        let (listener, address) = listen();
        let server = thread::spawn(move || {
            let mut head = String::new();
            for mut stream in listener.incoming().take(tries).map(Result::unwrap) {
                let lines = BufReader::new(&stream).lines().map(Result::unwrap);
                head = lines.take_while(|line| !line.is_empty()).collect();
                // S3 quotes a request whose signature is wrong, with its token.
                let body = format!(
                    "<Error><Code>{code}</Code><Message>{TOKEN}</Message><Request>{head}</Request></Error>"
                );
                let length = body.len();
                write!(stream, "HTTP/1.1 {status} No\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{body}").unwrap();
            }
            head
        });
        let shown = failure(bucket("s3://bucket/prefix", address, &[]).unwrap());
        assert!(shown.contains(cause), "{shown}");
        let head = server.join().unwrap();
        let sent = ["GET /bucket?", "Credential=testkey/", "/test-region-1/", TOKEN];
        assert!(sent.iter().all(|part| head.contains(part)), "{head}");
    }
}

#[test]
fn a_server_that_hangs_or_has_stopped_is_named_as_the_cause() {
    let (listener, address) = listen();
    let bucket = bucket("s3://bucket/prefix", address, &[]).unwrap();
    assert!(failure(bucket.clone().timeout(Duration::from_millis(20))).contains("did not answer"));
    drop(listener);
    assert!(failure(bucket).contains("cannot be reached (Connection refused"));
}

#[test]
fn bad_variables_and_urls_are_refused_before_any_request() {
    let (listener, address) = listen();
    for (name, value, cause) in [
        ("AWS_ACCESS_KEY_ID", "", "AWS_ACCESS_KEY_ID is not set"),
        ("AWS_SECRET_ACCESS_KEY", "", "AWS_SECRET_ACCESS_KEY is not set"),
        ("AWS_SESSION_TOKEN", "line\nbreak", "AWS_SESSION_TOKEN has a space"),
        ("AWS_REGION", "a/b", "AWS_REGION is not"),
        ("AWS_ENDPOINT_URL", "127.0.0.1", "AWS_ENDPOINT_URL must have the form"),
        ("AWS_ALLOW_HTTP", "", "set AWS_ALLOW_HTTP=true"),
        ("AWS_ALLOW_HTTP", "maybe", "must be true or false"),
    ] {
        assert_says(bucket("s3://bucket/prefix", address, &[(name, value)]), cause);
    }
    let with_keys = format!("s3://testkey:{SECRET}@bucket");
    for url in
        ["bucket/prefix", "s3://", "s3:///prefix", "s3://bucket/a//b", "s3://bucket/..", &with_keys]
    {
        let error = bucket(url, address, &[]).unwrap_err();
        assert!(error.kind() == io::ErrorKind::InvalidInput && !error.to_string().contains(SECRET));
    }
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}
