//! Optimistic, serializable transactions.

use std::sync::Arc;
use std::{fmt, mem};

use hashbrown::HashMap;

use crate::engine::{Handle, History, Reads};
use crate::memtable::{Memtable, Sequence};
use crate::operation::{Change, KeyspaceId, span_to_delete};
use crate::read::{Moment, Private};
use crate::sync::Mutex;
use crate::{Batch, Bytes, Durability, Error, Iter, KeyRange, Keyspace, Result, Snapshot, View};

/// Reads and writes, across keyspaces, that take effect as if nothing else ran beside them.
///
/// It reads a snapshot with its own writes on top, and takes no lock. [`commit`](Self::commit)
/// fails with [`Error::Conflict`] if anyone has since written a key that it read, or into the part
/// of a range that it went through; then run it again. Dropping it discards its writes.
///
/// An [`Ingest`](crate::Ingest) counts as writing all that lies between the first and the last key
/// of each of its tables.
///
/// While one is open, the keys of all other writes are kept in memory, so keep it short.
///
/// ```
/// # use remix_db::{Error, Options, SimDisk};
/// # let db = Options::new().open_store(SimDisk::new())?;
/// loop {
///     let mut transaction = db.transaction();
///     let tickets = transaction.view(&db).count(..)?;
///     transaction.put(&db, tickets.to_be_bytes(), "sold")?;
///     match transaction.commit() {
///         Err(Error::Conflict) => continue,
///         outcome => break outcome?,
///     }
/// }
/// # Ok::<(), Error>(())
/// ```
#[must_use = "a transaction writes nothing until it is committed"]
pub struct Transaction {
    batch: Batch,
    /// The same writes, in a form that can be read.
    writes: HashMap<KeyspaceId, Arc<Memtable>>,
    reads: Arc<Mutex<Reads>>,
    since: History,
    snapshot: Snapshot,
}

impl Transaction {
    pub(crate) fn begin(handle: &Arc<Handle>) -> Self {
        let (version, at, since) = handle.begin_history();
        let snapshot = Snapshot::new(Arc::clone(handle), version, at);
        Self { batch: Batch::new(), writes: HashMap::new(), reads: Arc::default(), since, snapshot }
    }

    /// A keyspace with the transaction's writes so far, for every read method. What is read
    /// through it before the commit counts as read by the transaction.
    pub fn view(&self, keyspace: &Keyspace) -> View {
        let writes = self.writes.get(&keyspace.id).map(|own| (Arc::clone(own), self.sequence()));
        let private = Private { keyspace: keyspace.id, writes, reads: Arc::clone(&self.reads) };
        let moment = keyspace.moment_at(&self.snapshot);
        let moment = moment.map(|moment| Moment { private: Some(Arc::new(private)), ..moment });
        View::new(keyspace.shares.share(), moment)
    }

    /// Short for `view(keyspace).get(key)`.
    pub fn get(&self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.view(keyspace).get(key)
    }

    /// Short for `view(keyspace).range(range)`.
    pub fn range(&self, keyspace: &Keyspace, range: impl KeyRange) -> Iter {
        self.view(keyspace).into_range(&range)
    }

    /// Sets the value of `key`. After an error the transaction is as it was.
    pub fn put(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.add(keyspace, Some(Change::set(key.as_ref(), Some(value.as_ref()))?))
    }

    /// Deletes `key`.
    pub fn delete(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<()> {
        self.add(keyspace, Some(Change::set(key.as_ref(), None)?))
    }

    /// Deletes every key that is in a range at the commit. That does not count as reading it.
    pub fn delete_range(&mut self, keyspace: &Keyspace, range: impl KeyRange) -> Result<()> {
        self.add(keyspace, Change::delete_span(&span_to_delete(&range)?))
    }

    /// Applies its writes atomically, at the store's level of durability. One that wrote nothing
    /// has read one moment of the store, and always succeeds.
    pub fn commit(self) -> Result<()> {
        let durability = self.snapshot.handle().options.durability;
        self.commit_with(durability)
    }

    /// As [`commit`](Self::commit), at its own level of durability.
    pub fn commit_with(mut self, durability: Durability) -> Result<()> {
        if self.batch.is_empty() {
            return Ok(());
        }
        let reads = mem::take(&mut *self.reads.lock()).sorted();
        // Free the readable copy of the writes before the store's memtables make their own.
        drop(self.writes);
        let check =
            |since: &mut History| since.catch_up(&reads).then_some(()).ok_or(Error::Conflict);
        // The first pass does most of the work, while other writers can go on.
        check(&mut self.since)?;
        // The last check lets go of the history, so that it need not record these writes.
        let mut since = self.since;
        self.batch.write(self.snapshot.handle(), durability, move || check(&mut since))
    }

    fn add(&mut self, keyspace: &Keyspace, change: Option<Change<'_>>) -> Result<()> {
        keyspace.check_store(self.snapshot.handle().instance)?;
        self.batch.add(keyspace, change)?;
        if let Some(change) = change {
            let sequence = self.sequence();
            change.apply(self.writes.entry(keyspace.id).or_default(), sequence);
        }
        Ok(())
    }

    /// Its own writes are numbered apart from the store's.
    fn sequence(&self) -> Sequence {
        self.batch.len() as Sequence
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("writes", &self.batch.len()).finish_non_exhaustive()
    }
}
