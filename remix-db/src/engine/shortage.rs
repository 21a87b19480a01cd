//! Running on a disk that is full.
//!
//! A shortage begins when the reserve cannot grow, or a flush finds no room. Nothing is lost by
//! either, so the store stays open: it refuses what would add data, takes deletes, and lends its
//! reserve to the work of applying them. The shortage ends when a flush is likely to fit again.

use std::io::ErrorKind::{QuotaExceeded, StorageFull};
use std::sync::atomic::Ordering;

use super::reserve::Level;
use super::{Engine, Writer};
use crate::catalog::{KeyspaceEntry, Partition};
use crate::compaction::Job;
use crate::memtable::Sequence;
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::version::Layers;
use crate::{Durability, Error, Result};

pub(super) struct Shortage {
    pub(super) cause: Error,
    /// Deletes stop at this size of the memtables, which cannot be flushed to make way for more.
    pub(super) memtable_limit: u64,
    /// Whether anything has happened that might let a flush succeed, since the last one failed.
    pub(super) is_flush_due: bool,
}

pub(super) fn is_out_of_room(error: &Error) -> bool {
    matches!(error, Error::Io { error, .. } if matches!(error.kind(), StorageFull | QuotaExceeded))
}

impl Engine {
    /// Gives `cause` back.
    #[cold]
    pub(super) fn begin_shortage(&self, writer: &mut Writer, cause: Error) -> Error {
        if writer.shortage.is_none() {
            tracing::warn!(%cause, "the store takes only deletes until there is room");
            let memtable_limit = writer.memtable_bytes + self.options.memtable_bytes;
            writer.shortage =
                Some(Shortage { cause: cause.clone(), memtable_limit, is_flush_due: true });
            writer.reserve.log_limit = 0;
        }
        cause
    }

    pub(super) fn is_short(&self) -> bool {
        let mut writer = self.writer.lock();
        writer.logs().is_ok() && writer.shortage.is_some()
    }

    /// Ends a shortage if the disk has room, and begins one if it has not.
    pub(super) fn check_room(&self) -> Result<()> {
        // Not beside a flush, a commit or buffered deletes, which may be using the reserve's room.
        let _compaction = self.compaction.lock();
        let _manifest = self.manifest.lock();
        let mut writer = self.writer.lock();
        if writer.shortage.is_some() {
            writer.with_log(|log| log.write_out_batches())?;
        }
        let log_bytes = writer.logs()?.bytes();
        if let Err(error) = writer.reserve.hold_with_room(&self.folder, log_bytes) {
            // If other files have taken even this, there is nothing to be done about it.
            let _ = writer
                .hold(&self.folder, Level::Delete)
                .or_else(|_| writer.hold(&self.folder, Level::Reopen));
            return Err(self.begin_shortage(&mut writer, error));
        }
        if writer.shortage.take().is_some() {
            tracing::info!("the disk has room again");
            self.folder.trash.bell.ring();
        }
        Ok(())
    }

    /// Ends the sparing of room, if the disk could now hold a merge on each thread and a second copy
    /// of the staged runs. The `compaction` lock must be held.
    pub(super) fn has_room_to_merge(&self) -> bool {
        if !self.spares_room.load(Ordering::Relaxed) {
            return true;
        }
        let _manifest = self.manifest.lock();
        let mut writer = self.writer.lock();
        let views = || writer.version.catalog.keyspaces.iter().map(|keyspace| &keyspace.views);
        let partitions = views().flat_map(|it| it.partitions.all());
        let largest = partitions.map(|it| it.bytes()).max().unwrap_or(0);
        let staged: u64 = views().flat_map(|it| &it.staged).map(|it| it.runs().bytes()).sum();
        let bytes = largest * (self.options.background_threads as u64 + 2) + 2 * staged;
        let has_room = writer.reserve.could_add(&self.folder, bytes);
        self.spares_room.store(!has_room, Ordering::Relaxed);
        has_room
    }

    /// Tries to end a shortage, for a write that it keeps out.
    #[cold]
    pub(super) fn seek_room(&self) -> Result<()> {
        self.empty_trash();
        let is_due = || self.writer.lock().shortage.as_ref().is_some_and(|it| it.is_flush_due);
        match self.check_room() {
            Err(_) if is_due() => self.flush_in_shortage().and_then(|()| self.check_room()),
            result => result,
        }
    }

    /// A flush that frees what it can before it writes anything large.
    pub(super) fn flush_in_shortage(&self) -> Result<()> {
        if let Some(shortage) = &mut self.writer.lock().shortage {
            shortage.is_flush_due = false;
        }
        self.empty_trash();
        let flushed = self.trim().and_then(|()| self.flush_memtables());
        self.empty_trash();
        if self.check_writable().is_err() {
            return flushed;
        }
        // A shortage that goes on is no failure of the flush, but the end of all writing is.
        let room = self.check_room();
        if self.check_writable().is_err() { room.and(flushed) } else { flushed }
    }

    /// Lets go of the tables that the upper layers' range deletes cover, ahead of the flush. The
    /// deletes stay where they are, and already hide those tables.
    fn trim(&self) -> Result<()> {
        let _compaction = self.compaction.lock();
        let version = self.current.load_full();
        let at = version.visible();
        let mut deleted = (version.catalog.keyspaces.iter().zip(&version.keyspaces))
            .map(|(keyspace, layers)| Ok((keyspace.id, deleted_spans(layers, at)?)))
            .collect::<Result<Vec<_>>>()?;
        deleted.retain(|(_, spans)| !spans.is_empty());
        let is_early = (version.keyspaces.iter().flat_map(|layers| layers.memtables()))
            .any(|memtable| memtable.deleted_ranges(at).is_some());
        // It would keep the files.
        drop(version);
        if is_early {
            self.early_deletions.fetch_add(1, Ordering::SeqCst);
            self.persist(Durability::Sync)?;
        }
        // Whole partitions go first, since that takes no room.
        deleted.iter().try_for_each(|(id, spans)| self.drop_partitions(*id, spans))?;
        deleted.iter().try_for_each(|(id, spans)| self.drop_tables(*id, spans))
    }

    fn drop_partitions(&self, id: KeyspaceId, deleted: &[Span]) -> Result<()> {
        let is_dead = |it: &Partition| it.tables.iter().all(|table| table.is_covered_by(deleted));
        let Some(old) = self.entry(id).map(|keyspace| keyspace.views) else { return Ok(()) };
        if old.partitions.all().iter().any(|partition| is_dead(partition)) {
            let kept = old.over(old.partitions.iter().filter(|(_, it)| !is_dead(it)).collect());
            drop(old);
            self.commit_views(id, kept)?;
            self.empty_trash();
        }
        Ok(())
    }

    /// Each partition has its own commit, so that it makes room for the next. They go from last
    /// to first, since one may become several.
    fn drop_tables(&self, id: KeyspaceId, deleted: &[Span]) -> Result<()> {
        for number in (0..self.entry(id).map_or(0, |it| it.views.partitions.all().len())).rev() {
            let Some(keyspace) = self.entry(id) else { break };
            let (workshop, views) = (self.workshop(&keyspace), &keyspace.views);
            let job = Job::new(&workshop, &views.partitions, number);
            if !job.loses_entries_unread(deleted) {
                continue;
            }
            self.writer.lock().hold(&self.folder, Level::Reopen)?;
            let trimmed = job.trim(deleted).and_then(|pieces| {
                let partitions = views.partitions.replacing([(number..number + 1, pieces)]);
                self.commit_views(id, views.over(partitions))
            });
            drop(keyspace);
            self.empty_trash();
            match trimmed {
                Err(error) if !is_out_of_room(&error) || !self.is_short() => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    fn entry(&self, id: KeyspaceId) -> Option<KeyspaceEntry> {
        self.current.load().catalog.keyspace(id).cloned()
    }
}

fn deleted_spans(layers: &Layers, at: Sequence) -> Result<Vec<Span>> {
    let staged = layers.views.staged.as_ref().map(|it| it.deleted_ranges()).transpose()?.flatten();
    let mut spans = Vec::new();
    for ranges in layers.memtables().filter_map(|it| it.deleted_ranges(at)).chain(staged.cloned()) {
        spans.extend(ranges.within(&Span::default()));
    }
    Ok(Span::union(spans))
}
