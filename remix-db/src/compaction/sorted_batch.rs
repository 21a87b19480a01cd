//! One keyspace's writes in an encoded batch, sorted where they lie.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use remix_index::prefetch_cache_line;

use crate::entry::EntryKind;
use crate::head::word;
use crate::memtable::{Memtable, Sequence};
use crate::operation::{Change, KeyspaceId, decode_at, decode_with_offsets};

/// How many writes ahead a walk prefetches, and how many cache lines of each.
const PREFETCH_DISTANCE: usize = 8;
const PREFETCH_LINES: usize = 4;

pub(crate) struct SortedBatch<'a> {
    encoded: &'a [u8],
    /// The last write of each key that no later range delete covers, in key order. An operand is
    /// followed by the write that it applies to, if there is one.
    places: Vec<Place>,
    /// It holds only range deletes. The sequence of each is one more than its offset.
    pub(super) range_deletes: Memtable,
}

/// Where a write lies. It is packed, since there is one for each.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Place {
    /// The eight bytes of its key by which it was last sorted.
    word: u64,
    offset: u32,
}

/// The writes from one key on, in key order.
pub(super) struct BatchCursor<'a> {
    encoded: &'a [u8],
    rest: &'a [Place],
    entry: Option<(&'a [u8], EntryKind<'a>)>,
}

impl<'a> SortedBatch<'a> {
    /// Sorts the `len` writes of a batch, which like a log record must be under 4 GiB.
    pub(crate) fn of_keyspaces(encoded: &'a [u8], len: usize) -> BTreeMap<KeyspaceId, Self> {
        let mut all = BTreeMap::new();
        for (offset, operation) in decode_with_offsets(encoded) {
            // Most batches have one keyspace, whose list then never has to grow.
            let capacity = if all.is_empty() { len } else { 0 };
            let batch = all.entry(operation.keyspace).or_insert_with(|| {
                let places = Vec::with_capacity(capacity);
                Self { encoded, places, range_deletes: Memtable::new() }
            });
            match operation.change {
                Change::Set(key, _) => {
                    batch.places.push(Place { word: word(key, 0), offset: offset as u32 })
                }
                range => range.apply(&batch.range_deletes, offset as Sequence + 1, None),
            }
        }
        all.values_mut().for_each(Self::sort);
        all
    }

    /// Sorts by eight bytes at a time, so that a key is read again only where those tie.
    fn sort(&mut self) {
        const SUPERSEDED: u32 = u32::MAX;
        let encoded = self.encoded;
        let key = |place: &Place| place.entry(encoded).map_or(&[][..], |(key, _)| key);
        let mut unsorted = vec![(&mut self.places[..], 0)];
        while let Some((places, sorted_bytes)) = unsorted.pop() {
            places.sort_unstable_by_key(|place| place.word);
            let skip = sorted_bytes + size_of::<u64>();
            for tied in places.chunk_by_mut(|a, b| a.word == b.word).filter(|it| it.len() > 1) {
                if tied.len() > 16 && tied.iter().any(|place| key(place).len() > skip) {
                    tied.iter_mut().for_each(|place| place.word = word(key(place), skip));
                    unsorted.push((tied, skip));
                    continue;
                }
                tied.sort_unstable_by_key(|place| (key(place), Reverse(place.offset)));
                for versions in tied.chunk_by_mut(|a, b| key(a) == key(b)) {
                    let is_operand =
                        |it: &&mut Place| it.entry(encoded).is_some_and(|it| it.1.is_operand());
                    let superseded = versions.iter_mut().skip_while(is_operand).skip(1);
                    superseded.for_each(|place| place.offset = SUPERSEDED);
                }
            }
        }
        self.places.retain(|place| place.offset != SUPERSEDED);
        if let Some(ranges) = self.range_deletes.deleted_ranges(Sequence::MAX) {
            self.places.retain(|place| {
                ranges.covering(key(place)).is_none_or(|it| it.sequence <= place.offset.into())
            });
        }
    }

    /// A cursor on the first key at or after `start`.
    pub(super) fn seek(&self, start: &[u8]) -> BatchCursor<'_> {
        let is_before = |it: &Place| it.entry(self.encoded).is_some_and(|(key, _)| key < start);
        let rest = &self.places[self.places.partition_point(is_before)..];
        let mut cursor = BatchCursor { encoded: self.encoded, rest, entry: None };
        cursor.advance();
        cursor
    }
}

impl Place {
    #[inline]
    fn entry(self, encoded: &[u8]) -> Option<(&[u8], EntryKind<'_>)> {
        match decode_at(encoded, self.offset as usize)?.change {
            Change::Set(key, kind) => Some((key, kind)),
            Change::DeleteRange(..) => None,
        }
    }
}

impl<'a> BatchCursor<'a> {
    #[inline]
    pub(super) fn entry(&self) -> Option<(&'a [u8], EntryKind<'a>)> {
        self.entry
    }

    /// The kind of that entry, and if it is an operand, those of the writes that it applies to.
    pub(super) fn versions(&self) -> impl Iterator<Item = EntryKind<'a>> + use<'a> {
        let (encoded, entry) = (self.encoded, self.entry);
        let operand_key = entry.filter(|(_, kind)| kind.is_operand()).map(|(key, _)| key);
        let older = self.rest.iter().map_while(move |place| {
            operand_key.and_then(|key| place.entry(encoded).filter(|older| older.0 == key))
        });
        entry.into_iter().chain(older).map(|(_, kind)| kind)
    }

    #[inline]
    pub(super) fn advance(&mut self) {
        if self.entry.is_some_and(|(_, kind)| kind.is_operand()) {
            self.rest = &self.rest[self.versions().count() - 1..];
        }
        if let Some(ahead) = self.rest.get(PREFETCH_DISTANCE) {
            let start = self.encoded.as_ptr().wrapping_add(ahead.offset as usize);
            (0..PREFETCH_LINES).for_each(|line| prefetch_cache_line(start.wrapping_add(64 * line)));
        }
        self.entry = self.rest.split_off_first().and_then(|place| place.entry(self.encoded));
    }
}
