//! `s3://` URLs, and the client that reaches them.

mod endpoints;
mod identity;
mod issuer;
mod protection;
mod renewal;
mod resolver;
mod transport;
mod variables;

use std::io;
use std::sync::Arc;

use endpoints::Endpoints;
use identity::{Identity, Role, Token};
use issuer::Issuer;
use object_store::RetryConfig;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::HttpClient;
use renewal::Renewal;
use rustls::crypto::{CryptoProvider, ring};
use transport::{Connector, Transport, cannot_start};
use variables::{Variables, invalid, is_plain};

use crate::Bucket;
use crate::client::{Client, Renewable, Session, Uploads};
use crate::failure::Secrets;

impl Bucket {
    /// The objects under `s3://bucket/prefix`. This sends no request.
    ///
    /// The credentials come from the first of these that is set. All but keys are renewed.
    ///
    /// | Credentials | Variables |
    /// |---|---|
    /// | keys | `AWS_ACCESS_KEY_ID`, `AWS_SECRET_ACCESS_KEY`, and perhaps `AWS_SESSION_TOKEN` |
    /// | web identity | `AWS_WEB_IDENTITY_TOKEN_FILE`, `AWS_ROLE_ARN` |
    /// | a container's role | `AWS_CONTAINER_CREDENTIALS_RELATIVE_URI` or `…_FULL_URI` |
    /// | an instance's role | `REMIXDB_INSTANCE_ROLE=true` |
    ///
    /// | Variable | Meaning |
    /// |---|---|
    /// | `AWS_REGION`, or else `AWS_DEFAULT_REGION` | by default `us-east-1` |
    /// | `AWS_ENDPOINT_URL_S3`, or else `AWS_ENDPOINT_URL` | a server other than Amazon's |
    /// | `AWS_ALLOW_HTTP` | `true` lets that be plain HTTP |
    /// | `AWS_CA_BUNDLE` | a file of authorities to trust, beside the system's |
    /// | `AWS_SERVER_SIDE_ENCRYPTION` | `AES256`, `aws:kms`, `aws:kms:dsse` or `sse-c` |
    /// | `AWS_CHECKSUM_ALGORITHM` | `crc64nvme`, `sha256` or `none` |
    ///
    /// `docs/s3-access.md` lists the rest. Profiles are not read: for those, or any other setting,
    /// use `from_builder`.
    ///
    /// If the process has no default crypto provider for rustls yet, this installs one. To choose
    /// it, as for post-quantum key exchange, install yours first.
    pub fn from_url(url: &str) -> io::Result<Self> {
        Self::from_url_with(url, |name| Some(std::env::var_os(name)?.to_string_lossy().into()))
    }

    /// As [`from_url`](Self::from_url), with `variable` in the place of the environment.
    pub fn from_url_with(url: &str, variable: impl Fn(&str) -> Option<String>) -> io::Result<Self> {
        let ((bucket, prefix), variables) = (split(url)?, Variables(&variable));
        let endpoints = Endpoints::read(variables)?;
        let identity = Identity::read(variables, &endpoints)?;
        let endpoint = endpoints.s3(bucket)?;
        install_crypto();

        let plain = without_retries(AmazonS3Builder::new().with_bucket_name(bucket));
        let mut builder = plain
            .clone()
            .with_region(endpoints.region)
            .with_endpoint(endpoint.url.as_str().trim_end_matches('/'))
            .with_virtual_hosted_style_request(endpoint.names_bucket)
            // TLS guards the body, so the signature need not.
            .with_unsigned_payload(endpoint.has_tls());
        builder = protection::with_encryption(builder, variables, &endpoint)?;
        if let Some(checksum) = protection::checksum(variables, &endpoint)? {
            builder = builder.with_checksum_algorithm(checksum);
        }
        let transport = Transport::new(&endpoint.url, variables, |client| client)?;
        builder = builder.with_http_connector(Connector(HttpClient::new(transport)));

        let (mut issuer, mut token) = (None, None);
        match identity {
            Identity::Keys { id, secret, token } => {
                builder = builder.with_access_key_id(id).with_secret_access_key(secret);
                builder = token.into_iter().fold(builder, AmazonS3Builder::with_token);
            }
            Identity::Role(role) => {
                if let Role::Container { token: Some(Token::Text(text)), .. } = &role {
                    token = Some(text.trim().to_owned());
                }
                issuer = Some(Issuer::of_role(role, plain, variables)?);
            }
        }
        let secrets = Secrets::new(secrets_of(&builder).chain(token));
        let uploads = Uploads { show_progress: true, are_hashed: true };
        Self::on_s3(builder, issuer, secrets, uploads, prefix)
    }

    /// The objects under `prefix` of the bucket that `builder` names. This sends no request.
    ///
    /// The bucket's own retries and timeouts take the place of the builder's, and rustls gets a
    /// provider as in [`from_url`](Self::from_url). Credentials other than keys are renewed as they
    /// are there. A builder with no credentials asks the cloud's metadata service for those of the
    /// instance.
    #[cfg(feature = "object-store-0-14")]
    pub fn from_builder(builder: AmazonS3Builder, prefix: &str) -> io::Result<Self> {
        use object_store::ClientConfigKey::{PoolIdleTimeout, PoolMaxIdlePerHost, Timeout};

        install_crypto();
        let mut builder = without_retries(builder).with_config(Key::Client(Timeout), "24h");
        for (key, default) in [
            (PoolIdleTimeout, format!("{:?}", transport::IDLE_TIME)),
            (PoolMaxIdlePerHost, crate::client::reads_in_flight().to_string()),
        ] {
            if builder.get_config_value(&Key::Client(key)).is_none() {
                builder = builder.with_config(Key::Client(key), default);
            }
        }
        // A client that signs nothing must not go looking for credentials.
        let skips = builder.get_config_value(&Key::SkipSignature).unwrap_or_default();
        let signs = ["false", "0", "off", "no", "n"].contains(&&*skips.to_ascii_lowercase());
        let renews = signs && builder.get_config_value(&Key::AccessKeyId).is_none();
        let issuer = renews.then(|| Issuer { name: "their provider", builder: builder.clone() });
        let secrets = Secrets::new(secrets_of(&builder));
        // The builder hides its certificates and its connector, so its own transport must stay.
        let uploads = Uploads { show_progress: false, are_hashed: true };
        Self::on_s3(builder, issuer, secrets, uploads, prefix)
    }

    fn on_s3(
        mut builder: AmazonS3Builder,
        issuer: Option<Issuer>,
        secrets: Secrets,
        uploads: Uploads,
        prefix: &str,
    ) -> io::Result<Self> {
        let secrets = Arc::new(secrets);
        let failed = |error| invalid(secrets.hide(&cannot_start(&error).to_string()));
        let renewal = issuer.map(|issuer| Renewal::new(issuer, Arc::clone(&secrets)));
        let renewal = renewal.transpose().map_err(failed)?;
        if let Some(renewal) = &renewal {
            builder = builder.with_credentials(Arc::new(renewal.clone()));
        }
        let bucket = builder.get_config_value(&Key::Bucket);
        let store = builder.build().map_err(failed)?;
        let root = bucket.map_or_else(|| store.to_string(), |bucket| format!("s3://{bucket}"));
        let session = Session::new(secrets, renewal.map(|it| Box::new(it) as Box<dyn Renewable>));
        Self::start(root, Client::with(Arc::new(store), uploads, session), prefix)
    }
}

/// Leaves all retries to the bucket.
fn without_retries(builder: AmazonS3Builder) -> AmazonS3Builder {
    builder.with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
}

fn secrets_of(builder: &AmazonS3Builder) -> impl Iterator<Item = String> {
    let customer_key = protection::CUSTOMER_KEY.to_ascii_lowercase().parse().ok();
    let keys = [Key::SecretAccessKey, Key::Token].into_iter().chain(customer_key);
    keys.filter_map(|key| builder.get_config_value(&key))
}

fn install_crypto() {
    if CryptoProvider::get_default().is_none() {
        // It fails only if another thread has just installed one.
        #[allow(deprecated, reason = "it lacks post-quantum keys, but builds in seconds")]
        let _ = ring::default_provider().install_default();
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
