//! Bytes that were fetched or uploaded ahead of their reads. This is no cache: a span goes once it
//! has been read, by when the block cache has its blocks. An upload is read twice to be indexed, and
//! so stays until it is committed.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use object_store::path::Path;
use remix_store::Fetch;
use remix_store::mutex::Mutex;

use super::object::Object;
use super::{LARGEST_REQUEST_BYTES, WIDE_BYTES};

/// Past this the oldest go, read or not.
const CAPACITY_BYTES: u64 = 256 << 20;

/// Small spans are a scan's, which reads them soon or never. So each counts as this much, and few
/// of them linger.
const LEAST_WEIGHT_BYTES: u64 = 256 << 10;

/// A search goes to and fro between neighbouring blocks, which a busy cache may have dropped at once.
/// So the last spans of several blocks that have been read stay, up to this weight.
const SPENT_BYTES: u64 = 32 << 20;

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
    /// Spans that have been read, the oldest first, each with its weight.
    spent: VecDeque<(Key, u64)>,
}

struct Entry {
    span: Fetch,
    /// `None` for an upload.
    unread_bytes: Option<u64>,
    age: u64,
}

impl Spans {
    pub(super) fn hint(&self, object: &Arc<Object>, ranges: Vec<Range<u64>>) {
        let mut kept = self.0.lock();
        // Cached blocks cut a long hint into pieces.
        for range in joined(ranges) {
            match range.end - range.start {
                LONG_HINT_BYTES.. => kept.fetch(object, range),
                _ => kept.hints.push((Arc::clone(object), range)),
            }
        }
        if kept.hints.len() >= MOST_HINTS {
            kept.send_hints();
        }
    }

    /// A span with the start of `wanted`, at least. If it was expected, all hints go out with it.
    /// A get does not pay for those that some scan has left behind.
    pub(super) fn for_read(&self, object: &Arc<Object>, wanted: Range<u64>) -> Fetch {
        let mut kept = self.0.lock();
        if kept.holding(&object.path, wanted.start).is_some() || kept.is_hinted(object, &wanted) {
            kept.hints.push((Arc::clone(object), wanted.clone()));
            kept.send_hints();
        } else {
            kept.fetch(object, wanted.clone());
        }
        // Hints for more than the capacity push one another out.
        kept.take(&object.path, &wanted).unwrap_or_else(|| object.request(wanted))
    }

    /// The span with the start of `wanted`, if its bytes have come.
    pub(super) fn take_arrived(&self, object: &Object, wanted: &Range<u64>) -> Option<Fetch> {
        let mut kept = self.0.lock();
        kept.holding(&object.path, wanted.start).filter(|entry| entry.span.has_arrived())?;
        kept.take(&object.path, wanted)
    }

    /// Spans that cover `ranges`, of which it fetches those that it lacks. Hints go out as they
    /// would for reads of those ranges.
    pub(super) fn cover(&self, object: &Arc<Object>, ranges: Vec<Range<u64>>) -> Vec<Fetch> {
        let (mut kept, mut covering) = (self.0.lock(), Vec::new());
        if ranges.iter().any(|range| kept.is_hinted(object, range)) {
            kept.hints.extend(ranges.iter().map(|range| (Arc::clone(object), range.clone())));
            kept.send_hints();
        }
        for mut range in joined(ranges) {
            kept.fetch(object, range.clone());
            while !range.is_empty() {
                let span = kept.holding(&object.path, range.start).map(|entry| entry.span.clone());
                let span = span.unwrap_or_else(|| object.request(range.clone()));
                range.start = span.range().end;
                covering.push(span);
            }
        }
        covering
    }

    pub(crate) fn keep_upload(&self, path: &Path, bytes: Bytes) {
        let (path, mut kept) = (Arc::new(path.clone()), self.0.lock());
        kept.remove_all(&path);
        if (1..=CAPACITY_BYTES).contains(&(bytes.len() as u64)) {
            kept.insert(&path, Fetch::ready(0, bytes), None);
        }
    }

    pub(crate) fn forget_uploads(&self) {
        let mut kept = self.0.lock();
        let uploads = kept.by_place.iter().filter(|(_, entry)| entry.unread_bytes.is_none());
        for key in Vec::from_iter(uploads.map(|(key, _)| key.clone())) {
            kept.remove(&key);
        }
    }

    /// A copy of `range`, if the object has just been uploaded.
    pub(super) fn copy_of_upload(&self, path: &Arc<Path>, range: Range<u64>) -> Option<Fetch> {
        let mut kept = self.0.lock();
        let upload = kept.holding(path, range.start).filter(|entry| entry.unread_bytes.is_none());
        let upload = upload?.span.clone();
        drop(kept);
        let bytes =
            upload.wait_from(range.start).ok()?.get(..(range.end - range.start) as usize)?;
        Some(Fetch::ready(range.start, Bytes::copy_from_slice(bytes)))
    }

    /// Drops the hints and the spans of an object that is closed or deleted.
    pub(crate) fn forget(&self, path: &Path) {
        let mut kept = self.0.lock();
        kept.hints.retain(|(object, _)| *object.path != *path);
        kept.remove_all(&Arc::new(path.clone()));
    }
}

impl Kept {
    fn is_hinted(&self, object: &Arc<Object>, wanted: &Range<u64>) -> bool {
        let mut hints = self.hints.iter();
        hints.any(|(hinted, range)| Arc::ptr_eq(hinted, object) && range.contains(&wanted.start))
    }

    /// Sends one request for each group of neighbouring hints, all at once.
    fn send_hints(&mut self) {
        let mut hints = mem::take(&mut self.hints);
        hints.sort_unstable_by(|a, b| (&a.0.path, a.1.start).cmp(&(&b.0.path, b.1.start)));
        hints.dedup_by(|(object, range), (earlier, joined)| {
            object.path == earlier.path && join(range, joined)
        });
        hints.into_iter().for_each(|(object, range)| self.fetch(&object, range));
    }

    /// Asks for those parts of `range` that no span has.
    fn fetch(&mut self, object: &Object, mut range: Range<u64>) {
        while !range.is_empty() {
            let Some(entry) = self.holding(&object.path, range.start) else {
                range.start = self.request(object, range.clone());
                continue;
            };
            // An earlier pass may have read most of it, and it must last through this one. For a
            // scan backward this is too much, and the span stays until it is pushed out.
            let ahead_bytes = entry.span.range().end - range.start;
            entry.unread_bytes = entry.unread_bytes.map(|bytes| bytes.max(ahead_bytes));
            let Range { start, end } = entry.span.range();
            self.renew((Arc::clone(&object.path), start));
            range.start = end;
        }
    }

    /// Sends one request, from the start of `wanted`, and returns where it ends. A wide one takes
    /// the place of narrow spans in its way, or those that scans leave would break up later ones.
    fn request(&mut self, object: &Object, wanted: Range<u64>) -> u64 {
        let (path, start) = (&object.path, wanted.start);
        let most = start + LARGEST_REQUEST_BYTES;
        let is_wide = |range: &Range<u64>| range.end - range.start >= WIDE_BYTES;
        let limit = self.starting_in(path, start..most).find(is_wide).map_or(most, |it| it.start);
        let wanted = start..wanted.end.min(limit);
        let mut end = object.window.lock().widen(wanted, limit.min(object.index_start));
        let in_the_way = Vec::from_iter(self.starting_in(path, start..end));
        if is_wide(&(start..end)) {
            for narrow in in_the_way {
                self.remove(&(Arc::clone(path), narrow.start));
                end = end.max(narrow.end);
            }
        } else if let Some(first) = in_the_way.first() {
            end = first.start;
        }
        self.insert(path, object.request(start..end), Some(end - start));
        end
    }

    /// The span with the start of `wanted`, which is about to be read.
    fn take(&mut self, path: &Arc<Path>, wanted: &Range<u64>) -> Option<Fetch> {
        let entry = self.holding(path, wanted.start)?;
        let span = entry.span.clone();
        let read_bytes = wanted.end.min(span.range().end) - wanted.start;
        let unread_bytes = entry.unread_bytes;
        entry.unread_bytes = unread_bytes.map(|bytes| bytes.saturating_sub(read_bytes));
        if unread_bytes.is_some_and(|bytes| (1..=read_bytes).contains(&bytes)) {
            let Range { start, end } = span.range();
            let key = (Arc::clone(path), start);
            if read_bytes == end - start { self.remove(&key) } else { self.spend(key, &span) }
        }
        Some(span)
    }

    fn spend(&mut self, key: Key, span: &Fetch) {
        self.spent.push_back((key, weight(span)));
        while self.spent.iter().map(|it| it.1).sum::<u64>() > SPENT_BYTES
            && let Some((oldest, _)) = self.spent.pop_front()
        {
            // It may have been asked for again.
            if self.by_place.get(&oldest).is_some_and(|entry| entry.unread_bytes == Some(0)) {
                self.remove(&oldest);
            }
        }
    }

    /// A failure from before this call says nothing of how a new request would fare.
    fn holding(&mut self, path: &Arc<Path>, offset: u64) -> Option<&mut Entry> {
        let (key, entry) = self.by_place.range(..=(Arc::clone(path), offset)).next_back()?;
        let key = (key.0 == *path && offset < entry.span.range().end).then(|| key.clone())?;
        if entry.span.has_failed() {
            self.remove(&key);
        }
        self.by_place.get_mut(&key)
    }

    fn starting_in(&self, path: &Arc<Path>, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let keys = (Arc::clone(path), range.start)..(Arc::clone(path), range.end);
        self.by_place.range(keys).map(|(_, entry)| entry.span.range())
    }

    fn insert(&mut self, path: &Arc<Path>, span: Fetch, unread_bytes: Option<u64>) {
        self.weight += weight(&span);
        while self.weight > CAPACITY_BYTES
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            self.remove(&oldest);
        }
        let key = (Arc::clone(path), span.range().start);
        let age = self.next_age();
        self.by_age.insert(age, key.clone());
        self.by_place.insert(key, Entry { unread_bytes, span, age });
    }

    /// Makes a span the last to be pushed out.
    fn renew(&mut self, key: Key) {
        let age = self.next_age();
        if let Some(entry) = self.by_place.get_mut(&key) {
            self.by_age.remove(&mem::replace(&mut entry.age, age));
            self.by_age.insert(age, key);
        }
    }

    fn next_age(&self) -> u64 {
        self.by_age.last_key_value().map_or(0, |(age, _)| age + 1)
    }

    fn remove_all(&mut self, path: &Arc<Path>) {
        for range in Vec::from_iter(self.starting_in(path, 0..u64::MAX)) {
            self.remove(&(Arc::clone(path), range.start));
        }
    }

    fn remove(&mut self, key: &Key) {
        if let Some(entry) = self.by_place.remove(key) {
            self.by_age.remove(&entry.age);
            self.weight -= weight(&entry.span);
        }
    }
}

/// Those of `ranges` that are not empty, with each joined to the one before it if that is near.
pub(super) fn joined(ranges: impl IntoIterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut ranges = Vec::from_iter(ranges.into_iter().filter(|range| !range.is_empty()));
    ranges.dedup_by(join);
    ranges
}

/// Extends `earlier` over `range`, if that starts in it or soon after it.
fn join(range: &mut Range<u64>, earlier: &mut Range<u64>) -> bool {
    let is_near = (earlier.start..=earlier.end + LONGEST_GAP_BYTES).contains(&range.start);
    if is_near {
        earlier.end = earlier.end.max(range.end);
    }
    is_near
}

fn weight(span: &Fetch) -> u64 {
    (span.range().end - span.range().start).max(LEAST_WEIGHT_BYTES)
}
