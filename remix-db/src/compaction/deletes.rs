//! How much of a partition new data deletes.

use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::catalog::Partition;
use crate::range::Span;
use crate::{Bytes, Result};

/// So many tombstones in a row, over hardly any other keys, would slow a seek that met them in a
/// staged view. In a partition, the index lets it jump them.
const STRETCH_TOMBSTONES: u64 = 256;

/// The place in a row of the first tombstone whose key is read. Most rows are shorter.
const FIRST_READ: u64 = 16;

/// A tally of the tombstones among entries that come in key order.
#[derive(Default)]
pub(super) struct Tombstones {
    pub(super) count: u64,
    pub(super) has_a_stretch: bool,
    in_a_row: u64,
    row_start: Bytes,
}

impl Tombstones {
    /// `old` is the partition that the entry will go into.
    #[inline]
    pub(super) fn note(
        &mut self,
        is_tombstone: bool,
        key: impl FnOnce() -> Result<Bytes>,
        old: Option<&Partition>,
    ) -> Result<()> {
        self.count += u64::from(is_tombstone);
        self.in_a_row = if is_tombstone { self.in_a_row % STRETCH_TOMBSTONES + 1 } else { 0 };
        match (self.in_a_row, old.filter(|_| !self.has_a_stretch)) {
            (FIRST_READ, Some(_)) => self.row_start = key()?,
            (STRETCH_TOMBSTONES, Some(old)) => {
                let beneath = keys_in(old, &Span::inclusive(&self.row_start, &key()?))?;
                self.has_a_stretch = beneath <= 2 * (STRETCH_TOMBSTONES - FIRST_READ + 1);
            }
            _ => {}
        }
        Ok(())
    }

    /// The entries of another layer follow.
    pub(super) fn end_row(&mut self) {
        self.in_a_row = 0;
    }
}

pub(super) fn keys_in(partition: &Partition, span: &Span) -> Result<u64> {
    let count =
        partition.view()?.count(Included(&span.start), span.end().map_or(Unbounded, Excluded));
    count.map_err(|error| partition.error(error))
}
