//! Bytes that were fetched or uploaded ahead of their reads. This is no cache: a span goes once it
//! has been read, by when the block cache has its blocks. An upload is read twice to be indexed, and
//! so stays until it is committed.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use object_store::path::Path;
use parking_lot::Mutex;

use super::{LARGEST_REQUEST_BYTES, Object, Source, Span};
use crate::runtime::Pending;

/// Past this the oldest go, read or not.
const CAPACITY_BYTES: u64 = 256 << 20;

/// Small spans are a scan's, which reads them soon or never. So each counts as this much, and few
/// of them linger.
const LEAST_WEIGHT_BYTES: u64 = 256 << 10;

/// Two ranges as close as this are joined: the bytes between cost less than a request.
const LONGEST_GAP_BYTES: u64 = 32 << 10;

/// A hint as long as this is worth a request of its own, and does not wait for others.
const LONG_HINT_BYTES: u64 = 64 << 10;

const MOST_HINTS: usize = 4096;

/// An object, and the offset at which a span of it starts.
type Key = (Arc<Path>, u64);

/// The spans of all of a bucket's objects.
#[derive(Default)]
pub(crate) struct Spans(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    /// Hints come a block at a time. They wait here until one is needed, so that they can be joined.
    hints: Vec<(Arc<Object>, Range<u64>)>,
    /// Those of one object do not overlap.
    by_place: BTreeMap<Key, Entry>,
    by_age: BTreeMap<u64, Key>,
    weight: u64,
}

struct Entry {
    span: Span,
    /// `None` for an upload.
    unread_bytes: Option<u64>,
    age: u64,
}

impl Spans {
    pub(super) fn hint(
        &self,
        source: &Source,
        object: &Arc<Object>,
        ranges: impl Iterator<Item = Range<u64>>,
    ) {
        let mut kept = self.0.lock();
        for range in ranges.filter(|range| !range.is_empty()) {
            match range.end - range.start {
                LONG_HINT_BYTES.. => kept.fetch(source, object, range),
                _ => kept.hints.push((Arc::clone(object), range)),
            }
        }
        if kept.hints.len() >= MOST_HINTS {
            kept.send_hints(source);
        }
    }

    /// A span with the start of `wanted`, at least. If it was expected, all hints go out with it.
    /// A get does not pay for those that some scan has left behind.
    pub(super) fn for_read(
        &self,
        source: &Source,
        object: &Arc<Object>,
        wanted: Range<u64>,
    ) -> Span {
        let mut kept = self.0.lock();
        // A failure from before this read says nothing of how it would fare.
        let found = kept.holding(&object.path, wanted.start);
        if let Some(failed) = found.filter(|entry| entry.span.bytes.has_failed()) {
            let key = (Arc::clone(&object.path), failed.span.range.start);
            kept.remove(&key);
        }
        let is_hinted = |(hinted, range): &(Arc<Object>, Range<u64>)| {
            Arc::ptr_eq(hinted, object) && range.contains(&wanted.start)
        };
        if kept.holding(&object.path, wanted.start).is_some() || kept.hints.iter().any(is_hinted) {
            kept.hints.push((Arc::clone(object), wanted.clone()));
            kept.send_hints(source);
        } else {
            kept.fetch(source, object, wanted.clone());
        }
        // Hints for more than the capacity push one another out.
        kept.take(&object.path, &wanted).unwrap_or_else(|| source.fetch(&object.path, wanted))
    }

    pub(crate) fn keep_upload(&self, path: &Path, bytes: Bytes) {
        let (path, range) = (Arc::new(path.clone()), 0..bytes.len() as u64);
        let mut kept = self.0.lock();
        kept.remove_all(&path);
        if (1..=CAPACITY_BYTES).contains(&range.end) {
            kept.insert(&path, Span { range, bytes: Pending::ready(bytes) }, None);
        }
    }

    pub(crate) fn forget_uploads(&self) {
        let mut kept = self.0.lock();
        let uploads = kept.by_place.iter().filter(|(_, entry)| entry.unread_bytes.is_none());
        for key in Vec::from_iter(uploads.map(|(key, _)| key.clone())) {
            kept.remove(&key);
        }
    }

    /// A copy of `range`, if one span has it all.
    pub(super) fn copy(&self, path: &Arc<Path>, range: Range<u64>) -> Option<Span> {
        let span = self.0.lock().take(path, &range)?;
        let [start, end] = [range.start, range.end].map(|at| (at - span.range.start) as usize);
        let bytes = Bytes::copy_from_slice(span.bytes.wait().ok()?.get(start..end)?);
        Some(Span { range, bytes: Pending::ready(bytes) })
    }

    /// Drops the hints and the spans of an object that is closed or deleted.
    pub(crate) fn forget(&self, path: &Path) {
        let mut kept = self.0.lock();
        kept.hints.retain(|(object, _)| *object.path != *path);
        kept.remove_all(&Arc::new(path.clone()));
    }
}

impl Kept {
    /// Sends one request for each group of neighbouring hints, all at once.
    fn send_hints(&mut self, source: &Source) {
        let mut hints = mem::take(&mut self.hints);
        hints.sort_unstable_by(|a, b| (&a.0.path, a.1.start).cmp(&(&b.0.path, b.1.start)));
        hints.dedup_by(|(object, range), (earlier, joined)| {
            let is_near =
                object.path == earlier.path && range.start <= joined.end + LONGEST_GAP_BYTES;
            if is_near {
                joined.end = joined.end.max(range.end);
            }
            is_near
        });
        hints.into_iter().for_each(|(object, range)| self.fetch(source, &object, range));
    }

    /// Asks for those parts of `range` that no span has.
    fn fetch(&mut self, source: &Source, object: &Object, mut range: Range<u64>) {
        let Object { path, index_start, window } = object;
        while !range.is_empty() {
            if let Some(entry) = self.holding(path, range.start) {
                range.start = entry.span.range.end;
                continue;
            }
            let start = range.start;
            let most = start + LARGEST_REQUEST_BYTES;
            let free_end = self.starts_in(path, start..most).next().unwrap_or(most);
            range.start =
                window.lock().widen(start..range.end.min(free_end), free_end.min(*index_start));
            self.insert(path, source.fetch(path, start..range.start), Some(range.start - start));
        }
    }

    /// The span with the start of `wanted`, which is about to be read.
    fn take(&mut self, path: &Arc<Path>, wanted: &Range<u64>) -> Option<Span> {
        let entry = self.holding(path, wanted.start)?;
        let span = entry.span.clone();
        let read_bytes = wanted.end.min(span.range.end) - wanted.start;
        entry.unread_bytes = entry.unread_bytes.map(|bytes| bytes.saturating_sub(read_bytes));
        if entry.unread_bytes == Some(0) {
            self.remove(&(Arc::clone(path), span.range.start));
        }
        Some(span)
    }

    fn holding(&mut self, path: &Arc<Path>, offset: u64) -> Option<&mut Entry> {
        let ((found, _), entry) =
            self.by_place.range_mut(..=(Arc::clone(path), offset)).next_back()?;
        (found == path && offset < entry.span.range.end).then_some(entry)
    }

    fn starts_in(&self, path: &Arc<Path>, range: Range<u64>) -> impl Iterator<Item = u64> {
        let keys = (Arc::clone(path), range.start)..(Arc::clone(path), range.end);
        self.by_place.range(keys).map(|((_, start), _)| *start)
    }

    fn insert(&mut self, path: &Arc<Path>, span: Span, unread_bytes: Option<u64>) {
        self.weight += weight(&span);
        while self.weight > CAPACITY_BYTES
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            self.remove(&oldest);
        }
        let key = (Arc::clone(path), span.range.start);
        let age = self.by_age.last_key_value().map_or(0, |(age, _)| age + 1);
        self.by_age.insert(age, key.clone());
        self.by_place.insert(key, Entry { unread_bytes, span, age });
    }

    fn remove_all(&mut self, path: &Arc<Path>) {
        for start in self.starts_in(path, 0..u64::MAX).collect::<Vec<_>>() {
            self.remove(&(Arc::clone(path), start));
        }
    }

    fn remove(&mut self, key: &Key) {
        if let Some(entry) = self.by_place.remove(key) {
            self.by_age.remove(&entry.age);
            self.weight -= weight(&entry.span);
        }
    }
}

fn weight(span: &Span) -> u64 {
    span.len().max(LEAST_WEIGHT_BYTES)
}
