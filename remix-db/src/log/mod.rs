//! The format of the write-ahead log. `docs/store-format.md` gives every byte.
//!
//! A log is a file in a folder, or one upload in a bucket. `storage` decides where the bytes go.

mod buffer;
mod layout;
mod reader;

pub(crate) use buffer::RecordBuffer;
pub(crate) use layout::{FILE_HEADER_BYTES, MAX_PAYLOAD_BYTES, MAX_RECORD_HEADER_BYTES};
pub(crate) use reader::{Ending, LogReader, intact_batches};

use crate::files::{FileKind, FileName};

/// What a manifest says of all that must be replayed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LogExtent {
    /// At least two files, the oldest first. Only the last two can have grown since.
    Files(Vec<LogFile>),
    /// Replay starts at `floor`, and goes on while there are objects. Those below `end` must exist.
    Objects { floor: u64, end: u64 },
}

impl LogExtent {
    /// The logs of a folder. A bucket has none.
    pub(crate) fn files(&self) -> &[LogFile] {
        match self {
            Self::Files(files) => files,
            Self::Objects { .. } => &[],
        }
    }

    /// The numbers of the objects that must exist in a bucket. A folder has none.
    pub(crate) fn objects(&self) -> std::ops::Range<u64> {
        match *self {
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
    pub(crate) fn name(self) -> FileName {
        FileKind::Log.numbered(self.number)
    }
}
