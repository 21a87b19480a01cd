//! Indexes, which stay in memory for as long as their files are open.
//!
//! None is pushed out: an index that the budget cannot take is read block by block, which costs far
//! less than to fetch whole indexes in turn.

use std::ops::Range;
use std::sync::Arc;

use object_store::path::Path;
use remix_store::Share;
use remix_store::mutex::Mutex;

use super::{LARGEST_REQUEST_BYTES, Source, Span};

/// A range in chunks, so that they come side by side and a read waits for its own alone.
pub(super) struct Held {
    start: u64,
    chunks: Vec<Mutex<Span>>,
    _share: Share,
}

impl Held {
    pub(super) fn fetch(
        source: &Source,
        path: &Arc<Path>,
        range: Range<u64>,
        share: Share,
    ) -> Self {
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
        Self { start: range.start, chunks, _share: share }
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
