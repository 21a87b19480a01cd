//! Every read method, on one keyspace at one moment.

use std::fmt;

use remix_index::Visit;

use super::tables::TablesCursor;
use super::{Cursor, Iter, Keys, Moment};
use crate::catalog::Partitions;
use crate::engine::Handle;
use crate::range::Span;
use crate::spread::Share;
use crate::version::Want;
use crate::{Bytes, Error, KeyRange, Result};

/// How many reads of a `multi_get` are under way at once.
const GETS_IN_FLIGHT: usize = 32;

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
    moment: Result<Moment, Box<Error>>,
    /// Last, so that the store outlives all that is read from it.
    handle: Share<Handle>,
}

impl View {
    #[inline]
    pub(crate) fn new(handle: Share<Handle>, moment: Result<Moment>) -> Self {
        Self { moment: moment.map_err(Box::new), handle }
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
        self.moment()?.get_with(key.as_ref(), Want::Pair, read)
    }

    /// Whether `key` has a value. A large value is not read.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.moment()?.get_with(key.as_ref(), Want::Key, |_| ())?.is_some())
    }

    /// The value of each key, in the order given. The reads overlap, which pays most when the data
    /// is not in memory.
    pub fn multi_get<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Bytes>>> {
        let (moment, keys) = (self.moment()?, Vec::from_iter(keys));
        let mut values = Vec::with_capacity(keys.len());
        for group in keys.chunks(GETS_IN_FLIGHT) {
            group.iter().for_each(|key| moment.layers.prefetch(key.as_ref()));
            for key in group {
                values.push(self.get(key)?);
            }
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

    /// Copies of the keys in a range. A value that fills blocks of its own is not read, unless it
    /// is compressed.
    #[inline]
    pub fn keys(&self, range: impl KeyRange) -> Keys {
        self.clone().into_keys(&range)
    }

    /// A cursor that stays within a range.
    #[inline]
    pub fn cursor(&self, range: impl KeyRange) -> Cursor {
        self.clone().into_cursor(&range, Want::Pair)
    }

    /// The exact number of keys in a range. Keys in partitions are counted by the index alone, so
    /// the cost is two seeks, and one more for each key of the range in a memtable or a staged run.
    pub fn count(&self, range: impl KeyRange) -> Result<u64> {
        let (moment, span) = (self.moment()?, Span::of(&range));
        moment.note_read(|| span.clone());
        moment.count(&span)
    }

    /// About how many bytes of tables and indexes a range takes. Memtables do not count. A
    /// partition that the range cuts is shared out by its number of keys.
    pub fn size_on_disk(&self, range: impl KeyRange) -> Result<u64> {
        let (views, span) = (&self.moment()?.layers.views, Span::of(&range));
        let all =
            views.staged.iter().map(|staged| staged.as_partitions()).chain([&*views.partitions]);
        all.map(|partitions| bytes_in(partitions, &span)).sum()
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
        Cursor::new(self.handle, self.moment.map_err(|error| *error), Span::of(range), want)
    }

    #[inline]
    fn moment(&self) -> Result<&Moment> {
        self.handle.check_process()?;
        self.moment.as_ref().map_err(|error| Error::clone(error))
    }
}

fn bytes_in(partitions: &Partitions, span: &Span) -> Result<u64> {
    let mut tables: TablesCursor<'_> = TablesCursor::new(partitions, Visit::Live, Want::Key);
    let start = tables.rank(&span.start)?;
    let end = span.end().map_or(Ok(partitions.live_keys()), |end| tables.rank(end))?;
    let share = |number: usize| {
        let (partition, first) = (&partitions.all()[number], partitions.live_before(number));
        let keys = end.min(first + partition.live_keys).saturating_sub(start.max(first));
        let bytes = u128::from(partition.bytes());
        (bytes * u128::from(keys) / u128::from(partition.live_keys.max(1))) as u64
    };
    Ok(partitions.meeting(span).map(share).sum())
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sequence = self.moment.as_ref().map(|moment| moment.at);
        f.debug_struct("View").field("sequence", &sequence).finish_non_exhaustive()
    }
}
