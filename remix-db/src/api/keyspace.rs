//! A keyspace: single writes, and reads of the present.

use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, iter};

use crate::clock::Time;
use crate::entry::EntryKind;
use crate::instance::{Atomic, Handle, Read};
use crate::memtable::Sequence;
use crate::operation::{Change, KeyspaceId, Operation, span_to_delete};
use crate::range::{Direction, Span};
use crate::read::{ReadState, lend_once};
use crate::sharded_arc::{Shard, ShardedArc};
use crate::version::{Layers, Lookup, Version, Want};
use crate::write::Precondition;
use crate::{
    Bytes, Cursor, Durability, Error, Iter, KeyRange, Keys, KeyspaceOptions, Result, Snapshot, View,
};

/// One ordered map of a store, like a column family of RocksDB.
///
/// Each read method is that of a [`View`] of the present, where it is described in full. For
/// several reads of one moment, take a [`view`](Self::view) or a [`Snapshot`].
///
/// ```
/// # use remix_db::{Options, SimDisk};
/// # let db = Options::new().open_store(SimDisk::new())?;
/// let fruit = db.keyspace("fruit")?;
/// fruit.put("fig", "purple")?;
/// fruit.put("pear", "green")?;
/// fruit.delete_range("a".."m")?;
/// assert_eq!(fruit.get("pear")?.unwrap(), "green");
/// assert_eq!(fruit.count(..)?, 1);
/// # Ok::<(), remix_db::Error>(())
/// ```
#[derive(Clone)]
pub struct Keyspace {
    pub(crate) id: KeyspaceId,
    pub(crate) name: Arc<str>,
    pub(crate) durability: Durability,
    pub(crate) handle: Arc<Handle>,
    /// The same handle, for views and cursors.
    pub(crate) shards: Arc<ShardedArc<Handle>>,
}

impl Keyspace {
    pub(crate) fn new(handle: Arc<Handle>, id: KeyspaceId, name: &str) -> Self {
        let shards = Arc::new(ShardedArc::new(Arc::clone(&handle)));
        Self { id, name: name.into(), durability: handle.options.durability, handle, shards }
    }

    /// Its name. The default keyspace is `default`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its stored options. [`Db::keyspace_with`](crate::Db::keyspace_with) changes them.
    pub fn options(&self) -> Result<KeyspaceOptions> {
        self.handle.check_open()?;
        let version = self.handle.versions.current.load();
        Ok(version.catalog.keyspace(self.id).ok_or_else(|| self.dropped())?.options.shown())
    }

    /// The same keyspace, with another level for the writes made through it:
    /// `users.with_durability(Durability::Sync).put(key, value)`.
    #[must_use]
    pub fn with_durability(&self, durability: Durability) -> Self {
        Self { durability, ..self.clone() }
    }

    /// Sets the value of `key`. Any expiry that the key had gives way to the keyspace's
    /// [time to live](KeyspaceOptions::time_to_live), or to none.
    #[inline]
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let change = Change::set(key.as_ref(), EntryKind::Value(value.as_ref()))?;
        self.change(change.until(self.handle.versions.default_expiry(self.id)))
    }

    /// Sets the value of `key` until `expiry`. From that instant on the key is deleted, for every read,
    /// and its space comes back with no call.
    ///
    /// ```
    /// # use remix_db::{Options, SimDisk};
    /// use std::time::{Duration, SystemTime};
    ///
    /// # let db = Options::new().open_store(SimDisk::new())?;
    /// let tomorrow = SystemTime::now() + Duration::from_hours(24);
    /// db.put_until("fresh", "milk", tomorrow)?;
    /// db.put_until("sour", "milk", SystemTime::now())?;
    /// assert_eq!(db.expiry("fresh")?, Some(tomorrow));
    /// assert_eq!((db.get("sour")?, db.count(..)?), (None, 1));
    /// # Ok::<(), remix_db::Error>(())
    /// ```
    pub fn put_until(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: SystemTime,
    ) -> Result<()> {
        let change = Change::expiring(key.as_ref(), value.as_ref(), expiry)?;
        self.handle.primary()?.committer.migrate()?;
        self.change(change)
    }

    /// Merges `operand` into the value of `key`, by the keyspace's
    /// [operator](KeyspaceOptions::merge_operator). If the key has no value, the operand becomes that.
    /// It reads no table, and so costs about as much as a put.
    ///
    /// ```
    /// # use remix_db::{KeyspaceOptions, Options, SimDisk};
    /// # let db = Options::new().open_store(SimDisk::new())?;
    /// let hits = db.keyspace_with("hits", KeyspaceOptions::new().merge_operator("sum"))?;
    /// hits.merge("/home", 2_i64.to_le_bytes())?;
    /// hits.merge("/home", 3_i64.to_le_bytes())?;
    /// assert_eq!(hits.get("/home")?.unwrap(), 5_i64.to_le_bytes());
    /// # Ok::<(), remix_db::Error>(())
    /// ```
    #[inline]
    pub fn merge(&self, key: impl AsRef<[u8]>, operand: impl AsRef<[u8]>) -> Result<()> {
        self.change(Change::set(key.as_ref(), EntryKind::Operand(operand.as_ref()))?)
    }

    /// Deletes `key`, if it is there.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.change(Change::set(key.as_ref(), EntryKind::Tombstone)?)
    }

    /// Deletes every key in a range, as one small write however many there are.
    pub fn delete_range(&self, range: impl KeyRange) -> Result<()> {
        match Change::delete_span(&span_to_delete(&range)?) {
            Some(change) => self.change(change),
            None => self
                .check_exists()
                .and_then(|()| self.handle.primary()?.writes.persist(self.durability)),
        }
    }

    /// Sets `key` to `new` if its value is `expected`, with no other write between. `None` stands
    /// for no value. If the value is another, the inner `Err` gives it and nothing is written. The
    /// key's expiry is as after a [`put`](Self::put).
    ///
    /// ```
    /// # use remix_db::{Options, SimDisk};
    /// # let db = Options::new().open_store(SimDisk::new())?;
    /// assert_eq!(db.compare_and_swap("owner", None, Some(b"first"))?, Ok(()));
    /// let lost = db.compare_and_swap("owner", None, Some(b"second"))?;
    /// assert_eq!(lost.unwrap_err().unwrap(), "first");
    /// # Ok::<(), remix_db::Error>(())
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<(), Option<Bytes>>> {
        self.atomically(Read::Get, |it| it.compare_and_swap(key.as_ref(), [expected, new]))
    }

    /// Sets `key` to what `change` makes of its value, with no other write between, and returns that.
    /// `None` stands for no value. A key keeps its expiry, and a new one takes the keyspace's time to live.
    ///
    /// Other writers go on meanwhile, so `change` is called again if one gets there first. After several
    /// such calls they wait for it, so it should be quick and should not itself change the store.
    ///
    /// ```
    /// # use remix_db::{Options, SimDisk};
    /// # let db = Options::new().open_store(SimDisk::new())?;
    /// db.put("name", "ada")?;
    /// db.update("name", |old| old.map(<[u8]>::to_ascii_uppercase))?;
    /// assert_eq!(db.get("name")?.unwrap(), "ADA");
    /// # Ok::<(), remix_db::Error>(())
    /// ```
    pub fn update(
        &self,
        key: impl AsRef<[u8]>,
        mut change: impl FnMut(Option<&[u8]>) -> Option<Vec<u8>>,
    ) -> Result<Option<Bytes>> {
        self.atomically(Read::Get, |it| it.update(key.as_ref(), &mut change))
    }

    /// Deletes the pair with the least key in a range, and returns it. No two calls get the same pair.
    ///
    /// ```
    /// # use remix_db::{Options, SimDisk};
    /// # let db = Options::new().open_store(SimDisk::new())?;
    /// db.put(1_u64.to_be_bytes(), "wash")?;
    /// db.put(2_u64.to_be_bytes(), "dry")?;
    /// assert_eq!(db.pop_first(..)?.unwrap().1, "wash");
    /// assert_eq!(db.count(..)?, 1);
    /// # Ok::<(), remix_db::Error>(())
    /// ```
    pub fn pop_first(&self, range: impl KeyRange) -> Result<Option<(Bytes, Bytes)>> {
        self.pop(&Span::of(&range), Direction::Forward)
    }

    /// As [`pop_first`](Self::pop_first), for the greatest key.
    pub fn pop_last(&self, range: impl KeyRange) -> Result<Option<(Bytes, Bytes)>> {
        self.pop(&Span::of(&range), Direction::Backward)
    }

    /// Flushes, and then rewrites the partitions that meet a range so that they have the keyspace's
    /// present options, and no entry that is dead, has expired or fails the keyspace's filter. Those that
    /// are so already stay as they are; a new level of compression or size of block is not reason enough.
    /// Then it does the same for the value files that meet the range.
    pub fn compact(&self, range: impl KeyRange) -> Result<()> {
        self.check_exists()?;
        self.handle.primary()?.compact(self.id, &Span::of(&range))
    }

    /// The keyspace as it is now. Later writes do not show in it.
    #[inline]
    pub fn view(&self) -> View {
        self.view_of(|| self.state())
    }

    /// The keyspace as it was at a snapshot. It is empty if it was created later.
    pub fn at(&self, snapshot: &Snapshot) -> View {
        self.view_of(|| self.state_at(snapshot))
    }

    /// A copy of the value of `key`. It never waits for a write or a compaction.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.get_with(key, |value| value.into())
    }

    /// Lends the value of `key` to `read`, and returns what that returns.
    #[inline]
    pub fn get_with<T>(
        &self,
        key: impl AsRef<[u8]>,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        self.look_up(key.as_ref(), Want::Pair, read)
    }

    /// Whether `key` has a value.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.look_up(key.as_ref(), Want::Key, |_| ())?.is_some())
    }

    /// When `key` expires. `None` if it never does, or has no value.
    pub fn expiry(&self, key: impl AsRef<[u8]>) -> Result<Option<SystemTime>> {
        self.view().expiry(key)
    }

    /// The value of each key, all at one moment. See [`View::multi_get`].
    pub fn multi_get<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Bytes>>> {
        self.view().multi_get(keys)
    }

    /// The pair with the least key.
    pub fn first(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.view().first()
    }

    /// The pair with the greatest key.
    pub fn last(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.view().last()
    }

    /// Copies of the pairs in a range, in key order from either end.
    #[inline]
    pub fn range(&self, range: impl KeyRange) -> Iter {
        self.view().into_range(&range)
    }

    /// Copies of the keys in a range. See [`View::keys`].
    #[inline]
    pub fn keys(&self, range: impl KeyRange) -> Keys {
        self.view().into_keys(&range)
    }

    /// A cursor that stays within a range, and lends its bytes.
    #[inline]
    pub fn cursor(&self, range: impl KeyRange) -> Cursor {
        self.view().into_cursor(&range, Want::Pair)
    }

    /// The exact number of keys in a range. See [`View::count`].
    pub fn count(&self, range: impl KeyRange) -> Result<u64> {
        self.view().count(range)
    }

    /// About how many bytes a range takes on disk. See [`View::size_on_disk`].
    pub fn size_on_disk(&self, range: impl KeyRange) -> Result<u64> {
        self.view().size_on_disk(range)
    }

    /// See [`View::get_async`].
    #[cfg(feature = "async")]
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.view().get_async(key).await
    }

    /// See [`View::multi_get_async`].
    #[cfg(feature = "async")]
    pub fn multi_get_async<K: AsRef<[u8]>, I: IntoIterator<Item = K>>(
        &self,
        keys: I,
    ) -> impl Future<Output = Result<Vec<Option<Bytes>>>> + Send + use<K, I> {
        self.view().multi_get_async(keys)
    }

    /// See [`View::stream`].
    #[cfg(feature = "async")]
    pub fn stream(&self, range: impl KeyRange) -> super::Stream {
        self.view().stream(range)
    }

    /// It makes no view, which would count a reference, and so write to memory that all readers share.
    #[inline]
    fn look_up<T>(
        &self,
        key: &[u8],
        want: Want,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        self.handle.check_open()?;
        self.at_present(|layers, at, now| {
            Read::Get.pay(layers, key, &self.handle);
            lend_once(read, |read| Lookup { layers, at, now }.find(key, want, read))
        })
    }

    #[inline]
    fn state(&self) -> Result<ReadState> {
        self.at_present(|layers, at, now| Ok(ReadState::new(layers, at, now)))
    }

    /// Gives `read` the layers, the last write and the time. The clock is read only where keys may
    /// expire, and then the rest is loaded anew: see [`ReadState::new`].
    #[inline(always)]
    fn at_present<T>(
        &self,
        read: impl FnOnce(&ShardedArc<Layers>, Sequence, Time) -> Result<T>,
    ) -> Result<T> {
        let mut now = None::<Time>;
        loop {
            let version = self.handle.versions.current.load();
            let (layers, at) = (self.layers(&version)?, version.visible());
            if now.is_some() || !layers.has_expiring() {
                return read(layers, at, layers.floor.max(now.unwrap_or_default()));
            }
            now = Some(layers.clock.now());
        }
    }

    fn pop(&self, span: &Span, direction: Direction) -> Result<Option<(Bytes, Bytes)>> {
        let turns = &self.handle.primary()?.pop_turns;
        self.atomically(Read::Seek, |it| it.pop(turns, span, direction))
    }

    fn atomically<T>(&self, read: Read, call: impl FnOnce(Atomic<'_>) -> Result<T>) -> Result<T> {
        let present =
            &|key: &[u8]| self.state().inspect(|state| read.pay(&state.layers, key, &self.handle));
        let writer = self.handle.primary()?;
        call(Atomic { writer, keyspace: self.id, durability: self.durability, present })
    }

    /// Fails if the keyspace as it is now rules out `change`.
    pub(super) fn check(&self, change: Change<'_>) -> Result<()> {
        self.layers(&self.handle.versions.current.load())?.check(change)
    }

    fn change(&self, change: Change<'_>) -> Result<()> {
        let operations = iter::once(Operation { keyspace: self.id, change });
        let allows = |version: &Version| self.layers(version)?.check(change).map(|()| true);
        self.handle
            .primary()?
            .write_if(operations, self.durability, Precondition::Blind, allows)
            .map(drop)
    }

    #[inline]
    pub(super) fn layers<'a>(&self, version: &'a Version) -> Result<&'a ShardedArc<Layers>> {
        version.layers(self.id).ok_or_else(|| self.dropped())
    }

    fn check_exists(&self) -> Result<()> {
        self.handle.check_open()?;
        self.layers(&self.handle.versions.current.load()).map(drop)
    }

    /// In a child of `fork` it asks no [`ShardedArc`] for a share, which another thread may have been
    /// making.
    #[inline(always)]
    pub(crate) fn view_of(&self, state: impl FnOnce() -> Result<ReadState>) -> View {
        match self.handle.check_open() {
            Ok(()) => View::new(self.shards.shard(), state()),
            Err(error) => View::new(Shard::new(Arc::clone(&self.handle)), Err(error)),
        }
    }

    pub(crate) fn state_at(&self, snapshot: &Snapshot) -> Result<ReadState> {
        self.check_store(snapshot.handle().id)?;
        snapshot.state_of(self.id).ok_or_else(|| self.dropped())
    }

    pub(crate) fn check_store(&self, store: u64) -> Result<()> {
        if self.handle.id == store { Ok(()) } else { Err(Error::WrongStore) }
    }

    /// The error for a keyspace that the current version lacks. That of a closed store has none.
    #[cold]
    pub(crate) fn dropped(&self) -> Error {
        let closed = self.handle.check_open().err();
        closed.unwrap_or_else(|| Error::NoSuchKeyspace { name: self.name.to_string() })
    }
}

impl fmt::Debug for Keyspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keyspace").field("name", &self.name).finish_non_exhaustive()
    }
}
