//! Loading sorted data straight into tables.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use crate::clock::Time;
use crate::compaction::IngestWriter;
use crate::entry::EntryKind;
use crate::instance::Handle;
use crate::operation::{Change, KeyspaceId};
use crate::{Bytes, Error, Keyspace, Result};

/// A load of sorted pairs that bypasses the log and the memtables, in bounded memory.
///
/// Each keyspace's keys must ascend, and keyspaces may take turns. Nothing shows until
/// [`commit`](Self::commit), and then all of it does, over any older values. After any error, or
/// if it is dropped, the store is as it was.
///
/// ```
/// # use remix_db::{Options, SimDisk};
/// # let db = Options::new().open_store(SimDisk::new())?;
/// let mut ingest = db.ingest();
/// for number in 0..1000_u32 {
///     ingest.put(&db, number.to_be_bytes(), "value")?;
/// }
/// ingest.commit()?;
/// assert_eq!(db.count(..)?, 1000);
/// # Ok::<(), remix_db::Error>(())
/// ```
#[must_use = "an ingest adds nothing until it is committed"]
pub struct Ingest {
    /// After the first error, this holds that error, and nothing can be committed.
    streams: Result<BTreeMap<KeyspaceId, KeyspaceLoad>>,
    handle: Arc<Handle>,
}

struct KeyspaceLoad {
    writer: IngestWriter,
    /// Tables end where the partitions did at the start, so that they can join them as they are.
    partition_starts: std::vec::IntoIter<Bytes>,
    last_key: Vec<u8>,
    keys: u64,
}

impl Ingest {
    pub(crate) fn begin(handle: &Arc<Handle>) -> Self {
        let allowed = handle.check_open().and_then(|()| handle.scheduler.health.check_writable());
        Self { streams: allowed.map(|()| BTreeMap::new()), handle: Arc::clone(handle) }
    }

    /// Adds a pair, whose key must be greater than the last one given for that keyspace. A time to live
    /// counts from this call.
    pub fn put(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let expiry = self.handle.versions.default_expiry(keyspace.id);
        let added =
            self.add(keyspace, key.as_ref(), EntryKind::Value(value.as_ref()).until(expiry));
        added.inspect_err(|error| self.streams = Err(error.clone()))
    }

    /// As [`put`](Self::put), for a pair that expires. See [`Keyspace::put_until`].
    pub fn put_until(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: SystemTime,
    ) -> Result<()> {
        let added = Time::of_expiry(expiry).and_then(|expiry| {
            let (key, kind) = (key.as_ref(), EntryKind::Expiring(value.as_ref(), expiry));
            keyspace.check(Change::Set(key, kind)).and_then(|()| self.add(keyspace, key, kind))
        });
        added.inspect_err(|error| self.streams = Err(error.clone()))
    }

    /// Adds all pairs to the store, atomically and durably.
    ///
    /// It flushes the memtables first. Other writes wait while the new tables are indexed, and
    /// while they are merged with any partition that has no room for them.
    pub fn commit(self) -> Result<()> {
        let (primary, open) = (self.handle.primary()?, self.handle.hold_open()?);
        let finish = |stream: KeyspaceLoad| stream.writer.finish(&self.handle.versions.catalog());
        let ingested = self.streams?.into_values().map(finish).collect::<Result<Vec<_>>>()?;
        drop(open);
        if ingested.is_empty() { Ok(()) } else { primary.ingest(&ingested) }
    }

    fn add(&mut self, keyspace: &Keyspace, key: &[u8], kind: EntryKind<'_>) -> Result<()> {
        let _open = self.handle.hold_open()?;
        let streams = self.streams.as_mut().map_err(|error| error.clone())?;
        keyspace.check_store(self.handle.id)?;
        Change::set(key, kind)?;
        let stream = match streams.entry(keyspace.id) {
            Entry::Occupied(stream) => stream.into_mut(),
            Entry::Vacant(place) => place.insert(KeyspaceLoad::new(keyspace)?),
        };
        stream.keys += 1;
        if stream.keys > 1 && key <= &stream.last_key[..] {
            return Err(Error::Unsorted {
                keyspace: stream.writer.name.to_string(),
                position: stream.keys,
            });
        }
        key.clone_into(&mut stream.last_key);
        while stream.partition_starts.as_slice().first().is_some_and(|start| **start <= *key) {
            stream.partition_starts.next();
            stream.writer.tables.end_table()?;
        }
        stream.writer.tables.add(key, kind)
    }
}

impl KeyspaceLoad {
    fn new(keyspace: &Keyspace) -> Result<Self> {
        let catalog = keyspace.handle.versions.catalog();
        let entry = catalog.keyspace(keyspace.id).ok_or_else(|| keyspace.dropped())?;
        let starts = entry.levels.bottom().iter().map(|placed| placed.span.start);
        Ok(Self {
            writer: IngestWriter::new(&keyspace.handle.primary()?.compactor, &catalog, entry),
            partition_starts: Vec::from_iter(starts).into_iter(),
            last_key: Vec::new(),
            keys: 0,
        })
    }
}

impl fmt::Debug for Ingest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys = self.streams.as_ref().map(|all| all.values().map(|s| s.keys).sum::<u64>());
        f.debug_struct("Ingest").field("keys", &keys).finish_non_exhaustive()
    }
}
