//! Compactions that take no new data: those that fall due by themselves, and those on request.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Engine;
use super::shortage::is_out_of_room;
use crate::catalog::{KeyspaceEntry, Partition, Views};
use crate::compaction::{Incoming, Job, map_in_parallel};
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::stats::Cause;
use crate::sync::MutexGuard;
use crate::{Bytes, Error, Result};

impl Engine {
    /// Does a few of the merges and joins that are due, one for each thread, and returns whether
    /// there were any. One that fails changes nothing.
    pub(super) fn keep_up(&self) -> Result<bool> {
        let compaction = self.compaction.lock();
        let is_due = self.is_upkeep_due.swap(false, Ordering::Relaxed);
        if self.is_just_opened.swap(false, Ordering::Relaxed) && self.has_chores() {
            // They may have been put off for want of room, and would fill the disk at each opening.
            self.spares_room.store(true, Ordering::Relaxed);
        }
        if !is_due || !self.has_room_to_merge() {
            return Ok(false);
        }
        let outcome = self.check_writable().and_then(|()| self.do_chores());
        if let Err(error) = &outcome {
            tracing::warn!(%error, "a compaction failed");
        }
        // A flush that waits goes before the next of these.
        MutexGuard::unlock_fair(compaction);
        outcome
    }

    fn has_chores(&self) -> bool {
        let is_due =
            |it: &KeyspaceEntry| !self.workshop(it).chores(&it.views.partitions).is_empty();
        self.current.load().catalog.keyspaces.iter().any(is_due)
    }

    fn do_chores(&self) -> Result<bool> {
        let (version, threads) = (self.current.load_full(), self.options.background_threads);
        for keyspace in &version.catalog.keyspaces {
            let (workshop, partitions) = (self.workshop(keyspace), &keyspace.views.partitions);
            let mut chores = workshop.chores(partitions);
            chores.truncate(threads.max(1));
            if chores.is_empty() {
                continue;
            }
            let outcomes = map_in_parallel(&chores, threads, |chore| {
                Ok((chore.partitions(), workshop.run_chore(partitions, chore)))
            })?;
            let (mut changes, mut result) = (Vec::new(), Ok(true));
            for (numbers, outcome) in outcomes {
                match outcome {
                    Ok(pieces) => changes.push((numbers, pieces)),
                    Err(error) => result = Err(self.give_up(&partitions.all()[numbers], error)),
                }
            }
            if !changes.is_empty() {
                self.commit_views(keyspace.id, keyspace.views.over(partitions.replacing(changes)))?;
            }
            return result;
        }
        Ok(false)
    }

    /// Keeps a chore that has failed from being tried again and again, or holding up the rest.
    /// Gives `error` back.
    fn give_up(&self, partitions: &[Arc<Partition>], error: Error) -> Error {
        if is_out_of_room(&error) {
            self.spares_room.store(true, Ordering::Relaxed);
        } else {
            partitions.iter().for_each(|it| it.is_shunned.store(true, Ordering::Relaxed));
            self.is_upkeep_due.store(true, Ordering::Relaxed);
            self.folder.trash.bell.ring();
        }
        error
    }

    /// Rewrites the partitions that meet `span`. Each has its own commit, so that little extra
    /// space is needed and flushes can come between them.
    pub(crate) fn compact(&self, id: KeyspaceId, mut span: Span) -> Result<()> {
        self.flush()?;
        let compaction = self.compaction.lock();
        let drained = self.drain(id, &span);
        drop(compaction);
        self.empty_trash();
        drained?;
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

    /// Moves a keyspace's staged view into its partitions, if it meets `span`.
    /// The `compaction` lock must be held.
    pub(super) fn drain(&self, id: KeyspaceId, span: &Span) -> Result<()> {
        let version = self.current.load_full();
        let Some(keyspace) = version.catalog.keyspace(id) else { return Ok(()) };
        let staged @ Some(_) = keyspace.views.staged.as_deref().filter(|it| it.meets(span)) else {
            return Ok(());
        };
        let changes =
            self.absorb(&[(keyspace, Incoming::Layers { memtable: None, staged })], false)?;
        changes.into_iter().try_for_each(|(id, views)| self.commit_views(id, views))
    }

    /// Returns where the next partition starts.
    fn compact_first(&self, id: KeyspaceId, span: &Span) -> Result<Option<Bytes>> {
        let version = self.current.load_full();
        let Some(keyspace) = version.catalog.keyspace(id) else { return Ok(None) };
        let (workshop, partitions) = (self.workshop(keyspace), &keyspace.views.partitions);
        let Some(number) = partitions.meeting(span).next() else { return Ok(None) };
        if Job::new(&workshop, partitions, number).is_worth_rewriting()? {
            let pieces = workshop.rewrite(partitions, number..number + 1, Cause::Manual)?;
            let partitions = partitions.replacing([(number..number + 1, pieces)]);
            self.commit_views(id, keyspace.views.over(partitions))?;
            self.spares_room.store(false, Ordering::Relaxed);
        }
        Ok(partitions.span(number).end)
    }

    /// Commits what `change` makes of a keyspace's views, which nothing else changes meanwhile.
    /// Does nothing if the keyspace has been dropped.
    pub(crate) fn replace_views(
        &self,
        id: KeyspaceId,
        change: impl FnOnce(&KeyspaceEntry) -> Result<Views>,
    ) -> Result<()> {
        let _compaction = self.compaction.lock();
        let version = self.current.load_full();
        let Some(keyspace) = version.catalog.keyspace(id) else { return Ok(()) };
        self.commit_views(id, change(keyspace)?)
    }
}
