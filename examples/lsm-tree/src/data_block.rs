//! Reading a data block of `lsm-tree` by the number of an entry.
//!
//! The crate's own iterator can seek only by key, which the view has done already. A block is its
//! entries, then the offsets of its *restarts*, whose keys are whole, then a trailer.

use std::ops::Range;

use lsm_tree::table::Block;
use lsm_tree::{SeqNo, Slice, ValueType};
use remix_index::prefetch_cache_line;

const TRAILER_BYTES: usize = 31;

/// Where one entry's parts lie in its block.
#[derive(Clone)]
pub(crate) struct Item {
    number: usize,
    pub(crate) value_type: ValueType,
    pub(crate) seqno: SeqNo,
    /// The start of its restart's key, as far as it shares that.
    pub(crate) prefix: Range<usize>,
    pub(crate) suffix: Range<usize>,
    /// It ends where the next entry starts.
    pub(crate) value: Range<usize>,
}

/// A block, and the entry last decoded, from which the next ones are found.
pub(crate) struct BlockReader {
    bytes: Slice,
    entries: usize,
    restart_interval: usize,
    offset_bytes: usize,
    offsets_at: usize,
    last: Option<Item>,
}

impl BlockReader {
    /// `None` if the block is malformed.
    pub(crate) fn new(block: Block) -> Option<Self> {
        let trailer: &[u8; TRAILER_BYTES] = block.data.last_chunk()?;
        Some(Self {
            entries: little_endian(&trailer[27..]),
            restart_interval: Some(trailer[0].into()).filter(|&it| it > 0)?,
            offset_bytes: Some(trailer[1].into()).filter(|&it| it <= 4)?,
            offsets_at: little_endian(&trailer[6..10]),
            last: None,
            bytes: block.data,
        })
    }

    pub(crate) fn entries(&self) -> usize {
        self.entries
    }

    /// The block's bytes and an entry in them, if it has one of that number.
    pub(crate) fn get(&mut self, number: usize) -> Option<(&[u8], &Item)> {
        if number >= self.entries {
            return None;
        }
        let restart = number - number % self.restart_interval;
        let mut item = match self.last.take() {
            Some(last) if (restart..=number).contains(&last.number) => last,
            _ => {
                self.prefetch(restart..number + 1);
                self.decode_restart(restart)?
            }
        };
        while item.number < number {
            item = self.decode_next(&item)?;
        }
        Some((&self.bytes, self.last.insert(item)))
    }

    /// Starts to load these entries, on the guess that all are of one size. Each tells where the
    /// next one starts, so their cache misses would otherwise come one after another.
    pub(crate) fn prefetch(&self, entries: Range<usize>) {
        let entry_bytes = self.offsets_at / self.entries.max(1);
        let span =
            entries.start * entry_bytes..(entries.end * entry_bytes + 64).min(self.offsets_at);
        let lines = self.bytes.get(span).unwrap_or_default().iter().step_by(64);
        lines.take(64).for_each(|line| prefetch_cache_line(line));
    }

    fn decode_restart(&self, number: usize) -> Option<Item> {
        let at = self.offsets_at + number / self.restart_interval * self.offset_bytes;
        let start = little_endian(self.bytes.get(at..at + self.offset_bytes)?);
        self.decode(number, start, None)
    }

    fn decode_next(&self, before: &Item) -> Option<Item> {
        self.decode(before.number + 1, before.value.end, Some(before.prefix.start))
    }

    /// `restart_key` is where the key of the entry's restart starts, unless it is one itself.
    #[inline]
    fn decode(&self, number: usize, start: usize, restart_key: Option<usize>) -> Option<Item> {
        let mut fields = Fields { bytes: &self.bytes, at: start + 1 };
        let value_type = ValueType::try_from(*self.bytes.get(start)?).ok()?;
        let seqno = fields.varint()?;
        let shared =
            if restart_key.is_some() { usize::try_from(fields.varint()?).ok()? } else { 0 };
        let suffix = fields.string()?;
        let value = if value_type.is_tombstone() { fields.span(0)? } else { fields.string()? };
        let restart_key = restart_key.unwrap_or(suffix.start);
        let prefix =
            restart_key..restart_key.checked_add(shared).filter(|&end| end <= suffix.start)?;
        Some(Item { number, value_type, seqno, prefix, suffix, value })
    }
}

struct Fields<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl Fields<'_> {
    #[inline]
    fn varint(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = *self.bytes.get(self.at)?;
            (number, self.at) = (number | u64::from(byte & 0x7F) << shift, self.at + 1);
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    /// A length, and that many bytes.
    #[inline]
    fn string(&mut self) -> Option<Range<usize>> {
        let length = self.varint()?;
        self.span(usize::try_from(length).ok()?)
    }

    #[inline]
    fn span(&mut self, length: usize) -> Option<Range<usize>> {
        let end = self.at.checked_add(length).filter(|&end| end <= self.bytes.len())?;
        Some(std::mem::replace(&mut self.at, end)..end)
    }
}

fn little_endian(bytes: &[u8]) -> usize {
    bytes.iter().rfold(0, |number, &byte| number << 8 | usize::from(byte))
}
