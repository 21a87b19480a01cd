//! Why a request failed, in words that name the cause and show no secret.

mod classify;
mod secrets;

use std::error::Error;
use std::io::{self, ErrorKind};
use std::{fmt, iter};

pub(crate) use secrets::Secrets;

pub(crate) type Outcome<T> = Result<T, Failure>;

/// It keeps nothing of the error that it was made from, which may quote a signed request.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) kind: ErrorKind,
    pub(crate) message: String,
    pub(crate) class: Class,
}

/// What another try can do for a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Permanent,
    /// Permanent at first, but transient once the same settings have worked: a name that does not
    /// resolve, say.
    Misconfigured,
    /// Permanent, unless new credentials are accepted.
    Unrecognized,
    /// Transient if the credentials can be renewed.
    Expired,
    Transient,
    /// Transient, and proof that a server is there.
    Busy,
    /// Transient, but slow to find out: the server said nothing.
    Silent,
}

impl Failure {
    pub(crate) fn new(class: Class, kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), class }
    }

    pub(crate) fn transient(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::new(Class::Transient, kind, message)
    }

    pub(crate) fn permanent(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::new(Class::Permanent, kind, message)
    }

    /// Whether the request may not have reached the server, or its answer was lost.
    pub(crate) fn is_unanswered(&self) -> bool {
        matches!(self.class, Class::Transient | Class::Silent)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for Failure {}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        Self::new(failure.kind, failure.message)
    }
}

/// An error and its sources, outermost first.
pub(crate) fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |&error| error.source())
}
