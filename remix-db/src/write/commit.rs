//! Committing an edit: the manifest, then the readers, then the deletion of what it lets go.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::ManifestWriter;
use super::{Effects, SpaceManager, WritePipeline};
use crate::catalog::manifest::Close;
use crate::catalog::{Catalog, FileChanges, VersionEdit};
use crate::files::StoredFile;
use crate::log::LogFile;
use crate::scheduler::{QUIET_TIME, Scheduler, Task};
use crate::shared::Shared;
use crate::storage::{Collection, Collector, Commit};
use crate::sync::Mutex;
use crate::{Error, Result};

/// Its locks come before those of the space manager and the pipeline, in the order of its fields.
pub(crate) struct Committer {
    shared: Arc<Shared>,
    writes: Arc<WritePipeline>,
    space: Arc<SpaceManager>,
    /// Held for one commit.
    manifest: Mutex<ManifestWriter>,
    pub(crate) collection: Collection,
    /// Whether the newest manifest is of an older format.
    is_outdated: AtomicBool,
    /// Whether the newest manifest records this writer's close.
    has_recorded_close: AtomicBool,
}

impl Committer {
    pub(crate) fn new(
        shared: Arc<Shared>,
        (writes, space): (Arc<WritePipeline>, Arc<SpaceManager>),
        manifest: ManifestWriter,
        collector: Box<dyn Collector>,
    ) -> Self {
        let is_outdated = manifest.chain().is_outdated().into();
        let (folder, scheduler) = (Arc::clone(&shared.folder), Arc::clone(&shared.scheduler));
        Self {
            shared,
            writes,
            space,
            manifest: Mutex::new(manifest),
            collection: Collection::new(folder, scheduler, collector),
            is_outdated,
            has_recorded_close: false.into(),
        }
    }

    /// Commits the edit that `make_edit` gives for the current catalog. Every file that it adds
    /// must be synced.
    ///
    /// If `make_edit` fails or there is no space, nothing has changed. After any later failure the
    /// commit may or may not have landed, and the store takes no more writes.
    pub(crate) fn commit(
        &self,
        effects: Effects<'_>,
        make_edit: impl FnOnce(&Catalog) -> Result<VersionEdit>,
    ) -> Result<()> {
        self.commit_with(&mut self.manifest.lock(), effects, None, make_edit)
    }

    fn commit_with(
        &self,
        manifest: &mut ManifestWriter,
        effects: Effects<'_>,
        close: Option<Close>,
        make_edit: impl FnOnce(&Catalog) -> Result<VersionEdit>,
    ) -> Result<()> {
        let Scheduler { health, queue, .. } = &*self.shared.scheduler;
        health.check_writable()?;
        let old = self.shared.versions.catalog();
        // It records how much is synced, so that a log which loses its end is known for damaged.
        let logs = self.writes.log_extent(effects.is_flush)?;
        let mut edit = make_edit(&old)?;
        // A keyspace may have been dropped while a job was writing its tables.
        edit.splices.retain(|splice| old.position(splice.keyspace).is_some());
        edit.values.retain(|values| old.position(values.keyspace).is_some());
        let new = edit.applied_to(&old).expect("an edit fits the catalog that it was made for");
        let new = Arc::new(Catalog { logs, ..new });

        let FileChanges { added, removed } = edit.file_changes(&old);
        let bytes_of = |files: &[&StoredFile]| files.iter().map(|file| file.bytes).sum::<u64>();
        // Values that die are as good as removed, since the reserve has room to collect them.
        let freed_bytes =
            bytes_of(&removed) + new.dead_value_bytes().saturating_sub(old.dead_value_bytes());
        let loan = self.space.admit_commit(!effects.is_flush && bytes_of(&added) > freed_bytes)?;
        added.iter().for_each(|file| file.keep());
        let has_new_files = effects.is_flush || !added.is_empty();
        let old_chain_bytes = manifest.chain().stored_bytes();
        let written = manifest.commit((&old, &edit, &new), has_new_files, loan.is_some(), close);
        let bytes = written.map_err(|error| health.fail(error))?;
        drop(loan);
        self.is_outdated.store(false, Relaxed);
        self.shared.counters.update(|counts| {
            counts.written.manifest += bytes;
            counts.largest_job_bytes = counts.largest_job_bytes.max(bytes + bytes_of(&added));
        });

        let (all_log_bytes, active_log_bytes) = self.writes.log_bytes();
        let flushed_bytes = if effects.is_flush { all_log_bytes - active_log_bytes } else { 0 };
        let _old_version = self.writes.install(Arc::clone(&new), effects, &edit.filtered);
        self.space.committed(&new, manifest.chain().bytes());
        let (trash, chain) = (&self.shared.folder.trash, manifest.chain().clone());
        let is_kept = |log: &&LogFile| new.logs.files().iter().any(|it| it.number == log.number);
        let old_logs = old.logs.files().iter().filter(|log| !is_kept(log));
        let log_sizes = old_logs.clone().map(|log| (log.name(), log.synced_bytes));
        trash.expect(removed.iter().map(|file| (file.name, file.bytes)).chain(log_sizes));
        removed.iter().for_each(|file| file.retire());
        old_logs.for_each(|log| trash.add(log.name()));
        if self.collection.is_remote() {
            let freed_bytes =
                flushed_bytes + if chain.ends_in_edit() { 0 } else { old_chain_bytes };
            self.collection.committed(Commit { chain, logs: new.logs.clone(), freed_bytes });
        }
        self.collection.wake();
        if !added.is_empty() || !removed.is_empty() || !edit.keyspaces.is_empty() {
            queue.push(Task::Drain);
            queue.push(Task::Upkeep);
        }
        if !edit.values.is_empty() {
            queue.push(Task::CollectValues);
        }
        if !edit.values.is_empty() || new.keyspaces.iter().any(|it| it.levels.has_expiring()) {
            queue.push_after(Task::AwaitQuiet, QUIET_TIME);
        }
        Ok(())
    }

    /// The commit of a close. All writes must be synced, and paused.
    ///
    /// It records how much of the log is synced, unless the manifest has that. Then even the loss of
    /// the log's end is known for damage, and not taken for a torn tail. In a bucket it records the
    /// close too, which no commit may follow.
    pub(crate) fn seal(&self) -> Result<()> {
        let mut manifest = self.manifest.lock();
        let logs = self.writes.log_extent(false)?;
        let close = manifest.close_mark(&logs);
        if close.is_some() || logs != self.shared.versions.catalog().logs {
            let no_edit = |_: &Catalog| Ok(VersionEdit::default());
            self.commit_with(&mut manifest, Effects::default(), close, no_edit)?;
        }
        if close.is_some() {
            self.shared.scheduler.health.close();
            self.has_recorded_close.store(true, Relaxed);
        }
        Ok(())
    }

    /// Commits a manifest of today's format, if the store has none yet. An earlier release then reports
    /// a newer format, and does not take new kinds of operation in the log for damage.
    pub(crate) fn migrate(&self) -> Result<()> {
        if !self.is_outdated.load(Relaxed) {
            return Ok(());
        }
        self.commit(Effects::default(), |_| Ok(VersionEdit::default()))
    }

    /// Fails if the store takes no writes, or another writer has taken it over. An idle writer would
    /// not learn that otherwise.
    pub(crate) fn check_is_writer(&self) -> Result<()> {
        let (manifest, health) = (self.manifest.lock(), &self.shared.scheduler.health);
        health.check_writable()?;
        if manifest.has_successor()? { Err(health.fail(Error::Fenced)) } else { Ok(()) }
    }

    /// Deletes the files that nothing needs, unless a commit may have failed. In a bucket it leaves
    /// that to the collector's thread, if there is one.
    pub(crate) fn delete_unused(&self) {
        match self.collection.is_remote() && self.shared.options.background_threads > 0 {
            true => self.collection.wake(),
            false => self.collection.catch_up(),
        }
    }

    /// Gives a bucket's collector its last chance, if the close is recorded.
    pub(crate) fn finish_deleting(&self, deadline: Instant) {
        if self.has_recorded_close.load(Relaxed) {
            self.collection.finish(deadline);
        }
    }

    /// Ends all writing, and waits until no thread is changing a file. No compaction may be running.
    pub(crate) fn close(&self) {
        let _held = (self.manifest.lock(), self.collection.pause());
        self.shared.scheduler.health.close();
        self.space.close();
        self.writes.close();
    }
}
