//! The bytes of one simulated file, and which of them would survive a power cut.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

const SECTOR_BYTES: usize = 512;

/// Clones share their buffer until one of them changes it.
#[derive(Clone, Default)]
pub(super) struct Contents {
    /// May run on past `len`, so that a power cut shortens a file without copying it.
    buffer: Arc<Vec<u8>>,
    len: usize,
    synced_len: usize,
    /// What failed syncs left behind: readable, but never durable.
    abandoned: Vec<Range<usize>>,
    /// Room that the file takes on the disk, and that costs no memory here.
    pub(super) reserved_bytes: u64,
}

struct SharedBuffer(Arc<Vec<u8>>);

impl AsRef<[u8]> for SharedBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Contents {
    pub(super) fn durable(bytes: Vec<u8>) -> Self {
        let len = bytes.len();
        Self { buffer: Arc::new(bytes), len, synced_len: len, ..Self::default() }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.reserved_bytes.max(self.len as u64)
    }

    pub(super) fn share(&self) -> Bytes {
        Bytes::from_owner(SharedBuffer(Arc::clone(&self.buffer))).slice(..self.len)
    }

    pub(super) fn append(&mut self, bytes: &[u8]) {
        let buffer = Arc::make_mut(&mut self.buffer);
        buffer.truncate(self.len);
        buffer.extend_from_slice(bytes);
        self.len = buffer.len();
    }

    pub(super) fn sync(&mut self, len: usize) {
        self.synced_len = self.synced_len.max(len.min(self.len));
    }

    pub(super) fn fail_sync(&mut self, len: usize) {
        let range = self.synced_len..len.min(self.len);
        if !range.is_empty() {
            self.abandoned.push(range);
        }
    }

    pub(super) fn after_power_cut(&self) -> Self {
        let mut kept = self.cut_to(self.synced_len);
        for range in &self.abandoned {
            if let Some(bytes) = kept.part_mut(range.clone()) {
                bytes.fill(0);
            }
        }
        kept
    }

    pub(super) fn after_torn_power_cut(&self, rng: &mut Rng) -> Self {
        // The extremes are where recovery has its special cases, so they get more than their share.
        let len = match rng.u8(..8) {
            0 => self.synced_len,
            1..4 => self.len,
            _ => rng.usize(self.synced_len..=self.len),
        };
        let keep_percent = [0, 50, 90, 100][rng.usize(..4)];
        let mut kept = self.cut_to(len);
        for range in self.abandoned.iter().chain([&(self.synced_len..len)]) {
            let mut start = range.start;
            while start < range.end {
                let end = (start + 1).next_multiple_of(SECTOR_BYTES).min(range.end);
                if rng.u8(..100) >= keep_percent
                    && let Some(sector) = kept.part_mut(start..end)
                {
                    if rng.bool() { sector.fill(0) } else { rng.fill(sector) }
                }
                start = end;
            }
        }
        kept
    }

    fn cut_to(&self, len: usize) -> Self {
        let (buffer, reserved_bytes) = (Arc::clone(&self.buffer), self.reserved_bytes);
        Self { buffer, len, synced_len: len, abandoned: Vec::new(), reserved_bytes }
    }

    /// The part of `range` that lies within the file, if any does.
    fn part_mut(&mut self, range: Range<usize>) -> Option<&mut [u8]> {
        let range = range.start..range.end.min(self.len);
        (!range.is_empty()).then(|| &mut Arc::make_mut(&mut self.buffer)[range])
    }
}
