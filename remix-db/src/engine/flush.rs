//! Flushes.

use std::sync::atomic::Ordering;
use std::time::Instant;

use super::commit::Effects;
use super::object::MAX_UPLOAD_BYTES;
use super::reserve::Level;
use super::shortage::is_out_of_room;
use super::{Engine, Writer};
use crate::catalog::{KeyspaceEntry, Views};
use crate::compaction::{self, Delivery, Incoming, Limits, Workshop};
use crate::log::LogWriter;
use crate::operation::KeyspaceId;
use crate::{Durability, Result};

/// Tables that take this part of the memtables' size are worth an early flush to free.
const COVERED_PART: u64 = 8;

/// Well within the format's limit for a table.
const MAX_RUN_BYTES: u64 = 8 << 30;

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

    /// Flushes if range deletes have covered enough tables, which an idle store would otherwise
    /// keep for good. Returns whether they had.
    pub(super) fn flush_for_deletes(&self) -> Result<bool> {
        let is_due = self.is_flush_worth_its_deletes(&self.writer.lock());
        if is_due { self.flush_memtables().map(|()| true) } else { Ok(false) }
    }

    #[inline]
    pub(super) fn is_flush_worth_its_deletes(&self, writer: &Writer) -> bool {
        writer.covered_bytes > self.options.memtable_bytes / COVERED_PART
    }

    /// Gives back what the reserve does not need. The next write makes up for a failure.
    pub(super) fn fit_reserve(&self) {
        let mut writer = self.writer.lock();
        if writer.shortage.is_none() {
            let _ = writer.hold(&self.folder, Level::Whole);
        }
    }

    pub(super) fn flush_memtables(&self) -> Result<()> {
        let (log, has_batches) = (self.writer.lock())
            .with_log(|log| log.check_exists().map(|()| (log.file(), log.has_batches())))?;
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
        let (active_bytes, sealed_bytes) = (logs.active.bytes(), logs.sealed_bytes);
        if writer.shortage.is_some() {
            // The flush can have the frozen log's share. If it fails, its files are deleted.
            writer.reserve.hold(&self.folder, Level::Delete, active_bytes)?;
        }
        drop(writer);
        let Err(error) = self.write_frozen(sealed_bytes) else { return Ok(true) };
        // The memtables cannot grow for ever, so a failure here must stop writes too.
        if !is_out_of_room(&error) {
            return Err(self.writer.lock().fail(error));
        }
        self.spares_room.store(true, Ordering::Relaxed);
        let error = self.begin_shortage(&mut self.writer.lock(), error);
        self.empty_trash();
        Err(error)
    }

    fn write_frozen(&self, log_bytes: u64) -> Result<()> {
        let (start, version) = (Instant::now(), self.current.load_full());
        let (mut arrivals, mut memtable_bytes) = (Vec::new(), 0);
        for (keyspace, layers) in version.catalog.keyspaces.iter().zip(&version.keyspaces) {
            if let memtable @ Some(frozen) = layers.frozen.as_deref() {
                let staged = keyspace.views.staged.as_deref();
                arrivals.push((keyspace, Incoming::Layers { memtable, staged }));
                memtable_bytes += frozen.bytes() as u64;
            }
        }
        let were_full = log_bytes.max(memtable_bytes) >= self.options.memtable_bytes;
        let changes = self.absorb(&arrivals, were_full)?;
        let next = LogWriter::create(&self.folder, version.catalog.store_id)?;
        self.commit(Effects { flushed: Some(next), ..Effects::default() }, |catalog| {
            changes.into_iter().for_each(|(id, views)| catalog.set_views(id, views));
            Ok(())
        })?;
        self.counters.update(|counts| counts.flushes += 1);
        tracing::info!(keyspaces = arrivals.len(), took = ?start.elapsed(), "flushed the memtables");
        Ok(())
    }

    /// Writes new data into each keyspace's views, and returns their successors.
    /// The `compaction` lock must be held until they are committed.
    pub(super) fn absorb(
        &self,
        arrivals: &[(&KeyspaceEntry, Incoming<'_>)],
        may_abort: bool,
    ) -> Result<Vec<(KeyspaceId, Views)>> {
        // The padding of blocks can double it.
        let run_bytes = if self.folder.is_remote() { MAX_UPLOAD_BYTES / 2 } else { MAX_RUN_BYTES };
        let deliveries = Vec::from_iter(arrivals.iter().map(|&(keyspace, incoming)| {
            let workshop = self.workshop(keyspace);
            let limits = Limits {
                table_bytes: workshop.destination.table_bytes,
                memtable_bytes: self.options.memtable_bytes,
                run_bytes,
                may_abort,
                spares_room: self.spares_room.load(Ordering::Relaxed),
            };
            Delivery { workshop, views: &keyspace.views, incoming, limits }
        }));
        let views =
            compaction::absorb(&deliveries, self.options.background_threads, &self.progress)?;
        Ok(arrivals.iter().map(|(keyspace, _)| keyspace.id).zip(views).collect())
    }

    pub(super) fn workshop<'a>(&'a self, keyspace: &'a KeyspaceEntry) -> Workshop<'a> {
        let destination = self.destination(keyspace);
        Workshop { keyspace: &keyspace.name, destination, counters: &self.counters }
    }

    /// The `compaction` lock must be held.
    pub(super) fn commit_views(&self, id: KeyspaceId, views: Views) -> Result<()> {
        self.commit(Effects::default(), |catalog| {
            catalog.set_views(id, views);
            Ok(())
        })
    }
}
