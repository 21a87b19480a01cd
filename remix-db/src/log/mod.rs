//! The write-ahead log. `docs/store-format.md` gives every byte.
//!
//! A store has two logs. The second is made ahead of time, by the commit that retires an old one,
//! so that a switch of memtables needs no commit of its own.

mod layout;
mod reader;
mod writer;

pub(crate) use layout::{FILE_HEADER_BYTES, MAX_PAYLOAD_BYTES};
pub(crate) use reader::LogContents;
pub(crate) use writer::{LogWriter, Staged};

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
