//! Which credentials the variables ask for, in AWS's order of precedence.

use std::io;

use url::{Host, Url};

use super::endpoints::Endpoints;
use super::variables::{Variables, invalid};

const KEY_ID: &str = "AWS_ACCESS_KEY_ID";
const SECRET_KEY: &str = "AWS_SECRET_ACCESS_KEY";
const SESSION_TOKEN: &str = "AWS_SESSION_TOKEN";
const WEB_TOKEN_FILE: &str = "AWS_WEB_IDENTITY_TOKEN_FILE";
const ROLE_ARN: &str = "AWS_ROLE_ARN";
const RELATIVE_URI: &str = "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI";
const FULL_URI: &str = "AWS_CONTAINER_CREDENTIALS_FULL_URI";
const CONTAINER_TOKEN: &str = "AWS_CONTAINER_AUTHORIZATION_TOKEN";
const CONTAINER_TOKEN_FILE: &str = "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE";
const INSTANCE_ROLE: &str = "REMIXDB_INSTANCE_ROLE";

/// The addresses of the agents of ECS and EKS.
const ECS_HOST: &str = "169.254.170.2";
const AGENT_HOSTS: [&str; 3] = [ECS_HOST, "169.254.170.23", "[fd00:ec2::23]"];

pub(super) enum Identity {
    Keys { id: String, secret: String, token: Option<String> },
    Role(Role),
}

/// A source of credentials that expire.
#[derive(Clone)]
pub(super) enum Role {
    Web { sts: Url, arn: String, session: Option<String>, token_file: String },
    Container { url: Url, token: Option<Token> },
    Instance { url: Url },
}

/// What a container shows to its agent.
#[derive(Clone)]
pub(super) enum Token {
    Text(String),
    File(String),
}

impl Identity {
    /// A source that is half set is an error: to pass it over would change who we are.
    pub(super) fn read(variables: Variables<'_>, endpoints: &Endpoints<'_>) -> io::Result<Self> {
        if let Some(given) = variables.first_set(&[KEY_ID, SECRET_KEY, SESSION_TOKEN]) {
            let required = |name| variables.word(name)?.ok_or_else(|| half_set(given, name));
            let (id, secret) = (required(KEY_ID)?, required(SECRET_KEY)?);
            return Ok(Self::Keys { id, secret, token: variables.word(SESSION_TOKEN)? });
        }
        let profile = ["AWS_PROFILE", "AWS_DEFAULT_PROFILE", "AWS_SHARED_CREDENTIALS_FILE"];
        if let Some(name) = variables.first_set(&profile) {
            return Err(invalid(format!(
                "{name} is set, but profiles are not read; unset it, or set {KEY_ID} and \
                 {SECRET_KEY}, as `aws configure export-credentials --format env` does"
            )));
        }
        if let Some(given) = variables.first_set(&[WEB_TOKEN_FILE, ROLE_ARN]) {
            return Ok(Self::Role(Role::Web {
                token_file: variables
                    .text(WEB_TOKEN_FILE)
                    .ok_or_else(|| half_set(given, WEB_TOKEN_FILE))?,
                arn: variables.word(ROLE_ARN)?.ok_or_else(|| half_set(given, ROLE_ARN))?,
                session: variables.word("AWS_ROLE_SESSION_NAME")?,
                sts: endpoints.sts()?,
            }));
        }
        let container = [RELATIVE_URI, FULL_URI, CONTAINER_TOKEN_FILE, CONTAINER_TOKEN];
        if let Some(given) = variables.first_set(&container) {
            let url = container_url(variables)?.ok_or_else(|| half_set(given, FULL_URI))?;
            let file = variables.text(CONTAINER_TOKEN_FILE).map(Token::File);
            let token = file.or_else(|| variables.text(CONTAINER_TOKEN).map(Token::Text));
            return Ok(Self::Role(Role::Container { url, token }));
        }
        if variables.flag(INSTANCE_ROLE)? {
            return Ok(Self::Role(Role::Instance { url: metadata_url(variables)? }));
        }
        Err(invalid(format!(
            "there are no credentials, since {KEY_ID} is not set; set {KEY_ID} and {SECRET_KEY}, \
             or {INSTANCE_ROLE}=true for the role of this EC2 instance"
        )))
    }
}

fn half_set(given: &str, missing: &str) -> io::Error {
    invalid(format!("there are no credentials, since {missing} is not set, although {given} is"))
}

fn container_url(variables: Variables<'_>) -> io::Result<Option<Url>> {
    if let Some(path) = variables.word(RELATIVE_URI)? {
        // Anything else would become part of the host's name.
        let url = Url::parse(&format!("http://{ECS_HOST}{path}")).ok();
        return match url.filter(|_| path.starts_with('/')) {
            None => Err(invalid(format!("{RELATIVE_URI} must be a path that starts with '/'"))),
            url => Ok(url),
        };
    }
    let Some(text) = variables.word(FULL_URI)? else { return Ok(None) };
    let is_local = |url: &Url| match url.host() {
        Some(Host::Ipv4(address)) if address.is_loopback() => true,
        Some(Host::Ipv6(address)) if address.is_loopback() => true,
        _ => url.host_str().is_some_and(|host| host == "localhost" || AGENT_HOSTS.contains(&host)),
    };
    match Url::parse(&text) {
        Ok(url) if url.scheme() == "https" || (url.scheme() == "http" && is_local(&url)) => {
            Ok(Some(url))
        }
        _ => Err(invalid(format!(
            "{FULL_URI} must be an https:// URL, or an http:// one of loopback or of the agent of \
             ECS or EKS"
        ))),
    }
}

fn metadata_url(variables: Variables<'_>) -> io::Result<Url> {
    if variables.flag("AWS_EC2_METADATA_DISABLED")? {
        return Err(invalid(format!(
            "there are no credentials, since AWS_EC2_METADATA_DISABLED overrules {INSTANCE_ROLE}"
        )));
    }
    if let Some(url) = variables.address("AWS_EC2_METADATA_SERVICE_ENDPOINT")? {
        return Ok(url);
    }
    let url = match variables.choice("AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE", &["IPv4", "IPv6"])? {
        Some("IPv6") => "http://[fd00:ec2::254]",
        _ => "http://169.254.169.254",
    };
    Url::parse(url).map_err(io::Error::other)
}

/// These only choose addresses. Nothing here can send a request.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::s3::variables::with_variables;

    fn chosen(settings: &str) -> String {
        let read =
            |variables: Variables<'_>| Identity::read(variables, &Endpoints::read(variables)?);
        match with_variables(settings, read) {
            Ok(Identity::Keys { id, .. }) => format!("keys {id}"),
            Ok(Identity::Role(Role::Web { arn, .. })) => format!("web {arn}"),
            Ok(Identity::Role(Role::Container { url, .. })) => format!("container {url}"),
            Ok(Identity::Role(Role::Instance { url })) => format!("instance {url}"),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn each_source_precedes_all_that_follow_it() {
        let sources = [
            (format!("{KEY_ID}=id {SECRET_KEY}=secret AWS_PROFILE=other"), "keys id"),
            (format!("{WEB_TOKEN_FILE}=file {ROLE_ARN}=arn"), "web arn"),
            (format!("{RELATIVE_URI}=/v2/id"), "container http://169.254.170.2/v2/id"),
            (format!("{FULL_URI}=http://169.254.170.23/v1"), "container http://169.254.170.23/v1"),
            ("AWS_EC2_METADATA_SERVICE_ENDPOINT=http://[::1]:1".into(), "instance http://[::1]:1/"),
            (
                "AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE=ipv6".into(),
                "instance http://[fd00:ec2::254]/",
            ),
            (format!("{INSTANCE_ROLE}=true"), "instance http://169.254.169.254/"),
        ];
        for (first, (_, expected)) in sources.iter().enumerate() {
            let settings: Vec<_> = sources[first..].iter().map(|it| it.0.as_str()).collect();
            assert_eq!(chosen(&settings.join(" ")), *expected);
        }
    }

    #[test]
    fn a_source_that_is_half_set_or_unsafe_is_never_passed_over() {
        for (settings, words) in [
            (format!("{KEY_ID}=id"), "AWS_SECRET_ACCESS_KEY is not set"),
            (format!("{SESSION_TOKEN}=token"), "AWS_ACCESS_KEY_ID is not set"),
            ("AWS_PROFILE=other".into(), "profiles are not read"),
            (format!("{ROLE_ARN}=arn"), "AWS_WEB_IDENTITY_TOKEN_FILE is not set"),
            (format!("{WEB_TOKEN_FILE}=file"), "AWS_ROLE_ARN is not set"),
            (format!("{CONTAINER_TOKEN}=token"), "FULL_URI is not set"),
            (format!("{RELATIVE_URI}=@example.com/"), "starts with '/'"),
            (format!("{FULL_URI}=http://example.com/"), "must be an https:// URL"),
            ("AWS_EC2_METADATA_DISABLED=true".into(), "overrules"),
        ] {
            let said = chosen(&format!("{settings} {INSTANCE_ROLE}=true"));
            assert!(said.contains(words), "{said}");
        }
    }

    #[test]
    fn the_role_of_an_instance_must_be_asked_for() {
        let settings = "AWS_EC2_METADATA_DISABLED=false AWS_EC2_METADATA_SERVICE_ENDPOINT=http://a";
        assert!(chosen(settings).starts_with("there are no credentials"));
    }
}
