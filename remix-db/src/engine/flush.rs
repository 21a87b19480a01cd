//! Flushes, and compactions on request.

use std::sync::atomic::Ordering;
use std::time::Instant;

use super::Engine;
use super::commit::Effects;
use super::reserve::Level;
use super::shortage::is_out_of_room;
use crate::catalog::{Catalog, KeyspaceEntry, Partitions};
use crate::compaction::{Destination, Incoming, Job, map_in_parallel};
use crate::log::LogWriter;
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::sync::MutexGuard;
use crate::{Bytes, Durability, Result};

impl Engine {
    /// Moves all earlier writes into tables.
    pub(crate) fn flush(&self) -> Result<()> {
        if !self.is_short() {
            match self.flush_memtables() {
                Err(_) if self.is_short() => {}
                result => return result.map(|()| self.fit_reserve()),
            }
        }
        self.flush_in_shortage()
    }

    /// Gives back what the reserve does not need. The next write makes up for a failure.
    pub(super) fn fit_reserve(&self) {
        let mut writer = self.writer.lock();
        if writer.shortage.is_none() {
            let _ = writer.hold(&self.folder, Level::Whole);
        }
    }

    pub(super) fn flush_memtables(&self) -> Result<()> {
        let (log, has_batches) =
            self.writer.lock().with_log(|log| Ok((log.file(), log.has_batches())))?;
        if has_batches {
            // The switch would sync too, but writers would have to wait for all of it.
            self.persist(Durability::Sync)?;
            while !self.try_switch(log.number)? {
                self.flush_frozen()?;
            }
        }
        self.flush_frozen()?;
        self.empty_trash();
        Ok(())
    }

    /// Moves the frozen memtables into tables, or waits for whoever is doing so. Returns whether
    /// it did the work.
    pub(crate) fn flush_frozen(&self) -> Result<bool> {
        let _compaction = self.compaction.lock();
        let mut writer = self.writer.lock();
        let logs = writer.logs()?;
        if logs.next.is_some() {
            return Ok(false);
        }
        let active_bytes = logs.active.bytes();
        if writer.shortage.is_some() {
            // The flush can have the frozen log's share. If it fails, its files are deleted.
            writer.reserve.hold(&self.folder, Level::Delete, active_bytes)?;
        }
        drop(writer);
        let Err(error) = self.write_frozen() else { return Ok(true) };
        // The memtables cannot grow for ever, so a failure here must stop writes too.
        if !is_out_of_room(&error) {
            return Err(self.writer.lock().fail(error));
        }
        self.spares_room.store(true, Ordering::Relaxed);
        let error = self.begin_shortage(&mut self.writer.lock(), error);
        self.empty_trash();
        Err(error)
    }

    fn write_frozen(&self) -> Result<()> {
        let (start, version) = (Instant::now(), self.current.load_full());
        let frozen = version.catalog.keyspaces.iter().zip(&version.keyspaces);
        let arrivals: Vec<_> = frozen
            .filter_map(|(keyspace, layers)| {
                Some((keyspace, Incoming::Memtable(layers.frozen.as_ref()?)))
            })
            .collect();
        let changes = self.absorb(&arrivals)?;
        let next = LogWriter::create(&self.folder, version.catalog.store_id)?;
        let next_file = next.file();
        self.commit(Effects { flushed: Some(next), ..Effects::default() }, |catalog| {
            catalog.logs = [catalog.logs[1], next_file];
            set_partitions(catalog, changes);
            Ok(())
        })?;
        self.counters.update(|counts| counts.flushes += 1);
        tracing::info!(keyspaces = arrivals.len(), took = ?start.elapsed(), "flushed the memtables");
        Ok(())
    }

    /// Writes new data into each keyspace's partitions, and returns their successors.
    /// The `compaction` lock must be held until they are committed.
    pub(super) fn absorb(
        &self,
        arrivals: &[(&KeyspaceEntry, Incoming<'_>)],
    ) -> Result<Vec<(KeyspaceId, Partitions)>> {
        let destinations: Vec<_> =
            arrivals.iter().map(|(entry, _)| self.destination(entry)).collect();
        let job_count = |keyspace: &KeyspaceEntry| keyspace.partitions.all().len().max(1);
        let mut jobs = Vec::new();
        for (&(keyspace, incoming), destination) in arrivals.iter().zip(&destinations) {
            let job = |number| (self.job(keyspace, destination, number), incoming);
            jobs.extend((0..job_count(keyspace)).map(job));
        }
        let threads = self.options.background_threads;
        let pieces = map_in_parallel(&jobs, threads, |(job, incoming)| job.absorb(*incoming))?;
        let mut pieces = pieces.into_iter();
        let gather = |(keyspace, _): &(&KeyspaceEntry, _)| {
            (keyspace.id, pieces.by_ref().take(job_count(keyspace)).flatten().collect())
        };
        Ok(arrivals.iter().map(gather).collect())
    }

    pub(super) fn job<'a>(
        &'a self,
        keyspace: &'a KeyspaceEntry,
        destination: &'a Destination,
        number: usize,
    ) -> Job<'a> {
        let (span, old) = (keyspace.partitions.span(number), keyspace.partitions.all().get(number));
        let (counters, spares_room) = (&self.counters, self.spares_room.load(Ordering::Relaxed));
        Job { keyspace: &keyspace.name, destination, counters, span, old, spares_room }
    }

    /// Rewrites the partitions that meet `span`. Each has its own commit, so that little extra
    /// space is needed and flushes can come between them.
    pub(crate) fn compact(&self, id: KeyspaceId, mut span: Span) -> Result<()> {
        self.flush()?;
        loop {
            let compaction = self.compaction.lock();
            let rest = self.compact_first(id, &span);
            MutexGuard::unlock_fair(compaction);
            self.empty_trash();
            match rest? {
                Some(start) => span.start = start,
                None => return Ok(()),
            }
        }
    }

    /// Returns where the next partition starts.
    fn compact_first(&self, id: KeyspaceId, span: &Span) -> Result<Option<Bytes>> {
        let version = self.current.load_full();
        let Some(keyspace) = version.catalog.keyspace(id) else { return Ok(None) };
        let Some(number) = keyspace.partitions.meeting(span).next() else { return Ok(None) };
        let destination = self.destination(keyspace);
        let job = self.job(keyspace, &destination, number);
        if job.is_worth_rewriting()? {
            self.commit_partitions(id, keyspace.partitions.replacing(number, job.rewrite()?))?;
            self.spares_room.store(false, Ordering::Relaxed);
        }
        Ok(job.span.end)
    }

    /// Commits what `change` makes of a keyspace's partitions, which nothing else changes
    /// meanwhile. Does nothing if the keyspace has been dropped.
    pub(crate) fn replace_partitions(
        &self,
        id: KeyspaceId,
        change: impl FnOnce(&KeyspaceEntry) -> Result<Partitions>,
    ) -> Result<()> {
        let _compaction = self.compaction.lock();
        let version = self.current.load_full();
        let Some(keyspace) = version.catalog.keyspace(id) else { return Ok(()) };
        self.commit_partitions(id, change(keyspace)?)
    }

    /// The `compaction` lock must be held.
    pub(super) fn commit_partitions(&self, id: KeyspaceId, partitions: Partitions) -> Result<()> {
        self.commit(Effects::default(), |catalog| {
            catalog.set_partitions(id, partitions);
            Ok(())
        })
    }
}

pub(super) fn set_partitions(catalog: &mut Catalog, changes: Vec<(KeyspaceId, Partitions)>) {
    for (id, partitions) in changes {
        catalog.set_partitions(id, partitions);
    }
}
