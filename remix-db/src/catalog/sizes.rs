//! What entries weigh, with their values wherever those lie.

use std::iter::Sum;

use remix_index::Entry;

use crate::entry::EntryKind;

/// The sizes of some tables' entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct EntrySizes {
    /// What they would take in plain tables.
    pub(crate) raw_bytes: u64,
    /// What the values take that they refer to.
    pub(crate) value_bytes: u64,
    /// The most that one of them adds to those two.
    pub(crate) largest_bytes: u64,
}

/// What one table's overwritten and deleted entries take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Dead {
    /// In the table's data blocks.
    pub(crate) table_bytes: u64,
    /// In value files, until those are collected.
    pub(crate) value_bytes: u64,
}

impl EntrySizes {
    #[inline]
    pub(crate) fn add(&mut self, raw_bytes: u64, value_bytes: u64) {
        self.raw_bytes += raw_bytes;
        self.value_bytes += value_bytes;
        self.largest_bytes = self.largest_bytes.max(raw_bytes + value_bytes);
    }

    /// About what one of the entries takes of their `data_bytes` of blocks, and in a value file.
    pub(crate) fn weigh(&self, entry: Entry<'_>, data_bytes: u64) -> [u64; 2] {
        let kind = EntryKind::of(entry);
        let scale = data_bytes as f64 / self.raw_bytes.max(1) as f64;
        let table_bytes = (kind.table_bytes(entry.key) as f64 * scale).round() as u64;
        [table_bytes.min(data_bytes), kind.reference().map_or(0, |it| it.bytes.into())]
    }

    pub(crate) fn has_references(&self) -> bool {
        self.value_bytes > 0
    }

    /// Whether, of so many entries, any number take about their share of the bytes.
    pub(crate) fn are_even(&self, entries: u64) -> bool {
        !self.has_references() && self.largest_bytes.saturating_mul(entries) / 2 <= self.raw_bytes
    }
}

impl Sum for EntrySizes {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, it| Self {
            raw_bytes: sum.raw_bytes.saturating_add(it.raw_bytes),
            value_bytes: sum.value_bytes.saturating_add(it.value_bytes),
            largest_bytes: sum.largest_bytes.max(it.largest_bytes),
        })
    }
}
