//! A read-only store: opening it beside a writer, and moving it on to what that has done since.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::Engine;
use super::object::Remote;
use super::recovery::{
    apply, find_manifest, list_existing, manifests, no_store, read_logs, replay,
};
use crate::files::{Folder, Listing};
use crate::version::Version;
use crate::{Error, Options, Result};

/// How often a read-only opening starts again because a writer has committed meanwhile.
const READ_ONLY_ATTEMPTS: usize = 100;

impl Engine {
    pub(crate) fn open_read_only(options: Options, folder: Arc<Folder>) -> Result<Self> {
        if folder.is_remote() {
            return Self::follow(options, folder);
        }
        let version = read_folder(&folder)?;
        Ok(Self::new(options, folder, 0, version, Err(Error::ReadOnly)))
    }

    /// After a failure it shows what it did before.
    pub(crate) fn refresh(&self) -> Result<()> {
        // No one else changes the tables or the memtables of a read-only store.
        let _compaction = self.compaction.lock();
        let Some(followed) = &self.followed else { return self.show(read_folder(&self.folder)?) };
        let mut shown = followed.lock();
        let found = Remote::read(&self.folder, Some(&shown))?;
        let found = found.ok_or_else(|| no_store(&self.folder, "it has been deleted"))?;
        if found.base == shown.base && !shown.is_spoiled {
            let later = found.logs[shown.logs.len()..].iter().map(|log| &**log);
            // A failure leaves a part unpublished in the memtables, so the next try starts afresh.
            let applied = apply(&self.folder, &self.current.load(), later);
            applied.inspect_err(|_| shown.is_spoiled = true)?;
        } else {
            self.show(found.version(&self.folder)?)?;
        }
        *shown = Remote { is_spoiled: false, ..found };
        let mut writer = self.writer.lock();
        writer.sequence = writer.version.visible();
        Ok(())
    }

    fn show(&self, version: Version) -> Result<()> {
        if version.catalog.store_id != self.current.load().catalog.store_id {
            return Err(no_store(&self.folder, "another store has taken its place"));
        }
        let (version, mut writer) = (Arc::new(version), self.writer.lock());
        (writer.sequence, writer.version) = (version.visible(), Arc::clone(&version));
        self.current.store(version);
        Ok(())
    }
}

/// A writer may be at work, and deletes files as it goes. So all are opened now, and a failure
/// counts only if the manifest has stayed the same.
fn read_folder(folder: &Arc<Folder>) -> Result<Version> {
    let mut listing = list_existing(folder)?;
    for _ in 0..READ_ONLY_ATTEMPTS {
        let outcome = read_version(folder, &listing);
        if !matches!(outcome, Ok((_, true))) {
            let later = folder.list()?;
            if !manifests(&later).eq(manifests(&listing)) {
                listing = later;
                continue;
            }
        }
        return Ok(outcome?.0);
    }
    let reason = format!("a writer got ahead of {READ_ONLY_ATTEMPTS} attempts in a row");
    Err(Error::io("catch up with", folder.path(), io::Error::new(ErrorKind::ResourceBusy, reason)))
}

/// Also tells whether there is no reason to try again: the manifest outlasted the reading of the
/// logs, and every partition opened. One that did not fails the reads that reach it.
fn read_version(folder: &Arc<Folder>, listing: &Listing) -> Result<(Version, bool)> {
    let found = find_manifest(folder, listing)?;
    let (_, catalog) = found.ok_or_else(|| no_store(folder, "the folder is empty"))?;
    let logs = read_logs(folder, &catalog)?;
    // Or the logs could hold writes that came after an ingest which the catalog lacks.
    let is_current = manifests(&folder.list()?).eq(manifests(listing));
    let failures = catalog.indexed().filter(|partition| partition.view().is_err()).count();
    Ok((replay(folder, &catalog, &logs)?, is_current && failures == 0))
}
