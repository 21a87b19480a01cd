//! Making memtables of a log's batches.

use std::mem;
use std::sync::Arc;

use hashbrown::HashMap;

use crate::Result;
use crate::catalog::Catalog;
use crate::clock::Time;
use crate::entry::EntryKind;
use crate::files::{FileName, Folder};
use crate::functions::Definitions;
use crate::memtable::{Memtable, Sequence};
use crate::operation::{Change, KeyspaceId, Operation, decode_all};

type Memtables = HashMap<KeyspaceId, Arc<Memtable>>;

/// The writes that a catalog's logs hold.
#[derive(Default)]
pub(crate) struct Replay {
    active: Memtables,
    /// Only a follower has these. It switches where the writer did, so that a flush takes them whole.
    frozen: Memtables,
    frozen_bytes: u64,
    /// The last write. Sequence numbers are not stored, so replay counts the operations.
    pub(crate) sequence: Sequence,
    /// The size of the batches.
    pub(crate) bytes: u64,
}

impl Replay {
    /// A keyspace's active memtable and its frozen one. Each exists from its first write on.
    pub(crate) fn memtables(
        &self,
        keyspace: KeyspaceId,
    ) -> (Option<&Arc<Memtable>>, Option<&Arc<Memtable>>) {
        (self.active.get(&keyspace), self.frozen.get(&keyspace))
    }

    /// Sends later batches to new memtables. None may be frozen yet.
    pub(super) fn freeze(&mut self) {
        (self.frozen, self.frozen_bytes) = (mem::take(&mut self.active), self.bytes);
    }

    pub(super) fn retire_frozen(&mut self) {
        self.frozen.clear();
        self.bytes -= mem::take(&mut self.frozen_bytes);
    }

    /// Frees the memtables of keyspaces that `catalog` no longer has.
    pub(super) fn forget_dropped(&mut self, catalog: &Catalog) {
        for memtables in [&mut self.active, &mut self.frozen] {
            memtables.retain(|&keyspace, _| catalog.position(keyspace).is_some());
        }
    }

    /// Applies the batch at `offset` in `log`. After a failure, a part of it may have been applied.
    pub(super) fn apply(
        &mut self,
        folder: &Folder,
        (catalog, definitions): (&Catalog, &Definitions),
        log: FileName,
        (offset, batch): (u64, &[u8]),
    ) -> Result<()> {
        for operation in decode_all(batch) {
            let Operation { keyspace, change } = operation
                .filter(|operation| operation.keyspace < catalog.next_keyspace)
                .ok_or_else(|| folder.damaged(log, offset, "invalid operation"))?;
            // The keyspace may have been dropped since.
            if let Some(entry) = catalog.keyspace(keyspace) {
                // An operator is set only once no log has an expiry for the keyspace.
                if change.expiry() != Time::NEVER && entry.options.merge_operator.is_some() {
                    let problem = "a key expires in a keyspace that has a merge operator";
                    return Err(folder.damaged(log, offset, problem));
                }
                let is_merge = matches!(change, Change::Set(_, EntryKind::Operand(_)));
                let name = entry.options.merge_operator.as_ref().filter(|_| is_merge);
                let operator = name.map(|name| definitions.operator(name));
                self.sequence += 1;
                let memtable = self.active.entry(keyspace).or_default();
                change.apply(memtable, self.sequence, operator.as_ref());
            }
        }
        self.bytes += batch.len() as u64;
        Ok(())
    }
}
