//! One write to one keyspace, as batches and the log encode it, and its limits.

use std::ops::Bound;
use std::time::SystemTime;

use remix_index::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use crate::clock::Time;
use crate::codec::{Decoder, put_bytes, put_number};
use crate::entry::EntryKind;
use crate::functions::MergeOperator;
use crate::memtable::{Memtable, Sequence};
use crate::range::Span;
use crate::{Error, KeyRange, Result};

/// The most bytes of keys and values in one batch or transaction.
pub const MAX_BATCH_BYTES: usize = 1 << 30;

/// More than the bytes that encoding adds to any one operation.
const OPERATION_OVERHEAD_BYTES: usize = 32;

/// Other kinds are reserved for later formats.
const PUT: u8 = 1;
const DELETE: u8 = 2;
const DELETE_RANGE: u8 = 3;
const DELETE_FROM: u8 = 4;
const PUT_UNTIL: u8 = 5;
const MERGE: u8 = 6;

/// A keyspace's number in its store. None is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct KeyspaceId(pub(crate) u64);

impl KeyspaceId {
    pub(crate) const DEFAULT: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Operation<'a> {
    pub(crate) keyspace: KeyspaceId,
    pub(crate) change: Change<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change<'a> {
    /// A key, and its new entry.
    Set(&'a [u8], EntryKind<'a>),
    /// The start and the end of a span that is not empty.
    DeleteRange(&'a [u8], Option<&'a [u8]>),
}

impl<'a> Change<'a> {
    #[inline]
    pub(crate) fn set(key: &'a [u8], kind: EntryKind<'a>) -> Result<Self> {
        Error::check_size("key", key.len(), MAX_KEY_BYTES)?;
        Error::check_size("value", kind.bytes(), MAX_VALUE_BYTES)?;
        Ok(Self::Set(key, kind))
    }

    pub(crate) fn expiring(key: &'a [u8], value: &'a [u8], expiry: SystemTime) -> Result<Self> {
        Self::set(key, EntryKind::Expiring(value, Time::of_expiry(expiry)?))
    }

    /// The writes that make these versions of `key`, which come newest first.
    pub(crate) fn making<V: Iterator<Item = EntryKind<'a>>>(
        key: &'a [u8],
        mut versions: V,
    ) -> impl Iterator<Item = Self> + use<'a, V> {
        let newest = versions.next();
        let older = Vec::from_iter(versions).into_iter().rev();
        older.chain(newest).map(move |kind| Self::Set(key, kind))
    }

    /// `None` if there is nothing to delete.
    pub(crate) fn delete_span(span: &'a Span) -> Option<Self> {
        (!span.is_empty()).then(|| Self::DeleteRange(&span.start, span.end()))
    }

    /// What counts toward [`MAX_BATCH_BYTES`].
    pub(crate) fn bytes(self) -> usize {
        match self {
            Self::Set(key, kind) => key.len() + kind.bytes(),
            Self::DeleteRange(start, end) => start.len() + end.map_or(0, <[u8]>::len),
        }
    }

    /// Whether it only deletes, and so is allowed on a full disk.
    pub(crate) fn is_delete(self) -> bool {
        matches!(self, Self::Set(_, EntryKind::Tombstone) | Self::DeleteRange(..))
    }

    /// The keys that it changes.
    pub(crate) fn span(self) -> Span {
        match self {
            Self::Set(key, _) => Span::inclusive(key, key),
            Self::DeleteRange(start, end) => Span::new(start, end),
        }
    }

    /// The expiry that it gives a key.
    #[inline]
    pub(crate) fn expiry(self) -> Time {
        if let Self::Set(_, kind) = self { kind.expiry() } else { Time::NEVER }
    }

    /// Gives `expiry` to a put that has none.
    #[inline]
    pub(crate) fn until(self, expiry: Time) -> Self {
        if let Self::Set(key, kind) = self { Self::Set(key, kind.until(expiry)) } else { self }
    }

    #[inline]
    pub(crate) fn apply(
        self,
        memtable: &Memtable,
        sequence: Sequence,
        operator: Option<&MergeOperator>,
    ) {
        match self {
            Self::Set(key, EntryKind::Operand(it)) => memtable.merge(key, sequence, it, operator),
            Self::Set(key, kind) => memtable.insert(key, sequence, kind),
            Self::DeleteRange(start, end) => memtable.delete_range(start, end, sequence),
        }
    }
}

/// The expiry that a batch's puts take in each keyspace with a time to live, in order of id.
#[derive(Clone, Default)]
pub(crate) struct DefaultExpiries(pub(crate) Vec<(KeyspaceId, Time)>);

impl DefaultExpiries {
    #[inline]
    pub(crate) fn of(&self, keyspace: KeyspaceId) -> Time {
        self.0.binary_search_by_key(&keyspace, |it| it.0).map_or(Time::NEVER, |at| self.0[at].1)
    }

    #[inline]
    pub(crate) fn given_to<'a>(&self, operation: Operation<'a>) -> Operation<'a> {
        Operation { change: operation.change.until(self.of(operation.keyspace)), ..operation }
    }
}

/// The span of a range to delete, whose bounds are held to the limit of a key.
pub(crate) fn span_to_delete(range: &impl KeyRange) -> Result<Span> {
    for bound in [range.lower(), range.upper()] {
        if let Bound::Included(key) | Bound::Excluded(key) = bound {
            Error::check_size("key", key.len(), MAX_KEY_BYTES)?;
        }
    }
    Ok(Span::of(range))
}

impl<'a> Operation<'a> {
    /// No less than what [`encode`](Self::encode) appends.
    #[inline]
    pub(crate) fn most_encoded_bytes(self) -> usize {
        self.change.bytes() + OPERATION_OVERHEAD_BYTES
    }

    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        let (kind, first, second) = match self.change {
            Change::Set(key, EntryKind::Value(value)) => (PUT, key, Some(value)),
            Change::Set(key, EntryKind::Tombstone) => (DELETE, key, None),
            Change::Set(key, EntryKind::Expiring(value, _)) => (PUT_UNTIL, key, Some(value)),
            Change::Set(key, EntryKind::Operand(operand)) => (MERGE, key, Some(operand)),
            Change::Set(..) => unreachable!("only tables have references and lists"),
            Change::DeleteRange(start, end) => {
                (if end.is_some() { DELETE_RANGE } else { DELETE_FROM }, start, end)
            }
        };
        out.push(kind);
        put_number(out, self.keyspace.0);
        put_bytes(out, first);
        if let Some(second) = second {
            put_bytes(out, second);
        }
        if kind == PUT_UNTIL {
            put_number(out, self.change.expiry().0);
        }
    }

    #[inline]
    fn decode(input: &mut Decoder<'a>) -> Option<Self> {
        let (kind, keyspace, first) = (input.byte()?, KeyspaceId(input.number()?), input.bytes()?);
        let change = match kind {
            PUT => Change::set(first, EntryKind::Value(input.bytes()?)).ok()?,
            DELETE => Change::set(first, EntryKind::Tombstone).ok()?,
            DELETE_RANGE => {
                Change::DeleteRange(first, Some(input.bytes().filter(|&end| first < end)?))
            }
            DELETE_FROM => Change::DeleteRange(first, None),
            PUT_UNTIL => {
                let value = EntryKind::Value(input.bytes()?);
                Change::set(first, value.until(Time(input.number()?))).ok()?
            }
            MERGE => Change::set(first, EntryKind::Operand(input.bytes()?)).ok()?,
            _ => return None,
        };
        Some(Self { keyspace, change })
    }
}

/// The operations of an encoded batch. An item is `None` if it is malformed.
pub(crate) fn decode_all(bytes: &[u8]) -> impl Iterator<Item = Option<Operation<'_>>> + Clone {
    let mut input = Decoder::new(bytes);
    std::iter::from_fn(move || (!input.is_empty()).then(|| Operation::decode(&mut input)))
}

/// The operations of a well-formed batch, each with its offset.
pub(crate) fn decode_with_offsets(bytes: &[u8]) -> impl Iterator<Item = (usize, Operation<'_>)> {
    let mut input = Decoder::new(bytes);
    std::iter::from_fn(move || Some((bytes.len() - input.len(), Operation::decode(&mut input)?)))
}

/// The operation at `offset` in an encoded batch.
#[inline]
pub(crate) fn decode_at(bytes: &[u8], offset: usize) -> Option<Operation<'_>> {
    Operation::decode(&mut Decoder::new(bytes.get(offset..)?))
}
