//! Committing a change to the catalog: new files, their folder, the manifest, then deletions.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::reserve::Level;
use super::{Engine, Writer};
use crate::Result;
use crate::catalog::{Catalog, manifest};
use crate::files::{FileKind, Folder};
use crate::log::LogWriter;
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::version::Version;

/// What takes effect in memory together with a commit.
#[derive(Default)]
pub(super) struct Effects {
    /// The frozen memtables are in tables now, and this is the log for the next switch.
    pub(super) flushed: Option<LogWriter>,
    /// Keys that have changed without a write, for transactions to know of.
    pub(super) changed: Vec<(KeyspaceId, Span)>,
}

impl Engine {
    /// Every file that `edit` adds must be synced. If it fails, nothing has changed; after any
    /// later failure the commit may or may not have landed, and the store takes no more writes.
    pub(super) fn commit(
        &self,
        effects: Effects,
        edit: impl FnOnce(&mut Catalog) -> Result<()>,
    ) -> Result<()> {
        let mut number = self.manifest.lock();
        let mut catalog = Catalog::clone(&self.current.load().catalog);
        // A log that lost its end must not put an older state under this commit.
        catalog.logs = self.writer.lock().logs()?.extent(catalog.logs, effects.flushed.as_ref());
        let (old_names, old_bytes) = (catalog.names(), catalog.bytes());
        edit(&mut catalog)?;
        let names = catalog.names();
        if effects.flushed.is_none() {
            self.make_room_for_commit(catalog.bytes().saturating_sub(old_bytes))?;
        }
        catalog.files().for_each(|file| file.keep());
        let synced = if names.is_subset(&old_names) { Ok(()) } else { self.folder.sync() };
        let written =
            synced.and_then(|()| switch_manifest(&self.folder, &catalog, *number + 1, [*number]));
        let bytes = written.map_err(|error| self.writer.lock().fail(error))?;
        *number += 1;
        self.counters.update(|counts| counts.written.manifest += bytes);
        tracing::debug!(manifest = *number, "committed");
        if let Some(collector) = &self.collector {
            collector.committed(*number, &catalog);
        }

        let mut writer = self.writer.lock();
        writer.reserve.measure(&catalog, bytes);
        let old = self.publish(&mut writer, catalog, effects);
        if writer.shortage.is_none() {
            // The next write tries again, and reports a failure.
            let _ = writer.cover_logs(&self.folder);
        }
        drop(writer);
        if names != old_names {
            self.is_upkeep_due.store(true, Ordering::Relaxed);
            self.folder.trash.bell.ring();
        }
        for file in old.catalog.files().filter(|file| !names.contains(&file.name)) {
            file.retire();
        }
        for log in old.catalog.logs.files().iter().filter(|log| !names.contains(&log.name())) {
            self.folder.trash.add(log.name());
        }
        Ok(())
    }

    /// In a shortage the manifest may use the reserve, but new data may not.
    fn make_room_for_commit(&self, added_bytes: u64) -> Result<()> {
        let mut writer = self.writer.lock();
        match writer.shortage {
            None => Ok(()),
            Some(_) if added_bytes > 0 => writer.hold(&self.folder, Level::Whole),
            Some(_) => writer.hold(&self.folder, Level::Reopen),
        }
    }

    fn publish(
        &self,
        writer: &mut Writer,
        catalog: Catalog,
        Effects { flushed, changed }: Effects,
    ) -> Arc<Version> {
        let is_flush = flushed.is_some();
        if let (true, Ok(logs)) = (is_flush, writer.logs()) {
            (logs.next, logs.sealed_bytes) = (flushed, 0);
            writer.throttle.end();
        }
        if let Some(shortage) = &mut writer.shortage {
            shortage.is_flush_due |= !is_flush && !changed.is_empty();
        }
        if !changed.is_empty() {
            writer.history.record(changed.into_iter());
        }
        writer.install(&self.current, Arc::new(catalog), |layers| {
            (Arc::clone(&layers.active), layers.frozen.clone().filter(|_| !is_flush))
        })
    }

    /// Deletes the files that nothing needs, unless a commit may have failed. Returns whether
    /// there were any.
    pub(crate) fn empty_trash(&self) -> bool {
        let _emptying = self.folder.trash.emptying.lock();
        let names = self.folder.trash.take();
        if self.check_writable().is_err() {
            return false;
        }
        if let Some(collector) = &self.collector {
            return collector.collect(&self.folder, names);
        }
        names.iter().for_each(|&name| self.folder.discard(name));
        !names.is_empty()
    }
}

/// As [`switch_manifest`], for a catalog with new files, whose entries are synced first.
pub(super) fn replace_manifest(
    folder: &Folder,
    catalog: &Catalog,
    number: u64,
    older: impl IntoIterator<Item = u64>,
) -> Result<u64> {
    folder.sync()?;
    switch_manifest(folder, catalog, number, older)
}

/// Makes manifest `number` the only one, durably, and returns its size.
///
/// The older ones go before anything relies on the commit. So while one of them is still there,
/// recovery may fall back on it; and a bad manifest that stands alone is damaged, not torn. On an
/// object store none can be torn, and readers may be at the older ones, so those are left to the
/// collector.
pub(super) fn switch_manifest(
    folder: &Folder,
    catalog: &Catalog,
    number: u64,
    older: impl IntoIterator<Item = u64>,
) -> Result<u64> {
    let bytes = manifest::write(folder, number, catalog)?;
    folder.sync()?;
    let mut older = older.into_iter().peekable();
    if older.peek().is_some() && !folder.is_remote() {
        older.try_for_each(|older| folder.delete(FileKind::Manifest.numbered(older)))?;
        folder.sync()?;
    }
    Ok(bytes)
}
