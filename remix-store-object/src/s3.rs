//! `s3://` URLs, and the variables that say how to reach them.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{ClientConfigKey, ClientOptions, RetryConfig};
use rustls::crypto::{CryptoProvider, ring};
use url::Url;

use crate::Bucket;
use crate::client::Client;

impl Bucket {
    /// The objects under `s3://bucket/prefix`. This sends no request.
    ///
    /// | Variable | Meaning |
    /// |---|---|
    /// | `AWS_ACCESS_KEY_ID`, `AWS_SECRET_ACCESS_KEY` | required |
    /// | `AWS_SESSION_TOKEN` | for temporary credentials |
    /// | `AWS_REGION` | by default `us-east-1` |
    /// | `AWS_ENDPOINT_URL` | a server other than Amazon's |
    /// | `AWS_ALLOW_HTTP` | `true` lets that be plain HTTP |
    ///
    /// It looks for credentials nowhere else. For an instance's role, or any other setting, use
    /// `from_builder`.
    ///
    /// If the process has no default crypto provider for rustls yet, this installs one. To choose
    /// it, as for post-quantum key exchange, install yours first.
    pub fn from_url(url: &str) -> io::Result<Self> {
        Self::from_url_with(url, |name| Some(std::env::var_os(name)?.to_string_lossy().into()))
    }

    /// As [`from_url`](Self::from_url), with `variable` in the place of the environment.
    pub fn from_url_with(url: &str, variable: impl Fn(&str) -> Option<String>) -> io::Result<Self> {
        let (bucket, prefix) = split(url)?;
        // The client would panic on what it cannot put into a header.
        let variable = |name| match variable(name).filter(|value| !value.is_empty()) {
            Some(value) if !value.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Err(invalid(format!("{name} has a space, a line break or a non-ASCII character")))
            }
            value => Ok(value),
        };
        let required = |name| {
            variable(name)?.ok_or_else(|| {
                let both = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
                invalid(format!("there are no credentials, since {name} is not set; {both}"))
            })
        };
        // Without keys, the client would ask the cloud's metadata service for some.
        let (key, secret) = (required("AWS_ACCESS_KEY_ID")?, required("AWS_SECRET_ACCESS_KEY")?);
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(bucket)
            .with_access_key_id(key)
            .with_secret_access_key(secret)
            // TLS guards the body, and to hash a large one would hold up all other requests.
            .with_unsigned_payload(true);
        if let Some(token) = variable("AWS_SESSION_TOKEN")? {
            builder = builder.with_token(token);
        }
        if let Some(region) = variable("AWS_REGION")? {
            if !is_plain(&region) {
                return Err(invalid("AWS_REGION is not the name of a region"));
            }
            builder = builder.with_region(region);
        }
        let mut options = ClientOptions::new();
        let allows_http = allows_http(variable("AWS_ALLOW_HTTP")?)?;
        if let Some(endpoint) = variable("AWS_ENDPOINT_URL")? {
            let endpoint = parse_endpoint(&endpoint, allows_http)?;
            let is_http = endpoint.scheme() == "http";
            options = options.with_allow_http(is_http).with_no_system_certificates(is_http);
            builder = builder.with_endpoint(endpoint).with_unsigned_payload(!is_http);
        }
        Self::on_s3(builder.with_client_options(options), prefix)
    }

    /// The objects under `prefix` of the bucket that `builder` names. This sends no request.
    ///
    /// The bucket's own retries and deadlines take the place of the builder's, and rustls gets a
    /// provider as in [`from_url`](Self::from_url). A builder with no credentials asks the cloud's
    /// metadata service for those of the instance.
    #[cfg(feature = "object-store-0-14")]
    pub fn from_builder(builder: AmazonS3Builder, prefix: &str) -> io::Result<Self> {
        Self::on_s3(builder, prefix)
    }

    fn on_s3(builder: AmazonS3Builder, prefix: &str) -> io::Result<Self> {
        let bucket = builder.get_config_value(&AmazonS3ConfigKey::Bucket);
        let secrets = [AmazonS3ConfigKey::SecretAccessKey, AmazonS3ConfigKey::Token];
        let secrets = secrets.iter().filter_map(|key| builder.get_config_value(key));
        let secrets = secrets.filter(|secret| !secret.is_empty()).collect();
        let builder = builder
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "24h");
        if CryptoProvider::get_default().is_none() {
            // It fails only if another thread has just installed one.
            #[allow(deprecated, reason = "it lacks post-quantum keys, but builds in seconds")]
            let _ = ring::default_provider().install_default();
        }
        let built = builder.build();
        let store =
            built.map_err(|error| invalid(format!("the S3 client cannot start: {error}")))?;
        let root = bucket.map_or_else(|| store.to_string(), |bucket| format!("s3://{bucket}"));
        let mut client = Client::new(Arc::new(store));
        client.secrets = secrets;
        Self::start(root, client, prefix)
    }
}

/// The bucket and the prefix. No message quotes the URL, which may have a password in it.
fn split(url: &str) -> io::Result<(&str, &str)> {
    let Some(rest) = url.strip_prefix("s3://") else {
        return Err(invalid("the URL must have the form s3://bucket/prefix"));
    };
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    if bucket.contains([':', '@']) || prefix.contains('?') {
        return Err(invalid("the URL takes no keys, port or query; they go in AWS_* variables"));
    }
    if !is_plain(bucket) {
        return Err(invalid("the URL needs a bucket's name, of letters, digits, '-', '.' and '_'"));
    }
    Ok((bucket, prefix))
}

fn is_plain(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

fn allows_http(value: Option<String>) -> io::Result<bool> {
    match value.map(|value| value.to_ascii_lowercase()).as_deref() {
        Some("true" | "1" | "yes" | "on") => Ok(true),
        Some("false" | "0" | "no" | "off") | None => Ok(false),
        Some(_) => Err(invalid("AWS_ALLOW_HTTP must be true or false")),
    }
}

fn parse_endpoint(text: &str, allows_http: bool) -> io::Result<Url> {
    let is_sound = |url: &Url| {
        let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~:/[]".contains(&byte);
        matches!(url.scheme(), "http" | "https") && url.as_str().bytes().all(is_safe)
    };
    match Url::parse(text).ok().filter(is_sound) {
        None => Err(invalid("AWS_ENDPOINT_URL must have the form https://host:port")),
        Some(url) if url.scheme() == "http" && !allows_http => {
            Err(invalid("AWS_ENDPOINT_URL is plain HTTP; set AWS_ALLOW_HTTP=true to allow that"))
        }
        Some(url) => Ok(url),
    }
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, message.into())
}
