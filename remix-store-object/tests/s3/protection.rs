//! TLS, server-side encryption and checksums.

use std::process::Command;
use std::sync::Arc;
use std::{env, fs};

use remix_store::Objects;
use ring::signature::{Ed25519KeyPair, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tempfile::NamedTempFile;

use crate::mock::{KEYS, Mock, Reply, Setup, assert_says, get};

const ENCRYPTION: &str = "AWS_SERVER_SIDE_ENCRYPTION";
const CUSTOMER_KEY: (&str, &str) =
    ("AWS_SSE_CUSTOMER_KEY_BASE64", "secretAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=");

/// A value in DER, of less than 256 bytes.
fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let len = u8::try_from(content.len()).unwrap();
    [&[tag][..], if len < 128 { &[] } else { &[0x81] }, &[len], &content].concat()
}

fn base64(bytes: &[u8]) -> String {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let digits = bytes.chunks(3).flat_map(|three| {
        let bits = three.iter().fold(0, |bits, &byte| bits << 8 | usize::from(byte));
        let bits = bits << (8 * (3 - three.len()));
        (0..4)
            .map(move |at| if at > three.len() { b'=' } else { DIGITS[bits >> (18 - 6 * at) & 63] })
    });
    digits.map(char::from).collect()
}

/// A server with a new certificate for 127.0.0.1 that signs itself, and a file of that certificate.
fn with_tls(answer: fn() -> Reply) -> (Mock, NamedTempFile) {
    let secret = Ed25519KeyPair::generate_pkcs8(&ring::rand::SystemRandom::new()).unwrap();
    let key = Ed25519KeyPair::from_pkcs8(secret.as_ref()).unwrap();
    let sequence = |parts: &[&[u8]]| der(0x30, parts);
    let ed25519 = sequence(&[&der(6, &[&[43, 101, 112]])]);
    let common_name = sequence(&[&der(6, &[&[85, 4, 3]]), &der(12, &[b"mock"])]);
    let name = sequence(&[&der(0x31, &[&common_name])]);
    let addresses = der(4, &[&sequence(&[&der(0x87, &[&[127, 0, 0, 1]])])]);
    let signed = sequence(&[
        &der(0xa0, &[&der(2, &[&[2]])]),
        &der(2, &[&[1]]),
        &ed25519,
        &name,
        &sequence(&[&der(23, &[b"200101000000Z"]), &der(24, &[b"22000101000000Z"])]),
        &name,
        &sequence(&[&ed25519, &der(3, &[&[0], key.public_key().as_ref()])]),
        &der(0xa3, &[&sequence(&[&sequence(&[&der(6, &[&[85, 29, 17]]), &addresses])])]),
    ]);
    let certificate = sequence(&[&signed, &ed25519, &der(3, &[&[0], key.sign(&signed).as_ref()])]);
    let (file, text) = (NamedTempFile::new().unwrap(), base64(&certificate));
    fs::write(&file, format!("-----BEGIN CERTIFICATE-----\n{text}\n-----END CERTIFICATE-----\n"))
        .unwrap();
    #[allow(deprecated, reason = "it is the provider that the bucket uses")]
    let provider = rustls::crypto::ring::default_provider();
    let secret = PrivatePkcs8KeyDer::from(secret.as_ref().to_vec()).into();
    let config = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .and_then(|it| it.with_no_client_auth().with_single_cert(vec![certificate.into()], secret));
    let setup = Setup { tls: Some(Arc::new(config.unwrap())), ..Setup::default() };
    (Mock::start_with(setup, move |_, _| answer()), file)
}

fn bundle(file: &NamedTempFile) -> (&str, &str) {
    ("AWS_CA_BUNDLE", file.path().to_str().unwrap())
}

/// Other systems have verifiers of their own, which need not know Ed25519.
#[cfg_attr(not(target_os = "linux"), ignore)]
#[test]
fn a_certificate_is_trusted_only_by_way_of_its_bundle() {
    let ((mock, file), (_, other)) = (with_tls(|| Reply::ok("safe")), with_tls(|| Reply::Silence));
    let with = |bundle| mock.try_bucket(&[KEYS[0], KEYS[1], bundle]);
    assert_eq!(get(&with(bundle(&file)).unwrap(), "a").unwrap(), b"safe");
    let doubtful = with(bundle(&other)).unwrap();
    assert_says(get(&doubtful, "a"), "certificate is not trusted (invalid peer certificate");
    assert_eq!(doubtful.requests().get.count, 1);
    fs::write(&other, "nothing").unwrap();
    assert_says(with(bundle(&other)), "is not a file of PEM certificates");
    assert_says(with(("AWS_CA_BUNDLE", "no such file")), "no such file, which cannot be read");
}

#[cfg_attr(not(target_os = "linux"), ignore)]
#[test]
fn a_system_without_authorities_is_named_as_the_cause() {
    const NAME: &str = "protection::a_system_without_authorities_is_named_as_the_cause";
    if env::var_os("REMIX_TEST_CHILD").is_some() {
        let (mock, _) = with_tls(|| Reply::Silence);
        return assert_says(mock.try_bucket(&KEYS), "No CA certificates were loaded");
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--exact", NAME]).env("REMIX_TEST_CHILD", "1");
    let output = child.env("SSL_CERT_FILE", "/dev/null").env_remove("SSL_CERT_DIR").output();
    let said = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(said.contains("1 passed"), "{said}");
}

#[cfg_attr(not(target_os = "linux"), ignore)]
#[test]
fn a_key_of_the_customer_goes_with_reads_too_and_is_never_shown() {
    let (mock, file) = with_tls(|| Reply::error(400, "InvalidArgument", CUSTOMER_KEY.1));
    let variables = [KEYS[0], KEYS[1], bundle(&file), (ENCRYPTION, "sse-c"), CUSTOMER_KEY];
    assert_says(get(&mock.try_bucket(&variables).unwrap(), "a"), "(InvalidArgument: ***)");
    let sent = &mock.seen("GET")[0];
    assert_eq!(sent.header("x-amz-server-side-encryption-customer-key"), Some(CUSTOMER_KEY.1));
}

#[test]
fn uploads_carry_their_encryption_and_their_checksum() {
    let sent = |variables: &[(&str, &str)], bytes: &[u8]| {
        let mock = Mock::start(|_, _| Reply::ok(""));
        mock.try_bucket(&[&KEYS, variables].concat()).unwrap().put("a", bytes.into()).unwrap();
        mock.seen("PUT").remove(0)
    };
    for bytes in [vec![], vec![7; 1 << 20]] {
        let (put, hash) = (sent(&[], &bytes), ring::digest::digest(&ring::digest::SHA256, &bytes));
        assert_eq!(put.header("x-amz-checksum-sha256"), Some(&*base64(hash.as_ref())));
        assert!(put.body == bytes && !put.head.contains("encryption"));
    }
    let crc = sent(&[("AWS_CHECKSUM_ALGORITHM", "CRC64NVME")], b"123456789");
    let check_value = base64(&0xae8b_1486_0a79_9888_u64.to_be_bytes());
    assert_eq!(crc.header("x-amz-checksum-crc64nvme"), Some(&*check_value));
    assert!(!sent(&[("AWS_CHECKSUM_ALGORITHM", "none")], b"").head.contains("checksum"));

    let header = "x-amz-server-side-encryption";
    assert_eq!(sent(&[(ENCRYPTION, "aes256")], b"").header(header), Some("AES256"));
    let kms =
        [(ENCRYPTION, "aws:kms"), ("AWS_SSE_KMS_KEY_ID", "k"), ("AWS_SSE_BUCKET_KEY_ENABLED", "1")];
    let put = sent(&kms, b"");
    let values = ["", "-aws-kms-key-id", "-bucket-key-enabled"];
    let values = values.map(|suffix| put.header(&format!("{header}{suffix}")).unwrap());
    assert_eq!(values, ["aws:kms", "k", "true"]);
}

#[test]
fn encryption_that_would_not_take_effect_is_refused() {
    let mock = Mock::start(|_, _| Reply::Silence);
    for (variables, words) in [
        (&[(ENCRYPTION, "kms")][..], "must be one of AES256, aws:kms"),
        (&[("AWS_SSE_KMS_KEY_ID", "k")], "needs AWS_SERVER_SIDE_ENCRYPTION=aws:kms"),
        (&[(ENCRYPTION, "AES256"), ("AWS_SSE_KMS_KEY_ID", "k")], "needs"),
        (&[("AWS_SSE_BUCKET_KEY_ENABLED", "true")], "needs"),
        (&[CUSTOMER_KEY], "needs AWS_SERVER_SIDE_ENCRYPTION=sse-c"),
        (&[(ENCRYPTION, "sse-c")], "needs AWS_SSE_CUSTOMER_KEY_BASE64"),
        (&[(ENCRYPTION, "sse-c"), (CUSTOMER_KEY.0, "secret")], "must be 32 bytes"),
        (&[(ENCRYPTION, "sse-c"), CUSTOMER_KEY], "never sent over plain HTTP"),
        (&[("AWS_CHECKSUM_ALGORITHM", "md5")], "must be one of crc64nvme"),
    ] {
        assert_says(mock.try_bucket(&[&KEYS, variables].concat()), words);
    }
}
