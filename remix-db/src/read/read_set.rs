//! The keys that a transaction has read.

use hashbrown::HashMap;

use crate::clock::Time;
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::stats::Charge;

pub(crate) struct ReadSet {
    spans: HashMap<KeyspaceId, Vec<Span>>,
    /// No key that was read expires before this.
    until: Time,
    memory: Charge,
}

impl ReadSet {
    /// Its memory is counted in `memory`.
    pub(crate) fn new(memory: Charge) -> Self {
        Self { spans: HashMap::new(), until: Time::NEVER, memory }
    }

    /// A span that overlaps one of the last two is joined to that. So a scan makes one span, and
    /// reads from both ends make two.
    pub(crate) fn add(&mut self, keyspace: KeyspaceId, span: Span) {
        if span.is_empty() {
            return;
        }
        let spans = self.spans.entry(keyspace).or_default();
        if !spans.iter_mut().rev().take(2).any(|recent| recent.join(&span)) {
            self.memory.add(span.memory_bytes());
            spans.push(span);
        }
    }

    pub(super) fn add_expiry(&mut self, expiry: Time) {
        self.until = self.until.min(expiry);
    }

    /// Takes all that has been read so far, in a form that can be searched.
    pub(crate) fn take_sorted(&mut self) -> SortedReads {
        let spans = self.spans.drain().map(|(id, spans)| (id, Span::union(spans))).collect();
        SortedReads { spans, until: self.until }
    }
}

pub(crate) struct SortedReads {
    spans: HashMap<KeyspaceId, Vec<Span>>,
    /// No key that was read expires before this. After a count it is only a lower bound.
    pub(crate) until: Time,
}

impl SortedReads {
    pub(crate) fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (KeyspaceId, &Span)> {
        self.spans.iter().flat_map(|(&id, spans)| spans.iter().map(move |span| (id, span)))
    }

    pub(crate) fn overlaps(&self, keyspace: KeyspaceId, written: &Span) -> bool {
        self.spans.get(&keyspace).is_some_and(|read| !Span::overlapping(read, written).is_empty())
    }
}
