//! Whoever issues a role's credentials: STS, a container's agent, or an instance's metadata service.
//!
//! `object_store` speaks their protocols. It offers its providers only as part of a whole S3
//! client, so an issuer keeps the builder of one.

use std::io::{self, ErrorKind};
use std::{fmt, fs};

use async_trait::async_trait;
use http::header::{AUTHORIZATION, HeaderValue};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::{
    HttpClient, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use reqwest::redirect::Policy;

use super::identity::{Role, Token};
use super::transport::{Connector, Transport, url_of};
use super::variables::Variables;
use crate::failure::{Class, Failure};

pub(super) struct Issuer {
    /// For messages.
    pub(super) name: &'static str,
    pub(super) builder: AmazonS3Builder,
}

impl Issuer {
    /// `builder` must have no credentials.
    pub(super) fn of_role(
        role: Role,
        builder: AmazonS3Builder,
        variables: Variables<'_>,
    ) -> io::Result<Self> {
        let (name, url, builder) = match &role {
            Role::Web { sts, arn, session, token_file } => {
                let builder = builder
                    .with_config(Key::StsEndpoint, sts.as_str())
                    .with_config(Key::RoleArn, arn)
                    .with_config(Key::RoleSessionName, session.as_deref().unwrap_or("remixdb"))
                    .with_config(Key::WebIdentityTokenFile, token_file);
                ("STS", sts, builder)
            }
            // Of the forms of a container's settings, `object_store` knows only some. So it gets
            // the simplest, and `Agent` supplies the address and the token. This suffix turns the
            // address that `object_store` makes up into one that leads nowhere.
            Role::Container { url, token } => {
                let mut builder =
                    builder.with_config(Key::ContainerCredentialsRelativeUri, ".invalid/");
                if let Some(Token::File(path)) = token {
                    builder = builder.with_config(Key::ContainerAuthorizationTokenFile, path);
                }
                ("the container's agent", url, builder)
            }
            Role::Instance { url } => {
                let builder = builder.with_metadata_endpoint(url.as_str().trim_end_matches('/'));
                ("the instance's metadata service", url, builder)
            }
        };
        let transport = Transport::new(url, variables, |client| {
            let client = client.redirect(Policy::none());
            // A proxy would see the credentials, or fetch those of its own machine.
            if matches!(role, Role::Web { .. }) { client } else { client.no_proxy() }
        })?;
        let agent = HttpClient::new(Agent { role, transport });
        Ok(Self { name, builder: builder.with_http_connector(Connector(agent)) })
    }

    /// The tokens that the issuer is shown, and might quote.
    pub(super) fn tokens(&self) -> impl Iterator<Item = String> {
        let files = [Key::WebIdentityTokenFile, Key::ContainerAuthorizationTokenFile];
        files.into_iter().filter_map(|key| {
            Some(fs::read_to_string(self.builder.get_config_value(&key)?).ok()?.trim().into())
        })
    }
}

/// Carries the requests of `object_store`'s provider to the role's issuer.
struct Agent {
    role: Role,
    transport: Transport,
}

#[async_trait]
impl HttpService for Agent {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        match &self.role {
            Role::Web { .. } => self.transport.call(request).await,
            Role::Container { url, token } => {
                if let Some(token) = token {
                    request.headers_mut().insert(AUTHORIZATION, authorization(token)?);
                }
                self.transport.send(url.clone(), request).await
            }
            Role::Instance { .. } => {
                let url = url_of(&request)?;
                let is_name = url.path().ends_with("/api/token") || url.path().ends_with('/');
                let answer = self.transport.send(url, request).await?;
                if is_name && answer.status().is_success() {
                    as_name(answer).await
                } else {
                    Ok(answer)
                }
            }
        }
    }
}

impl fmt::Debug for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Agent").finish_non_exhaustive()
    }
}

/// The file is read each time, since its token is rotated.
fn authorization(token: &Token) -> Result<HeaderValue, HttpError> {
    let text = match token {
        Token::Text(text) => text.clone(),
        Token::File(path) => fs::read_to_string(path).map_err(|error| {
            misconfigured(format!("the token cannot be read ({path}: {error})"))
        })?,
    };
    let mut value = HeaderValue::from_str(text.trim())
        .map_err(|_| misconfigured("the token has a line break or a control character"))?;
    value.set_sensitive(true);
    Ok(value)
}

/// `object_store` puts this answer into a header or a URL, and would panic if it did not fit.
async fn as_name(answer: HttpResponse) -> Result<HttpResponse, HttpError> {
    let (head, body) = answer.into_parts();
    let bytes = body.bytes().await?;
    let name = bytes.trim_ascii();
    let is_safe = |byte: &u8| byte.is_ascii_alphanumeric() || b"+=,.@_-/".contains(byte);
    if !(1..=4096).contains(&name.len()) || !name.iter().all(is_safe) {
        return Err(misconfigured("the answer holds no token or name of a role"));
    }
    Ok(HttpResponse::from_parts(head, name.to_vec().into()))
}

fn misconfigured(message: impl Into<String>) -> HttpError {
    let failure = Failure::new(Class::Misconfigured, ErrorKind::PermissionDenied, message);
    HttpError::new(HttpErrorKind::Unknown, failure)
}
