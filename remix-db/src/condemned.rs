//! The keys that filters have ruled against in keyspaces with a merge operator.
//!
//! A compaction cannot drop such a pair itself, since a newer operand may apply to it. So the filter is
//! asked again about the key's whole value, and the key is deleted by a write.

use crate::Bytes;
use crate::operation::KeyspaceId;
use crate::sync::{Mutex, MutexGuard};

#[derive(Default)]
pub(crate) struct Condemned {
    waiting: Mutex<Waiting>,
    round: Mutex<()>,
}

#[derive(Default)]
struct Waiting {
    keys: Vec<(KeyspaceId, Bytes)>,
    bytes: u64,
}

impl Condemned {
    /// Adds a key, unless those that wait take `most_bytes`. A later compaction will then meet it again.
    pub(crate) fn push(&self, keyspace: KeyspaceId, key: &[u8], most_bytes: u64) {
        let mut waiting = self.waiting.lock();
        if waiting.bytes < most_bytes {
            waiting.bytes += (size_of::<(KeyspaceId, Bytes)>() + key.len()) as u64;
            waiting.keys.push((keyspace, key.into()));
        }
    }

    /// Takes all that wait. The next call waits for the guard, so it knows that these have been dealt with.
    pub(crate) fn take(&self) -> (Vec<(KeyspaceId, Bytes)>, MutexGuard<'_, ()>) {
        let round = self.round.lock();
        (std::mem::take(&mut *self.waiting.lock()).keys, round)
    }
}
