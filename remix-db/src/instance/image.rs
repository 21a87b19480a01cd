//! One moment of an open store, as checkpoints and backups copy it.

use std::sync::Arc;

use super::Handle;
use crate::Result;
use crate::catalog::Catalog;
use crate::memtable::{MemtableCursor, Sequence};
use crate::operation::{Change, Operation};
use crate::version::Version;

/// A catalog, and the writes that are in no table yet. While it is held, a writer in this process
/// deletes none of the catalog's files.
pub(crate) struct Image {
    version: Arc<Version>,
    at: Sequence,
}

impl Image {
    pub(crate) fn take(handle: &Handle) -> Result<Self> {
        let version = handle.versions.current.load_full();
        handle.check_open()?;
        Ok(Self { at: version.visible(), version })
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.version.catalog
    }

    /// Visits operations whose replay makes what the memtables hold. Those of one memtable come in
    /// order of key.
    pub(crate) fn visit_unflushed(
        &self,
        mut visit: impl FnMut(Operation<'_>) -> Result<()>,
    ) -> Result<()> {
        for (keyspace, layers) in self.version.keyspaces() {
            let mut push = |change: Change<'_>| visit(Operation { keyspace: keyspace.id, change });
            for memtable in layers.frozen.iter().chain([&layers.active]) {
                // A cursor shows the entries with their memtable's range deletes applied, so those go first.
                let deleted = memtable.deleted_ranges(self.at);
                for span in deleted.iter().flat_map(|it| it.iter_from(&[])) {
                    push(Change::DeleteRange(span.start, span.end))?;
                }
                let mut cursor = MemtableCursor::new(memtable, self.at);
                cursor.seek(&[]);
                while let Some((key, _)) = cursor.entry() {
                    Change::making(key, cursor.versions()).try_for_each(&mut push)?;
                    cursor.next();
                }
            }
        }
        Ok(())
    }
}
