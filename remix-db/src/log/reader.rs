//! Reading a log back, and telling a torn tail from damage.

use std::ops::Range;

use zerocopy::FromBytes;

use super::LogFile;
use super::layout::{self, FILE_HEADER_BYTES, FileHeader, RECORD_HEADER_BYTES, RecordHeader};
use crate::Result;
use crate::files::{FileName, Folder};

/// The records of a log, up to the first that is not whole.
pub(crate) struct LogContents {
    pub(crate) name: FileName,
    bytes: Vec<u8>,
    /// The length at which the log before this one was sealed, if this one was ever started.
    pub(crate) sealed_bytes: Option<u64>,
    batches: Vec<Range<usize>>,
}

impl LogContents {
    pub(crate) fn read(folder: &Folder, store_id: u64, file: LogFile) -> Result<Self> {
        let name = file.name();
        let bytes = folder.read(name, u64::MAX)?;
        let header = file_header(folder, name, &bytes)?;
        if (header.store_id.get(), header.number.get()) != (store_id, file.number) {
            return Err(folder.damaged(name, 0, "it is another log than its name says"));
        }

        let seed = header.seed();
        let (mut sealed_bytes, mut batches) = (None, Vec::new());
        let mut end = FILE_HEADER_BYTES;
        while let Some(payload) = payload_at(&bytes, seed, end) {
            if sealed_bytes.is_none() {
                let length = bytes[payload.clone()].try_into().map(u64::from_le_bytes);
                let invalid = |_| folder.damaged(name, end as u64, "invalid first record");
                sealed_bytes = Some(length.map_err(invalid)?);
            } else if !payload.is_empty() {
                batches.push(payload.clone());
            }
            end = payload.end;
        }
        if (end as u64) < file.synced_bytes || is_marked_synced(&bytes, seed, end) {
            return Err(folder.damaged(
                name,
                end as u64,
                "a record that was synced is bad or gone",
            ));
        }
        Ok(Self { name, bytes, sealed_bytes, batches })
    }

    /// Every intact batch of a log that may be damaged. There can be gaps between them.
    /// Given the store's id, it can do without the log's header.
    pub(crate) fn salvage(folder: &Folder, name: FileName, store_id: Option<u64>) -> Result<Self> {
        let bytes = folder.read(name, u64::MAX)?;
        let seed = match store_id {
            Some(store_id) => FileHeader::new(store_id, name.number).seed(),
            None => file_header(folder, name, &bytes)?.seed(),
        };
        let (mut sealed_bytes, mut batches) = (None, Vec::new());
        let mut offset = FILE_HEADER_BYTES;
        while offset < bytes.len() {
            let Some(payload) = payload_at(&bytes, seed, offset) else {
                offset += 1;
                continue;
            };
            if offset == FILE_HEADER_BYTES {
                sealed_bytes = bytes[payload.clone()].try_into().ok().map(u64::from_le_bytes);
            } else if !payload.is_empty() {
                batches.push(payload.clone());
            }
            offset = payload.end;
        }
        Ok(Self { name, bytes, sealed_bytes, batches })
    }

    /// Each batch, with the offset of its record.
    pub(crate) fn batches(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let with_offset =
            |at: &Range<usize>| ((at.start - RECORD_HEADER_BYTES) as u64, &self.bytes[at.clone()]);
        self.batches.iter().map(with_offset)
    }
}

fn file_header<'a>(folder: &Folder, name: FileName, bytes: &'a [u8]) -> Result<&'a FileHeader> {
    let header = match FileHeader::ref_from_prefix(bytes) {
        Ok((header, _)) if header.magic == layout::MAGIC && header.is_intact() => header,
        _ => return Err(folder.damaged(name, 0, "invalid header")),
    };
    if header.version.get() > layout::VERSION { Err(folder.newer_format(name)) } else { Ok(header) }
}

fn header_at(bytes: &[u8], offset: usize) -> Option<&RecordHeader> {
    Some(RecordHeader::ref_from_prefix(bytes.get(offset..)?).ok()?.0)
}

fn payload_at(bytes: &[u8], seed: u64, offset: usize) -> Option<Range<usize>> {
    let header = header_at(bytes, offset).filter(|header| header.is_intact(seed, offset as u64))?;
    let start = offset + RECORD_HEADER_BYTES;
    let payload = start..start.checked_add(header.payload_bytes.get() as usize)?;
    header.is_of(bytes.get(payload.clone())?).then_some(payload)
}

/// Whether any later record says that the bad one at `bad` had been synced. Unsynced pages reach
/// the disk in any order, so a later record that is merely whole proves nothing.
fn is_marked_synced(bytes: &[u8], seed: u64, bad: usize) -> bool {
    (bad + 1..bytes.len()).any(|offset| {
        // Zeros pass the first test, so the whole record is checked and not its header alone.
        header_at(bytes, offset).is_some_and(|header| header.synced(offset as u64) > bad as u64)
            && payload_at(bytes, seed, offset).is_some()
    })
}
