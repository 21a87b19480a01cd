//! The pairs that a compaction lets go: those that have expired, and those that a filter drops.

use super::context::CompactionContext;
use super::pool::Pool;
use crate::Result;
use crate::entry::EntryKind;
use crate::functions::CompactionFilter;
use crate::range::Span;

/// It is given one job's entries, in key order.
pub(super) struct Sieve<'a> {
    context: CompactionContext<'a>,
    /// One that is not defined keeps every pair.
    filter: Option<CompactionFilter<'a>>,
    /// Whether to read values that are stored apart for the filter. Most compactions must not, since
    /// values are stored apart to spare them that.
    reads_apart: bool,
    /// From the first pair that the filter has dropped to the last.
    dropped: Option<Span>,
}

impl<'a> Sieve<'a> {
    pub(super) fn new(context: CompactionContext<'a>, reads_apart: bool) -> Self {
        let name = context.keyspace.options.get_compaction_filter();
        let filter = name.and_then(|name| context.shared.options.definitions.filter(name).ok());
        Self { context, filter, reads_apart, dropped: None }
    }

    /// A pair that goes becomes a tombstone, so that it uncovers no older value.
    #[inline]
    pub(super) fn pass<'b>(&mut self, key: &[u8], kind: EntryKind<'b>) -> Result<EntryKind<'b>> {
        let kind = kind.as_of(self.context.now);
        Ok(if self.filter.is_none() || self.keeps(key, kind)? {
            kind
        } else {
            EntryKind::Tombstone
        })
    }

    #[inline(never)]
    fn keeps(&mut self, key: &[u8], kind: EntryKind<'_>) -> Result<bool> {
        let verdict = match (&self.filter, kind.lasting()) {
            (Some(filter), EntryKind::Value(value)) => filter.keeps(key, value),
            (Some(filter), EntryKind::Apart(reference)) if self.reads_apart => {
                filter.keeps(key, &self.context.keyspace.levels.value_afresh(reference)?)
            }
            _ => Ok(true),
        };
        let keeps = verdict.inspect_err(|error| self.context.report(error)).unwrap_or(true);
        if !keeps {
            let first = self.dropped.as_ref().map_or(key, |span| &span.start);
            self.dropped = Some(Span::inclusive(first, key));
        }
        Ok(keeps)
    }

    pub(super) fn finish(self, pool: &Pool) {
        pool.filtered.lock().extend(self.dropped.map(|span| (self.context.keyspace.id, span)));
    }
}
