//! What a file of any format is read as.

use std::time::SystemTime;

pub(crate) enum Item<'a> {
    Pair(Pair<'a>),
    /// The pairs of an LMDB database follow, which may have a name.
    Database(Option<&'a str>),
}

/// A key and a value within the store's limits.
pub(crate) struct Pair<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
    /// Only JSON can give one.
    pub(crate) expiry: Option<SystemTime>,
    /// The line that it ends on.
    pub(crate) line: u64,
}

impl<'a> Item<'a> {
    /// A pair with no expiry.
    pub(super) fn pair(key: &'a [u8], value: &'a [u8], line: u64) -> Self {
        Self::Pair(Pair { key, value, expiry: None, line })
    }
}
