//! The errors of the public API.

use std::io::{self, ErrorKind};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

/// The result of a RemixDB call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A stored file is not as it was written.
    #[error("{file} is damaged at byte {offset}: {problem}")]
    #[non_exhaustive]
    Corruption {
        /// The file's path.
        file: String,
        /// Where the damaged part starts.
        offset: u64,
        /// What is wrong there.
        problem: String,
    },
    /// The store is open for writing, in this process or another.
    #[error("{path} is locked: it is already open for writing")]
    #[non_exhaustive]
    Locked {
        /// The store's folder.
        path: String,
    },
    /// The last writer of a store in a bucket has not closed it, and the store was not to be
    /// [taken over](crate::Options::take_over).
    #[error("{path} has a writer that has not closed it, and that may still be running")]
    #[non_exhaustive]
    NotClosed {
        /// The store's prefix.
        path: String,
    },
    /// Another writer has taken over the store, so this one must stop.
    #[error("another writer has taken over the store")]
    Fenced,
    /// The handle was inherited through `fork`. Only the process that opened a store can use it.
    #[error("{path} was opened by a parent of this process; after a fork, open the store anew")]
    #[non_exhaustive]
    Forked {
        /// The store's folder.
        path: String,
    },
    /// Something that the transaction read was written or expired before it could commit, or it
    /// stayed open beside too many writes to tell. Run it again.
    #[error("the transaction conflicts with another write; run it again")]
    Conflict,
    /// A key, a value or a batch is over its limit, and nothing was written; or a key's merges add
    /// up to more than a value may have.
    #[error("a {what} of {bytes} bytes is over the limit of {limit} bytes")]
    #[non_exhaustive]
    TooLarge {
        /// What is too large, such as `key`, `value` or `batch`.
        what: &'static str,
        /// Its size.
        bytes: u64,
        /// The most that is allowed.
        limit: u64,
    },
    /// The store was opened read-only.
    #[error("the store is open read-only")]
    ReadOnly,
    /// The store has been [shut down](crate::Db::shut_down) through another handle.
    #[error("the store has been shut down")]
    Closed,
    /// RemixDB or its [`Store`](crate::Store) panicked while it was changing files.
    #[error("a panic stopped the store's work: {message}")]
    #[non_exhaustive]
    Panicked {
        /// What the panic said.
        message: String,
    },
    /// A later release wrote the file, in a format that this one does not know.
    #[error("{file} was written in a newer format; upgrade RemixDB to open it")]
    #[non_exhaustive]
    NewerFormat {
        /// The file's path.
        file: String,
    },
    /// The operating system, or the [`Store`](crate::Store), reported a failure.
    #[error("cannot {action} {file}: {error}")]
    #[non_exhaustive]
    Io {
        /// What was being done, such as `read` or `sync`.
        action: &'static str,
        /// The path of the file or folder.
        file: String,
        /// The failure.
        error: Arc<io::Error>,
    },
    /// An earlier failure left it unknown what is on disk. Reads go on; reopen the store to write.
    #[error("the store takes no writes until it is reopened, after this failure: {cause}")]
    #[non_exhaustive]
    WritesRefused {
        /// The earlier failure.
        cause: Arc<Error>,
    },
    /// The folder holds no store, or holds other files where a store was to be made.
    #[error("{path} is not a RemixDB store: {reason}")]
    #[non_exhaustive]
    NotAStore {
        /// The folder.
        path: String,
        /// What was found there.
        reason: String,
    },
    /// An option makes no sense.
    #[error("invalid option `{name}`: {reason}")]
    #[non_exhaustive]
    InvalidOption {
        /// The name of the method that sets it.
        name: &'static str,
        /// What it must be.
        reason: String,
    },
    /// An argument makes no sense.
    #[error("{reason}")]
    #[non_exhaustive]
    InvalidArgument {
        /// What is wrong with it.
        reason: String,
    },
    /// The keyspace has been dropped, or never existed.
    #[error("there is no keyspace {name:?}")]
    #[non_exhaustive]
    NoSuchKeyspace {
        /// Its name.
        name: String,
    },
    /// A keyspace, snapshot or batch came from another [`Db`](crate::Db).
    #[error("the keyspace, snapshot or batch belongs to another store")]
    WrongStore,
    /// An [`Ingest`](crate::Ingest) was given a key that is not greater than the one before it.
    #[error(
        "ingested keys must ascend, but key number {position} of keyspace {keyspace:?} does not"
    )]
    #[non_exhaustive]
    Unsorted {
        /// The keyspace's name.
        keyspace: String,
        /// The key's place in that keyspace's stream, counting from 1.
        position: u64,
    },
    /// The file is compressed with a codec that this build lacks.
    #[error("{file} is compressed with {feature}; enable the Cargo feature `{feature}` to read it")]
    #[non_exhaustive]
    MissingFeature {
        /// The file's path.
        file: String,
        /// The Cargo feature of `remix-db` that adds the codec.
        feature: String,
    },
    /// A keyspace names a merge operator or a compaction filter that the store was not opened with.
    #[error("the {what} {name:?} is not defined; give it to the options that open the store")]
    #[non_exhaustive]
    Undefined {
        /// `merge operator` or `compaction filter`.
        what: &'static str,
        /// Its name.
        name: String,
    },
    /// A merge operator or a compaction filter panicked. What it was given has been kept.
    #[error("the {function} panicked: {message}")]
    #[non_exhaustive]
    FunctionPanicked {
        /// Which it is, with its name.
        function: String,
        /// What the panic said.
        message: String,
    },
    /// A key's operands do not make a value. A put or a delete of the key ends that.
    #[error("cannot merge into the key \"{key}\": {reason}")]
    #[non_exhaustive]
    CannotMerge {
        /// The start of the key, with bytes other than printable ASCII escaped.
        key: String,
        /// Why not.
        reason: String,
    },
}

/// It has the nearest [kind](ErrorKind), and holds the whole error.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.io_kind(), error)
    }
}

impl Error {
    pub(crate) fn check_size(what: &'static str, bytes: usize, limit: usize) -> Result<()> {
        if bytes <= limit {
            return Ok(());
        }
        Err(Self::TooLarge { what, bytes: bytes as u64, limit: limit as u64 })
    }

    #[cold]
    pub(crate) fn io(action: &'static str, file: String, error: io::Error) -> Self {
        Self::Io { action, file, error: Arc::new(error) }
    }

    pub(crate) fn io_kind(&self) -> ErrorKind {
        match self {
            Self::Io { error, .. } => error.kind(),
            Self::WritesRefused { cause } => cause.io_kind(),
            Self::Corruption { .. } | Self::CannotMerge { .. } => ErrorKind::InvalidData,
            Self::Locked { .. } | Self::NotClosed { .. } => ErrorKind::ResourceBusy,
            Self::ReadOnly => ErrorKind::PermissionDenied,
            Self::NoSuchKeyspace { .. } => ErrorKind::NotFound,
            Self::NewerFormat { .. } | Self::MissingFeature { .. } | Self::Undefined { .. } => {
                ErrorKind::Unsupported
            }
            Self::TooLarge { .. }
            | Self::InvalidOption { .. }
            | Self::InvalidArgument { .. }
            | Self::Unsorted { .. }
            | Self::WrongStore => ErrorKind::InvalidInput,
            _ => ErrorKind::Other,
        }
    }

    /// Whether stored bytes are wrong or gone, so that no second try could read them.
    pub(crate) fn is_damage(&self) -> bool {
        const EIO: i32 = 5;
        match self {
            Self::Io { error, .. } if cfg!(unix) && error.raw_os_error() == Some(EIO) => true,
            _ => self.is_not_found() || matches!(self, Self::Corruption { .. }),
        }
    }

    pub(crate) fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { error, .. } if error.kind() == ErrorKind::NotFound)
    }

    pub(crate) fn is_out_of_space(&self) -> bool {
        use ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io { error, .. } if matches!(error.kind(), StorageFull | QuotaExceeded))
    }
}

/// Turns a panic in `work` into an error. The caller must stop using whatever `work` was changing.
#[inline]
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<&str>().copied();
        let text = text.or_else(|| panic.downcast_ref::<String>().map(String::as_str));
        Err(Error::Panicked { message: text.unwrap_or("it gave no message").into() })
    })
}
