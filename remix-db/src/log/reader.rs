//! Reading a log back, and telling a torn tail from damage.

use std::ops::Range;

use zerocopy::FromBytes;

use super::LogFile;
use super::layout::{self, FILE_HEADER_BYTES, FileHeader, Record};
use crate::Result;
use crate::files::{FileName, Folder};

/// The records of a log, up to the first that is not whole.
pub(crate) struct LogContents {
    pub(crate) name: FileName,
    bytes: Vec<u8>,
    /// What its first record says, if it was ever started. For a file, that is the length at which
    /// the log before it was sealed; for an object, its writer's epoch.
    pub(crate) first: Option<u64>,
    /// The offset of each one's record, and its payload.
    batches: Vec<(usize, Range<usize>)>,
}

impl LogContents {
    pub(crate) fn read(folder: &Folder, store_id: u64, file: LogFile) -> Result<Self> {
        Self::parse(folder, store_id, file, folder.read(file.name(), u64::MAX)?)
    }

    pub(crate) fn parse(
        folder: &Folder,
        store_id: u64,
        file: LogFile,
        bytes: Vec<u8>,
    ) -> Result<Self> {
        let name = file.name();
        let header = file_header(folder, name, &bytes)?;
        if (header.store_id.get(), header.number.get()) != (store_id, file.number) {
            return Err(folder.damaged(name, 0, "it is another log than its name says"));
        }

        let seed = header.seed();
        let (mut first, mut batches) = (None, Vec::new());
        let (mut end, mut ends_with_mark) = (FILE_HEADER_BYTES, false);
        while let Some(Record { payload, .. }) = Record::at(&bytes, seed, end) {
            if first.is_none() {
                let number = bytes[payload.clone()].try_into().map(u64::from_le_bytes);
                let invalid = |_| folder.damaged(name, end as u64, "invalid first record");
                first = Some(number.map_err(invalid)?);
            } else if !payload.is_empty() {
                batches.push((end, payload.clone()));
            }
            (end, ends_with_mark) = (payload.end, payload.is_empty());
        }
        let is_damaged = match folder.is_remote() {
            // An upload is whole or absent, so an object has no torn tail.
            true => end < bytes.len() || !ends_with_mark,
            false => (end as u64) < file.synced_bytes || is_marked_synced(&bytes, seed, end),
        };
        if is_damaged {
            return Err(folder.damaged(
                name,
                end as u64,
                "a record that was synced is bad or gone",
            ));
        }
        Ok(Self { name, bytes, first, batches })
    }

    /// Every intact batch of a log that may be damaged. There can be gaps between them.
    /// Given the store's id, it can do without the log's header.
    pub(crate) fn salvage(folder: &Folder, name: FileName, store_id: Option<u64>) -> Result<Self> {
        let bytes = folder.read(name, u64::MAX)?;
        let seed = match store_id {
            Some(store_id) => FileHeader::new(store_id, name.number).seed(),
            None => file_header(folder, name, &bytes)?.seed(),
        };
        let (mut first, mut batches) = (None, Vec::new());
        let mut offset = FILE_HEADER_BYTES;
        while offset < bytes.len() {
            let Some(Record { payload, .. }) = Record::at(&bytes, seed, offset) else {
                offset += 1;
                continue;
            };
            if offset == FILE_HEADER_BYTES {
                first = bytes[payload.clone()].try_into().ok().map(u64::from_le_bytes);
            } else if !payload.is_empty() {
                batches.push((offset, payload.clone()));
            }
            offset = payload.end;
        }
        Ok(Self { name, bytes, first, batches })
    }

    /// Each batch, with the offset of its record.
    pub(crate) fn batches(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.batches.iter().map(|(offset, payload)| (*offset as u64, &self.bytes[payload.clone()]))
    }
}

fn file_header<'a>(folder: &Folder, name: FileName, bytes: &'a [u8]) -> Result<&'a FileHeader> {
    let header = match FileHeader::ref_from_prefix(bytes) {
        Ok((header, _)) if header.magic == layout::MAGIC && header.is_intact() => header,
        _ => return Err(folder.damaged(name, 0, "invalid header")),
    };
    if header.version.get() > layout::VERSION { Err(folder.newer_format(name)) } else { Ok(header) }
}

/// Whether any later record says that the bad one at `bad` had been synced. Unsynced pages reach
/// the disk in any order, so a later record that is merely whole proves nothing.
fn is_marked_synced(bytes: &[u8], seed: u64, bad: usize) -> bool {
    (bad + 1..bytes.len())
        .any(|offset| Record::at(bytes, seed, offset).is_some_and(|it| it.synced > bad as u64))
}
