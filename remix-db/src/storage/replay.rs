//! Making memtables of a log's batches.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::Result;
use crate::catalog::Catalog;
use crate::files::{FileName, Folder};
use crate::memtable::{Memtable, Sequence};
use crate::operation::{KeyspaceId, Operation, decode_all};

/// The writes that a catalog's logs hold. A clone shares the memtables.
#[derive(Clone, Default)]
pub(crate) struct Replay {
    memtables: HashMap<KeyspaceId, Arc<Memtable>>,
    /// The last write. Sequence numbers are not stored, so replay counts the operations.
    pub(crate) sequence: Sequence,
    /// The size of the batches.
    pub(crate) bytes: u64,
}

impl Replay {
    pub(crate) fn memtable(&self, keyspace: KeyspaceId) -> Arc<Memtable> {
        self.memtables.get(&keyspace).cloned().unwrap_or_default()
    }

    /// Applies the batch at `offset` in `log`. After a failure, a part of it may have been applied.
    pub(super) fn apply(
        &mut self,
        folder: &Folder,
        catalog: &Catalog,
        log: FileName,
        (offset, batch): (u64, &[u8]),
    ) -> Result<()> {
        for operation in decode_all(batch) {
            let Operation { keyspace, change } = operation
                .filter(|operation| operation.keyspace < catalog.next_keyspace)
                .ok_or_else(|| folder.damaged(log, offset, "invalid operation"))?;
            // The keyspace may have been dropped since.
            if catalog.position(keyspace).is_some() {
                self.sequence += 1;
                change.apply(self.memtables.entry(keyspace).or_default(), self.sequence);
            }
        }
        self.bytes += batch.len() as u64;
        Ok(())
    }
}
