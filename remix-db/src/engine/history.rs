//! What transactions need in order to find conflicts: what they read, and what was written since.

use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;

use super::Handle;
use crate::memtable::Sequence;
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::version::Version;

/// A point in the store's series of writes, which leads to all later ones.
///
/// The writer holds the latest, and each transaction the one at its start. So writes are kept for
/// just as long as a transaction needs them, and not recorded at all while there is none.
#[derive(Clone, Default)]
pub(crate) struct History(Arc<Point>);

#[derive(Default)]
struct Point {
    next: OnceLock<(Vec<(KeyspaceId, Span)>, History)>,
}

impl History {
    #[inline]
    pub(super) fn record(&mut self, writes: impl Iterator<Item = (KeyspaceId, Span)>) {
        if Arc::strong_count(&self.0) > 1 {
            let point = std::mem::take(self);
            point.0.next.get_or_init(|| (writes.collect(), self.clone()));
        }
    }

    /// Moves on through the later writes, and stops at one that touches `reads`.
    /// Returns whether it got to the present.
    pub(crate) fn catch_up(&mut self, reads: &Reads) -> bool {
        while let Some((writes, next)) = self.0.next.get() {
            if writes.iter().any(|(keyspace, span)| reads.meet(*keyspace, span)) {
                return false;
            }
            *self = next.clone();
        }
        true
    }
}

impl Drop for Point {
    /// A long chain would overflow the stack if each point dropped the next.
    fn drop(&mut self) {
        let mut next = self.next.take();
        while let Some(mut point) = next.and_then(|(_, history)| Arc::into_inner(history.0)) {
            next = point.next.take();
        }
    }
}

/// The spans that a transaction has read.
#[derive(Default)]
pub(crate) struct Reads(HashMap<KeyspaceId, Vec<Span>>);

impl Reads {
    /// A span that overlaps the one before it is joined to it, so that a scan makes one.
    pub(crate) fn add(&mut self, keyspace: KeyspaceId, span: Span) {
        let spans = self.0.entry(keyspace).or_default();
        if !span.is_empty() && !spans.last_mut().is_some_and(|last| last.join(&span)) {
            spans.push(span);
        }
    }

    /// Readies them for [`History::catch_up`].
    pub(crate) fn sorted(self) -> Self {
        Self(self.0.into_iter().map(|(keyspace, spans)| (keyspace, Span::union(spans))).collect())
    }

    fn meet(&self, keyspace: KeyspaceId, written: &Span) -> bool {
        let read =
            self.0.get(&keyspace).and_then(|all| Span::first_ending_after(all, &written.start));
        read.is_some_and(|read| written.ends_after(&read.start))
    }
}

impl Handle {
    /// The present moment, and the history from it on.
    pub(crate) fn begin_history(&self) -> (Arc<Version>, Sequence, History) {
        if !self.process.is_current() {
            // The lock may be held for ever. Every use of the transaction will give the error.
            return (self.current.load_full(), 0, History::default());
        }
        let writer = self.writer.lock();
        (Arc::clone(&writer.version), writer.sequence, writer.history.clone())
    }
}
