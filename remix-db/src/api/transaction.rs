//! Optimistic, serializable transactions.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use super::own_writes::OwnWrites;
use crate::clock::Time;
use crate::entry::EntryKind;
use crate::error::catch_panic;
use crate::sharded_arc::Shard;

use crate::instance::Handle;
use crate::operation::{Change, span_to_delete};
use crate::read::{ReadSet, ReadState, SortedReads, TransactionScope, count_until};
use crate::stats::Charge;
use crate::sync::Mutex;
use crate::write::Watch;
use crate::{Bytes, Durability, Error, Iter, KeyRange, Keyspace, Result, Snapshot, View};

/// Reads and writes, across keyspaces, that take effect as if nothing else ran beside them.
///
/// It reads a snapshot with its own writes on top, and takes no lock. [`commit`](Self::commit)
/// fails with [`Error::Conflict`] if anyone has since written a key that it read, or into the part
/// of a range that it went through, or if a key that it read has expired. Then run it again, as
/// [`Db::transact`](crate::Db::transact) does. Dropping it discards its writes.
///
/// An [`Ingest`](crate::Ingest) counts as writing all that lies between the first and the last key
/// of each of its tables, and a compaction filter all from the first pair that it drops in a partition
/// to the last. A large transaction is written as a large [`Batch`](crate::Batch) is, and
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
        let now = handle.versions.clock.now();
        let (version, at, watch) = match handle.primary() {
            Ok(primary) => primary.writes.begin_transaction(),
            // It can at most read, and the calls that it cannot make will give the error.
            Err(_) => {
                let version = handle.versions.current.load_full();
                (Arc::clone(&version), version.visible(), Watch::detached())
            }
        };
        let charge = || Charge::new(&handle.counters.transaction_bytes);
        let snapshot = Snapshot::new(Arc::clone(handle), version, at, now);
        Self {
            writes: Mutex::new(OwnWrites::new(snapshot.now(), charge())),
            reads: Arc::new(Mutex::new(ReadSet::new(charge()))),
            watch,
            snapshot,
        }
    }

    /// A keyspace with the transaction's writes so far, for every read method. What is read
    /// through it before the commit counts as read by the transaction.
    pub fn view(&self, keyspace: &Keyspace) -> View {
        let writes = self.writes.lock().readable(self.snapshot.handle(), keyspace.id);
        keyspace.view_of(|| {
            let mut state = keyspace.state_at(&self.snapshot)?;
            if let Some((own, _)) = &writes {
                if own.has_expiring() {
                    state.now = self.snapshot.now();
                }
                // Its own merges may use an operator that was set after it began.
                if state.layers.operator.is_none()
                    && let Ok(present) = keyspace.layers(&keyspace.handle.versions.current.load())
                    && let operator @ Some(_) = present.operator.clone()
                {
                    state.layers = Shard::new(Arc::new(state.layers.with_operator(operator)));
                }
            }
            let scope =
                TransactionScope { keyspace: keyspace.id, writes, reads: Arc::clone(&self.reads) };
            Ok(ReadState { transaction: Some(Arc::new(scope)), ..state })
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

    /// Sets the value of `key` until `expiry`. See [`Keyspace::put_until`].
    pub fn put_until(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: SystemTime,
    ) -> Result<()> {
        self.add_checked(keyspace, Change::expiring(key.as_ref(), value.as_ref(), expiry)?)
    }

    /// Merges `operand` into the value that `key` has at the commit. That does not count as reading
    /// it, so transactions that only merge into a key do not conflict. See [`Keyspace::merge`].
    pub fn merge(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        operand: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.add_checked(keyspace, Change::set(key.as_ref(), EntryKind::Operand(operand.as_ref()))?)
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
        let check = |watch: &mut Watch, until: Time| {
            let has_expired = || catch_panic(|| Ok(handle.versions.clock.now() >= until));
            let is_valid = watch.catch_up(&reads) && (until == Time::NEVER || !has_expired()?);
            is_valid.then_some(()).ok_or(Error::Conflict)
        };
        // The first pass does most of the work, while other writers can go on. The last one ends
        // the watch, so that the history need not record this transaction's own writes.
        let mut watch = self.watch;
        let outcome = check(&mut watch, Time::NEVER)
            .and_then(|()| valid_until(&self.snapshot, &reads))
            .and_then(|until| writes.commit(handle, durability, move || check(&mut watch, until)));
        if let Err(Error::Conflict) = outcome {
            handle.counters.update(|counts| counts.conflicts += 1);
        }
        outcome
    }

    fn add_checked(&mut self, keyspace: &Keyspace, change: Change<'_>) -> Result<()> {
        keyspace.check(change).and_then(|()| self.add(keyspace, Some(change)))
    }

    fn add(&mut self, keyspace: &Keyspace, change: Option<Change<'_>>) -> Result<()> {
        self.snapshot.handle().check_open()?;
        keyspace.check_store(self.snapshot.handle().id)?;
        self.writes.get_mut().add(keyspace, change)
    }
}

/// A time before which no key expires that was read from `snapshot`. It fails if one has by now.
fn valid_until(snapshot: &Snapshot, reads: &SortedReads) -> Result<Time> {
    let now = (reads.until != Time::NEVER).then(|| snapshot.handle().versions.clock.now());
    let Some(now) = now.filter(|&now| now >= reads.until) else { return Ok(reads.until) };
    // That time may be of a key beside those that were counted, so only a second count can tell.
    let mut until = Time::NEVER;
    for (keyspace, span) in reads.iter() {
        let Some(then) = snapshot.state_of(keyspace).filter(|it| it.layers.has_expiring()) else {
            continue;
        };
        let (before, _) = count_until(&then, span)?;
        let (after, next_expiry) =
            count_until(&ReadState { now: now.max(then.now), ..then }, span)?;
        if after != before {
            return Err(Error::Conflict);
        }
        until = until.min(next_expiry);
    }
    Ok(until)
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("writes", &self.writes.lock().len())
            .finish_non_exhaustive()
    }
}
