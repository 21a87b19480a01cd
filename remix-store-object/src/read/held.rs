//! Indexes, which stay in memory for as long as their files are open.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use object_store::path::Path;
use remix_store::mutex::Mutex;

use super::{LARGEST_REQUEST_BYTES, Source, Span};

/// The bytes that are left. Nothing is pushed out: an index that finds no room is read block by
/// block, which costs far less than to fetch whole indexes in turn.
pub(crate) struct Budget(AtomicU64);

/// A share of the budget, which its drop gives back.
pub(super) struct Room(Arc<Budget>, u64);

impl Budget {
    pub(crate) fn new(bytes: u64) -> Self {
        Self(bytes.into())
    }

    pub(super) fn take(self: &Arc<Self>, bytes: u64) -> Option<Room> {
        self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).ok()?;
        Some(Room(Arc::clone(self), bytes))
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.0.0.fetch_add(self.1, Relaxed);
    }
}

/// A range in chunks, so that they come side by side and a read waits for its own alone.
pub(super) struct Held {
    start: u64,
    chunks: Vec<Mutex<Span>>,
    _room: Room,
}

impl Held {
    pub(super) fn fetch(source: &Source, path: &Arc<Path>, range: Range<u64>, room: Room) -> Self {
        let starts = range.clone().step_by(LARGEST_REQUEST_BYTES as usize);
        let starts: Vec<_> = starts.collect();
        let chunk = |&start: &u64| {
            let chunk = start..range.end.min(start + LARGEST_REQUEST_BYTES);
            let uploaded = source.spans.copy(path, chunk.clone());
            Mutex::new(uploaded.unwrap_or_else(|| source.fetch(path, chunk)))
        };
        // The trailer is read first.
        let mut chunks: Vec<_> = starts.iter().rev().map(chunk).collect();
        chunks.reverse();
        Self { start: range.start, chunks, _room: room }
    }

    /// The chunk with the byte at `offset`. One that has failed is asked for again.
    pub(super) fn chunk(&self, source: &Source, path: &Path, offset: u64) -> Span {
        let mut chunk =
            self.chunks[((offset - self.start) / LARGEST_REQUEST_BYTES) as usize].lock();
        if chunk.bytes.has_failed() {
            *chunk = source.fetch(path, chunk.range.clone());
        }
        chunk.clone()
    }
}
