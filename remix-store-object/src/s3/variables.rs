//! Environment variables, read with the checks that each form of value needs.
//!
//! No message quotes a value, which may be a secret in the wrong variable.

use std::io::{self, ErrorKind};

use url::Url;

#[derive(Clone, Copy)]
pub(super) struct Variables<'a>(pub(super) &'a dyn Fn(&str) -> Option<String>);

impl Variables<'_> {
    /// An empty variable counts as not set.
    pub(super) fn text(self, name: &str) -> Option<String> {
        self.0(name).filter(|value| !value.is_empty())
    }

    /// The first of `names` that is set.
    pub(super) fn first_set<'n>(self, names: &[&'n str]) -> Option<&'n str> {
        names.iter().copied().find(|name| self.text(name).is_some())
    }

    /// A value for a header. The client would panic on any other.
    pub(super) fn word(self, name: &str) -> io::Result<Option<String>> {
        match self.text(name) {
            Some(value) if !is_word(&value) => {
                Err(invalid(format!("{name} has a space, a line break or a non-ASCII character")))
            }
            value => Ok(value),
        }
    }

    /// One of `choices`, whatever its case.
    pub(super) fn choice(
        self,
        name: &str,
        choices: &[&'static str],
    ) -> io::Result<Option<&'static str>> {
        let Some(value) = self.text(name) else { return Ok(None) };
        match choices.iter().find(|choice| choice.eq_ignore_ascii_case(&value)) {
            Some(choice) => Ok(Some(choice)),
            None => Err(invalid(format!("{name} must be one of {}", choices.join(", ")))),
        }
    }

    /// False if it is not set.
    pub(super) fn flag(self, name: &str) -> io::Result<bool> {
        match self.text(name).map(|value| value.to_ascii_lowercase()).as_deref() {
            Some("true" | "1" | "yes" | "on") => Ok(true),
            Some("false" | "0" | "no" | "off") | None => Ok(false),
            Some(_) => Err(invalid(format!("{name} must be true or false"))),
        }
    }

    /// The address of a server, with no keys and no query.
    pub(super) fn address(self, name: &str) -> io::Result<Option<Url>> {
        let Some(text) = self.word(name)? else { return Ok(None) };
        let is_sound = |url: &Url| {
            let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~:/[]".contains(&byte);
            matches!(url.scheme(), "http" | "https") && url.as_str().bytes().all(is_safe)
        };
        match Url::parse(&text).ok().filter(is_sound) {
            None => Err(invalid(format!("{name} must have the form https://host:port"))),
            url => Ok(url),
        }
    }
}

pub(super) fn is_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic())
}

/// Whether `name` can be part of a host's name.
pub(super) fn is_plain(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

pub(super) fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, message.into())
}

/// What `read` makes of the variables in `settings`, which has the form `A=1 B=2`.
#[cfg(test)]
pub(super) fn with_variables<T>(settings: &str, read: impl FnOnce(Variables<'_>) -> T) -> T {
    let pairs = || settings.split_whitespace().filter_map(|pair| pair.split_once('='));
    read(Variables(&|name| Some(pairs().find(|pair| pair.0 == name)?.1.into())))
}
