//! Committing ingested tables.

use std::sync::Arc;

use super::Engine;
use super::commit::Effects;
use crate::catalog::TableFile;
use crate::compaction::Incoming;
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::sync::MutexGuard;
use crate::{Error, Result};

/// One keyspace's tables, which follow one another in key order. There is at least one.
pub(crate) struct Ingested {
    pub(crate) keyspace: KeyspaceId,
    pub(crate) name: Arc<str>,
    pub(crate) tables: Vec<Arc<TableFile>>,
}

/// Lets writers go on however the commit ends.
struct Paused<'a>(&'a Engine);

impl Drop for Paused<'_> {
    fn drop(&mut self) {
        self.0.writer.lock().is_paused = false;
    }
}

impl Engine {
    /// The tables must lie over all earlier writes, and the memtables lie over all tables. So the
    /// memtables are flushed, and kept empty until the commit; and a staged view that they meet
    /// goes into the partitions first.
    pub(crate) fn ingest(&self, ingested: &[Ingested]) -> Result<()> {
        self.flush()?;
        // Writers need not wait for most of this either.
        self.drain_beneath(ingested, &self.compaction.lock())?;
        let _pause = self.pause.lock();
        self.writer.lock().is_paused = true;
        let _paused = Paused(self);
        self.flush()?;

        let compaction = self.compaction.lock();
        self.drain_beneath(ingested, &compaction)?;
        let version = self.current.load_full();
        let dropped = |item: &Ingested| Error::NoSuchKeyspace { name: item.name.to_string() };
        let (mut arrivals, mut changed) = (Vec::new(), Vec::new());
        for item in ingested {
            let keyspace = version.catalog.keyspace(item.keyspace).ok_or_else(|| dropped(item))?;
            arrivals.push((keyspace, Incoming::Tables(&item.tables)));
            let span = |table: &Arc<TableFile>| Span::inclusive(&table.first_key, &table.last_key);
            changed.extend(item.tables.iter().map(|table| (item.keyspace, span(table))));
        }
        let changes = self.absorb(&arrivals, false)?;
        self.commit(Effects { changed, ..Effects::default() }, |catalog| {
            if let Some(item) =
                ingested.iter().find(|item| catalog.position(item.keyspace).is_none())
            {
                return Err(dropped(item));
            }
            changes.into_iter().for_each(|(id, views)| catalog.set_views(id, views));
            Ok(())
        })?;
        let tables = || ingested.iter().flat_map(|item| &item.tables);
        let bytes: u64 = tables().map(|table| table.file.bytes).sum();
        self.counters.update(|counts| counts.written.ingest += bytes);
        tracing::info!(tables = tables().count(), bytes, "ingested tables");
        Ok(())
    }

    fn drain_beneath(&self, ingested: &[Ingested], _compaction: &MutexGuard<'_, ()>) -> Result<()> {
        for Ingested { keyspace, tables, .. } in ingested {
            if let (Some(first), Some(last)) = (tables.first(), tables.last()) {
                self.drain(*keyspace, &Span::inclusive(&first.first_key, &last.last_key))?;
            }
        }
        Ok(())
    }
}
