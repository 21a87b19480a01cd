//! An ordinary block as a codec is given it: keys, then values, with no offsets or repeated prefixes.
//!
//! The form is chosen so that records repeat whole, lengths and all, and so make long matches:
//!
//! - A key says how many bytes to *drop* from the key before, and not how many to keep. Keys such as
//!   `user/ann/age` and `user/ann/city` then give the same numbers for every user.
//! - Text values each end with a zero. A column of their lengths made a table of short fields an
//!   eighth larger.

use alloc::vec::Vec;

use arrayvec::ArrayVec;

use super::{
    MAX_ORDINARY_BYTES, OpenBlock, code_of, entry_header, header_bytes, kind_of, offset_of_offset,
};
use crate::order::common_prefix;
use crate::{Entry, Kind};

const MAX_ENTRIES: usize = u8::MAX as usize;

/// Three bytes hold 21 bits, which is enough for any length in a block, with a kind.
const MAX_NUMBER_BYTES: usize = 3;

const KIND_BITS: u32 = 2;

/// In those bits: the kind's code is this or more, and follows in a byte of its own.
const RARE_KIND: u8 = 3;

/// How a block tells where its values end.
const BY_LENGTHS: u8 = 0;
const BY_ZEROS: u8 = 1;

/// The most that the columns of a block of `block_bytes` can take.
pub(crate) fn most_bytes(block_bytes: usize) -> usize {
    block_bytes.min(MAX_ORDINARY_BYTES) + MAX_ENTRIES * 3 * MAX_NUMBER_BYTES
}

/// Appends the columns of a block.
pub(crate) fn write(block: &OpenBlock, out: &mut Vec<u8>) {
    let entries: ArrayVec<Entry<'_>, MAX_ENTRIES> = block.entries().collect();
    // Lengths that are all the same cost almost nothing.
    let has_zeros = entries.windows(2).any(|pair| pair[0].value.len() != pair[1].value.len())
        && entries.iter().all(|entry| find_zero(entry.value).is_none());
    out.extend([block.entry_count(), if has_zeros { BY_ZEROS } else { BY_LENGTHS }]);
    let mut last_key: &[u8] = &[];
    for entry in &entries {
        let kept = common_prefix(last_key, entry.key);
        let (code, added) = (code_of(entry.kind), entry.key.len() - kept);
        write_number(last_key.len() - kept, out);
        write_number(added << KIND_BITS | usize::from(code.min(RARE_KIND)), out);
        out.extend((code >= RARE_KIND).then_some(code));
        out.extend_from_slice(&entry.key[kept..]);
        last_key = entry.key;
    }
    if !has_zeros {
        entries.iter().for_each(|entry| write_number(entry.value.len(), out));
    }
    for entry in &entries {
        out.extend_from_slice(entry.value);
        if has_zeros {
            out.push(0);
        }
    }
}

/// Tests a word at a time.
#[inline(always)]
fn find_zero(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let (words, rest) = bytes.as_chunks();
    for (number, &word) in words.iter().enumerate() {
        // The lowest byte that borrows is the first zero.
        let word = u64::from_le_bytes(word);
        let zeros = word.wrapping_sub(ONES) & !word & ONES << 7;
        if zeros != 0 {
            return Some(8 * number + zeros.trailing_zeros() as usize / 8);
        }
    }
    Some(8 * words.len() + rest.iter().position(|&byte| byte == 0)?)
}

/// One entry, as the columns give it.
struct Parts<'a> {
    kind: Kind,
    /// How many bytes of the key before come before `key_end`.
    kept: u16,
    key_end: &'a [u8],
    value: &'a [u8],
}

/// Builds the ordinary block, with zeros for its checksum. It is `None` if the columns are malformed
/// or the block would pass `limit` bytes.
pub(crate) fn expand(columns: &[u8], limit: usize) -> Option<Vec<u8>> {
    let (&[count, value_ends], mut rest) = columns.split_first_chunk()?;
    let mut entries = ArrayVec::<Parts<'_>, MAX_ENTRIES>::new();
    let (mut key_bytes, mut block_bytes) = (0_usize, header_bytes(count.into()));
    for _ in 0..count {
        let kept = key_bytes.checked_sub(read_number(&mut rest)?)?;
        let number = read_number(&mut rest)?;
        let kind = match (number % (1 << KIND_BITS)) as u8 {
            RARE_KIND => kind_of(*rest.split_off_first()?)?,
            code => kind_of(code)?,
        };
        let key_end = rest.split_off(..number >> KIND_BITS)?;
        key_bytes = kept + key_end.len();
        block_bytes += entry_header(kind, key_bytes).1 + key_bytes;
        // A key too long for these casts makes the block too large, which is refused below.
        entries.push(Parts { kind, kept: kept as u16, key_end, value: &[] });
    }
    block_bytes += read_values(value_ends, rest, &mut entries)?;
    (block_bytes <= limit.min(MAX_ORDINARY_BYTES)).then(|| assemble(&entries, block_bytes))
}

/// Gives each entry its value from `rest`, which they must use up, and returns their total size.
fn read_values<'a>(value_ends: u8, mut rest: &'a [u8], entries: &mut [Parts<'a>]) -> Option<usize> {
    let mut lengths = rest;
    if value_ends == BY_LENGTHS {
        (0..entries.len()).try_for_each(|_| read_number(&mut rest).map(drop))?;
    }
    let mut all_bytes = 0;
    for entry in entries {
        let (bytes, end_bytes) = match value_ends {
            BY_LENGTHS => (read_number(&mut lengths)?, 0),
            BY_ZEROS => (find_zero(rest)?, 1),
            _ => return None,
        };
        entry.value = &rest.split_off(..bytes + end_bytes)?[..bytes];
        all_bytes += bytes;
    }
    rest.is_empty().then_some(all_bytes)
}

fn assemble(entries: &[Parts<'_>], block_bytes: usize) -> Vec<u8> {
    let mut block = Vec::with_capacity(block_bytes);
    block.resize(header_bytes(entries.len()), 0);
    let note_offset = |block: &mut Vec<u8>, slot| {
        let offset = (block.len() as u16).to_le_bytes();
        block[offset_of_offset(slot)..][..offset.len()].copy_from_slice(&offset);
    };
    let mut last_key = 0;
    for (slot, entry) in entries.iter().enumerate() {
        note_offset(&mut block, slot);
        let prefix = last_key..last_key + usize::from(entry.kept);
        let (header, header_bytes) = entry_header(entry.kind, prefix.len() + entry.key_end.len());
        block.push(header[0]);
        if header_bytes > 1 {
            block.extend_from_slice(&header[1..]);
        }
        last_key = block.len();
        block.extend_from_within(prefix);
        block.extend_from_slice(entry.key_end);
        block.extend_from_slice(entry.value);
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
fn read_number(bytes: &mut &[u8]) -> Option<usize> {
    let mut number = 0;
    for place in 0..MAX_NUMBER_BYTES {
        let &byte = bytes.split_off_first()?;
        number |= usize::from(byte & 0x7F) << (7 * place);
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
