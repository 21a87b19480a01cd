//! What a layer holds for one key.

use remix_index::{Kind, Slot};

/// The kind of an entry, with the bytes that this kind carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EntryKind<'a> {
    Value(&'a [u8]),
    /// The key is deleted, in this layer and in all older ones.
    Tombstone,
}

impl<'a> EntryKind<'a> {
    #[inline]
    pub(crate) fn of(entry: remix_index::Entry<'a>) -> Self {
        if entry.kind == Kind::Value { Self::Value(entry.value) } else { Self::Tombstone }
    }

    /// The entry that an index has at `slot`, whose table gives it `value`.
    #[inline]
    pub(crate) fn in_slot(slot: Slot, value: &'a [u8]) -> Self {
        if slot.is_deleted() { Self::Tombstone } else { Self::Value(value) }
    }

    /// A value, or with `None` a tombstone.
    #[inline]
    pub(crate) fn from_value(value: Option<&'a [u8]>) -> Self {
        value.map_or(Self::Tombstone, Self::Value)
    }

    /// The entry as a table stores it.
    #[inline]
    pub(crate) fn with_key(self, key: &'a [u8]) -> remix_index::Entry<'a> {
        match self {
            Self::Value(value) => remix_index::Entry::new(key, value),
            Self::Tombstone => remix_index::Entry::tombstone(key),
        }
    }

    /// What a read of the key returns.
    #[inline]
    pub(crate) fn value(self) -> Option<&'a [u8]> {
        match self {
            Self::Value(value) => Some(value),
            Self::Tombstone => None,
        }
    }

    /// The size of the bytes that it carries.
    #[inline]
    pub(crate) fn bytes(self) -> usize {
        self.value().map_or(0, <[u8]>::len)
    }
}
