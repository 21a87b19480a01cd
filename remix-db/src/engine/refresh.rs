//! Moving a read-only store on to what its writer has done since.

use std::sync::Arc;

use super::Engine;
use super::object::Remote;
use super::recovery::{apply, no_store, read_folder};
use crate::Result;
use crate::version::Version;

impl Engine {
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
