//! Why a request failed, in words that name the cause and show no secret.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::iter;

pub(crate) type Outcome<T> = Result<T, Failure>;

/// It keeps nothing of the error that it was made from, which may quote a signed request.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) kind: ErrorKind,
    pub(crate) message: String,
    /// Whether another try might succeed.
    pub(crate) is_passing: bool,
}

impl Failure {
    pub(crate) fn passing(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), is_passing: true }
    }

    pub(crate) fn lasting(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), is_passing: false }
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        Self::new(failure.kind, failure.message)
    }
}

impl From<object_store::Error> for Failure {
    /// `object_store` keeps the status private, and reports any failed listing as `Generic`. So
    /// this goes by the text too. What it cannot place is retried, which is always safe.
    fn from(error: object_store::Error) -> Self {
        use object_store::Error::*;

        let text = error.to_string();
        let (status, code) = (status_in(&text), element(&text, "Code"));
        let causes = || iter::successors(Some(&error as &dyn Error), |&error| error.source());
        let said = match (code, element(&text, "Message"), status) {
            (Some(code), Some(message), _) => format!("{code}: {message}"),
            (Some(code), None, _) => code.into(),
            (None, _, Some(status)) => format!("status {status}"),
            (None, _, None) => causes().last().map(ToString::to_string).unwrap_or_default(),
        };
        let lasting = |kind, cause| Self::lasting(kind, format!("{cause} ({said})"));
        let passing = |kind, cause| Self::passing(kind, format!("{cause} ({said})"));
        match (&error, status, code) {
            (_, _, Some("NoSuchBucket")) => {
                lasting(ErrorKind::InvalidInput, "the bucket does not exist")
            }
            (NotFound { .. }, ..) => Self::lasting(ErrorKind::NotFound, "there is no such object"),
            (AlreadyExists { .. }, ..) => {
                Self::lasting(ErrorKind::AlreadyExists, "the object exists already")
            }
            (PermissionDenied { .. } | Unauthenticated { .. }, ..)
            | (_, Some(401 | 403), _)
            | (_, _, Some("ExpiredToken" | "InvalidToken")) => {
                lasting(ErrorKind::PermissionDenied, "the server refused the credentials")
            }
            (NotImplemented { .. } | NotSupported { .. }, ..) | (_, Some(501), _) => {
                lasting(ErrorKind::Unsupported, "the object store does not support the request")
            }
            (_, Some(416), _) => {
                lasting(ErrorKind::UnexpectedEof, "the object is shorter than it should be")
            }
            (_, Some(408 | 429 | 500..), _) | (_, _, Some("RequestTimeout")) => {
                passing(ErrorKind::ResourceBusy, "the server is busy or failing")
            }
            (InvalidPath { .. }, ..) | (_, Some(_), _) => {
                lasting(ErrorKind::InvalidInput, "the server refused the request")
            }
            _ if text.contains("but object was only") => {
                lasting(ErrorKind::UnexpectedEof, "the object is shorter than it should be")
            }
            _ if text.contains("redirect without LOCATION") => {
                Self::lasting(ErrorKind::InvalidInput, "the bucket is in another region")
            }
            _ => passing(ErrorKind::NotConnected, "the server cannot be reached"),
        }
    }
}

fn status_in(text: &str) -> Option<u16> {
    text.split_once("status code: ")?.1.get(..3)?.parse().ok()
}

/// The text of an element of S3's answer. Its other elements can quote the session token.
fn element<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    Some(text.split_once(&format!("<{name}>"))?.1.split_once('<')?.0)
}
