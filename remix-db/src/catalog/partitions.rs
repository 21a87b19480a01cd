//! A keyspace's partitions, which share out all keys between them.

use std::ops::Range;
use std::sync::Arc;

use super::Partition;
use crate::Bytes;
use crate::range::Span;

/// Partitions that take the place of others, each with its start. There may be none.
pub(crate) type Pieces = Vec<(Bytes, Arc<Partition>)>;

/// In key order. There are none while the keyspace has no tables.
#[derive(Default)]
pub(crate) struct Partitions {
    /// The least key that each may hold. The first is the empty key.
    starts: Vec<Bytes>,
    partitions: Vec<Arc<Partition>>,
    /// How many live keys each has, together with those before it.
    live_through: Vec<u64>,
    /// Whether they are on an object store.
    pub(crate) are_remote: bool,
}

/// The first partition takes all keys below its own, whatever start it comes with.
impl FromIterator<(Bytes, Arc<Partition>)> for Partitions {
    fn from_iter<I: IntoIterator<Item = (Bytes, Arc<Partition>)>>(items: I) -> Self {
        let mut all = Self::default();
        for (start, partition) in items {
            all.starts.push(if all.starts.is_empty() { Bytes::default() } else { start });
            all.live_through.push(all.live_keys().saturating_add(partition.live_keys));
            all.are_remote = partition.index.folder.is_remote();
            all.partitions.push(partition);
        }
        all
    }
}

impl Partitions {
    #[inline]
    pub(crate) fn all(&self) -> &[Arc<Partition>] {
        &self.partitions
    }

    /// Each with its start.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Bytes, Arc<Partition>)> {
        self.starts.iter().cloned().zip(self.partitions.iter().cloned())
    }

    /// The same partitions, with pieces in the place of some. The changes are in key order.
    pub(crate) fn replacing(
        &self,
        changes: impl IntoIterator<Item = (Range<usize>, Pieces)>,
    ) -> Self {
        let (mut all, mut old, mut passed) = (Pieces::new(), self.iter(), 0);
        for (numbers, pieces) in changes {
            all.extend(old.by_ref().take(numbers.start - passed).chain(pieces));
            old.by_ref().take(numbers.len()).for_each(drop);
            passed = numbers.end;
        }
        all.into_iter().chain(old).collect()
    }

    /// The number of the partition that `key` belongs in; zero if there are none.
    #[inline]
    pub(crate) fn number_of(&self, key: &[u8]) -> usize {
        self.starts.get(1..).map_or(0, |later| later.partition_point(|start| **start <= *key))
    }

    #[inline]
    pub(crate) fn holding(&self, key: &[u8]) -> Option<&Partition> {
        self.partitions.get(self.number_of(key)).map(|partition| &**partition)
    }

    /// The keys that belong in a partition. With no partitions, number zero takes all keys.
    pub(crate) fn span(&self, number: usize) -> Span {
        let start = self.starts.get(number).cloned().unwrap_or_default();
        Span { start, end: self.starts.get(number + 1).cloned() }
    }

    /// The numbers of those that have keys in common with `span`.
    pub(crate) fn meeting(&self, span: &Span) -> Range<usize> {
        let end = self.starts.partition_point(|start| span.ends_after(start));
        if span.is_empty() { 0..0 } else { self.number_of(&span.start)..end }
    }

    pub(crate) fn live_keys(&self) -> u64 {
        self.live_through.last().copied().unwrap_or(0)
    }

    pub(crate) fn live_before(&self, number: usize) -> u64 {
        number.checked_sub(1).map_or(0, |before| self.live_through[before])
    }

    /// The number of the partition with the live key that `rank` live keys precede.
    pub(crate) fn number_of_rank(&self, rank: u64) -> usize {
        self.live_through.partition_point(|&through| through <= rank)
    }
}
