//! Reading a log back as a stream, and telling a torn tail from damage.

use std::io::Read;
use std::ops::Range;

use zerocopy::FromBytes;

use super::LogFile;
use super::layout::{self, FILE_HEADER_BYTES, FileHeader, MAX_RECORD_HEADER_BYTES, RecordHeader};
use crate::Result;
use crate::files::{FileName, Folder};

const READ_BYTES: usize = 256 << 10;

/// No mark is longer.
const MAX_MARK_BYTES: usize = 17;

/// How a log may end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// It may have grown past its synced length, and have a torn tail there.
    Open,
    /// It ends at its synced length, whatever the file holds after that.
    Sealed,
    /// It was written in one piece, and ends with a mark.
    Upload,
}

/// It holds one record in memory, or a few small ones.
pub(crate) struct LogReader<'a, R> {
    folder: &'a Folder,
    file: LogFile,
    ending: Ending,
    seed: u64,
    input: R,
    /// Once the input has ended it is not read again, although a writer may add to it.
    has_input_ended: bool,
    window: Vec<u8>,
    /// Where the next record starts: in the window, and in the log.
    position: usize,
    offset: u64,
    has_ended: bool,
    is_after_mark: bool,
    first: Option<u64>,
}

impl<'a, R: Read> LogReader<'a, R> {
    /// Reads the log's header and its first record.
    pub(crate) fn new(
        folder: &'a Folder,
        store_id: u64,
        (file, ending): (LogFile, Ending),
        input: R,
    ) -> Result<Self> {
        let mut reader =
            Self::resume(folder, store_id, (file, ending), FILE_HEADER_BYTES as u64, input);
        let header = file_header(folder, file.name(), reader.fill(FILE_HEADER_BYTES)?)?;
        if (header.store_id.get(), header.number.get()) != (store_id, file.number) {
            return Err(folder.damaged(file.name(), 0, "it is another log than its name says"));
        }
        (reader.seed, reader.position) = (header.seed(), FILE_HEADER_BYTES);
        if let Some((offset, payload)) = reader.next_record()? {
            let number = reader.window[payload].try_into().map(u64::from_le_bytes);
            let invalid = |_| folder.damaged(file.name(), offset, "invalid first record");
            reader.first = Some(number.map_err(invalid)?);
        }
        Ok(reader)
    }

    /// Goes on where an earlier reader left off. `input` starts at `offset`, as a record must.
    pub(crate) fn resume(
        folder: &'a Folder,
        store_id: u64,
        (file, ending): (LogFile, Ending),
        offset: u64,
        input: R,
    ) -> Self {
        Self {
            folder,
            file,
            ending,
            seed: FileHeader::new(store_id, file.number).seed(),
            input,
            has_input_ended: false,
            window: Vec::new(),
            position: 0,
            offset,
            has_ended: false,
            is_after_mark: false,
            first: None,
        }
    }

    /// What the first record says, if the log was ever started. In a folder that is the length at
    /// which the log before was sealed; in a bucket, the epoch of the writer.
    pub(crate) fn first(&self) -> Option<u64> {
        self.first
    }

    /// The log, with as much of it as the manifest and the records so far show to be on disk.
    pub(crate) fn file(&self) -> LogFile {
        self.file
    }

    /// Where the last record that was read ends.
    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    /// The next batch, with the offset of its record.
    pub(crate) fn next_batch(&mut self) -> Result<Option<(u64, &[u8])>> {
        while let Some((offset, payload)) = self.next_record()? {
            if !payload.is_empty() {
                return Ok(Some((offset, &self.window[payload])));
            }
        }
        Ok(None)
    }

    /// Whether the file has more than a mark after the last record that was read.
    pub(crate) fn has_leftovers(&mut self) -> Result<bool> {
        Ok(self.fill(MAX_MARK_BYTES + 1)?.len() > MAX_MARK_BYTES)
    }

    /// The offset of the next record, and its payload's place in the window.
    fn next_record(&mut self) -> Result<Option<(u64, Range<usize>)>> {
        let (seed, offset) = (self.seed, self.offset);
        if self.has_ended || (self.ending == Ending::Sealed && offset >= self.file.synced_bytes) {
            return Ok(None);
        }
        if let Some(header) = RecordHeader::parse(self.fill(MAX_RECORD_HEADER_BYTES)?, seed, offset)
            && header.is_whole_in(self.fill(header.payload.end)?)
        {
            let payload = self.position + header.payload.start..self.position + header.payload.end;
            (self.position, self.offset) = (payload.end, offset + header.payload.end as u64);
            self.is_after_mark = payload.is_empty();
            self.file.synced_bytes = self.file.synced_bytes.max(header.synced.min(offset));
            return Ok(Some((offset, payload)));
        }
        self.has_ended = true;
        if self.is_damaged()? {
            let problem = "a record that was synced is bad or gone";
            return Err(self.folder.damaged(self.file.name(), offset, problem));
        }
        Ok(None)
    }

    /// Whether the log should have had a whole record where it has none.
    fn is_damaged(&mut self) -> Result<bool> {
        let (seed, bad) = (self.seed, self.offset);
        if self.ending == Ending::Upload {
            return Ok(!self.is_after_mark || !self.fill(1)?.is_empty());
        }
        if bad < self.file.synced_bytes {
            return Ok(true);
        }
        // Unsynced pages reach the disk in any order, so a later record that is merely whole proves
        // nothing. It must say that the bad one had been synced.
        let rest = self.fill(usize::MAX)?;
        let later = |skip: usize| RecordHeader::of_whole(&rest[skip..], seed, bad + skip as u64);
        Ok((1..rest.len()).filter_map(later).any(|record| record.synced > bad))
    }

    /// The bytes from the next record on: at least `wanted` of them, unless the input ends first.
    /// Memory is taken as bytes arrive, never for a length that a record claims.
    fn fill(&mut self, wanted: usize) -> Result<&[u8]> {
        let held = self.window.len() - self.position;
        if held < wanted && !self.has_input_ended {
            self.window.drain(..std::mem::take(&mut self.position));
            let asked = (wanted - held).max(READ_BYTES);
            let read = self.input.by_ref().take(asked as u64).read_to_end(&mut self.window);
            let count = read.map_err(|error| self.folder.unreadable(self.file.name(), error))?;
            self.has_input_ended = count < asked;
        }
        Ok(&self.window[self.position..])
    }
}

/// Every intact batch of a log that may be damaged, for a salvage. There can be gaps between them.
/// Given the store's id, it can do without the log's header.
pub(crate) fn intact_batches(
    folder: &Folder,
    name: FileName,
    store_id: Option<u64>,
    log: &[u8],
) -> Result<Vec<Range<usize>>> {
    let seed = match store_id {
        Some(store_id) => FileHeader::new(store_id, name.number).seed(),
        None => file_header(folder, name, log)?.seed(),
    };
    let (mut batches, mut offset) = (Vec::new(), FILE_HEADER_BYTES);
    while offset < log.len() {
        let Some(RecordHeader { payload, .. }) =
            RecordHeader::of_whole(&log[offset..], seed, offset as u64)
        else {
            offset += 1;
            continue;
        };
        if offset > FILE_HEADER_BYTES && !payload.is_empty() {
            batches.push(offset + payload.start..offset + payload.end);
        }
        offset += payload.end;
    }
    Ok(batches)
}

fn file_header<'a>(folder: &Folder, name: FileName, bytes: &'a [u8]) -> Result<&'a FileHeader> {
    let header = match FileHeader::ref_from_prefix(bytes) {
        Ok((header, _)) if header.magic == layout::MAGIC && header.is_intact() => header,
        _ => return Err(folder.damaged(name, 0, "invalid header")),
    };
    match header.version.get() {
        0 => Err(folder.damaged(name, 0, "invalid header")),
        1..=layout::VERSION => Ok(header),
        _ => Err(folder.newer_format(name)),
    }
}
