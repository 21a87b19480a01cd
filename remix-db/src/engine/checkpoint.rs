//! Copying a live store into a new one.

use std::sync::atomic::Ordering;

use super::Engine;
use super::commit::replace_manifest;
use crate::Result;
use crate::catalog::{Catalog, random_id};
use crate::files::Folder;
use crate::log::LogWriter;

impl Engine {
    pub(crate) fn checkpoint(&self, target: &Folder) -> Result<()> {
        self.check_writable()?;
        let _lock = target.lock_empty("a checkpoint")?;
        // It keeps its files from being deleted. A new id keeps the two stores' later files apart.
        let catalog = Catalog { store_id: random_id(), ..self.flushed_catalog()? };
        target.skip_numbers_below(self.folder.next_number());
        let result = self.fill(target, catalog);
        if result.is_err() {
            // The folder was empty, so all of this is ours. The manifest goes first.
            let written = target.list().map(|listing| listing.ours).unwrap_or_default();
            let _ = written.into_iter().try_for_each(|name| target.delete(name));
        }
        result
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

    fn fill(&self, target: &Folder, mut catalog: Catalog) -> Result<()> {
        for file in catalog.files() {
            target.copy_from(&self.folder, file.name)?;
        }
        for log in &mut catalog.logs {
            *log = LogWriter::create(target, catalog.store_id)?.file();
        }
        replace_manifest(target, &catalog, 1, [])?;
        tracing::info!(target = target.path(), "made a checkpoint");
        Ok(())
    }
}
