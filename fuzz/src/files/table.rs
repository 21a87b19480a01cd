//! Tables, written from lists of pairs and read back into them.

use remix_index::{Compression, Entry, Kind, Position, Run, Table, TableBuilder};
use xxhash_rust::xxh3::xxh3_64;

use crate::forged::Forged;

/// An entry's key, its kind and its value.
pub(crate) type Pair = (Vec<u8>, Kind, Vec<u8>);

/// The kinds that a table of version 1 cannot have.
pub(crate) const LATER_KINDS: [Kind; 5] =
    [Kind::Reference, Kind::Operand, Kind::Operands, Kind::Expiring, Kind::ExpiringReference];

/// Reads an entry, whose key, kind and any time or reference must be the same when the key is read alone.
#[inline(never)]
pub(crate) fn entry(
    table: &Table<Forged>,
    at: Position,
    state: &mut <Table<Forged> as Run>::State,
) -> Option<Pair> {
    let alone = table.key(at, state).map(without_value);
    let entry = table.entry(at, state).ok()?;
    assert_eq!(alone, Ok(without_value(entry)));
    Some(to_pair(entry))
}

pub(crate) fn read_all(table: &Table<Forged>) -> Option<Vec<Pair>> {
    let (mut at, mut state) = (table.first(), Default::default());
    let read = |number| {
        at = table.advance(at, u32::from(number > 0), &mut state).ok()?;
        entry(table, at, &mut state)
    };
    (0..table.entry_count()).map(read).collect()
}

pub(crate) fn to_pair(entry: Entry<'_>) -> Pair {
    let value = if entry.kind == Kind::Tombstone { &[] } else { entry.value };
    (entry.key.into(), entry.kind, value.into())
}

fn without_value(entry: Entry<'_>) -> Pair {
    let kept = match entry.kind {
        Kind::Reference | Kind::ExpiringReference => entry.value,
        Kind::Expiring => &entry.value[..Kind::EXPIRY_BYTES],
        _ => &[],
    };
    (entry.key.into(), entry.kind, kept.into())
}

/// A value, or with `None` a tombstone.
pub(crate) fn pair(key: Vec<u8>, value: Option<Vec<u8>>) -> Pair {
    (key, if value.is_some() { Kind::Value } else { Kind::Tombstone }, value.unwrap_or_default())
}

pub(crate) fn write(
    id: u64,
    codec: Compression,
    pairs: &[Pair],
    deleted: &[(&[u8], Option<&[u8]>)],
) -> Vec<u8> {
    let mut builder = builder_with(id, codec, pairs);
    for &(start, end) in deleted {
        builder.delete_range(start, end).unwrap();
    }
    builder.finish()
}

pub(crate) fn builder_with(id: u64, codec: Compression, pairs: &[Pair]) -> TableBuilder {
    let mut builder = TableBuilder::new(id).compression(codec).unwrap();
    for (key, kind, value) in pairs {
        builder.add(Entry::new(key, value).with_kind(*kind)).unwrap();
    }
    builder
}

/// Every fifth is a tombstone. The values are mostly zeros, which cost an input little.
pub(crate) fn pairs(count: usize, key_bytes: usize, value_bytes: usize) -> Vec<Pair> {
    let numbered = |number: usize| {
        let (mut key, mut value) = (format!("key {number:04}").into_bytes(), vec![b'v']);
        key.resize(key_bytes, 0);
        value.resize(value_bytes, 0);
        pair(key, (number % 5 != 4).then_some(value))
    };
    (0..count).map(numbered).collect()
}

/// One of each of the [`LATER_KINDS`]. `value_bytes` must leave room for a time.
pub(crate) fn pairs_of_later_kinds(value_bytes: usize) -> Vec<Pair> {
    (b'a'..).zip(LATER_KINDS).map(|(key, kind)| (vec![key], kind, vec![0; value_bytes])).collect()
}

/// A small table for which a dictionary pays: its values are a few phrases of noise.
pub(crate) fn with_dictionary() -> Vec<u8> {
    let builder = TableBuilder::new(7).compression(Compression::Zstd).unwrap();
    let mut builder = builder.dictionary_bytes(512).block_bytes(1024);
    for number in 0..200_u64 {
        let word = |word: u64| xxh3_64(&[(number % 3) as u8, word as u8]).to_le_bytes();
        let value: Vec<u8> = (0..16).flat_map(word).collect();
        builder.add(Entry::new(format!("key {number:04}").as_bytes(), &value)).unwrap();
    }
    builder.finish()
}
