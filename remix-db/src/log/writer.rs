//! Appending to a log.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::LogFile;
use super::layout::{FILE_HEADER_BYTES, FileHeader, put_record_header};
use crate::Result;
use crate::files::{FileKind, Folder, Output};

/// The most that `Durability::Buffered` writes hold back.
const BUFFER_BYTES: usize = 256 << 10;

/// After any error it must not be used again.
pub(crate) struct LogWriter {
    number: u64,
    seed: u64,
    output: Arc<Output>,
    /// Records that the operating system does not have yet.
    buffer: Vec<u8>,
    /// The last record's header. The next most likely needs as much room.
    header: Vec<u8>,
    written_bytes: u64,
    synced_bytes: u64,
    /// Where the last batch ends; zero while there is none.
    batches_end: u64,
}

/// A batch that must be added or withdrawn before anything else is done with its log.
#[must_use]
pub(crate) struct Staged {
    start: usize,
}

impl LogWriter {
    /// Makes a log with no records, and syncs it but not its folder.
    pub(crate) fn create(folder: &Folder, store_id: u64) -> Result<Self> {
        Self::create_with(folder, store_id, |log| log.output.sync())
    }

    /// As [`create`](Self::create), for a log that follows no other and starts with `batches`.
    pub(crate) fn create_first<'a>(
        folder: &Folder,
        store_id: u64,
        mut batches: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Self> {
        Self::create_with(folder, store_id, |log| {
            log.start(0);
            batches.try_for_each(|batch| {
                let staged = log.stage(|payload| payload.extend_from_slice(batch));
                log.add(staged)
            })?;
            if log.has_batches() { log.sync() } else { log.output.sync() }
        })
    }

    fn create_with(
        folder: &Folder,
        store_id: u64,
        fill: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Self> {
        let name = folder.new_name(FileKind::Log);
        let header = FileHeader::new(store_id, name.number);
        let output = Arc::new(folder.create(name)?);
        let mut log = Self {
            number: name.number,
            seed: header.seed(),
            output,
            buffer: Vec::new(),
            header: Vec::new(),
            written_bytes: FILE_HEADER_BYTES as u64,
            synced_bytes: FILE_HEADER_BYTES as u64,
            batches_end: 0,
        };
        let filled = log.output.append(header.as_bytes()).and_then(|()| fill(&mut log));
        filled.map(|()| log).inspect_err(|_| folder.trash.add(name))
    }

    pub(crate) fn file(&self) -> LogFile {
        LogFile { number: self.number, synced_bytes: self.synced_bytes }
    }

    /// Its length, with what is buffered.
    #[inline]
    pub(crate) fn bytes(&self) -> u64 {
        self.written_bytes + self.buffered_bytes()
    }

    #[inline]
    pub(crate) fn buffered_bytes(&self) -> u64 {
        self.buffer.len() as u64
    }

    #[inline]
    pub(crate) fn has_batches(&self) -> bool {
        self.batches_end > 0
    }

    fn has_unsynced_batches(&self) -> bool {
        self.batches_end > self.synced_bytes
    }

    /// Adds the first record, which seals the log before this one at a length that is synced.
    pub(crate) fn start(&mut self, sealed_bytes: u64) {
        debug_assert_eq!(self.bytes(), FILE_HEADER_BYTES as u64);
        self.push(|payload| payload.extend_from_slice(&sealed_bytes.to_le_bytes()));
    }

    /// Encodes a batch, which must not be empty, so that [`bytes`](Self::bytes) counts it.
    #[inline]
    pub(crate) fn stage(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> Staged {
        let start = self.buffer.len();
        self.push(encode);
        Staged { start }
    }

    pub(crate) fn withdraw(&mut self, staged: Staged) {
        self.buffer.truncate(staged.start);
        self.buffer.shrink_to(4 * BUFFER_BYTES);
    }

    /// Adds the batch. It may stay in the buffer.
    #[inline]
    pub(crate) fn add(&mut self, _staged: Staged) -> Result<()> {
        self.batches_end = self.bytes();
        if self.buffer.len() >= BUFFER_BYTES { self.write_out() } else { Ok(()) }
    }

    #[inline]
    fn push(&mut self, encode: impl FnOnce(&mut Vec<u8>)) {
        let (start, offset) = (self.buffer.len(), self.bytes());
        let Self { buffer, header, .. } = self;
        buffer.extend_from_slice(header);
        let payload = buffer.len();
        encode(buffer);
        put_record_header(header, self.seed, offset, self.synced_bytes, &buffer[payload..]);
        if start + header.len() == payload {
            buffer[start..payload].copy_from_slice(header);
        } else {
            buffer.splice(start..payload, header.iter().copied());
        }
    }

    /// Hands all records to the operating system.
    #[inline]
    pub(crate) fn write_out(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.output.append(&self.buffer)?;
            self.written_bytes = self.bytes();
            self.buffer.clear();
            self.buffer.shrink_to(4 * BUFFER_BYTES);
        }
        Ok(())
    }

    /// As [`write_out`](Self::write_out), but a first record waits for a batch. Nothing would sync
    /// it alone, so a closed store would have bytes that its manifest does not vouch for.
    pub(crate) fn write_out_batches(&mut self) -> Result<()> {
        if self.has_batches() { self.write_out() } else { Ok(()) }
    }

    /// The file to sync, and the length that a sync will cover. Records can be added meanwhile.
    pub(crate) fn begin_sync(&mut self) -> Result<(Arc<Output>, u64)> {
        self.write_out()?;
        Ok((Arc::clone(&self.output), self.written_bytes))
    }

    /// Adds a mark: an empty record, whose header tells how much is synced.
    pub(crate) fn end_sync(&mut self, synced_bytes: u64) -> Result<()> {
        self.synced_bytes = synced_bytes;
        self.push(|_| {});
        self.write_out()
    }

    /// Syncs every batch.
    pub(crate) fn sync(&mut self) -> Result<()> {
        if !self.has_unsynced_batches() {
            return Ok(());
        }
        let (output, bytes) = self.begin_sync()?;
        output.sync()?;
        self.end_sync(bytes)
    }
}
