//! Reading an object at any offset, in few requests.
//!
//! | Bytes | Come from |
//! |---|---|
//! | an index, or a table's counts and trailer | memory, within a budget: `held` |
//! | hinted, read ahead, or just uploaded | `spans`, which keeps them until they have been read |
//! | any others | one request, which grows while the requests are in order: `window` |
//!
//! Each request tries the disk cache first, if there is one.

mod held;
mod object;
mod spans;
mod window;

use std::ops::Range;
use std::sync::Arc;
use std::{fmt, io};

use held::Held;
use object::Object;
use object_store::path::Path;
use remix_store::mutex::Mutex;
use remix_store::{Fetch, ReadAt};
pub(crate) use spans::Spans;
use spans::joined;

use crate::disk_cache::CachedObject;
use crate::source::Source;

const PAGE_BYTES: u64 = 4 << 10;

/// The most that one request asks for.
const LARGEST_REQUEST_BYTES: u64 = 4 << 20;

/// The least that a long scan asks for. It takes about a millisecond to send, which is little
/// beside a round trip.
const WIDE_BYTES: u64 = 128 << 10;

pub(crate) struct Reader {
    object: Arc<Object>,
    spans: Arc<Spans>,
    held: Held,
}

impl Reader {
    /// It sends no request. `index` is the part that nearly every read needs, and ends where the
    /// object does.
    pub(crate) fn open(
        (source, spans): (Source, Arc<Spans>),
        path: Path,
        index: Range<u64>,
        cached: Option<CachedObject>,
    ) -> Self {
        let (path, window, held) = (Arc::new(path), Mutex::default(), Held::default());
        // The last block of data may reach the end of its page.
        let (index_start, len) =
            (index.start.next_multiple_of(PAGE_BYTES).min(index.end), index.end);
        let object = Arc::new(Object { source, path, len, index_start, window, cached });
        if let Some(uploaded) = spans.copy_of_upload(&object.path, index_start..len) {
            held.keep(&object, uploaded);
        }
        Self { object, spans, held }
    }

    /// The part of the object that a read asks for.
    fn wanted(&self, offset: u64, buffer: &[u8]) -> io::Result<Range<u64>> {
        self.object.source.check_process()?;
        Ok(offset..self.object.len.min(offset.saturating_add(buffer.len() as u64)))
    }

    /// Sends the requests for the parts of `ranges` that are to be held. Returns those pieces, and the
    /// rest of the ranges.
    fn hold(&self, ranges: &[Range<u64>]) -> (Vec<Fetch>, Vec<Range<u64>>) {
        let (boundary, mut pieces) = (self.object.index_start, Vec::new());
        let data = ranges.iter().map(|range| range.start..range.end.min(boundary));
        let mut rest = Vec::from_iter(data.filter(|range| !range.is_empty()));
        for range in joined(ranges.iter().map(|range| range.start.max(boundary)..range.end)) {
            match self.held.cover(&self.object, range.clone()) {
                Some(mut covering) => pieces.append(&mut covering),
                None => rest.push(range),
            }
        }
        (pieces, rest)
    }
}

impl ReadAt for Reader {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let (Self { object, spans, held }, wanted) = (self, self.wanted(offset, buffer)?);
        if wanted.is_empty() {
            return Ok(0);
        }
        let fetch_piece = || {
            let first = held.cover(object, wanted.clone())?.into_iter().next();
            held.note_miss(object);
            first
        };
        let is_index = offset >= object.index_start;
        let piece = is_index.then(|| held.piece_at(offset).or_else(fetch_piece)).flatten();
        piece.unwrap_or_else(|| spans.for_read(object, wanted)).read_at(offset, buffer)
    }

    fn read_at_hand(&self, offset: u64, buffer: &mut [u8]) -> Option<io::Result<usize>> {
        let wanted = match self.wanted(offset, buffer) {
            Ok(wanted) if !wanted.is_empty() => wanted,
            ended => return Some(ended.map(|_| 0)),
        };
        let piece = self.held.piece_at(offset).filter(Fetch::has_arrived);
        let fetch = piece.or_else(|| self.spans.take_arrived(&self.object, &wanted))?;
        Some(fetch.read_at(offset, buffer))
    }

    fn fetch(&self, ranges: &[Range<u64>]) -> Vec<Fetch> {
        if !self.object.source.process.is_current() {
            return Vec::new();
        }
        let (mut fetches, rest) = self.hold(ranges);
        if !fetches.is_empty() {
            self.held.note_miss(&self.object);
        }
        fetches.append(&mut self.spans.cover(&self.object, rest));
        fetches
    }

    fn will_need(&self, ranges: &[Range<u64>]) {
        if self.object.source.process.is_current() {
            self.spans.hint(&self.object, self.hold(ranges).1);
        }
    }

    fn reject(&self, range: Range<u64>) -> bool {
        if !self.object.source.process.is_current() {
            return false;
        }
        self.held.forget(&range);
        self.spans.forget(&self.object.path);
        self.object.cached.as_ref().map(|cached| cached.forget(range)).is_some()
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if self.object.source.process.is_current() {
            self.spans.forget(&self.object.path);
        }
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("path", &self.object.path).finish_non_exhaustive()
    }
}
