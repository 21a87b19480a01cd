//! A transaction's writes: a batch, and memtables of it that are filled only when it reads.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::clock::Time;
use crate::compaction::Bulk;
use crate::functions::MergeOperator;
use crate::instance::Handle;
use crate::memtable::{Memtable, Sequence};
use crate::operation::{Change, KeyspaceId, Operation, decode_with_offsets};
use crate::stats::Charge;
use crate::write::Precondition;
use crate::{Batch, Durability, Keyspace, Result};

/// A large batch moves into the memtables in about so many steps, and shrinks after each.
const MOVING_STEPS: usize = 8;
const LEAST_STEP_BYTES: usize = 1 << 20;

pub(super) struct OwnWrites {
    batch: Batch,
    memtables: HashMap<KeyspaceId, OwnMemtable>,
    /// The transaction's time. In the memtables, a time to live counts from then.
    now: Time,
    /// The last write in the memtables. They are numbered apart from the store's.
    sequence: Sequence,
    /// How much of the batch's encoding the memtables hold too.
    copied_bytes: usize,
    /// Whether some writes are only in the memtables, since two copies would take too much memory.
    has_moved: bool,
    memtable_bytes: usize,
    memory: Charge,
}

/// The writes to one keyspace, and what it had for options at the first of them.
struct OwnMemtable {
    memtable: Arc<Memtable>,
    operator: Option<MergeOperator>,
    default_expiry: Time,
}

impl OwnMemtable {
    fn new(handle: &Handle, id: KeyspaceId, now: Time) -> Self {
        let version = handle.versions.current.load();
        let time_to_live = version.layers(id).and_then(|layers| layers.time_to_live);
        Self {
            memtable: Arc::default(),
            operator: version.layers(id).and_then(|layers| layers.operator.clone()),
            default_expiry: time_to_live.map_or(Time::NEVER, |it| now.after(it)),
        }
    }
}

impl OwnWrites {
    pub(super) fn new(now: Time, memory: Charge) -> Self {
        Self {
            batch: Batch::new(),
            memtables: HashMap::new(),
            now,
            sequence: 0,
            copied_bytes: 0,
            has_moved: false,
            memtable_bytes: 0,
            memory,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.batch.len()
    }

    /// After an error it is as it was.
    #[inline]
    pub(super) fn add(&mut self, keyspace: &Keyspace, change: Option<Change<'_>>) -> Result<()> {
        self.batch.add(keyspace, change).map(|()| self.count_memory())
    }

    /// All writes so far to a keyspace, if there are any, and the sequence at which to read them.
    pub(super) fn readable(
        &mut self,
        handle: &Handle,
        id: KeyspaceId,
    ) -> Option<(Arc<Memtable>, Sequence)> {
        // Two copies of more would already take over twice the size of the least bulk write.
        if self.batch.bytes() as u64 >= Batch::bulk_bytes(handle) / 2 {
            self.move_all(handle);
        } else {
            self.copy(handle, usize::MAX);
        }
        self.count_memory();
        Some((Arc::clone(&self.memtables.get(&id)?.memtable), self.sequence))
    }

    /// Writes them to the store, unless `check` fails. No other write comes between the two. `check` is
    /// dropped before they are recorded, so that a transaction's watch need not keep them.
    pub(super) fn commit(
        mut self,
        handle: &Handle,
        durability: Durability,
        check: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        if !self.has_moved {
            // Free the readable copy before the store makes its own.
            drop(self.memtables);
            return self.batch.write(handle, durability, Precondition::Checked, check);
        }
        self.move_all(handle);
        let bulk = Bulk::of_memtables(self.memtables.iter().map(|(&id, it)| (id, &*it.memtable)));
        let (mut check, memtables) = (self.batch.guarded(check), &self.memtables);
        handle.primary()?.write_bulk(&bulk, durability, move |version| {
            let expiring = memtables.iter().filter(|(_, it)| it.memtable.has_expiring());
            let mut expiring = expiring.filter_map(|(&id, _)| version.layers(id));
            expiring.try_for_each(|layers| layers.check_may_expire()).and_then(|()| check(version))
        })
    }

    /// Puts more of the batch into the memtables: all the rest, or a little over `bytes` of it.
    fn copy(&mut self, handle: &Handle, bytes: usize) {
        let rest = &self.batch.encoded[self.copied_bytes..];
        for (offset, Operation { keyspace, change }) in decode_with_offsets(rest) {
            if offset >= bytes {
                return self.copied_bytes += offset;
            }
            let new = || OwnMemtable::new(handle, keyspace, self.now);
            let OwnMemtable { memtable, operator, default_expiry } =
                self.memtables.entry(keyspace).or_insert_with(new);
            let before = memtable.bytes();
            self.sequence += 1;
            change.until(*default_expiry).apply(memtable, self.sequence, operator.as_ref());
            self.memtable_bytes += memtable.bytes() - before;
        }
        self.copied_bytes += rest.len();
    }

    fn move_all(&mut self, handle: &Handle) {
        self.has_moved = true;
        let step_bytes = LEAST_STEP_BYTES.max(self.batch.encoded.len() / MOVING_STEPS);
        while !self.batch.encoded.is_empty() {
            self.copy(handle, step_bytes);
            self.batch.encoded.drain(..std::mem::take(&mut self.copied_bytes));
            self.batch.encoded.shrink_to(LEAST_STEP_BYTES);
        }
    }

    #[inline]
    fn count_memory(&mut self) {
        let bytes = self.batch.encoded.capacity() + self.memtable_bytes;
        if bytes != self.memory.bytes() {
            self.memory.set(bytes);
        }
    }
}
