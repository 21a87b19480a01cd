//! A bulk write: a batch or transaction so large that it goes straight into tables.
//!
//! It is in no log and none of the store's memtables. One manifest commits it, as for a flush.

use std::iter;

use super::compactor::{Compactor, Exclusive};
use super::input::Source;
use super::ledger::Outcome;
use super::sorted_batch::SortedBatch;
use super::transfer::{self, Transfer};
use crate::Result;
use crate::catalog::Depth;
use crate::memtable::{Changes, Memtable, Sequence};
use crate::operation::{Change, DefaultExpiries, KeyspaceId, Operation};
use crate::range::{Direction, Span};
use crate::version::Version;
use crate::write::{Effects, Progress};

/// The writes to each keyspace, in a form that can be read in key order.
pub(crate) struct Bulk<'a> {
    parts: Vec<(KeyspaceId, Part<'a>)>,
    default_expiries: DefaultExpiries,
    all_keys: Span,
}

enum Part<'a> {
    Batch(Box<SortedBatch<'a>>),
    Memtable(&'a Memtable),
}

impl<'a> Bulk<'a> {
    /// Of an encoded batch with `len` writes.
    pub(crate) fn of_batch(
        encoded: &'a [u8],
        len: usize,
        default_expiries: DefaultExpiries,
    ) -> Self {
        let sorted = SortedBatch::of_keyspaces(encoded, len).into_iter();
        let parts = sorted.map(|(id, batch)| (id, Part::Batch(Box::new(batch)))).collect();
        Self { parts, default_expiries, all_keys: Span::default() }
    }

    /// Of a transaction's own memtables, which must take no more writes.
    pub(crate) fn of_memtables(all: impl Iterator<Item = (KeyspaceId, &'a Memtable)>) -> Self {
        let parts = all.map(|(id, memtable)| (id, Part::Memtable(memtable))).collect();
        Self { parts, default_expiries: DefaultExpiries::default(), all_keys: Span::default() }
    }

    /// Operations with the same effect: in each keyspace the range deletes, and then single keys.
    pub(crate) fn operations(&self) -> impl Iterator<Item = Operation<'_>> {
        self.parts
            .iter()
            .flat_map(|&(keyspace, ref part)| {
                part.changes(&self.all_keys).map(move |change| Operation { keyspace, change })
            })
            .map(|operation| self.default_expiries.given_to(operation))
    }
}

impl Part<'_> {
    fn source(&self) -> Source<'_> {
        match self {
            Self::Batch(batch) => Source::Batch(batch),
            Self::Memtable(memtable) => Source::Memtable(memtable),
        }
    }

    fn changes<'a>(&'a self, all_keys: &'a Span) -> impl Iterator<Item = Change<'a>> {
        const EVER: [Sequence; 2] = [0, Sequence::MAX];
        let (ranges, entries): (_, Box<dyn Iterator<Item = _>>) = match self {
            Self::Batch(batch) => {
                let mut cursor = batch.seek(&[]);
                let next = move || {
                    let changes = Change::making(cursor.entry()?.0, cursor.versions());
                    cursor.advance();
                    Some(changes)
                };
                (&batch.range_deletes, Box::new(iter::from_fn(next).flatten()))
            }
            Self::Memtable(memtable) => {
                // Only a get tells whether a later range delete covers a key.
                let keys = Changes::new(memtable, EVER, all_keys, Direction::Forward);
                let changes = |(key, _)| Change::making(key, memtable.versions(key, Sequence::MAX));
                (*memtable, Box::new(keys.flat_map(changes)))
            }
        };
        let ranges = ranges.ranges_deleted_between(EVER);
        let ranges = ranges.map(|range| Change::DeleteRange(range.start, range.end));
        ranges.chain(entries)
    }
}

/// Writes the tables and commits them, unless `check` fails at the commit. The store's memtables
/// must be empty, and stay so.
pub(crate) fn commit_bulk(
    compactor: &Compactor,
    bulk: &Bulk<'_>,
    check: impl FnOnce(&Version) -> Result<()>,
) -> Result<()> {
    compactor.exclusively(|Exclusive { compactor }| {
        let shared = &compactor.shared;
        shared.scheduler.health.check_writable()?;
        let catalog = shared.versions.catalog();
        // If a keyspace is gone, the check will fail.
        let transfers = Vec::from_iter(bulk.parts.iter().filter_map(|(id, part)| {
            let mut context = compactor.context(&catalog, catalog.keyspace(*id)?);
            (context.maps_new_tables, context.default_expiry) =
                (false, bulk.default_expiries.of(*id));
            let (source, span) = (part.source(), Span::default());
            Some(Transfer { context, source, span, target: Depth::Upper(0), may_stage: true })
        }));
        let threads = shared.options.background_threads;
        let jobs = |pool: &_| transfer::run_all(&transfers, threads, &Progress::default(), pool);
        let edit = Outcome::of((shared, &catalog), 0, jobs)?.into_edit(shared, &catalog);
        let changed = bulk.operations().map(|it| (it.keyspace, it.change.span()));
        compactor.committer.commit(Effects::changing(changed), |_| {
            check(&shared.versions.current.load()).map(|()| edit)
        })
    })
}
