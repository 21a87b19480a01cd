//! Copying a live store into a new one.

use std::iter;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::commit::replace_manifest;
use super::{Engine, Remote, find_catalog};
use crate::catalog::Catalog;
use crate::compaction::map_in_parallel;
use crate::files::{FileKind, Folder};
use crate::log::{LogExtent, LogWriter, put_object};
use crate::random::random_id;
use crate::{Error, Result};

const PURPOSE: &str = "a checkpoint";

impl Engine {
    pub(crate) fn checkpoint(&self, target: &Arc<Folder>) -> Result<()> {
        // A reader cannot flush, so its log is copied. The grace period keeps its files.
        let shown = self.followed.as_ref().map(|followed| followed.lock().clone());
        if shown.is_none() {
            self.check_writable()?;
        }
        let _lock = target.lock_empty(PURPOSE)?;
        // It keeps a writer's files from being deleted.
        let catalog = match &shown {
            Some(shown) => Catalog::clone(&shown.catalog),
            None => self.flushed_catalog()?,
        };
        // A new id keeps the two stores' later files apart.
        let catalog = Catalog { store_id: random_id(), ..catalog };
        target.skip_numbers_below(self.folder.next_number());
        let batches = shown.iter().flat_map(Remote::batches);
        match target.is_remote() {
            true => self.fill_bucket(target, catalog, batches)?,
            false => self.fill_folder(target, catalog, batches).inspect_err(|_| {
                // The folder was empty, so all of this is ours. The manifest goes first.
                let written = target.list().map(|listing| listing.ours).unwrap_or_default();
                let _ = written.into_iter().try_for_each(|name| target.delete(name));
            })?,
        }
        tracing::info!(target = target.path(), "made a checkpoint");
        Ok(())
    }

    /// A catalog that holds all earlier writes, and no part of a later one.
    fn flushed_catalog(&self) -> Result<Catalog> {
        loop {
            let early_deletions = self.early_deletions.load(Ordering::SeqCst);
            self.flush()?;
            let catalog = Catalog::clone(&self.current.load().catalog);
            // A trim, or the drop of a keyspace, may have come after the flush began.
            if self.early_deletions.load(Ordering::SeqCst) == early_deletions {
                return Ok(catalog);
            }
        }
    }

    fn fill_folder<'a>(
        &self,
        target: &Arc<Folder>,
        mut catalog: Catalog,
        batches: impl Iterator<Item = &'a [u8]>,
    ) -> Result<()> {
        self.copy_files(target, &catalog)?;
        let first = LogWriter::create_first(target, catalog.store_id, batches)?.file();
        catalog.logs =
            LogExtent::Files([first, LogWriter::create(target, catalog.store_id)?.file()]);
        replace_manifest(target, &catalog, 1, []).map(drop)
    }

    /// There is no lock. The probe keeps out another checkpoint, and the first file keeps out
    /// whoever would create a store.
    fn fill_bucket<'a>(
        &self,
        target: &Arc<Folder>,
        mut catalog: Catalog,
        batches: impl Iterator<Item = &'a [u8]>,
    ) -> Result<()> {
        for file in catalog.files() {
            let bytes = usize::try_from(file.bytes).unwrap_or(usize::MAX);
            Error::check_size("file to upload", bytes, (5_usize << 10).saturating_mul(1 << 20))?;
        }
        if !target.probe()? {
            return Err(target.not_empty(PURPOSE));
        }
        let copied = self.copy_files(target, &catalog);
        if let Err(error) = copied.and_then(|()| put_object(target, catalog.store_id, 1, batches)) {
            if target.list_from(FileKind::Manifest, 0).is_ok_and(|found| found.is_empty()) {
                let files = catalog.files().map(|file| file.name);
                let written = Vec::from_iter(iter::once(FileKind::Log.numbered(1)).chain(files));
                let _ = target.delete_all(&written).map(|()| target.forget_probe());
            }
            return Err(error);
        }
        catalog.logs = LogExtent::Objects { floor: 1, end: 2 };
        // This may land though it fails, so nothing is deleted from here on.
        replace_manifest(target, &catalog, 1, [])?;
        // Or it has landed in a hole that another store's collector left.
        let is_ours = find_catalog(target)?.is_some_and(|it| it.store_id == catalog.store_id);
        if is_ours { Ok(()) } else { Err(Error::Fenced) }
    }

    fn copy_files(&self, target: &Folder, catalog: &Catalog) -> Result<()> {
        let is_remote = self.folder.is_remote() || target.is_remote();
        let threads = if is_remote { self.options.background_threads } else { 0 };
        let files = Vec::from_iter(catalog.indexed().flat_map(|runs| runs.contents()));
        map_in_parallel(&files, threads, |(file, contents)| target.copy_checked(file, contents))
            .map(drop)
    }
}
