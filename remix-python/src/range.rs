//! The arguments `start`, `stop` and `prefix`.

use std::borrow::Cow;
use std::ops::Bound;

use pyo3::PyResult;
use remix_db::{Bytes, KeyRange, Prefix};

use crate::data::Data;
use crate::error::InvalidArgumentError;

/// The keys from `start` up to, but not including, `stop`. The default is all keys.
#[derive(Default)]
pub(crate) struct Range {
    start: Bytes,
    stop: Option<Bytes>,
}

/// One of those arguments.
pub(crate) type Edge<'a> = Option<Data<'a>>;

impl Range {
    /// The keys that meet all the conditions that are given.
    #[inline]
    pub(crate) fn new(start: Edge<'_>, stop: Edge<'_>, prefix: Edge<'_>) -> Self {
        let copy = |key: Data<'_>| Bytes::from(&*key);
        let mut range = Self { start: start.map(copy).unwrap_or_default(), stop: stop.map(copy) };
        if let Some(prefix) = prefix {
            if let Bound::Excluded(end) = Prefix(&*prefix).upper() {
                range.stop = range.stop.into_iter().chain([Bytes::from(&*end)]).min();
            }
            range.start = range.start.max(copy(prefix));
        }
        range
    }

    /// As [`new`](Self::new), but a variable that is `None` by mistake must not delete every key.
    pub(crate) fn to_delete(start: Edge<'_>, stop: Edge<'_>, prefix: Edge<'_>) -> PyResult<Self> {
        if start.is_none() && stop.is_none() && prefix.is_none() {
            let message = "give a start, a stop or a prefix; clear() deletes every key";
            return Err(InvalidArgumentError::new_err(message));
        }
        Ok(Self::new(start, stop, prefix))
    }

    /// Leaves out `key`, which is in the range, and all that a scan meets before it.
    pub(crate) fn pass(&mut self, key: &[u8], is_reverse: bool) {
        match is_reverse {
            true => self.stop = Some(key.into()),
            false => self.start = [key, &[0]].concat().into(),
        }
    }
}

impl KeyRange for Range {
    #[inline]
    fn lower(&self) -> Bound<Cow<'_, [u8]>> {
        Bound::Included(Cow::Borrowed(&self.start))
    }

    #[inline]
    fn upper(&self) -> Bound<Cow<'_, [u8]>> {
        self.stop.as_deref().map_or(Bound::Unbounded, |stop| Bound::Excluded(stop.into()))
    }
}
