//! Framing records, and holding them until they are written.

use std::mem;

use zerocopy::IntoBytes;

use super::layout::{FileHeader, put_record_header};

/// The most that `Durability::Buffered` writes hold back from the operating system.
const FULL_BYTES: usize = 256 << 10;

/// The end of one log: the records that have not left the process yet.
#[derive(Default)]
pub(crate) struct RecordBuffer {
    seed: u64,
    buffer: Vec<u8>,
    /// The last record's header. The next one most likely has the same length.
    header: Vec<u8>,
    written_bytes: u64,
    /// The synced length that each new record's header gives.
    synced_bytes: u64,
    has_batches: bool,
}

/// A batch that must be kept or withdrawn before anything else is done with its buffer.
#[must_use]
pub(crate) struct TentativeBatch {
    start: usize,
}

impl RecordBuffer {
    /// The bytes with which log `number` starts.
    pub(crate) fn file_header(store_id: u64, number: u64) -> Vec<u8> {
        FileHeader::new(store_id, number).as_bytes().into()
    }

    /// For a file whose header is on disk. `first` is the content of its first record.
    pub(crate) fn for_file(store_id: u64, number: u64, first: u64) -> Self {
        let (seed, bytes) =
            (FileHeader::new(store_id, number).seed(), size_of::<FileHeader>() as u64);
        let mut records =
            Self { seed, written_bytes: bytes, synced_bytes: bytes, ..Self::default() };
        records.push_number(first);
        records
    }

    /// Starts the bytes of an upload, which is a whole log by itself. The buffer must be empty.
    pub(crate) fn begin_upload(&mut self, store_id: u64, number: u64, first: u64) {
        let header = FileHeader::new(store_id, number);
        // A record's offset is added to the seed, and must count from the start of its upload.
        self.seed = header.seed().wrapping_sub(self.written_bytes);
        self.buffer.extend_from_slice(header.as_bytes());
        self.push_number(first);
    }

    /// Ends an upload with a mark, and takes its bytes.
    pub(crate) fn finish_upload(&mut self) -> Vec<u8> {
        self.push(|_| {});
        self.written_bytes = self.bytes();
        mem::take(&mut self.buffer)
    }

    /// The length of the log, with what is buffered.
    #[inline]
    pub(crate) fn bytes(&self) -> u64 {
        self.written_bytes + self.buffer.len() as u64
    }

    /// The records that have not been written.
    #[inline]
    pub(crate) fn pending(&self) -> &[u8] {
        &self.buffer
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.buffer.len() >= FULL_BYTES
    }

    #[inline]
    pub(crate) fn has_batches(&self) -> bool {
        self.has_batches
    }

    /// Encodes a batch, which must not be empty, so that [`bytes`](Self::bytes) counts it.
    #[inline]
    pub(crate) fn encode(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> TentativeBatch {
        let start = self.buffer.len();
        self.push(encode);
        TentativeBatch { start }
    }

    #[inline]
    pub(crate) fn keep(&mut self, _batch: TentativeBatch) {
        self.has_batches = true;
    }

    pub(crate) fn withdraw(&mut self, batch: TentativeBatch) {
        self.buffer.truncate(batch.start);
        self.buffer.shrink_to(4 * FULL_BYTES);
    }

    /// Adds a batch that is encoded already.
    #[inline]
    pub(crate) fn add(&mut self, batch: &[u8]) {
        let batch = self.encode(|payload| payload.extend_from_slice(batch));
        self.keep(batch);
    }

    /// The pending records have been written.
    #[inline]
    pub(crate) fn clear(&mut self) {
        self.written_bytes = self.bytes();
        self.buffer.clear();
        self.buffer.shrink_to(4 * FULL_BYTES);
    }

    /// Adds a mark: an empty record, whose header tells that `synced_bytes` are on disk.
    pub(crate) fn mark_synced(&mut self, synced_bytes: u64) {
        self.synced_bytes = synced_bytes;
        self.push(|_| {});
    }

    fn push_number(&mut self, number: u64) {
        self.push(|payload| payload.extend_from_slice(&number.to_le_bytes()));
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
}
