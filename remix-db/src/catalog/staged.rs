//! A staged view: runs that wait above a keyspace's partitions, under an index of their own.

use std::sync::{Arc, OnceLock};

use super::{Partition, Partitions};
use crate::memtable::{DeletedRanges, Memtable, Sequence};
use crate::range::Span;
use crate::{Bytes, Result};

/// Its tombstones and range deletes hide the partitions' keys, so it may have no live key at all.
pub(crate) struct Staged {
    /// One partition, of all keys, so that the cursor of the partitions serves here too.
    whole: Partitions,
    /// Read on first use, as the index is.
    deleted: OnceLock<Option<DeletedRanges>>,
}

impl Staged {
    pub(crate) fn new(runs: Partition) -> Arc<Self> {
        let whole = Partitions::from_iter([(Bytes::default(), Arc::new(runs))]);
        Arc::new(Self { whole, deleted: OnceLock::new() })
    }

    #[inline]
    pub(crate) fn runs(&self) -> &Arc<Partition> {
        &self.whole.all()[0]
    }

    #[inline]
    pub(crate) fn as_partitions(&self) -> &Partitions {
        &self.whole
    }

    /// The range deletes of all its runs, or `None` if there are none. Its index has applied them
    /// to its own entries already.
    #[inline]
    pub(crate) fn deleted_ranges(&self) -> Result<Option<&DeletedRanges>> {
        match self.deleted.get() {
            Some(deleted) => Ok(deleted.as_ref()),
            None => self.read_deleted_ranges(),
        }
    }

    /// What [`deleted_ranges`](Self::deleted_ranges) has returned, which it must have.
    #[inline]
    pub(crate) fn known_deleted_ranges(&self) -> Option<&DeletedRanges> {
        debug_assert!(self.deleted.get().is_some());
        self.deleted.get()?.as_ref()
    }

    #[cold]
    fn read_deleted_ranges(&self) -> Result<Option<&DeletedRanges>> {
        let mut spans = Vec::new();
        for table in &self.runs().tables {
            spans.extend(table.deleted_spans()?);
        }
        let memtable = Memtable::new();
        for (span, sequence) in Span::union(spans).iter().zip(1..) {
            memtable.delete_range(&span.start, span.end(), sequence);
        }
        Ok(self.deleted.get_or_init(|| memtable.deleted_ranges(Sequence::MAX)).as_ref())
    }

    /// Whether it could change any key of `span`.
    pub(crate) fn meets(&self, span: &Span) -> bool {
        self.runs().tables.iter().any(|table| table.has_range_deletes || table.meets(span))
    }
}
