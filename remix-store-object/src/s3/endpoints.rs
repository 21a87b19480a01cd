//! The region, and the addresses of S3 and STS.

use std::io;

use url::Url;

use super::variables::{Variables, invalid, is_plain};

pub(super) struct Endpoints<'a> {
    variables: Variables<'a>,
    pub(super) region: String,
}

/// Where a bucket is.
pub(super) struct Endpoint {
    pub(super) url: Url,
    /// Whether the host's name includes the bucket's, which otherwise starts the path.
    pub(super) names_bucket: bool,
}

impl Endpoint {
    pub(super) fn has_tls(&self) -> bool {
        self.url.scheme() == "https"
    }

    pub(super) fn is_amazon(&self) -> bool {
        let host = self.url.host_str().unwrap_or_default();
        host.ends_with(".amazonaws.com") || host.ends_with(".amazonaws.com.cn")
    }
}

impl<'a> Endpoints<'a> {
    pub(super) fn read(variables: Variables<'a>) -> io::Result<Self> {
        let name = variables.first_set(&["AWS_REGION"]).unwrap_or("AWS_DEFAULT_REGION");
        let region = variables.word(name)?.unwrap_or_else(|| "us-east-1".into());
        if !is_plain(&region) {
            return Err(invalid(format!("{name} is not the name of a region")));
        }
        for name in ["AWS_ENDPOINT", "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS"] {
            if variables.text(name).is_some() {
                tracing::warn!("{name} has no effect; AWS_ENDPOINT_URL chooses the server");
            }
        }
        Ok(Self { variables, region })
    }

    pub(super) fn s3(&self, bucket: &str) -> io::Result<Endpoint> {
        if let Some(url) = self.configured("AWS_ENDPOINT_URL_S3")? {
            return Ok(Endpoint { url, names_bucket: false });
        }
        // Amazon's FIPS endpoints take the bucket only in the host's name.
        let is_fips = self.variables.flag("AWS_USE_FIPS_ENDPOINT")?;
        let mut service = if is_fips { format!("{bucket}.s3-fips") } else { "s3".into() };
        if self.variables.flag("AWS_USE_DUALSTACK_ENDPOINT")? {
            service += ".dualstack";
        }
        Ok(Endpoint { url: self.amazon(&service)?, names_bucket: is_fips })
    }

    pub(super) fn sts(&self) -> io::Result<Url> {
        if let Some(url) = self.configured("AWS_ENDPOINT_URL_STS")? {
            return Ok(url);
        }
        // In GovCloud the ordinary endpoint is the FIPS one.
        let is_fips = self.variables.flag("AWS_USE_FIPS_ENDPOINT")?;
        self.amazon(if is_fips && !self.region.starts_with("us-gov-") { "sts-fips" } else { "sts" })
    }

    /// The endpoint in the variable of one service, or else in that of all.
    fn configured(&self, name: &str) -> io::Result<Option<Url>> {
        let name = self.variables.first_set(&[name]).unwrap_or("AWS_ENDPOINT_URL");
        let allows_http = self.variables.flag("AWS_ALLOW_HTTP")?;
        match self.variables.address(name)? {
            Some(url) if url.scheme() == "http" && !allows_http => {
                Err(invalid(format!("{name} is plain HTTP; set AWS_ALLOW_HTTP=true to allow that")))
            }
            url => Ok(url),
        }
    }

    fn amazon(&self, service: &str) -> io::Result<Url> {
        let region = &self.region;
        let suffix = if region.starts_with("cn-") { ".cn" } else { "" };
        Url::parse(&format!("https://{service}.{region}.amazonaws.com{suffix}"))
            .map_err(|_| invalid("the bucket and the region do not make the name of a host"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::s3::variables::with_variables;

    #[test]
    fn the_variable_of_one_service_precedes_that_of_all_and_then_amazon() {
        for (settings, s3, sts) in [
            ("", "s3.us-east-1.amazonaws.com", "sts.us-east-1.amazonaws.com"),
            ("AWS_DEFAULT_REGION=b", "s3.b.amazonaws.com", "sts.b.amazonaws.com"),
            ("AWS_DEFAULT_REGION=b AWS_REGION=a", "s3.a.amazonaws.com", "sts.a.amazonaws.com"),
            ("AWS_REGION=cn-a", "s3.cn-a.amazonaws.com.cn", "sts.cn-a.amazonaws.com.cn"),
            (
                "AWS_REGION=a AWS_USE_FIPS_ENDPOINT=true AWS_USE_DUALSTACK_ENDPOINT=true",
                "bucket.s3-fips.dualstack.a.amazonaws.com",
                "sts-fips.a.amazonaws.com",
            ),
            ("AWS_ENDPOINT_URL=https://all", "all", "all"),
            ("AWS_ENDPOINT_URL=https://all AWS_ENDPOINT_URL_S3=https://one", "one", "all"),
            ("AWS_ENDPOINT_URL=https://all AWS_ENDPOINT_URL_STS=https://one", "all", "one"),
        ] {
            let found = with_variables(settings, |variables| {
                let endpoints = Endpoints::read(variables).unwrap();
                [endpoints.s3("bucket").unwrap().url, endpoints.sts().unwrap()].map(String::from)
            });
            assert_eq!(found, [s3, sts].map(|host| format!("https://{host}/")));
        }
    }
}
