//! Every read method, on one keyspace at one moment.

use std::fmt;
use std::time::SystemTime;

use super::{Cursor, Iter, Keys};
use crate::clock::Time;
#[cfg(feature = "async")]
use crate::instance::asynchronous;
use crate::instance::{Handle, Read};
use crate::range::Span;
use crate::read::{self, ReadState, lend_once};
use crate::sharded_arc::Shard;
use crate::version::Want;
use crate::{Bytes, Error, KeyRange, Result};

/// How many reads of a `multi_get` are under way at once.
const GETS_IN_FLIGHT: usize = 32;

/// The same, where reads are round trips.
const REQUESTS_IN_FLIGHT: usize = 512;

/// One keyspace at one moment: the present, a [`Snapshot`](crate::Snapshot), or the inside of a
/// [`Transaction`](crate::Transaction). A query that takes a `View` serves all three.
///
/// If it was asked of another store or of a dropped keyspace, every read gives that error.
///
/// ```
/// use remix_db::{Prefix, Result, View};
///
/// fn names(users: &View) -> Result<Vec<Vec<u8>>> {
///     users.range(Prefix("user/")).map(|pair| Ok(pair?.1.into())).collect()
/// }
///
/// # let db = remix_db::Options::new().open_store(remix_db::SimDisk::new())?;
/// let before = db.snapshot();
/// db.put("user/1", "Ada")?;
/// assert_eq!(names(&db.view())?, [b"Ada"]);
/// assert!(names(&db.at(&before))?.is_empty());
/// # Ok::<(), remix_db::Error>(())
/// ```
#[derive(Clone)]
pub struct View {
    state: Result<ReadState, Box<Error>>,
    /// Last, so that the store outlives all that is read from it.
    handle: Shard<Handle>,
}

impl View {
    #[inline]
    pub(crate) fn new(handle: Shard<Handle>, state: Result<ReadState>) -> Self {
        Self { state: state.map_err(Box::new), handle }
    }

    /// A copy of the value of `key`.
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
        lend_once(read, |read| self.find(key.as_ref(), Want::Pair, read))
    }

    /// Whether `key` has a value. A large value is not read.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(lend_once(|_| (), |read| self.find(key.as_ref(), Want::Key, read))?.is_some())
    }

    /// When `key` expires. `None` if it never does, or has no value.
    pub fn expiry(&self, key: impl AsRef<[u8]>) -> Result<Option<SystemTime>> {
        self.find(key.as_ref(), Want::Key, &mut |_| ()).map(Time::to_system)
    }

    /// The value of each key, in the order given. The reads overlap, in memory and on a disk or S3.
    pub fn multi_get<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Bytes>>> {
        let (state, keys) = (self.state()?, Vec::from_iter(keys));
        let (keys, mut values) =
            (Vec::from_iter(keys.iter().map(K::as_ref)), vec![None; keys.len()]);
        let is_far = state.layers.levels.has_round_trips();
        let in_flight = if is_far { REQUESTS_IN_FLIGHT } else { GETS_IN_FLIGHT };
        for (keys, values) in keys.chunks(in_flight).zip(values.chunks_mut(in_flight)) {
            keys.iter().for_each(|key| Read::Get.pay(&state.layers, key, &self.handle));
            state.get_each(keys, values)?;
        }
        Ok(values)
    }

    /// The pair with the least key.
    pub fn first(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.range(..).next().transpose()
    }

    /// The pair with the greatest key.
    pub fn last(&self) -> Result<Option<(Bytes, Bytes)>> {
        Ok(self.cursor(..).last()?.map(|(key, value)| (key.into(), value.into())))
    }

    /// Copies of the pairs in a range, in key order from either end.
    #[inline]
    pub fn range(&self, range: impl KeyRange) -> Iter {
        self.clone().into_range(&range)
    }

    /// Copies of the keys in a range. Large values are not read.
    #[inline]
    pub fn keys(&self, range: impl KeyRange) -> Keys {
        self.clone().into_keys(&range)
    }

    /// A cursor that stays within a range.
    #[inline]
    pub fn cursor(&self, range: impl KeyRange) -> Cursor {
        self.clone().into_cursor(&range, Want::Pair)
    }

    /// The exact number of keys in a range. It costs a few seeks, however many there are.
    ///
    /// The first count of a range also looks up each of its keys that is in a memtable or an upper
    /// level, and later ones look up only the keys written since.
    ///
    /// Where keys have expired and are not yet swept out, the first count also visits their neighbours,
    /// which may be all keys. Later ones visit about 64 keys for each that has expired since. A count is
    /// a first one again after a flush, unless that memtable was counted and is on a local disk, and in a
    /// read-only store after each commit to the keyspace.
    pub fn count(&self, range: impl KeyRange) -> Result<u64> {
        let (state, span) = (self.state()?, Span::of(&range));
        state.note_read(|| span.clone());
        read::count(state, &span)
    }

    /// About how many bytes of files a range takes. Memtables do not count. A
    /// partition that the range cuts is shared out by its number of keys.
    pub fn size_on_disk(&self, range: impl KeyRange) -> Result<u64> {
        let (levels, span) = (&self.state()?.layers.levels, Span::of(&range));
        read::bytes_in(levels, &span)
    }

    /// As [`get`](Self::get), on any executor, which it never blocks.
    ///
    /// In a bucket it takes no thread, so thousands can wait at once. In a folder, a read that needs the
    /// disk waits on one of 16 threads.
    ///
    /// ```
    /// # async fn example(db: &remix_db::Db) -> remix_db::Result<()> {
    /// let view = db.view();
    /// let pear = view.get_async("pear").await?;
    /// let mut pairs = view.stream("a".."q");
    /// while let Some((key, value)) = pairs.next().await.transpose()? {
    ///     println!("{key:?}: {value:?}");
    /// }
    /// # Ok(())
    /// # }
    /// ```
    #[cfg(feature = "async")]
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let state = (self.clone(), Bytes::from(key.as_ref()));
        Ok(asynchronous::read(&self.handle, state, |(view, key)| view.get(key)).await?.1)
    }

    /// As [`multi_get`](Self::multi_get). See [`get_async`](Self::get_async).
    #[cfg(feature = "async")]
    pub fn multi_get_async<K: AsRef<[u8]>, I: IntoIterator<Item = K>>(
        &self,
        keys: I,
    ) -> impl Future<Output = Result<Vec<Option<Bytes>>>> + Send + use<K, I> {
        let (view, keys) = (self.clone(), keys.into_iter().map(|key| Bytes::from(key.as_ref())));
        let keys = Vec::from_iter(keys);
        async move {
            let mut values = view.state().map(|_| Vec::with_capacity(keys.len()))?;
            for keys in keys.chunks(REQUESTS_IN_FLIGHT) {
                if !values.is_empty() {
                    asynchronous::yield_now().await;
                }
                let state = (view.clone(), keys.to_vec());
                let read = asynchronous::read(&view.handle, state, |it| it.0.multi_get(&it.1));
                values.append(&mut read.await?.1);
            }
            Ok(values)
        }
    }

    /// As [`range`](Self::range), from its least key on. See [`get_async`](Self::get_async).
    #[cfg(feature = "async")]
    pub fn stream(&self, range: impl KeyRange) -> super::Stream {
        super::Stream::new(self.handle.clone(), self.cursor(range))
    }

    #[inline]
    pub(crate) fn into_range(self, range: &impl KeyRange) -> Iter {
        Iter::new(self.into_cursor(range, Iter::WANT))
    }

    #[inline]
    pub(crate) fn into_keys(self, range: &impl KeyRange) -> Keys {
        Keys::new(self.into_cursor(range, Keys::WANT))
    }

    #[inline]
    pub(crate) fn into_cursor(self, range: &impl KeyRange, want: Want) -> Cursor {
        Cursor::new(self.handle, self.state.map_err(|error| *error), Span::of(range), want)
    }

    fn find(&self, key: &[u8], want: Want, read: &mut dyn FnMut(&[u8])) -> Result<Time> {
        let state = self.state()?;
        Read::Get.pay(&state.layers, key, &self.handle);
        state.find(key, want, read)
    }

    #[inline]
    fn state(&self) -> Result<&ReadState> {
        self.handle.check_open()?;
        self.state.as_ref().map_err(|error| Error::clone(error))
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sequence = self.state.as_ref().map(|state| state.at);
        f.debug_struct("View").field("sequence", &sequence).finish_non_exhaustive()
    }
}
