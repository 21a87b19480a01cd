//! What a layer holds for one key.

use remix_index::{Entry, Kind};

use crate::clock::Time;
use crate::reference::Reference;

/// The kind of an entry, with the bytes that this kind carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EntryKind<'a> {
    Value(&'a [u8]),
    /// The value is in a value file, and this is the encoded [`Reference`]. Only tables have these.
    Apart(&'a [u8]),
    /// The key is deleted, in this layer and in all older ones.
    Tombstone,
    /// It is to be merged into the key's older value. With none, it is the value.
    Operand(&'a [u8]),
    /// Operands that could not be [folded](crate::fold::Fold). Only tables have these.
    Unfolded(&'a [u8]),
    /// A value until that time, and a tombstone from then on.
    Expiring(&'a [u8], Time),
    /// The same for a value that is apart.
    ExpiringApart(&'a [u8], Time),
}

impl<'a> EntryKind<'a> {
    #[inline(always)]
    pub(crate) fn of(entry: Entry<'a>) -> Self {
        Self::in_table(entry.kind, entry.value)
    }

    /// The entry for which a table or a view gives this kind and value.
    #[inline(always)]
    pub(crate) fn in_table(kind: Kind, value: &'a [u8]) -> Self {
        match kind {
            Kind::Value => Self::Value(value),
            Kind::Reference => Self::Apart(value),
            Kind::Operand => Self::Operand(value),
            Kind::Operands => Self::Unfolded(value),
            Kind::Expiring => split_expiry(value, Self::Expiring),
            Kind::ExpiringReference => split_expiry(value, Self::ExpiringApart),
            _ => Self::Tombstone,
        }
    }

    /// A value, or with `None` a tombstone.
    #[inline]
    pub(crate) fn from_value(value: Option<&'a [u8]>) -> Self {
        value.map_or(Self::Tombstone, Self::Value)
    }

    /// The entry as a table stores it. `buffer` is where an expiry is joined to its value.
    #[inline]
    pub(crate) fn with_key(self, key: &'a [u8], buffer: &'a mut Vec<u8>) -> Entry<'a> {
        if self.expiry() != Time::NEVER {
            buffer.clear();
            buffer.extend_from_slice(&self.expiry().0.to_le_bytes());
        }
        let joined = |buffer: &'a mut Vec<u8>, bytes| {
            buffer.extend_from_slice(bytes);
            &buffer[..]
        };
        let (kind, value) = match self {
            Self::Value(value) => (Kind::Value, value),
            Self::Apart(reference) => (Kind::Reference, reference),
            Self::Tombstone => (Kind::Tombstone, &[][..]),
            Self::Operand(operand) => (Kind::Operand, operand),
            Self::Unfolded(list) => (Kind::Operands, list),
            Self::Expiring(value, _) => (Kind::Expiring, joined(buffer, value)),
            Self::ExpiringApart(it, _) => (Kind::ExpiringReference, joined(buffer, it)),
        };
        Entry::new(key, value).with_kind(kind)
    }

    /// Whether the key has a value, unless that has expired.
    #[inline]
    pub(crate) fn is_live(self) -> bool {
        !matches!(self, Self::Tombstone)
    }

    /// Whether the key's value takes a fold.
    #[inline]
    pub(crate) fn is_operand(self) -> bool {
        matches!(self, Self::Operand(_) | Self::Unfolded(_))
    }

    #[inline(always)]
    pub(crate) fn expiry(self) -> Time {
        match self {
            Self::Expiring(_, expiry) | Self::ExpiringApart(_, expiry) => expiry,
            _ => Time::NEVER,
        }
    }

    /// The same value, with no expiry.
    #[inline(always)]
    pub(crate) fn lasting(self) -> Self {
        match self {
            Self::Expiring(value, _) => Self::Value(value),
            Self::ExpiringApart(reference, _) => Self::Apart(reference),
            other => other,
        }
    }

    /// Gives `expiry` to a value that has none. Any other entry stays as it is.
    #[inline(always)]
    pub(crate) fn until(self, expiry: Time) -> Self {
        match self {
            _ if expiry == Time::NEVER => self,
            Self::Value(value) => Self::Expiring(value, expiry),
            Self::Apart(reference) => Self::ExpiringApart(reference, expiry),
            other => other,
        }
    }

    /// A tombstone if it has expired by `now`.
    #[inline(always)]
    pub(crate) fn as_of(self, now: Time) -> Self {
        if self.expiry() <= now { Self::Tombstone } else { self }
    }

    /// Its reference, if it has one that is well formed.
    #[inline]
    pub(crate) fn reference(self) -> Option<Reference> {
        if let Self::Apart(encoded) = self.lasting() { Reference::decode(encoded) } else { None }
    }

    /// The size of the bytes that it carries.
    #[inline]
    pub(crate) fn bytes(self) -> usize {
        match self {
            Self::Value(bytes)
            | Self::Apart(bytes)
            | Self::Operand(bytes)
            | Self::Unfolded(bytes)
            | Self::Expiring(bytes, _)
            | Self::ExpiringApart(bytes, _) => bytes.len(),
            Self::Tombstone => 0,
        }
    }

    /// About the space that it takes in a plain table.
    #[inline]
    pub(crate) fn table_bytes(self, key: &[u8]) -> u64 {
        let expiry_bytes = if self.expiry() == Time::NEVER { 0 } else { Kind::EXPIRY_BYTES };
        entry_bytes(key, self.bytes() + expiry_bytes)
    }
}

/// Gives `read` the bytes that follow an expiry, and that expiry. A table lends none that are too short.
#[inline(always)]
pub(crate) fn split_expiry<'a, T>(bytes: &'a [u8], read: impl FnOnce(&'a [u8], Time) -> T) -> T {
    let (expiry, rest) = bytes.split_first_chunk().unwrap_or((&[0; Kind::EXPIRY_BYTES], &[]));
    read(rest, Time(u64::from_le_bytes(*expiry)).min(Time::LAST))
}

/// About the space that an entry takes in a plain table, if it carries so many bytes. A block holds
/// at most 255.
#[inline]
pub(crate) fn entry_bytes(key: &[u8], carried_bytes: usize) -> u64 {
    (key.len() + carried_bytes + 3).max(16) as u64
}
