//! The ranges of keys that a salvage could not save.

use std::borrow::Cow;
use std::ops::Bound;

use crate::range::Span;
use crate::{Bytes, KeyRange};

/// Gaps with fewer saved keys than this between them are reported as one. The keys of one lost
/// block lie scattered among those of the other runs.
const KEYS_BETWEEN_GAPS: u64 = 256;

/// Keys that may be missing from a salvaged store, or have an older value there.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LostRange {
    /// The keyspace's name in the new store.
    pub keyspace: String,
    /// The least key of the range.
    pub start: Bytes,
    /// The least key after the range, if there is one.
    pub end: Option<Bytes>,
}

impl KeyRange for LostRange {
    fn lower(&self) -> Bound<Cow<'_, [u8]>> {
        Bound::Included(Cow::Borrowed(&self.start))
    }

    fn upper(&self) -> Bound<Cow<'_, [u8]>> {
        self.end.as_deref().map_or(Bound::Unbounded, |end| Bound::Excluded(end.into()))
    }
}

/// The spans between saved keys in which entries were lost.
pub(super) struct Gaps {
    found: Vec<Span>,
    bounds: Span,
    last_key: Option<Vec<u8>>,
    /// Zero while the last gap is open.
    keys_since_gap: u64,
}

impl Gaps {
    pub(super) fn new(bounds: &Span) -> Self {
        Self { found: Vec::new(), bounds: bounds.clone(), last_key: None, keys_since_gap: u64::MAX }
    }

    pub(super) fn lose(&mut self) {
        if self.keys_since_gap >= KEYS_BETWEEN_GAPS {
            let start =
                self.last_key.as_deref().map_or(self.bounds.start.clone(), Bytes::successor);
            self.found.push(Span { start, end: None });
        }
        self.keys_since_gap = 0;
    }

    pub(super) fn keep(&mut self, key: &[u8]) {
        self.close(Some(key));
        self.keys_since_gap = self.keys_since_gap.saturating_add(1);
        key.clone_into(self.last_key.get_or_insert_default());
    }

    fn close(&mut self, end: Option<&[u8]>) {
        if let (0, Some(gap)) = (self.keys_since_gap, self.found.last_mut()) {
            gap.end = end.map(Bytes::from);
        }
    }

    pub(super) fn finish(mut self) -> Vec<Span> {
        let end = self.bounds.end.take();
        self.close(end.as_deref());
        self.found
    }
}
