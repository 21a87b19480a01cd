//! Roles, and the renewal of their credentials.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use remix_store::{Access, Cache, Objects, Store};
use remix_store_object::Bucket;
use remix_store_object::object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use tempfile::NamedTempFile;

use crate::mock::{Mock, Reply, Request, assert_says, get};

const FAR: &str = "2200-01-01T00:00:00Z";
/// The provider renews these whenever it is asked.
const DUE: &str = "2000-01-01T00:00:00Z";

const STS: &str = "POST /?";
const AGENT: &str = "GET /agent";
const OBJECT: &str = "GET /bucket/";

fn from_sts(number: usize, expiry: &str) -> Reply {
    Reply::ok(format!(
        "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>\
         <AccessKeyId>id-{number}</AccessKeyId><SecretAccessKey>secret-key-{number}</SecretAccessKey>\
         <SessionToken>secret-token-{number}</SessionToken><Expiration>{expiry}</Expiration>\
         </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>"
    ))
}

fn from_agent(number: usize, expiry: &str) -> Reply {
    Reply::ok(format!(
        r#"{{"AccessKeyId": "id-{number}", "SecretAccessKey": "secret-key-{number}",
            "Token": "secret-token-{number}", "Expiration": "{expiry}"}}"#
    ))
}

fn token_of(request: &Request) -> &str {
    request.header("x-amz-security-token").unwrap()
}

fn token_file(token: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, token).unwrap();
    file
}

fn web(mock: &Mock, file: &NamedTempFile) -> Bucket {
    let file = ("AWS_WEB_IDENTITY_TOKEN_FILE", file.path().to_str().unwrap());
    mock.try_bucket(&[file, ("AWS_ROLE_ARN", "the-role"), ("AWS_ROLE_SESSION_NAME", "job")])
        .unwrap()
}

fn container(mock: &Mock, token: (&str, &str)) -> Bucket {
    let url = format!("{}/agent", mock.url);
    mock.try_bucket(&[("AWS_CONTAINER_CREDENTIALS_FULL_URI", &url), token]).unwrap()
}

/// A container's role too, but through a builder.
fn built(mock: &Mock, file: &NamedTempFile) -> AmazonS3Builder {
    AmazonS3Builder::new()
        .with_bucket_name("bucket")
        .with_allow_http(true)
        .with_endpoint(&mock.url)
        .with_metadata_endpoint(&mock.url)
        .with_config(Key::ContainerCredentialsFullUri, format!("{}/agent", mock.url))
        .with_config(Key::ContainerAuthorizationTokenFile, file.path().to_str().unwrap())
}

#[test]
fn a_web_identity_outlasts_the_transient_faults_of_sts_and_is_fetched_once_for_all() {
    let mock = Mock::start(|request, earlier| match (request.is(STS), earlier) {
        (true, 0) => Reply::error(400, "IDPCommunicationError", ""),
        (true, 1) => Reply::error(400, "Throttling", ""),
        (true, _) => from_sts(7, FAR),
        _ => Reply::ok(token_of(request)),
    });
    let file = token_file("secret-jwt");
    let bucket = web(&mock, &file);
    assert!(mock.seen("").is_empty());
    let names: Vec<_> = (0..20).map(|number| number.to_string()).collect();
    assert_eq!(bucket.get_all(&names).unwrap(), vec![Some(b"secret-token-7".into()); 20]);
    let asked = mock.seen(STS);
    let parts = ["RoleArn=the-role", "RoleSessionName=job", "WebIdentityToken=secret-jwt"];
    assert!(asked.len() == 3 && parts.iter().all(|part| asked[2].head.contains(part)));
    assert!(mock.seen(OBJECT)[0].head.contains("Credential=id-7/"));
}

#[test]
fn a_container_shows_its_token_from_a_variable_or_a_file_or_has_none() {
    let file = token_file("from a file\n");
    for (token, shown) in [
        (("AWS_CONTAINER_AUTHORIZATION_TOKEN", "Basic abc"), Some("Basic abc")),
        (
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", file.path().to_str().unwrap()),
            Some("from a file"),
        ),
        (("", ""), None),
    ] {
        let mock = Mock::start(|request, _| match request.is(AGENT) {
            true => from_agent(1, FAR),
            false => Reply::ok(token_of(request)),
        });
        assert_eq!(get(&container(&mock, token), "a").unwrap(), b"secret-token-1");
        assert_eq!(mock.seen(AGENT)[0].header("authorization"), shown);
    }
}

#[test]
fn the_role_of_an_instance_is_fetched_only_when_asked_for() {
    const ROLES: &str = "GET /latest/meta-data/iam/security-credentials/";
    let mock = Mock::start(|request, earlier| match request.header("x-aws-ec2-metadata-token") {
        None if request.is("PUT /latest/api/token") && earlier == 0 => Reply::ok("pass=="),
        None if request.is("PUT /latest/api/token") => Reply::ok("<html>\n</html>"),
        Some("pass==") if request.is(&format!("{ROLES} ")) => Reply::ok("role\n"),
        Some("pass==") if request.is(&format!("{ROLES}role ")) => from_agent(1, FAR),
        _ => Reply::ok(token_of(request)),
    });
    let asked = ("REMIXDB_INSTANCE_ROLE", "true");
    assert_says(mock.try_bucket(&[]), "REMIXDB_INSTANCE_ROLE=true");
    assert_says(mock.try_bucket(&[asked, ("AWS_EC2_METADATA_DISABLED", "true")]), "overrules");
    assert!(mock.seen("").is_empty());
    assert_eq!(get(&mock.try_bucket(&[asked]).unwrap(), "a").unwrap(), b"secret-token-1");
    assert_says(get(&mock.try_bucket(&[asked]).unwrap(), "a"), "holds no token");
}

#[test]
fn credentials_stay_in_use_while_their_renewal_fails_or_hangs() {
    let check = |fault: fn() -> Reply, is_built: bool| {
        let mock = Mock::start(move |request, earlier| match (request.is(AGENT), earlier) {
            (true, 0) => from_agent(0, DUE),
            (true, _) => fault(),
            _ => Reply::ok(token_of(request)),
        });
        let file = token_file("token");
        let bucket = match is_built {
            true => Bucket::from_builder(built(&mock, &file), "db").unwrap(),
            false => container(&mock, ("", "")),
        };
        let bucket = bucket.retries(0, Duration::ZERO).patience(Duration::ZERO);
        let mut gets_since_renewal = 0;
        while gets_since_renewal < 3 {
            gets_since_renewal += usize::from(mock.seen(AGENT).len() > 1);
            assert_eq!(get(&bucket, "a").unwrap(), b"secret-token-0");
            thread::sleep(Duration::from_millis(20));
        }
    };
    thread::scope(|scope| {
        for is_built in [false, true] {
            for fault in [|| Reply::bare(500), || Reply::bare(403), || Reply::Silence] {
                scope.spawn(move || check(fault, is_built));
            }
        }
    });
}

#[test]
fn credentials_are_renewed_before_they_are_refused_with_the_rotated_token() {
    let mock = Mock::start(|request, earlier| match request.is(STS) {
        true => from_sts(earlier, if earlier == 0 { DUE } else { FAR }),
        false => Reply::ok(token_of(request)),
    });
    let (file, start) = (token_file("first"), SystemTime::now());
    let bucket = web(&mock, &file);
    assert_eq!(get(&bucket, "a").unwrap(), b"secret-token-0");
    fs::write(&file, "second").unwrap();
    while get(&bucket, "a").unwrap() != b"secret-token-1" {
        assert!(start.elapsed().unwrap() < Duration::from_mins(1), "they are never renewed");
        thread::sleep(Duration::from_millis(20));
    }
    assert!(mock.seen(STS)[1].head.contains("WebIdentityToken=second"));
}

#[test]
fn credentials_that_the_server_takes_for_expired_are_replaced() {
    let valid = Arc::new(AtomicUsize::new(0));
    let number = Arc::clone(&valid);
    let mock = Mock::start(move |request, earlier| {
        let number = number.load(Ordering::Relaxed);
        if request.is(AGENT) {
            return if earlier % 2 == 1 { Reply::bare(503) } else { from_agent(number, FAR) };
        }
        match (token_of(request) == format!("secret-token-{number}"), request.is("HEAD")) {
            (true, _) => Reply::ok(""),
            (false, true) => Reply::bare(400),
            (false, false) => Reply::error(400, "ExpiredToken", ""),
        }
    });
    let file = token_file("token");
    let from_builder = Bucket::from_builder(built(&mock, &file), "db").unwrap();
    for bucket in [container(&mock, ("", "")), from_builder] {
        get(&bucket, "a").unwrap();
        valid.fetch_add(1, Ordering::Relaxed);
        bucket.put("a", vec![1]).unwrap();
        valid.fetch_add(1, Ordering::Relaxed);
        bucket.open("a", Access::Pread, &Cache::new(0)).unwrap();
    }
}

#[test]
fn a_refusal_ends_the_request_and_shows_no_token_old_or_new() {
    let mock = Mock::start(|request, earlier| match request.is(STS) {
        true => from_sts(earlier, FAR),
        false => {
            Reply::error(403, "InvalidAccessKeyId", "secret-token-0 secret-token-1 secret-key-1")
        }
    });
    let file = token_file("secret-jwt");
    assert_says(
        get(&web(&mock, &file), "a"),
        "refused the credentials (InvalidAccessKeyId: *** ***",
    );
    assert_eq!(mock.seen(OBJECT).len(), 2);

    let mock = Mock::start(|_, _| Reply::error(403, "AccessDenied", "not secret-jwt"));
    let refused = "from STS: the request was refused (AccessDenied: not ***)";
    assert_says(get(&web(&mock, &file), "a"), refused);
    let token = ("AWS_CONTAINER_AUTHORIZATION_TOKEN", "secret-jwt");
    assert_says(get(&container(&mock, token), "a"), "(AccessDenied: not ***)");
    assert_eq!(mock.seen("").len(), 2);
}

#[test]
fn an_issuer_that_is_broken_is_named_and_is_never_taken_for_a_missing_object() {
    let answers: [(fn() -> Reply, _); 4] = [
        (|| Reply::bare(404), "status 404"),
        (|| Reply::with(302, "location: /bucket/db/a\r\n", ""), "status 302"),
        (|| Reply::ok(r#""secret-key""#), "holds no credentials"),
        (|| from_agent(1, FAR).cut_at(60), "connection broke"),
    ];
    for (answer, words) in answers {
        let mock = Mock::start(move |_, _| answer());
        let bucket = container(&mock, ("", "")).retries(0, Duration::ZERO);
        assert_says(bucket.get_all(&["a".into()]), words);
        assert!(mock.seen(OBJECT).is_empty());
    }
    let unfit =
        r#"{"AccessKeyId": "a", "SecretAccessKey": "secret", "Token": "secret\n", "Expiration": "#;
    let mock = Mock::start(move |_, _| Reply::ok(format!("{unfit}\"{FAR}\"}}")));
    assert_says(get(&container(&mock, ("", "")), "a"), "no usable credentials");

    let file = token_file("");
    let bucket = web(&mock, &file);
    drop(file);
    assert_says(bucket.get_all(&["a".into()]), "the token cannot be read");
}

#[test]
fn a_builder_that_signs_nothing_asks_for_no_credentials() {
    let (mock, file) = (Mock::start(|_, _| Reply::ok("public")), token_file(""));
    let bucket = Bucket::from_builder(built(&mock, &file).with_skip_signature(true), "db").unwrap();
    assert_eq!(get(&bucket, "a").unwrap(), b"public");
    assert_eq!(mock.seen("").len(), 1);
}
