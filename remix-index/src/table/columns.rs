//! An ordinary block as a codec is given it: in columns, with no offsets and no repeated prefixes.
//!
//! The columns are the changes from key to key, the lengths of the values, the ends of the keys, and
//! the values. A change says how many bytes to *drop* from the key before, and not how many to keep.
//! Keys such as `user/ann/age` and `user/ann/city` then give the same numbers for every user.

use alloc::vec::Vec;

use arrayvec::ArrayVec;

use super::data_block::{
    MAX_ORDINARY_BYTES, OpenBlock, entry_header, header_bytes, offset_of_offset,
};
use crate::Kind;

const MAX_ENTRIES: usize = u8::MAX as usize;

/// Three bytes hold 21 bits, which is enough for any length in a block, with a kind.
const MAX_NUMBER_BYTES: usize = 3;

const KIND_BITS: u32 = 2;

/// The most that the columns of a block of `block_bytes` can take.
pub(crate) fn most_bytes(block_bytes: usize) -> usize {
    block_bytes.min(MAX_ORDINARY_BYTES) + MAX_ENTRIES * 3 * MAX_NUMBER_BYTES
}

/// Appends the columns of a block.
pub(super) fn write(block: &OpenBlock, out: &mut Vec<u8>) {
    let mut parts = ArrayVec::<(&[u8], &[u8]), MAX_ENTRIES>::new();
    let mut last_key: &[u8] = &[];
    out.push(block.entry_count());
    for entry in block.entries() {
        let kept = shared_bytes(last_key, entry.key);
        let kind = match entry.kind {
            Kind::Value => 0,
            Kind::Tombstone => 1,
            Kind::Reference => 2,
        };
        write_number(last_key.len() - kept, out);
        write_number((entry.key.len() - kept) << KIND_BITS | kind, out);
        parts.push((&entry.key[kept..], entry.value));
        last_key = entry.key;
    }
    parts.iter().for_each(|(_, value)| write_number(value.len(), out));
    parts.iter().for_each(|(key_end, _)| out.extend_from_slice(key_end));
    parts.iter().for_each(|(_, value)| out.extend_from_slice(value));
}

fn shared_bytes(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

/// The lengths of one entry's parts.
struct Lengths {
    kind: Kind,
    /// Of the key before.
    kept: u32,
    added: u32,
    value: u32,
}

/// Builds the ordinary block, with zeros for its checksum. It is `None` if the columns are malformed
/// or the block would pass `limit` bytes.
pub(crate) fn expand(columns: &[u8], limit: usize) -> Option<Vec<u8>> {
    let (&count, mut rest) = columns.split_first()?;
    let mut entries = ArrayVec::<Lengths, MAX_ENTRIES>::new();
    // Every number is below 2²¹ and every key is checked, so no sum can overflow.
    let (mut key_bytes, mut all_added, mut all_values) = (0_u32, 0, 0);
    let mut block_bytes = header_bytes(count.into());
    for _ in 0..count {
        let kept = key_bytes.checked_sub(read_number(&mut rest)?)?;
        let number = read_number(&mut rest)?;
        let kind = *[Kind::Value, Kind::Tombstone, Kind::Reference]
            .get(number as usize % (1 << KIND_BITS))?;
        let added = number >> KIND_BITS;
        key_bytes = u16::try_from(kept + added).ok()?.into();
        all_added += added as usize;
        block_bytes += entry_header(kind, key_bytes as usize).1 + key_bytes as usize;
        entries.push(Lengths { kind, kept, added, value: 0 });
    }
    for entry in &mut entries {
        entry.value = read_number(&mut rest)?;
        all_values += entry.value as usize;
    }
    block_bytes += all_values;
    if rest.len() != all_added + all_values || block_bytes > limit.min(MAX_ORDINARY_BYTES) {
        return None;
    }
    let (key_ends, values) = rest.split_at(all_added);
    Some(assemble(&entries, key_ends, values, block_bytes))
}

/// The lengths must add up to the sizes of the other three.
fn assemble(
    entries: &[Lengths],
    mut key_ends: &[u8],
    mut values: &[u8],
    block_bytes: usize,
) -> Vec<u8> {
    let mut block = Vec::with_capacity(block_bytes);
    block.resize(header_bytes(entries.len()), 0);
    let note_offset = |block: &mut Vec<u8>, slot| {
        let offset = (block.len() as u16).to_le_bytes();
        block[offset_of_offset(slot)..][..offset.len()].copy_from_slice(&offset);
    };
    let mut last_key = 0;
    for (slot, entry) in entries.iter().enumerate() {
        note_offset(&mut block, slot);
        let (kept, added) = (entry.kept as usize, entry.added as usize);
        let (header, header_bytes) = entry_header(entry.kind, kept + added);
        block.push(header[0]);
        if header_bytes > 1 {
            block.extend_from_slice(&header[1..]);
        }
        let (key_end, value);
        (key_end, key_ends) = key_ends.split_at(added);
        (value, values) = values.split_at(entry.value as usize);
        let prefix = last_key..last_key + kept;
        last_key = block.len();
        block.extend_from_within(prefix);
        block.extend_from_slice(key_end);
        block.extend_from_slice(value);
    }
    note_offset(&mut block, entries.len());
    block
}

/// Seven bits to a byte, the lowest first. The top bit of a byte says that another follows.
fn write_number(mut number: usize, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline(always)]
fn read_number(bytes: &mut &[u8]) -> Option<u32> {
    let mut number = 0;
    for place in 0..MAX_NUMBER_BYTES {
        let &byte = bytes.split_off_first()?;
        number |= u32::from(byte & 0x7F) << (7 * place);
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
