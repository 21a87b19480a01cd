//! Optimistic, serializable transactions.

use std::fmt;
use std::sync::Arc;

use super::own_writes::OwnWrites;
use crate::entry::EntryKind;
use crate::instance::Handle;
use crate::operation::{Change, span_to_delete};
use crate::read::{ReadSet, ReadState, TransactionScope};
use crate::stats::Charge;
use crate::sync::Mutex;
use crate::write::Watch;
use crate::{Bytes, Durability, Error, Iter, KeyRange, Keyspace, Result, Snapshot, View};

/// Reads and writes, across keyspaces, that take effect as if nothing else ran beside them.
///
/// It reads a snapshot with its own writes on top, and takes no lock. [`commit`](Self::commit)
/// fails with [`Error::Conflict`] if anyone has since written a key that it read, or into the part
/// of a range that it went through; then run it again. Dropping it discards its writes.
///
/// An [`Ingest`](crate::Ingest) counts as writing all that lies between the first and the last key
/// of each of its tables. A large transaction is written as a large [`Batch`](crate::Batch) is, and
/// from half that size if it then reads.
///
/// While one is open, the keys of all other writes are kept in memory, up to a quarter of
/// [`memtable_bytes`](crate::Options::memtable_bytes) or 16 MiB, whichever is more. At the default
/// that is about 600,000 writes. One that stays open beyond that conflicts, if it has read anything.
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
    /// A read brings them up to date, and has only `&self`.
    writes: Mutex<OwnWrites>,
    reads: Arc<Mutex<ReadSet>>,
    watch: Watch,
    snapshot: Snapshot,
}

impl Transaction {
    pub(crate) fn begin(handle: &Arc<Handle>) -> Self {
        let (version, at, watch) = match handle.primary() {
            Ok(primary) => primary.writes.begin_transaction(),
            // It can at most read, and the calls that it cannot make will give the error.
            Err(_) => {
                let version = handle.versions.current.load_full();
                (Arc::clone(&version), version.visible(), Watch::detached())
            }
        };
        let charge = || Charge::new(&handle.counters.transaction_bytes);
        Self {
            writes: Mutex::new(OwnWrites::new(charge())),
            reads: Arc::new(Mutex::new(ReadSet::new(charge()))),
            watch,
            snapshot: Snapshot::new(Arc::clone(handle), version, at),
        }
    }

    /// A keyspace with the transaction's writes so far, for every read method. What is read
    /// through it before the commit counts as read by the transaction.
    pub fn view(&self, keyspace: &Keyspace) -> View {
        let writes = self.writes.lock().readable(self.snapshot.handle(), keyspace.id);
        let scope =
            TransactionScope { keyspace: keyspace.id, writes, reads: Arc::clone(&self.reads) };
        keyspace.view_of(|| {
            Ok(ReadState {
                transaction: Some(Arc::new(scope)),
                ..keyspace.state_at(&self.snapshot)?
            })
        })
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
        self.add(keyspace, Some(Change::set(key.as_ref(), EntryKind::Value(value.as_ref()))?))
    }

    /// Deletes `key`.
    pub fn delete(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<()> {
        self.add(keyspace, Some(Change::set(key.as_ref(), EntryKind::Tombstone)?))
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
    pub fn commit_with(self, durability: Durability) -> Result<()> {
        self.snapshot.handle().check_open()?;
        let writes = self.writes.into_inner();
        if writes.len() == 0 {
            return Ok(());
        }
        let (handle, reads) = (self.snapshot.handle(), self.reads.lock().take_sorted());
        let check = |watch: &mut Watch| watch.catch_up(&reads).then_some(()).ok_or(Error::Conflict);
        // The first pass does most of the work, while other writers can go on. The last one ends
        // the watch, so that the history need not record this transaction's own writes.
        let mut watch = self.watch;
        let outcome = check(&mut watch)
            .and_then(|()| writes.commit(handle, durability, move || check(&mut watch)));
        if let Err(Error::Conflict) = outcome {
            handle.counters.update(|counts| counts.conflicts += 1);
        }
        outcome
    }

    fn add(&mut self, keyspace: &Keyspace, change: Option<Change<'_>>) -> Result<()> {
        self.snapshot.handle().check_open()?;
        keyspace.check_store(self.snapshot.handle().id)?;
        self.writes.get_mut().add(keyspace, change)
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("writes", &self.writes.lock().len())
            .finish_non_exhaustive()
    }
}
