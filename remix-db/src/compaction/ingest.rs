//! An ingest: sorted pairs that are written as tables, and put into the bottom level in one commit.
//!
//! That takes a drain of the staged data there, and a new index for each partition. Where those would be
//! downloaded and uploaded, a small ingest goes the way of a flush instead, and may be staged.

use std::sync::Arc;

use super::compactor::{Compactor, Exclusive};
use super::input::Source;
use super::ledger::Outcome;
use super::manual::drain_all;
use super::table_writer::{Finished, TableWriter};
use super::transfer::{self, Transfer};
use super::value_writer::ValueWriter;
use crate::catalog::{Catalog, Depth, KeyspaceEntry, Levels, Partition, TableFile, ValueFile};
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::write::{Effects, Progress};
use crate::{Error, Result};

/// A larger ingest is never staged, since that writes it a second time.
const MOST_STAGED_BYTES: u64 = 16 << 20;

/// Writes one keyspace's part of an ingest.
pub(crate) struct IngestWriter {
    keyspace: KeyspaceId,
    pub(crate) name: Arc<str>,
    pub(crate) tables: TableWriter,
    /// See [`Compactor::ingests`].
    under_way: Arc<()>,
}

impl IngestWriter {
    pub(crate) fn new(compactor: &Compactor, catalog: &Catalog, keyspace: &KeyspaceEntry) -> Self {
        let destination = compactor.context(catalog, keyspace).destination(Depth::Bottom);
        Self {
            keyspace: keyspace.id,
            name: Arc::clone(&keyspace.name),
            tables: TableWriter::new(destination.clone(), ValueWriter::new(destination, 0)),
            under_way: Arc::clone(&compactor.ingests),
        }
    }

    pub(crate) fn finish(self, catalog: &Catalog) -> Result<Ingested> {
        let Self { keyspace, name, tables, under_way } = self;
        let Finished { tables, mut unsynced, values } = tables.finish()?;
        unsynced.sync()?;
        let value_files = values.finish()?;
        let mut ingested = Ingested {
            keyspace,
            name,
            tables,
            value_files,
            may_stage: false,
            _under_way: under_way,
        };
        ingested.may_stage = ingested.is_small_beside(&ingested.keyspace_in(catalog)?.levels);
        Ok(ingested)
    }
}

/// One keyspace's ingested tables, which follow one another in key order. There is at least one.
pub(crate) struct Ingested {
    keyspace: KeyspaceId,
    name: Arc<str>,
    tables: Vec<Arc<TableFile>>,
    value_files: Vec<Arc<ValueFile>>,
    /// If not, the staged data over its keys must be drained first.
    may_stage: bool,
    _under_way: Arc<()>,
}

impl Ingested {
    /// The keys from its first to its last.
    fn span(&self) -> Span {
        let spans = self.tables.iter().map(|table| table.span());
        spans.reduce(|hull, span| hull.hull(&span)).unwrap_or_default()
    }

    fn is_small_beside(&self, levels: &Levels) -> bool {
        let span = self.span();
        let moved_bytes = levels.iter().flat_map(|(depth, level)| {
            let moved = move |it: &Arc<Partition>| match depth {
                Depth::Bottom => it.index.bytes,
                Depth::Upper(_) => it.bytes(),
            };
            level.partitions()[level.meeting(&span)].iter().map(moved)
        });
        let own_bytes: u64 = self.tables.iter().map(|table| table.data_bytes).sum();
        levels.has_round_trips() && own_bytes <= moved_bytes.sum::<u64>().min(MOST_STAGED_BYTES)
    }

    fn keyspace_in<'a>(&self, catalog: &'a Catalog) -> Result<&'a KeyspaceEntry> {
        let dropped = || Error::NoSuchKeyspace { name: self.name.to_string() };
        catalog.keyspace(self.keyspace).ok_or_else(dropped)
    }
}

/// Moves down the staged data that an ingest's tables must lie over.
pub(crate) fn clear_for_ingest(compactor: &Compactor, ingested: &[Ingested]) -> Result<()> {
    let mut direct = ingested.iter().filter(|item| !item.may_stage);
    direct.try_for_each(|item| drain_all(compactor, item.keyspace, &item.span()))
}

/// Puts ingested tables into the levels. The memtables must be empty, and stay so.
pub(crate) fn ingest(compactor: &Compactor, ingested: &[Ingested]) -> Result<()> {
    clear_for_ingest(compactor, ingested)?;
    compactor.exclusively(|levels| commit_ingest(levels, ingested))
}

fn commit_ingest(Exclusive { compactor }: Exclusive<'_>, ingested: &[Ingested]) -> Result<()> {
    let (shared, mut transfers) = (&compactor.shared, Vec::new());
    shared.scheduler.health.check_writable()?;
    let catalog = shared.versions.catalog();
    for item in ingested {
        let context = compactor.context(&catalog, item.keyspace_in(&catalog)?);
        let (source, span) = (Source::Tables(&item.tables), Span::default());
        let target = if item.may_stage { Depth::Upper(0) } else { Depth::Bottom };
        transfers.push(Transfer { context, source, span, target, may_stage: item.may_stage });
    }
    let threads = shared.options.background_threads;
    let jobs = |pool: &_| transfer::run_all(&transfers, threads, &Progress::default(), pool);
    let mut outcome = Outcome::of((shared, &catalog), 0, jobs)?;
    for item in ingested {
        outcome
            .value_files
            .extend(item.value_files.iter().map(|it| (item.keyspace, Arc::clone(it))));
    }
    let edit = outcome.into_edit(shared, &catalog);
    let tables =
        || ingested.iter().flat_map(|item| item.tables.iter().map(|table| (item.keyspace, table)));
    let changed = tables().map(|(keyspace, table)| (keyspace, table.span()));
    compactor.committer.commit(Effects::changing(changed), |catalog| {
        let version = shared.versions.current.load();
        for item in ingested {
            item.keyspace_in(catalog)?;
            let expires = item.tables.iter().any(|table| table.expiries.is_some());
            version
                .layers(item.keyspace)
                .filter(|_| expires)
                .map_or(Ok(()), |it| it.check_may_expire())?;
        }
        Ok(edit)
    })?;
    let bytes: u64 = tables().map(|(_, table)| table.file.bytes).sum();
    shared.counters.update(|counts| counts.written.ingest += bytes);
    tracing::info!(tables = tables().count(), bytes, "ingested tables");
    Ok(())
}
