//! How much space some writes will free in the levels beneath them, where a count cannot tell.
//!
//! A few deletes of large values among many small pairs free more than all the rest take. So a
//! sample of the writes is looked up. The larger the largest entry is, the denser the sample must be.
//! A damaged entry counts for nothing, so that it stops no write.

use remix_index::{Cursor, Entry, Scratch, Visit};

use crate::catalog::{EntrySizes, Level, Partition, SortedViewError};
use crate::entry::EntryKind;
use crate::range::Span;
use crate::{Bytes, Result};

/// One look-up stands for at most this part of the bytes beneath, or for one entry.
const PARTS: u64 = 64;

/// Values apart that take less than this part of the bytes beneath are not worth a denser sample.
const LEAST_VALUE_PART: u64 = 8;

/// An entry that is less than this many times the one that replaces it frees no more than a merge
/// would in any case.
const LEAST_SHRINKAGE: u64 = 4;

/// Even entries of up to this size are left to their count.
const SMALL_ENTRY_BYTES: u64 = 256;

/// After so many look-ups the sample becomes half as dense. It is also the most for the part of one
/// partition that a range delete covers.
const MOST_LOOK_UPS: u64 = 4096;

/// Where reads are round trips, so many look-ups are under way at once.
pub(super) const LOOK_UPS_IN_FLIGHT: usize = 128;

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

/// A write that has been chosen for the sample.
struct Chosen {
    key: Bytes,
    /// An entry that is smaller than this counts for nothing.
    least_bytes: u64,
    /// How many writes it stands for.
    stride: u64,
}

/// The sample of one stream of writes, in key order.
pub(crate) struct Sample<'a> {
    sampler: &'a Sampler<'a>,
    /// The number of the next write.
    number: u64,
    /// How many puts it has chosen, and how many deletes. So many puts do not thin out a few deletes.
    look_ups: [u64; 2],
    waiting: Vec<Chosen>,
    freed_bytes: u64,
}

impl Sample<'_> {
    /// Takes note of a write, which takes `table_bytes`.
    #[inline]
    pub(crate) fn add(&mut self, key: &[u8], kind: EntryKind<'_>, table_bytes: u64) -> Result<()> {
        // An operand is folded with what lies beneath it, and need not free any of that.
        if kind.is_operand() {
            return Ok(());
        }
        let Sampler { stride, largest_bytes, is_even, .. } = *self.sampler;
        let look_ups = &mut self.look_ups[usize::from(!kind.is_live())];
        let stride = stride.saturating_mul(1 << (*look_ups / MOST_LOOK_UPS).min(32));
        let least_bytes = LEAST_SHRINKAGE * table_bytes;
        self.number = self.number.wrapping_add(1);
        let is_left_out = self.number.wrapping_mul(SPREAD) > u64::MAX / stride;
        if is_left_out || largest_bytes < least_bytes || (is_even && !kind.is_live()) {
            return Ok(());
        }
        *look_ups += 1;
        self.waiting.push(Chosen { key: key.into(), least_bytes, stride });
        if self.waiting.len() < LOOK_UPS_IN_FLIGHT { Ok(()) } else { self.look_up_waiting() }
    }

    /// About what the writes free.
    pub(crate) fn finish(mut self) -> Result<u64> {
        self.look_up_waiting().map(|()| self.freed_bytes)
    }

    fn look_up_waiting(&mut self) -> Result<()> {
        for level in &self.sampler.levels {
            prefetch(level, self.waiting.iter().map(|it| &*it.key));
        }
        for Chosen { key, least_bytes, stride } in self.waiting.drain(..) {
            let bytes = unless_damaged(self.sampler.look_up(&key))?;
            let freed_bytes = if bytes < least_bytes { 0 } else { bytes.saturating_mul(stride) };
            self.freed_bytes = self.freed_bytes.saturating_add(freed_bytes);
        }
        Ok(())
    }
}

/// Where reads are round trips, asks for the entries of these keys together. Their look-ups will
/// report any failure.
pub(super) fn prefetch<'k>(level: &Level, keys: impl Iterator<Item = &'k [u8]>) {
    for key in keys.filter(|_| level.totals().has_round_trips) {
        if let Some(Ok(view)) = level.holding(key).map(Partition::view) {
            view.prefetch(key, &mut Scratch::default());
        }
    }
}

impl<'a> Sampler<'a> {
    /// For writes within `span`, over `levels`. `None` if there is nothing to learn.
    pub(crate) fn new(levels: impl IntoIterator<Item = &'a Level>, span: &Span) -> Option<Self> {
        let levels = Vec::from_iter(levels);
        let partitions =
            || levels.iter().flat_map(|level| &level.partitions()[level.meeting(span)]);
        let sum =
            |of: fn(&Partition) -> u64| partitions().map(|it| of(it)).fold(0, u64::saturating_add);
        let sizes: EntrySizes = partitions().map(|it| it.sizes()).sum();
        let (is_even, live_bytes) = (sizes.are_even(sum(Partition::entries)), sum(live_bytes));
        let mut worst_bytes = sizes.largest_bytes;
        if sum(Partition::live_value_bytes) < live_bytes / LEAST_VALUE_PART {
            let tables = partitions().flat_map(|partition| &partition.tables);
            let in_tables = tables.map(|it| it.sizes.largest_bytes.min(it.large_value_bytes));
            worst_bytes = in_tables.max().unwrap_or(0);
        }
        let (stride, largest_bytes) =
            ((live_bytes / PARTS / worst_bytes.max(1)).max(1), sizes.largest_bytes);
        (!is_even || largest_bytes > SMALL_ENTRY_BYTES).then_some(Self {
            levels,
            stride,
            largest_bytes,
            is_even,
        })
    }

    /// Starts a sample. Another `seed` chooses other writes.
    pub(crate) fn sample(&self, seed: u64) -> Sample<'_> {
        Sample {
            sampler: self,
            number: seed,
            look_ups: [0; 2],
            waiting: Vec::new(),
            freed_bytes: 0,
        }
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
            if self.is_even {
                return Ok(keys.saturating_mul(partition.data_bytes() / partition.entries().max(1)));
            }
            let (samples, mut bytes) = (keys.div_ceil(self.stride).min(MOST_LOOK_UPS), 0);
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
    let [in_table, apart] = partition.sizes().weigh(entry, partition.data_bytes());
    in_table.saturating_add(apart)
}
