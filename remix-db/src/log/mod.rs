//! The write-ahead log. `docs/store-format.md` gives every byte.
//!
//! A store has two logs. The second is made ahead of time, by the commit that retires an old one,
//! so that a switch of memtables needs no commit of its own. On an object store each is a stretch of
//! one series of objects.

mod layout;
mod object;
mod reader;
mod writer;

pub(crate) use layout::{FILE_HEADER_BYTES, MAX_PAYLOAD_BYTES};
pub(crate) use object::put_object;
pub(crate) use reader::LogContents;
pub(crate) use writer::{LogWriter, Staged};

/// What a manifest says of all that must be replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogExtent {
    /// Replay starts with the first.
    Files([LogFile; 2]),
    /// Replay starts at `floor`, and goes on while there are objects. Those below `end` must exist.
    Objects { floor: u64, end: u64 },
}

impl LogExtent {
    /// None on an object store.
    pub(crate) fn files(&self) -> &[LogFile] {
        match self {
            Self::Files(files) => files,
            Self::Objects { .. } => &[],
        }
    }

    /// The numbers of the objects that must exist. None in a folder.
    pub(crate) fn objects(self) -> std::ops::Range<u64> {
        match self {
            Self::Files(_) => 0..0,
            Self::Objects { floor, end } => floor..end,
        }
    }
}

/// What a manifest says of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LogFile {
    pub(crate) number: u64,
    /// At least this much is on disk, so a bad record below it is damage and not a torn tail.
    pub(crate) synced_bytes: u64,
}

impl LogFile {
    pub(crate) fn name(self) -> crate::files::FileName {
        crate::files::FileKind::Log.numbered(self.number)
    }
}
