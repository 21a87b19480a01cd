//! The library's errors, as the exceptions of `remixdb.errors`.

use std::io::{self, ErrorKind};

use pyo3::prelude::*;

macro_rules! exceptions {
    ($($name:ident),*) => {
        $(pyo3::import_exception!(remixdb.errors, $name);)*

        /// Imports them now, since nothing can be imported while the interpreter exits.
        pub(crate) fn import_types(py: Python<'_>) {
            $(py.get_type::<$name>();)*
        }
    };
}

exceptions!(
    Error,
    ClosedError,
    ConflictError,
    CorruptionError,
    FencedError,
    ForkedError,
    InvalidArgumentError,
    LockedError,
    NoSuchKeyspaceError,
    NotAStoreError,
    ReadOnlyError,
    StorageError
);

/// Turns the library's result into Python's. It needs no GIL.
pub(crate) trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for remix_db::Result<T> {
    #[inline]
    fn or_raise(self) -> PyResult<T> {
        self.map_err(|error| exception(&error))
    }
}

#[cold]
pub(crate) fn exception(error: &remix_db::Error) -> PyErr {
    with_message(error, error.to_string())
}

fn with_message(error: &remix_db::Error, message: String) -> PyErr {
    use remix_db::Error as E;
    match error {
        E::WritesRefused { cause, .. } => with_message(cause, message),
        E::Io { error, .. } => storage_error(error, message),
        E::Closed => ClosedError::new_err("the store is closed"),
        E::Conflict => ConflictError::new_err(message),
        E::Corruption { .. } => CorruptionError::new_err(message),
        E::Fenced => FencedError::new_err(message),
        E::Forked { .. } => ForkedError::new_err(message),
        E::Locked { .. } | E::NotClosed { .. } => LockedError::new_err(message),
        E::NoSuchKeyspace { .. } => NoSuchKeyspaceError::new_err(message),
        E::NotAStore { .. } => NotAStoreError::new_err(message),
        E::ReadOnly => ReadOnlyError::new_err(message),
        E::InvalidArgument { .. }
        | E::InvalidOption { .. }
        | E::TooLarge { .. }
        | E::Unsorted { .. }
        | E::WrongStore => InvalidArgumentError::new_err(message),
        _ => Error::new_err(message),
    }
}

/// For a URL or a setting in the environment that is refused.
pub(crate) fn bucket_error(error: &io::Error) -> PyErr {
    let message = format!("cannot open the S3 store: {error}");
    match error.kind() {
        ErrorKind::InvalidInput => InvalidArgumentError::new_err(message),
        _ => storage_error(error, message),
    }
}

fn storage_error(error: &io::Error, message: String) -> PyErr {
    match error.raw_os_error() {
        Some(errno) => StorageError::new_err((errno, message)),
        None => StorageError::new_err(message),
    }
}

#[cold]
pub(crate) fn forked() -> PyErr {
    ForkedError::new_err("this was opened by a parent process; after a fork, open it anew")
}
