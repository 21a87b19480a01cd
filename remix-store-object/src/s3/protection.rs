//! How uploads are protected: server-side encryption, and checksums.

use std::io;

use object_store::aws::{AmazonS3Builder, Checksum};

use super::endpoints::Endpoint;
use super::variables::{Variables, invalid};

const ENCRYPTION: &str = "AWS_SERVER_SIDE_ENCRYPTION";
const KMS_KEY: &str = "AWS_SSE_KMS_KEY_ID";
const BUCKET_KEY: &str = "AWS_SSE_BUCKET_KEY_ENABLED";
pub(super) const CUSTOMER_KEY: &str = "AWS_SSE_CUSTOMER_KEY_BASE64";

pub(super) fn with_encryption(
    mut builder: AmazonS3Builder,
    variables: Variables<'_>,
    endpoint: &Endpoint,
) -> io::Result<AmazonS3Builder> {
    let kind = variables.choice(ENCRYPTION, &["AES256", "aws:kms", "aws:kms:dsse", "sse-c"])?;
    // `object_store` would drop a key that does not fit the kind, and upload without it.
    let needs = |name, kinds: &[&str]| match kind {
        Some(kind) if kinds.contains(&kind) => Ok(()),
        _ => Err(invalid(format!("{name} needs {ENCRYPTION}={}", kinds.join(" or ")))),
    };
    let set = |builder: AmazonS3Builder, name: &str, value: &str| {
        // `object_store` does not export the type of these keys.
        let key = name.to_ascii_lowercase().parse().map_err(io::Error::other)?;
        io::Result::Ok(builder.with_config(key, value))
    };
    if let Some(key) = variables.word(KMS_KEY)? {
        needs(KMS_KEY, &["aws:kms", "aws:kms:dsse"])?;
        builder = set(builder, KMS_KEY, &key)?;
    }
    if variables.text(BUCKET_KEY).is_some() {
        let is_enabled = variables.flag(BUCKET_KEY)?;
        if is_enabled {
            needs(BUCKET_KEY, &["aws:kms"])?;
        }
        if kind == Some("aws:kms") {
            builder = builder.with_bucket_key(is_enabled);
        }
    }
    match variables.word(CUSTOMER_KEY)? {
        Some(key) => {
            needs(CUSTOMER_KEY, &["sse-c"])?;
            let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"+/".contains(&byte);
            if !key.strip_suffix('=').is_some_and(|it| it.len() == 43 && it.bytes().all(is_digit)) {
                return Err(invalid(format!("{CUSTOMER_KEY} must be 32 bytes, in base64")));
            }
            if !endpoint.has_tls() {
                return Err(invalid(format!("{CUSTOMER_KEY} is never sent over plain HTTP")));
            }
            Ok(builder.with_ssec_encryption(key))
        }
        None => match kind {
            Some("sse-c") => Err(invalid(format!("{ENCRYPTION}=sse-c needs {CUSTOMER_KEY}"))),
            Some(kind) => set(builder, ENCRYPTION, kind),
            None => Ok(builder),
        },
    }
}

/// Uploads have a checksum by default, since Object Lock refuses them without.
pub(super) fn checksum(
    variables: Variables<'_>,
    endpoint: &Endpoint,
) -> io::Result<Option<Checksum>> {
    let algorithm = variables.choice("AWS_CHECKSUM_ALGORITHM", &["crc64nvme", "sha256", "none"])?;
    let when = variables.text("AWS_REQUEST_CHECKSUM_CALCULATION").unwrap_or_default();
    Ok(match algorithm {
        Some("crc64nvme") => Some(Checksum::CRC64NVME),
        Some("sha256") => Some(Checksum::SHA256),
        Some(_) => None,
        None if when.eq_ignore_ascii_case("when_required") => None,
        None if endpoint.is_amazon() => Some(Checksum::CRC64NVME),
        // The CRC is cheaper, but not every server knows it. Deletions carry SHA-256 in any case.
        None => Some(Checksum::SHA256),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::s3::endpoints::Endpoints;
    use crate::s3::variables::with_variables;

    #[test]
    fn the_checksum_is_the_cheapest_that_the_server_surely_knows() {
        for (settings, expected) in [
            ("", Some(Checksum::CRC64NVME)),
            ("AWS_ENDPOINT_URL=https://other", Some(Checksum::SHA256)),
            ("AWS_CHECKSUM_ALGORITHM=SHA256", Some(Checksum::SHA256)),
            ("AWS_CHECKSUM_ALGORITHM=none", None),
            ("AWS_REQUEST_CHECKSUM_CALCULATION=WHEN_REQUIRED", None),
        ] {
            let found = with_variables(settings, |variables| {
                checksum(variables, &Endpoints::read(variables)?.s3("bucket")?)
            });
            assert_eq!(found.unwrap(), expected, "{settings}");
        }
    }
}
