//! What a layer holds for one key.

use remix_index::{Entry, Kind};

use crate::reference::Reference;

/// The kind of an entry, with the bytes that this kind carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EntryKind<'a> {
    Value(&'a [u8]),
    /// The value is in a value file, and this is the encoded [`Reference`]. Only tables have these.
    Apart(&'a [u8]),
    /// The key is deleted, in this layer and in all older ones.
    Tombstone,
}

impl<'a> EntryKind<'a> {
    #[inline]
    pub(crate) fn of(entry: Entry<'a>) -> Self {
        Self::in_table(entry.kind, entry.value)
    }

    /// The entry for which a table or a view gives this kind and value.
    #[inline(always)]
    pub(crate) fn in_table(kind: Kind, value: &'a [u8]) -> Self {
        match kind {
            Kind::Value => Self::Value(value),
            Kind::Reference => Self::Apart(value),
            _ => Self::Tombstone,
        }
    }

    /// A value, or with `None` a tombstone.
    #[inline]
    pub(crate) fn from_value(value: Option<&'a [u8]>) -> Self {
        value.map_or(Self::Tombstone, Self::Value)
    }

    /// The entry as a table stores it.
    #[inline]
    pub(crate) fn with_key(self, key: &'a [u8]) -> Entry<'a> {
        match self {
            Self::Value(value) => Entry::new(key, value),
            Self::Apart(reference) => Entry::reference(key, reference),
            Self::Tombstone => Entry::tombstone(key),
        }
    }

    /// Whether the key has a value, here or apart.
    #[inline]
    pub(crate) fn is_live(self) -> bool {
        !matches!(self, Self::Tombstone)
    }

    /// Its reference, if it has one that is well formed.
    #[inline]
    pub(crate) fn reference(self) -> Option<Reference> {
        if let Self::Apart(encoded) = self { Reference::decode(encoded) } else { None }
    }

    /// The size of the bytes that it carries.
    #[inline]
    pub(crate) fn bytes(self) -> usize {
        match self {
            Self::Value(bytes) | Self::Apart(bytes) => bytes.len(),
            Self::Tombstone => 0,
        }
    }
}

/// About the space that an entry takes in a plain table, if it carries so many bytes. A block holds
/// at most 255.
#[inline]
pub(crate) fn entry_bytes(key: &[u8], carried_bytes: usize) -> u64 {
    (key.len() + carried_bytes + 3).max(16) as u64
}
