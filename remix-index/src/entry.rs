//! One version of one key, as a run lends it.

/// What an entry says of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// The key has this value.
    Value,
    /// The key is deleted.
    Tombstone,
    /// The key has a value that is stored elsewhere, and the entry's own value says where. A view
    /// takes it for a live key, and a [`Table`](crate::Table) gives it whole even with the key alone.
    Reference,
    /// The entry's value is a merge operand, for the host to apply to the key's older value. A view
    /// takes this kind, and all that follow, for live keys.
    Operand,
    /// Several operands, in the host's own encoding, which may take up to
    /// [`MAX_OPERANDS_BYTES`](crate::MAX_OPERANDS_BYTES).
    Operands,
    /// The entry's value is a time of [`EXPIRY_BYTES`](Self::EXPIRY_BYTES), which the host reads, and
    /// then the key's value. A [`Table`](crate::Table) gives that time even with the key alone.
    Expiring,
    /// Such a time, and then a [reference](Self::Reference).
    ExpiringReference,
}

impl Kind {
    /// The size of the time with which the value of an expiring entry starts.
    pub const EXPIRY_BYTES: usize = 8;

    /// How many bytes of an entry's value are its time.
    #[inline(always)]
    pub(crate) fn expiry_bytes(self) -> usize {
        if matches!(self, Self::Expiring | Self::ExpiringReference) {
            Self::EXPIRY_BYTES
        } else {
            0
        }
    }
}

/// One version of one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry<'a> {
    /// The key.
    pub key: &'a [u8],
    /// The value; empty for a tombstone.
    pub value: &'a [u8],
    /// What it says of the key.
    pub kind: Kind,
    /// A host's version number, higher for a later write. Zero if the host has none; a
    /// [`Table`](crate::Table) does not store it.
    pub sequence: u64,
    /// A host's own finer kind, such as a merge operand, a blob pointer or a weak tombstone. A view
    /// passes it on and acts on [`kind`](Self::kind) alone. Zero if the host has none; a
    /// [`Table`](crate::Table) does not store it.
    pub host_kind: u8,
}

impl<'a> Entry<'a> {
    /// A key with its value.
    #[inline(always)]
    pub fn new(key: &'a [u8], value: &'a [u8]) -> Self {
        Self { key, value, kind: Kind::Value, sequence: 0, host_kind: 0 }
    }

    /// A deletion of `key`.
    #[inline(always)]
    pub fn tombstone(key: &'a [u8]) -> Self {
        Self { key, value: &[], kind: Kind::Tombstone, sequence: 0, host_kind: 0 }
    }

    /// A key with a [reference](Kind::Reference) to its value.
    #[inline(always)]
    pub fn reference(key: &'a [u8], reference: &'a [u8]) -> Self {
        Self { kind: Kind::Reference, ..Self::new(key, reference) }
    }

    /// The same entry, of another kind.
    #[inline(always)]
    #[must_use]
    pub fn with_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    /// The same entry, with a host's version number.
    #[inline(always)]
    #[must_use]
    pub fn with_sequence(self, sequence: u64) -> Self {
        Self { sequence, ..self }
    }

    /// The same entry, with a host's own kind.
    #[inline(always)]
    #[must_use]
    pub fn with_host_kind(self, host_kind: u8) -> Self {
        Self { host_kind, ..self }
    }

    #[inline(always)]
    pub(crate) fn is_value(&self) -> bool {
        self.kind != Kind::Tombstone
    }

    /// The entry as a view gives it: a range delete leaves its mark in the index alone.
    #[inline(always)]
    pub(crate) fn deleted_if(self, is_deleted: bool) -> Self {
        if is_deleted { Self { value: &[], kind: Kind::Tombstone, ..self } } else { self }
    }
}
