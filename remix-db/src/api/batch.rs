//! Writes that take effect together.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use crate::clock::Time;
use crate::compaction::Bulk;
use crate::entry::EntryKind;
use crate::instance::Handle;
use crate::log::MAX_PAYLOAD_BYTES;
use crate::operation::{
    Change, KeyspaceId, MAX_BATCH_BYTES, Operation, decode_all, span_to_delete,
};
use crate::version::Version;
use crate::write::Precondition;
use crate::{Durability, Error, KeyRange, Keyspace, Result};

/// A batch of this part of the memtables' size goes straight into tables. A smaller one would not
/// pay for the flush that must go first, nor one under the least size for the syncs.
const BULK_PART: u64 = 8;
const LEAST_BULK_BYTES: u64 = 16 << 20;

/// The most that a keyspace's time to live adds to the encoding of a put.
const EXPIRY_BYTES: usize = 10;

/// From this size on the encoding grows by a quarter at a time, and no longer doubles.
const SLOW_GROWTH_BYTES: usize = 4 << 20;

/// Writes to any of a store's keyspaces that [`Db::write`](crate::Db::write) applies in order and
/// atomically: no reader, and no recovery, sees some without the rest.
///
/// Its methods cannot fail. A batch that was given something too large, an operand or an expiry
/// that its keyspace does not take, or keyspaces of two stores, remembers that, and the write reports
/// it. A keyspace's time to live counts from the write.
///
/// One whose [size](Self::bytes) is an eighth of [`memtable_bytes`](crate::Options::memtable_bytes)
/// or more, and at least 16 MiB, is written straight into tables, and is durable at any level.
/// Other writes wait for that.
///
/// ```
/// # use remix_db::{Batch, Options, SimDisk};
/// # let db = Options::new().open_store(SimDisk::new())?;
/// let (inbox, archive) = (db.keyspace("inbox")?, db.keyspace("archive")?);
/// let mut batch = Batch::new();
/// batch.delete(&inbox, "letter");
/// batch.put(&archive, "letter", "read");
/// db.write(batch)?;
/// # Ok::<(), remix_db::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Batch {
    pub(super) encoded: Vec<u8>,
    len: usize,
    bytes: usize,
    /// The store that it is for, and the keyspaces that it writes, in order of id.
    store: Option<u64>,
    keyspaces: Vec<Written>,
    error: Option<Box<Error>>,
}

/// A keyspace that a batch writes.
#[derive(Clone)]
struct Written {
    id: KeyspaceId,
    name: Arc<str>,
    /// Whether the batch gives any key there an expiry.
    has_expiring: bool,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the value of `key`.
    #[inline]
    pub fn put(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.add_or_remember(
            keyspace,
            Change::set(key.as_ref(), EntryKind::Value(value.as_ref())).map(Some),
        );
    }

    /// Sets the value of `key` until `expiry`. See [`Keyspace::put_until`].
    pub fn put_until(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: SystemTime,
    ) {
        let change = Change::expiring(key.as_ref(), value.as_ref(), expiry);
        self.add_or_remember(keyspace, change.map(Some));
    }

    /// Merges `operand` into the value of `key`. See [`Keyspace::merge`].
    pub fn merge(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>, operand: impl AsRef<[u8]>) {
        let change = Change::set(key.as_ref(), EntryKind::Operand(operand.as_ref()));
        self.add_or_remember(keyspace, change.and_then(|it| keyspace.check(it).map(|()| Some(it))));
    }

    /// Deletes `key`.
    pub fn delete(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) {
        self.add_or_remember(keyspace, Change::set(key.as_ref(), EntryKind::Tombstone).map(Some));
    }

    /// Deletes every key in a range, those put earlier in this batch too.
    pub fn delete_range(&mut self, keyspace: &Keyspace, range: impl KeyRange) {
        let span = span_to_delete(&range);
        self.add_or_remember(
            keyspace,
            span.as_ref().map(Change::delete_span).map_err(Error::clone),
        );
    }

    /// How many writes it holds.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it holds no writes.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The size of its keys and values, which [`MAX_BATCH_BYTES`] limits.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn add_or_remember(&mut self, keyspace: &Keyspace, change: Result<Option<Change<'_>>>) {
        if self.error.is_none() {
            self.error = change.and_then(|change| self.add(keyspace, change)).err().map(Box::new);
        }
    }

    /// `None` is a write that changes nothing. After an error the batch is as it was.
    pub(crate) fn add(&mut self, keyspace: &Keyspace, change: Option<Change<'_>>) -> Result<()> {
        keyspace.check_store(*self.store.get_or_insert(keyspace.handle.id))?;
        if let Some(change) = change {
            Error::check_size("batch", self.bytes + change.bytes(), MAX_BATCH_BYTES)?;
            // Hundreds of millions of tiny writes could pass the limit of a log record.
            let operation = Operation { keyspace: keyspace.id, change };
            let encoded_bytes = self.encoded.len() + operation.most_encoded_bytes();
            Error::check_size(
                "log record",
                encoded_bytes.saturating_add(self.len * EXPIRY_BYTES),
                MAX_PAYLOAD_BYTES,
            )?;
            if encoded_bytes > self.encoded.capacity().max(SLOW_GROWTH_BYTES) {
                self.encoded.reserve_exact(encoded_bytes / 4 + operation.most_encoded_bytes());
            }
            operation.encode(&mut self.encoded);
            (self.len, self.bytes) = (self.len + 1, self.bytes + change.bytes());
        }
        let found = self.keyspaces.binary_search_by_key(&keyspace.id, |it| it.id);
        let place = found.unwrap_or_else(|place| {
            let (id, name) = (keyspace.id, Arc::clone(&keyspace.name));
            self.keyspaces.insert(place, Written { id, name, has_expiring: false });
            place
        });
        self.keyspaces[place].has_expiring |= change.is_some_and(|it| it.expiry() != Time::NEVER);
        Ok(())
    }

    /// The size from which a batch goes straight into tables.
    pub(super) fn bulk_bytes(handle: &Handle) -> u64 {
        LEAST_BULK_BYTES.max(handle.options.memtable_bytes / BULK_PART)
    }

    /// Writes it, unless `check` fails. No other write comes between the two.
    pub(super) fn write(
        &self,
        handle: &Handle,
        durability: Durability,
        precondition: Precondition,
        check: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        handle.check_open()?;
        if let Some(error) = &self.error {
            return Err(Error::clone(error));
        }
        if self.store.is_some_and(|store| store != handle.id) {
            return Err(Error::WrongStore);
        }
        // It may name a keyspace for which it has no operation, and which no other thread would check.
        self.check_keyspaces(&handle.versions.current.load())?;
        if self.is_empty() {
            return handle.primary()?.writes.persist(durability);
        }
        let (primary, mut check) = (handle.primary()?, self.guarded(check));
        if self.keyspaces.iter().any(|it| it.has_expiring) {
            primary.committer.migrate()?;
        }
        let expiries = &handle.versions.default_expiries(self.keyspaces.iter().map(|it| it.id));
        // A keyspace's time to live may give way to an operator while this write waits.
        let mut check = move |version: &Version| {
            let mut timed = expiries.0.iter().filter_map(|&(id, _)| version.layers(id));
            timed.try_for_each(|layers| layers.check_may_expire()).and_then(|()| check(version))
        };
        if self.bytes as u64 >= Self::bulk_bytes(handle) {
            let bulk = Bulk::of_batch(&self.encoded, self.len, expiries.clone());
            return primary.write_bulk(&bulk, durability, check);
        }
        let allows = move |version: &Version| check(version).map(|()| true);
        let operations = decode_all(&self.encoded).flatten().map(|it| expiries.given_to(it));
        primary.write_if(operations, durability, precondition, allows).map(drop)
    }

    /// `check`, after a check that its keyspaces exist and take its writes.
    pub(super) fn guarded(
        &self,
        mut check: impl FnMut() -> Result<()>,
    ) -> impl FnMut(&Version) -> Result<()> {
        move |version| self.check_keyspaces(version).and_then(|()| check())
    }

    fn check_keyspaces(&self, version: &Version) -> Result<()> {
        self.keyspaces.iter().try_for_each(|Written { id, name, has_expiring }| {
            let layers = version.layers(*id);
            let layers = layers.ok_or_else(|| Error::NoSuchKeyspace { name: name.to_string() })?;
            if *has_expiring { layers.check_may_expire() } else { Ok(()) }
        })
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch")
            .field("len", &self.len)
            .field("bytes", &self.bytes)
            .field("error", &self.error)
            .finish_non_exhaustive()
    }
}
