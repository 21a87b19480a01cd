//! Committing an edit: the manifest, then the readers, then the deletion of what it lets go.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{Effects, SpaceManager, WritePipeline};
use crate::Result;
use crate::catalog::manifest::Chain;
use crate::catalog::{Catalog, FileChanges, VersionEdit};
use crate::files::StoredFile;
use crate::log::{LogExtent, LogFile};
use crate::scheduler::{Duty, QUIET_TIME, Scheduler, Task};
use crate::shared::Shared;
use crate::storage::Collector;
use crate::sync::Mutex;
use crate::version::ManifestWriter;

/// Its locks come before those of the space manager and the pipeline, in the order of its fields.
pub(crate) struct Committer {
    shared: Arc<Shared>,
    writes: Arc<WritePipeline>,
    space: Arc<SpaceManager>,
    /// Held for one commit.
    manifest: Mutex<ManifestWriter>,
    /// Held from taking names out of the trash until their files are gone.
    collector: Mutex<Box<dyn Collector>>,
    /// The last commit, until the collector has heard of it. So no commit waits for a deletion.
    committed: Mutex<Option<(Chain, LogExtent)>>,
    /// Whether the newest manifest is of an older format.
    is_outdated: AtomicBool,
}

impl Committer {
    pub(crate) fn new(
        shared: Arc<Shared>,
        (writes, space): (Arc<WritePipeline>, Arc<SpaceManager>),
        manifest: ManifestWriter,
        collector: Box<dyn Collector>,
    ) -> Self {
        let is_outdated = manifest.chain().is_outdated().into();
        let (manifest, collector) = (Mutex::new(manifest), Mutex::new(collector));
        Self {
            shared,
            writes,
            space,
            manifest,
            collector,
            committed: Mutex::default(),
            is_outdated,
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
        let (mut manifest, Scheduler { health, queue, .. }) =
            (self.manifest.lock(), &*self.shared.scheduler);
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
        let written = manifest.commit((&old, &edit, &new), has_new_files, loan.is_some());
        let bytes = written.map_err(|error| health.fail(error))?;
        drop(loan);
        self.is_outdated.store(false, Relaxed);
        self.shared.counters.update(|counts| {
            counts.written.manifest += bytes;
            counts.largest_job_bytes = counts.largest_job_bytes.max(bytes + bytes_of(&added));
        });

        let _old_version = self.writes.install(Arc::clone(&new), effects, &edit.filtered);
        self.space.committed(&new, manifest.chain().bytes());
        removed.iter().for_each(|file| file.retire());
        let is_kept = |log: &&LogFile| new.logs.files().iter().any(|it| it.number == log.number);
        for log in old.logs.files().iter().filter(|log| !is_kept(log)) {
            self.shared.folder.trash.add(log.name());
        }
        self.committed.lock().replace((manifest.chain().clone(), new.logs.clone()));
        queue.push(Task::DeleteFiles);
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

    /// Records how much of the log is synced, unless the manifest has that. Then even the loss of
    /// the log's end is known for damage, and not taken for a torn tail.
    pub(crate) fn record_log(&self) -> Result<()> {
        match self.writes.log_extent(false)? == self.shared.versions.catalog().logs {
            true => Ok(()),
            false => self.commit(Effects::default(), |_| Ok(VersionEdit::default())),
        }
    }

    /// Commits a manifest of today's format, if the store has none yet. An earlier release then reports
    /// a newer format, and does not take new kinds of operation in the log for damage.
    pub(crate) fn migrate(&self) -> Result<()> {
        if !self.is_outdated.load(Relaxed) {
            return Ok(());
        }
        self.commit(Effects::default(), |_| Ok(VersionEdit::default()))
    }

    /// Deletes the files that nothing needs, unless a commit may have failed. Returns whether there
    /// were any. A failure shows in the store's health, and the files are tried again later.
    pub(crate) fn delete_unused(&self) -> bool {
        let (mut collector, Scheduler { health, queue, .. }) =
            (self.collector.lock(), &*self.shared.scheduler);
        let unused = self.shared.folder.trash.take();
        if health.check_writable().is_err() {
            return false;
        }
        if let Some((chain, logs)) = self.committed.lock().take() {
            collector.committed(&chain, &logs);
        }
        let (was_failing, outcome) = (collector.is_failing(), collector.collect(unused));
        if let Err(error) = &outcome {
            tracing::warn!(%error, "unused files stay for now");
            health.set_degraded(Duty::Deletion, Some(error.clone()));
        } else if was_failing && !collector.is_failing() {
            health.set_degraded(Duty::Deletion, None);
        }
        if let Some(delay) = collector.next_due() {
            queue.push_after(Task::DeleteFiles, delay);
        }
        outcome.unwrap_or(false)
    }

    /// Gives the collector its last chance, if the store is still sound.
    pub(crate) fn finish_deleting(&self) {
        self.delete_unused();
        if self.shared.scheduler.health.check_writable().is_ok() {
            self.collector.lock().close();
        }
    }

    /// Ends all writing, and waits until no thread is changing a file. No compaction may be running.
    pub(crate) fn close(&self) {
        let _held = (self.manifest.lock(), self.collector.lock());
        self.shared.scheduler.health.close();
        self.space.close();
        self.writes.close();
    }
}
