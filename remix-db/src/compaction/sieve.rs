//! The pairs that a compaction lets go: those that have expired, and those that a filter drops.

use super::context::CompactionContext;
use super::pool::Pool;
use crate::Result;
use crate::entry::EntryKind;
use crate::functions::CompactionFilter;
use crate::range::Span;
use crate::scheduler::Task;

/// It is given one job's entries, in key order.
pub(super) struct Sieve<'a> {
    context: CompactionContext<'a>,
    /// One that is not defined keeps every pair.
    filter: Option<CompactionFilter<'a>>,
    /// Whether every pair that the filter rules against must go. Only `compact` sets it: other
    /// compactions do not read values that are stored apart.
    is_thorough: bool,
    /// From the first pair that the filter has dropped to the last.
    dropped: Option<Span>,
    has_condemned: bool,
}

impl<'a> Sieve<'a> {
    pub(super) fn new(context: CompactionContext<'a>, is_thorough: bool) -> Self {
        let name = context.keyspace.options.get_compaction_filter();
        let filter = name.and_then(|name| context.shared.options.definitions.filter(name).ok());
        Self { context, filter, is_thorough, dropped: None, has_condemned: false }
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
            (Some(filter), EntryKind::Apart(reference)) if self.is_thorough => {
                filter.keeps(key, &self.context.keyspace.levels.value_afresh(reference)?)
            }
            _ => Ok(true),
        };
        let keeps =
            verdict.inspect_err(|error| self.context.health().note_panic(error)).unwrap_or(true);
        let CompactionContext { shared, keyspace, .. } = self.context;
        if !keeps && keyspace.options.merge_operator.is_some() {
            let most_bytes =
                if self.is_thorough { u64::MAX } else { shared.options.memtable_bytes };
            shared.condemned.push(keyspace.id, key, most_bytes);
            self.has_condemned = true;
            return Ok(true);
        }
        if !keeps {
            let first = self.dropped.as_ref().map_or(key, |span| &span.start);
            self.dropped = Some(Span::inclusive(first, key));
        }
        Ok(keeps)
    }

    pub(super) fn finish(self, pool: &Pool) {
        if self.has_condemned {
            self.context.shared.scheduler.queue.push(Task::DeleteCondemned);
        }
        pool.filtered.lock().extend(self.dropped.map(|span| (self.context.keyspace.id, span)));
    }
}
