//! What a test's hook sees of each call, and what it can do to it.

use std::io::{self, ErrorKind};

use super::SimDisk;

/// The kinds of [`Step`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// [`Store::lock`](crate::Store::lock).
    Lock,
    /// [`Store::list`](crate::Store::list).
    List,
    /// [`Store::create`](crate::Store::create).
    Create,
    /// [`NewFile::append`](crate::NewFile::append).
    Append,
    /// [`NewFile::sync`](crate::NewFile::sync).
    Sync,
    /// [`Store::sync_folder`](crate::Store::sync_folder).
    SyncFolder,
    /// [`Store::delete`](crate::Store::delete).
    Delete,
    /// [`Store::open`](crate::Store::open) or [`Store::stream`](crate::Store::stream).
    Open,
    /// One read of a stream, or of a file that is not mapped.
    Read,
    /// [`Store::reserve`](crate::Store::reserve).
    Reserve,
}

/// A call on a [`SimDisk`] that is about to happen.
#[derive(Clone, Copy, Debug)]
pub struct Step<'a> {
    pub(super) number: u64,
    pub(super) operation: Operation,
    pub(super) name: &'a str,
    pub(super) disk: &'a SimDisk,
}

impl<'a> Step<'a> {
    /// How many steps began on this disk before this one.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Which call this is.
    pub fn operation(&self) -> Operation {
        self.operation
    }

    /// The file's name, or `""` for a call on the folder.
    pub fn name(&self) -> &'a str {
        self.name
    }

    /// The disk, as it is before the step. A hook that owned a clone would keep it from being
    /// freed.
    pub fn disk(&self) -> &'a SimDisk {
        self.disk
    }
}

/// What a hook does to a [`Step`]. A fault that does not apply to the operation lets it pass.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The step happens as usual.
    #[default]
    Pass,
    /// The step fails and does not happen. The bytes that a file's failed sync should have
    /// covered stay readable, but no later sync makes them durable, as on Linux.
    Fail(ErrorKind),
    /// The step happens, and yet reports a failure.
    FailAfter(ErrorKind),
    /// A read returns at most this many bytes, though at least one. An append writes at most this
    /// many, and then fails with [`ErrorKind::WriteZero`].
    Short(usize),
    /// A sync of a file or of the folder reports success and does nothing.
    SkipSync,
}

impl Fault {
    /// Runs `step` unless this fault forbids it, and reports what this fault calls for.
    pub(super) fn apply<T>(self, step: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        match self {
            Self::Fail(kind) => Err(injected(kind)),
            Self::FailAfter(kind) => step().and_then(|_| Err(injected(kind))),
            _ => step(),
        }
    }
}

pub(super) fn full() -> io::Error {
    io::Error::new(ErrorKind::StorageFull, "the simulated disk is full")
}

pub(super) fn injected(kind: ErrorKind) -> io::Error {
    io::Error::new(kind, format!("simulated fault: {kind}"))
}
