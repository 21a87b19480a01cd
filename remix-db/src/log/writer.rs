//! Appending to a log.

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use zerocopy::IntoBytes;

use super::LogFile;
use super::layout::{FILE_HEADER_BYTES, FileHeader, put_record_header};
use super::object::Series;
use crate::Result;
use crate::files::{FileKind, Folder, Output};

/// The most that `Durability::Buffered` writes hold back.
const BUFFER_BYTES: usize = 256 << 10;

/// After any error it must not be used again.
pub(crate) struct LogWriter {
    /// That of its file, or of its first object.
    number: u64,
    seed: u64,
    sink: Sink,
    /// Records that the operating system does not have yet, or the next object.
    buffer: Vec<u8>,
    /// The last record's header. The next most likely needs as much room.
    header: Vec<u8>,
    written_bytes: u64,
    /// What the records' headers give, which is zero in an object.
    synced_bytes: u64,
    /// Where the last batch ends; zero while there is none.
    batches_end: u64,
}

#[derive(Clone)]
enum Sink {
    File(Arc<Output>),
    Objects(Series),
}

/// The slow part of a sync, for which the log is not needed.
pub(crate) struct PendingSync {
    sink: Sink,
    object: Vec<u8>,
}

impl PendingSync {
    pub(crate) fn run(self) -> Result<()> {
        match self.sink {
            Sink::File(output) => output.sync(),
            Sink::Objects(series) => series.upload(self.object),
        }
    }
}

/// A batch that must be added or withdrawn before anything else is done with its log.
#[must_use]
pub(crate) struct Staged {
    start: usize,
}

impl LogWriter {
    /// Makes a log with no records, and syncs it but not its folder. On an object store there is
    /// nothing to make yet.
    pub(crate) fn create(folder: &Arc<Folder>, store_id: u64) -> Result<Self> {
        match folder.is_remote() {
            true => Ok(Self::of_objects(folder, store_id)),
            false => Self::create_with(folder, store_id, |_, output| output.sync()),
        }
    }

    /// Makes a file for a log that follows no other and starts with `batches`, and syncs it.
    pub(crate) fn create_first<'a>(
        folder: &Folder,
        store_id: u64,
        mut batches: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Self> {
        Self::create_with(folder, store_id, |log, output| {
            log.push_first(0);
            batches.try_for_each(|batch| {
                let staged = log.stage(|payload| payload.extend_from_slice(batch));
                log.add(staged)
            })?;
            if log.has_batches() { log.sync() } else { output.sync() }
        })
    }

    fn create_with(
        folder: &Folder,
        store_id: u64,
        fill: impl FnOnce(&mut Self, &Output) -> Result<()>,
    ) -> Result<Self> {
        let name = folder.new_name(FileKind::Log);
        let header = FileHeader::new(store_id, name.number);
        let output = Arc::new(folder.create(name)?);
        let mut log = Self {
            number: name.number,
            seed: header.seed(),
            written_bytes: FILE_HEADER_BYTES as u64,
            synced_bytes: FILE_HEADER_BYTES as u64,
            ..Self::new(Sink::File(Arc::clone(&output)))
        };
        let filled = output.append(header.as_bytes()).and_then(|()| fill(&mut log, &output));
        filled.map(|()| log).inspect_err(|_| folder.trash.add(name))
    }

    /// Goes on with the objects of these numbers, whose batches have `batch_bytes`.
    pub(crate) fn resume(
        folder: &Arc<Folder>,
        store_id: u64,
        numbers: Range<u64>,
        batch_bytes: u64,
    ) -> Self {
        let mut log = Self::of_objects(folder, store_id);
        (log.written_bytes, log.batches_end) = (batch_bytes, batch_bytes);
        log.take_up(numbers);
        log
    }

    fn of_objects(folder: &Arc<Folder>, store_id: u64) -> Self {
        Self::new(Sink::Objects(Series { folder: Arc::clone(folder), store_id, end: 0 }))
    }

    fn new(sink: Sink) -> Self {
        let (buffer, header) = (Vec::new(), Vec::new());
        Self {
            number: 0,
            seed: 0,
            sink,
            buffer,
            header,
            written_bytes: 0,
            synced_bytes: 0,
            batches_end: 0,
        }
    }

    /// Its number, and how much of it is synced, or is being uploaded.
    pub(crate) fn file(&self) -> LogFile {
        let synced_bytes = match self.sink {
            Sink::File(_) => self.synced_bytes,
            Sink::Objects(_) => self.written_bytes,
        };
        LogFile { number: self.number, synced_bytes }
    }

    /// The numbers of its objects that are known to be up. None for a file.
    pub(crate) fn objects(&self) -> Range<u64> {
        match &self.sink {
            Sink::File(_) => 0..0,
            Sink::Objects(series) => self.number..series.end,
        }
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
        self.batches_end > self.file().synced_bytes
    }

    /// Starts this log as the one after `sealed`, which must be synced.
    pub(crate) fn follow(&mut self, sealed: &Self) {
        debug_assert!(self.buffer.is_empty() && !sealed.has_unsynced_batches());
        match &sealed.sink {
            Sink::File(_) => self.push_first(sealed.synced_bytes),
            Sink::Objects(series) => self.take_up(series.end..series.end),
        }
    }

    fn take_up(&mut self, numbers: Range<u64>) {
        if let Sink::Objects(series) = &mut self.sink {
            (self.number, series.end) = (numbers.start, numbers.end);
            let series = series.clone();
            self.begin_object(&series, numbers.end);
        }
    }

    /// The buffer must be empty. Records go into it in their final form, so an upload copies none.
    fn begin_object(&mut self, series: &Series, number: u64) {
        let header = FileHeader::new(series.store_id, number);
        // A record's offset is added to the seed, and must count from the start of its object.
        self.seed = header.seed().wrapping_sub(self.written_bytes);
        self.buffer.extend_from_slice(header.as_bytes());
        self.push_first(series.folder.epoch());
    }

    fn push_first(&mut self, number: u64) {
        self.push(|payload| payload.extend_from_slice(&number.to_le_bytes()));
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

    /// Hands all records to the operating system. An object store takes them only at a sync.
    #[inline]
    pub(crate) fn write_out(&mut self) -> Result<()> {
        if let Sink::File(output) = &self.sink
            && !self.buffer.is_empty()
        {
            output.append(&self.buffer)?;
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

    /// Fails if its file has been deleted, with all that was synced.
    pub(crate) fn check_exists(&self) -> Result<()> {
        if let Sink::File(output) = &self.sink { output.check_exists() } else { Ok(()) }
    }

    /// A sync, and the length that it will cover. Records can be added while it runs, but it must
    /// end before the next begins.
    pub(crate) fn begin_sync(&mut self) -> Result<(PendingSync, u64)> {
        self.write_out()?;
        let (sink, mut object) = (self.sink.clone(), Vec::new());
        if let Sink::Objects(series) = &sink {
            self.push(|_| {});
            self.written_bytes = self.bytes();
            object = mem::take(&mut self.buffer);
            self.begin_object(series, series.end + 1);
        }
        Ok((PendingSync { sink, object }, self.written_bytes))
    }

    /// Adds a mark to a file: an empty record, whose header tells how much is synced.
    pub(crate) fn end_sync(&mut self, synced_bytes: u64) -> Result<()> {
        if let Sink::Objects(series) = &mut self.sink {
            series.end += 1;
            return Ok(());
        }
        self.synced_bytes = synced_bytes;
        self.push(|_| {});
        self.write_out()
    }

    /// Syncs every batch.
    pub(crate) fn sync(&mut self) -> Result<()> {
        if !self.has_unsynced_batches() {
            return Ok(());
        }
        let (sync, bytes) = self.begin_sync()?;
        sync.run()?;
        self.end_sync(bytes)
    }
}
