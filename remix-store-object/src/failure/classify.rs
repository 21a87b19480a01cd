//! The one place that decides what an error of `object_store` means.
//!
//! That crate keeps the status private, and reports any failed listing as `Generic`, so this goes
//! by the text too. An error that it cannot place is retried, which is always safe.

use std::io::{self, ErrorKind};

use object_store::Error;

use super::Class::{self, *};
use super::{Failure, causes};

/// A failure's class, its kind, and the words for its cause.
type Verdict = (Class, ErrorKind, &'static str);

const REFUSED: &str = "the server refused the credentials";
const BUSY: Verdict = (Busy, ErrorKind::ResourceBusy, "the server is busy or failing");
const SHORT: Verdict =
    (Permanent, ErrorKind::UnexpectedEof, "the object is shorter than it should be");
const UNSUPPORTED: Verdict =
    (Permanent, ErrorKind::Unsupported, "the object store does not support the request");
const ELSEWHERE: Verdict = (Permanent, ErrorKind::InvalidInput, "the bucket is in another region");
const REJECTED: Verdict = (Permanent, ErrorKind::InvalidInput, "the server refused the request");

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if let Some(failure) = own_failure(&error) {
            return failure;
        }
        let report = Report::of(&error);
        let bare = |kind, message| Self::permanent(kind, message);
        let verdict = match (report.by_code(), &error) {
            (Some(verdict), _) => verdict,
            (_, Error::NotFound { .. }) => {
                return bare(ErrorKind::NotFound, "there is no such object");
            }
            (_, Error::AlreadyExists { .. }) => {
                return bare(ErrorKind::AlreadyExists, "the object exists already");
            }
            (_, Error::PermissionDenied { .. } | Error::Unauthenticated { .. }) => {
                report.by_status(403)
            }
            (_, Error::NotImplemented { .. } | Error::NotSupported { .. }) => UNSUPPORTED,
            (_, Error::InvalidPath { .. }) => REJECTED,
            _ => match report.status {
                Some(status) => report.by_status(status),
                None if report.is_of_one_key => REJECTED,
                None => report.by_text(),
            },
        };
        report.failure(verdict)
    }
}

impl Failure {
    /// For an error of a deletion.
    pub(crate) fn of_deletion(error: Error) -> Self {
        let report = Report::of(&error);
        match Self::from(error) {
            Self { kind: ErrorKind::NotFound, .. } if report.is_of_whole_deletion => {
                report.failure((Permanent, ErrorKind::InvalidInput, "the deletion was refused"))
            }
            Self { class: Permanent, kind, .. }
                if kind == ErrorKind::PermissionDenied || report.is_of_one_key =>
            {
                let kind =
                    if kind == ErrorKind::NotFound { kind } else { ErrorKind::PermissionDenied };
                report.failure((Permanent, kind, "the deletion was refused"))
            }
            failure => failure,
        }
    }

    /// For an error of `source`, which issues credentials. Its kind is never one that says
    /// something of an object.
    #[cfg(feature = "s3")]
    pub(crate) fn of_credentials(source: &str, error: &Error) -> Self {
        let report = Report::of(error);
        let denied = |class, cause| (class, ErrorKind::PermissionDenied, cause);
        let failure = own_failure(error).unwrap_or_else(|| match (report.code(), report.status) {
            // STS gives these the status 400.
            (Some("IDPCommunicationError"), _) => report.failure(BUSY),
            (Some(code), _) if is_busy(code) => report.failure(BUSY),
            // STS also says this when it fails to fetch the provider's keys.
            (Some("InvalidIdentityToken"), _) => {
                report.failure(denied(Transient, "the token was refused"))
            }
            (_, Some(408 | 429 | 500..)) => report.failure(BUSY),
            (_, Some(_)) => report.failure(denied(Misconfigured, "the request was refused")),
            _ if report.says(&["Failed to read token file", "Failed to read EKS token file"]) => {
                report.failure(denied(Misconfigured, "the token cannot be read"))
            }
            // A parser's complaint can quote the secrets in the answer.
            _ if report.is_undecodable || report.says(&["Invalid AssumeRole"]) => {
                let message = "the answer holds no credentials";
                Self::new(Misconfigured, ErrorKind::PermissionDenied, message)
            }
            _ => report.failure(report.by_text()),
        });
        Self { message: format!("no credentials came from {source}: {failure}"), ..failure }
    }
}

/// A failure that this crate's own transport or credentials passed through `object_store`.
fn own_failure(error: &Error) -> Option<Failure> {
    causes(error).find_map(|cause| cause.downcast_ref()).cloned()
}

fn is_busy(code: &str) -> bool {
    let codes = [
        "SlowDown",
        "InternalError",
        "ServiceUnavailable",
        "RequestTimeout",
        "OperationAborted",
        "RequestLimitExceeded",
        "TooManyRequestsException",
    ];
    codes.iter().any(|busy| code.starts_with(busy)) || code.contains("Throttl")
}

/// What can be learned from an error.
struct Report {
    /// The text of the error and of all its sources. It is never shown.
    whole: String,
    /// The text of the last source.
    innermost: String,
    status: Option<u16>,
    /// The code and the message of the server's answer. Its other parts can quote the token.
    answer: Option<(String, Option<String>)>,
    io_kind: Option<ErrorKind>,
    /// Whether a deletion of many keys succeeded, but not for this one.
    is_of_one_key: bool,
    is_of_whole_deletion: bool,
    #[cfg(feature = "s3")]
    is_undecodable: bool,
}

impl Report {
    fn of(error: &Error) -> Self {
        let texts: Vec<_> = causes(error).map(ToString::to_string).collect();
        // The outer texts quote the object's path, which could look like anything.
        let innermost = texts.last().cloned().unwrap_or_default();
        let of_one_key = innermost.strip_prefix("DeleteObjects request failed for key ");
        let answer = match of_one_key.and_then(|text| text.rsplit_once(" (code: ")) {
            Some((said, code)) => {
                Some((code.trim_end_matches(')'), said.split_once(": ").map(|it| it.1)))
            }
            None => element(&innermost, "Code").map(|code| (code, element(&innermost, "Message"))),
        };
        let status = innermost.split_once("status code: ").filter(|_| of_one_key.is_none());
        let io_errors = causes(error).filter_map(|cause| cause.downcast_ref::<io::Error>());
        let whole = texts.join("\n");
        Self {
            status: status.and_then(|(_, rest)| rest.get(..3)?.parse().ok()),
            answer: answer.map(|(code, message)| (code.into(), message.map(Into::into))),
            io_kind: io_errors.last().map(io::Error::kind),
            is_of_one_key: of_one_key.is_some(),
            is_of_whole_deletion: whole.contains("?delete in "),
            #[cfg(feature = "s3")]
            is_undecodable: causes(error)
                .filter_map(|cause| cause.downcast_ref::<object_store::client::HttpError>())
                .any(|error| error.kind() == object_store::client::HttpErrorKind::Decode),
            whole,
            innermost,
        }
    }

    #[cfg(feature = "s3")]
    fn code(&self) -> Option<&str> {
        self.answer.as_ref().map(|(code, _)| code.as_str())
    }

    fn says(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.whole.contains(phrase))
    }

    fn failure(&self, (class, kind, cause): Verdict) -> Failure {
        let said = match (&self.answer, self.status) {
            (Some((code, Some(message))), _) => format!("{code}: {message}"),
            (Some((code, None)), _) => code.clone(),
            (None, Some(status)) => format!("status {status}"),
            (None, None) => self.innermost.clone(),
        };
        Failure::new(class, kind, format!("{cause} ({said})"))
    }

    fn by_code(&self) -> Option<Verdict> {
        use ErrorKind::{
            ConnectionAborted, InvalidInput, NotFound, PermissionDenied, ResourceBusy,
        };

        let (code, message) = self.answer.as_ref()?;
        let message = message.as_deref().unwrap_or_default().to_ascii_lowercase();
        Some(match code.as_str() {
            // S3 answers a deletion with 200, and then may report that it failed for some keys.
            _ if self.innermost.starts_with("Server returned error response") => BUSY,
            "NoSuchKey" if self.is_of_one_key => (Permanent, NotFound, "there is no such object"),
            "NoSuchBucket" => (Permanent, InvalidInput, "the bucket does not exist"),
            "ExpiredToken" | "TokenRefreshRequired" => (Expired, PermissionDenied, REFUSED),
            // MinIO forgets temporary keys when they expire.
            "InvalidToken" | "InvalidTokenId" | "InvalidAccessKeyId" => {
                (Unrecognized, PermissionDenied, REFUSED)
            }
            "AccessDenied" | "AllAccessDisabled" => {
                (Permanent, PermissionDenied, "the server denied access")
            }
            "RequestTimeTooSkewed" => {
                (Permanent, PermissionDenied, "this machine's clock is too far from the server's")
            }
            "AuthorizationHeaderMalformed" if message.contains("region") => ELSEWHERE,
            "BadDigest"
            | "IncompleteBody"
            | "XAmzContentChecksumMismatch"
            | "XAmzContentSHA256Mismatch" => {
                (Transient, ConnectionAborted, "the upload was damaged on its way")
            }
            "XMinioStorageFull" => (Busy, ResourceBusy, "the server is out of space"),
            code if is_busy(code) => BUSY,
            _ if !matches!(self.status, Some(400 | 501)) => return None,
            _ if message.contains("content-md5") => {
                (Permanent, InvalidInput, "the bucket needs checksums; see AWS_CHECKSUM_ALGORITHM")
            }
            _ if message.contains("checksum") => (
                Permanent,
                InvalidInput,
                "the server refused the checksum; see AWS_CHECKSUM_ALGORITHM",
            ),
            _ => return None,
        })
    }

    fn by_status(&self, status: u16) -> Verdict {
        // The answer to HEAD has no body, so its status may stand for an expired token.
        let refusal = if self.answer.is_none() { Unrecognized } else { Permanent };
        match status {
            400 => (refusal, REJECTED.1, REJECTED.2),
            401 | 403 => (refusal, ErrorKind::PermissionDenied, REFUSED),
            416 => SHORT,
            501 => UNSUPPORTED,
            408 | 429 | 500.. => BUSY,
            _ => REJECTED,
        }
    }

    /// For an error that carries no answer of the server.
    fn by_text(&self) -> Verdict {
        use ErrorKind::*;

        let misconfigured = |cause| (Misconfigured, NotConnected, cause);
        let is_io = |kinds: &[ErrorKind]| self.io_kind.is_some_and(|kind| kinds.contains(&kind));
        if self.says(&["but object was only"]) {
            SHORT
        } else if self.says(&["redirect without LOCATION"]) {
            ELSEWHERE
        } else if self.says(&["non-partial response"]) {
            (Misconfigured, Unsupported, "the server ignores ranges")
        } else if self.says(&["invalid list response", "invalid HTTP version"]) {
            misconfigured("the server's answer is not that of S3")
        } else if self.says(&["URL scheme is not allowed"]) {
            (Permanent, InvalidInput, "the client does not allow plain HTTP")
        } else if self.says(&["invalid peer certificate"]) {
            misconfigured("the server's certificate is not trusted")
        } else if self.says(&["corrupt message", "fatal alert", "peer is incompatible"]) {
            misconfigured("TLS failed; the server may speak plain HTTP")
        } else if self.says(&["tls handshake eof"]) {
            (Transient, NotConnected, "TLS failed; the server may speak plain HTTP")
        } else if self.says(&["Too many open files"]) {
            (Transient, NotConnected, "this process has no descriptor left for a connection")
        } else if self.says(&["Temporary failure in name resolution", "information: Try again"]) {
            (Transient, NotConnected, "the server's name cannot be looked up now")
        } else if self.says(&["dns error", "failed to lookup address"]) {
            misconfigured("the server's name is unknown")
        } else if is_io(&[TimedOut]) || self.says(&["operation timed out"]) {
            (Transient, TimedOut, "the server did not answer")
        } else if is_io(&[ConnectionReset, ConnectionAborted, BrokenPipe, UnexpectedEof])
            || self.says(&["connection closed before"])
        {
            (Transient, ConnectionAborted, "the connection broke")
        } else {
            (Transient, NotConnected, "the server cannot be reached")
        }
    }
}

fn element<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    Some(text.split_once(&format!("<{name}>"))?.1.split_once('<')?.0)
}

#[cfg(test)]
mod tests {
    use ErrorKind::*;

    use super::*;

    fn generic(source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
        Error::Generic { store: "S3", source: source.into() }
    }

    /// As `object_store` reports it for a get, of a path that looks like an answer itself.
    fn answer(status: u16, code: &str, message: &str) -> Error {
        let body = format!("<Code>{code}</Code><Message>{message}</Message><Token>secret</Token>");
        let body = if code.is_empty() { "" } else { &body };
        let source = format!("Server returned non-2xx status code: {status} No: {body}").into();
        let path = "status code: 503 <Code>SlowDown<".into();
        match status {
            403 => Error::PermissionDenied { path, source },
            404 => Error::NotFound { path, source },
            409 => Error::AlreadyExists { path, source },
            _ => generic(source),
        }
    }

    #[track_caller]
    fn check(failure: Failure, class: Class, kind: ErrorKind, words: &str) {
        assert_eq!((failure.class, failure.kind), (class, kind), "{failure}");
        assert!(failure.message.contains(words), "{failure}");
        assert!(!failure.message.contains("secret"), "{failure}");
    }

    #[test]
    fn answers_are_classified_by_code_and_then_by_status() {
        for (status, code, message, class, kind, words) in [
            (404, "NoSuchKey", "", Permanent, NotFound, "no such object"),
            (404, "", "", Permanent, NotFound, "no such object"),
            (404, "NoSuchBucket", "", Permanent, InvalidInput, "bucket does not exist"),
            (409, "ConditionalRequestConflict", "", Permanent, AlreadyExists, "exists already"),
            (409, "OperationAborted", "", Busy, ResourceBusy, "busy"),
            (403, "AccessDenied", "No", Permanent, PermissionDenied, "access (AccessDenied: No)"),
            (403, "SignatureDoesNotMatch", "", Permanent, PermissionDenied, "the credentials"),
            (403, "InvalidAccessKeyId", "", Unrecognized, PermissionDenied, "the credentials"),
            (403, "RequestTimeTooSkewed", "", Permanent, PermissionDenied, "clock"),
            (403, "", "", Unrecognized, PermissionDenied, "status 403"),
            (400, "", "", Unrecognized, InvalidInput, "status 400"),
            (400, "ExpiredToken", "", Expired, PermissionDenied, "(ExpiredToken"),
            (400, "AuthorizationHeaderMalformed", "the region", Permanent, InvalidInput, "another"),
            (400, "InvalidRequest", "Content-MD5 is required", Permanent, InvalidInput, "needs"),
            (501, "NotImplemented", "x-amz-checksum-sha256", Permanent, InvalidInput, "AWS_CHECK"),
            (400, "BadDigest", "checksum", Transient, ConnectionAborted, "damaged"),
            (400, "RequestTimeout", "", Busy, ResourceBusy, "busy"),
            (400, "KMS.ThrottlingException", "", Busy, ResourceBusy, "busy"),
            (400, "KMS.NotFoundException", "", Permanent, InvalidInput, "KMS.NotFound"),
            (416, "InvalidRange", "", Permanent, UnexpectedEof, "shorter"),
            (429, "", "", Busy, ResourceBusy, "status 429"),
            (501, "NotImplemented", "", Permanent, Unsupported, "does not support"),
            (502, "", "", Busy, ResourceBusy, "status 502"),
            (503, "SlowDown", "", Busy, ResourceBusy, "(SlowDown"),
            (507, "XMinioStorageFull", "", Busy, ResourceBusy, "out of space"),
        ] {
            check(answer(status, code, message).into(), class, kind, words);
        }
    }

    #[test]
    fn faults_of_the_network_name_their_cause() {
        let lookup = |text| format!("failed to lookup address information: {text}");
        for (text, class, words) in [
            (&*lookup("Name or service not known"), Misconfigured, "name is unknown"),
            (&lookup("Temporary failure in name resolution"), Transient, "looked up now"),
            ("invalid peer certificate: UnknownIssuer", Misconfigured, "certificate is not"),
            ("received corrupt message of type InvalidContentType", Misconfigured, "TLS failed"),
            ("tls handshake eof", Transient, "TLS failed"),
            ("Too many open files (os error 24)", Transient, "no descriptor"),
            ("something new", Transient, "cannot be reached"),
        ] {
            let failure = Failure::from(generic(io::Error::other(text)));
            assert!(failure.message.contains(text), "{failure}");
            check(failure, class, NotConnected, words);
        }
        for (cause, kind, words) in [
            (ConnectionRefused, NotConnected, "cannot be reached"),
            (ConnectionReset, ConnectionAborted, "connection broke"),
            (BrokenPipe, ConnectionAborted, "connection broke"),
            (TimedOut, TimedOut, "did not answer"),
        ] {
            check(generic(io::Error::from(cause)).into(), Transient, kind, words);
        }
    }

    #[test]
    fn the_refusal_of_one_key_is_permanent_unless_the_server_was_busy() {
        for (code, class, kind, words) in [
            (
                "AccessDenied",
                Permanent,
                PermissionDenied,
                "deletion was refused (AccessDenied: No)",
            ),
            ("InvalidRequest", Permanent, PermissionDenied, "deletion was refused"),
            ("NoSuchKey", Permanent, NotFound, "NoSuchKey"),
            ("ServiceUnavailable", Busy, ResourceBusy, "busy"),
        ] {
            let text = format!("DeleteObjects request failed for key a/b: No (code: {code})");
            check(Failure::of_deletion(generic(text)), class, kind, words);
        }
        let whole = |status, code| Failure::of_deletion(answer(status, code, ""));
        check(whole(403, "AccessDenied"), Permanent, PermissionDenied, "deletion was refused");
        check(whole(400, "ExpiredToken"), Expired, PermissionDenied, "credentials");
    }

    #[cfg(feature = "s3")]
    #[test]
    fn faults_of_a_source_of_credentials_say_nothing_of_objects() {
        for (status, code, class, kind) in [
            (400, "IDPCommunicationError", Busy, ResourceBusy),
            (400, "Throttling", Busy, ResourceBusy),
            (400, "InvalidIdentityToken", Transient, PermissionDenied),
            (400, "ExpiredTokenException", Misconfigured, PermissionDenied),
            (403, "AccessDenied", Misconfigured, PermissionDenied),
            (404, "", Misconfigured, PermissionDenied),
            (500, "", Busy, ResourceBusy),
        ] {
            let failure = Failure::of_credentials("STS", &answer(status, code, ""));
            check(failure, class, kind, "no credentials came from STS");
        }
        let garbled = generic("Invalid AssumeRoleWithWebIdentity response: unexpected `secret`");
        let failure = Failure::of_credentials("STS", &garbled);
        check(failure, Misconfigured, PermissionDenied, "holds no credentials");
    }
}
