//! How much space some writes will free in the levels beneath them, where a count cannot tell.
//!
//! A few deletes of large values among many small pairs free more than all the rest take. So a
//! sample of the writes is looked up. It is as sparse as it can be without that one entry, met or
//! missed, changing the result by much. A damaged entry counts for nothing, so that it stops no write.

use remix_index::{Cursor, Entry, Scratch, Visit};

use crate::Result;
use crate::catalog::{EntrySizes, Level, Partition, SortedViewError};
use crate::entry::{EntryKind, entry_bytes};
use crate::range::Span;

/// One look-up stands for at most this part of the bytes beneath, or for one entry.
const PARTS: u64 = 64;

/// An entry that is less than this many times the one that replaces it frees no more than a merge
/// would in any case.
const LEAST_SHRINKAGE: u64 = 4;

/// Even entries of up to this size are left to their count.
const SMALL_ENTRY_BYTES: u64 = 256;

/// The most look-ups for the part of one partition that a range delete covers.
const MOST_RANGE_SAMPLES: u64 = 4096;

/// The multiples of 2⁶⁴ over the golden ratio are spread evenly, and follow no pattern of keys.
const SPREAD: u64 = 0x9E37_79B9_7F4A_7C15;

pub(crate) struct Sampler<'a> {
    /// The newest first.
    levels: Vec<&'a Level>,
    /// It looks up one key in so many.
    stride: u64,
    largest_bytes: u64,
    is_even: bool,
}

impl<'a> Sampler<'a> {
    /// For writes within `span`, over `levels`. `None` if there is nothing to learn.
    pub(crate) fn new(levels: impl IntoIterator<Item = &'a Level>, span: &Span) -> Option<Self> {
        let levels = Vec::from_iter(levels);
        let partitions =
            || levels.iter().flat_map(|level| &level.partitions()[level.meeting(span)]);
        let sizes: EntrySizes = partitions().map(|it| it.sizes()).sum();
        let is_even = sizes.are_even(partitions().map(|it| it.entries()).sum());
        let live_bytes = partitions().map(|it| live_bytes(it)).fold(0, u64::saturating_add);
        let stride = (live_bytes / PARTS / sizes.largest_bytes.max(1)).max(1);
        (!is_even || sizes.largest_bytes > SMALL_ENTRY_BYTES).then_some(Self {
            levels,
            stride,
            largest_bytes: sizes.largest_bytes,
            is_even,
        })
    }

    /// The sample's figure for one write, which takes `table_bytes`. Each must have another `number`.
    #[inline]
    pub(crate) fn freed_by_write(
        &self,
        number: u64,
        (key, kind): (&[u8], EntryKind<'_>),
        table_bytes: u64,
    ) -> Result<u64> {
        let is_sampled = number.wrapping_mul(SPREAD) <= u64::MAX / self.stride;
        let least_bytes = LEAST_SHRINKAGE * table_bytes;
        if !is_sampled || self.largest_bytes < least_bytes || (self.is_even && !kind.is_live()) {
            return Ok(0);
        }
        let bytes = unless_damaged(self.look_up(key))?;
        Ok(if bytes < least_bytes { 0 } else { bytes.saturating_mul(self.stride) })
    }

    /// About what the live keys of these spans take, which must not overlap.
    pub(crate) fn freed_by_ranges(&self, spans: &[Span]) -> Result<u64> {
        let mut sum = 0_u64;
        for (level, span) in
            self.levels.iter().flat_map(|&it| spans.iter().map(move |span| (it, span)))
        {
            for number in level.meeting(span) {
                let partition = &level.partitions()[number];
                sum = sum.saturating_add(match span.contains(&level.span(number)) {
                    true => live_bytes(partition),
                    false => unless_damaged(self.sample_range(partition, span))?,
                });
            }
        }
        Ok(sum)
    }

    /// What the newest entry of `key` takes.
    fn look_up(&self, key: &[u8]) -> Result<u64> {
        for partition in self.levels.iter().filter_map(|level| level.holding(key)) {
            let mut scratch = Scratch::default();
            let entry = partition.view()?.get(key, &mut scratch);
            if let Some(entry) = entry.map_err(|error| partition.error(error))? {
                return Ok(weight(partition, entry));
            }
        }
        Ok(0)
    }

    fn sample_range(&self, partition: &Partition, span: &Span) -> Result<u64> {
        let (view, mut cursor) = (partition.view()?, Cursor::new(Visit::Live));
        cursor.set_read_ahead(0);
        let mut sample = || -> Result<u64, SortedViewError> {
            let mut rank = |key| cursor.seek(view, key).and_then(|_| cursor.rank(view));
            let (first, end) = (rank(&span.start)?, span.end().map(rank).transpose()?);
            let keys = end.unwrap_or(partition.live_keys).saturating_sub(first);
            let (samples, mut bytes) = (keys.div_ceil(self.stride).min(MOST_RANGE_SAMPLES), 0);
            for number in 0..samples {
                let stretch = keys * number / samples..keys * (number + 1) / samples;
                let within = (number.wrapping_mul(SPREAD) >> 32) % (stretch.end - stretch.start);
                cursor.seek_rank(view, first + stretch.start + within)?;
                let found = cursor.entry(view)?.map_or(0, |entry| weight(partition, entry));
                bytes = found.saturating_mul(stretch.end - stretch.start).saturating_add(bytes);
            }
            Ok(bytes)
        };
        sample().map_err(|error| partition.error(error))
    }
}

fn unless_damaged(bytes: Result<u64>) -> Result<u64> {
    bytes.or_else(|error| if error.is_damage() { Ok(0) } else { Err(error) })
}

/// What a partition's live keys take, in its tables and apart.
fn live_bytes(partition: &Partition) -> u64 {
    let in_tables = partition.data_bytes().saturating_sub(partition.dead_bytes());
    in_tables.saturating_add(partition.live_value_bytes())
}

/// The same for one of its entries.
fn weight(partition: &Partition, entry: Entry<'_>) -> u64 {
    let (kind, raw_bytes) = (EntryKind::of(entry), partition.sizes().raw_bytes);
    let scale = partition.data_bytes() as f64 / raw_bytes.max(1) as f64;
    let in_table = (entry_bytes(entry.key, kind.bytes()) as f64 * scale) as u64;
    in_table.saturating_add(kind.reference().map_or(0, |it| it.bytes.into()))
}
