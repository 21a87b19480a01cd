//! Estimating what a range of keys takes on disk.

use remix_index::Visit;

use super::level::LevelCursor;
use crate::Result;
use crate::catalog::{Level, Levels};
use crate::range::Span;
use crate::version::Want;

/// About how many bytes of a keyspace's files `span` takes. A partition that the span cuts is
/// shared out by its number of keys, and the value files by the partitions' live values.
pub(crate) fn bytes_in(levels: &Levels, span: &Span) -> Result<u64> {
    let live_bytes = levels.iter().map(|(_, it)| it.totals().value_bytes as f64).sum::<f64>();
    let scale = levels.values().totals().file_bytes as f64 / live_bytes.max(1.0);
    levels.iter().map(|(_, level)| bytes_in_level(level, span, scale)).sum()
}

/// Each live byte of a value stands for `value_scale` bytes of value files.
fn bytes_in_level(level: &Level, span: &Span, value_scale: f64) -> Result<u64> {
    let mut cursor: LevelCursor<'_> = LevelCursor::new(level, Visit::Live, Want::Key);
    let start = cursor.rank(&span.start)?;
    let end = span.end().map_or(Ok(level.live_keys()), |end| cursor.rank(end))?;
    let share = |number: usize| {
        let (partition, first) = (&level.partitions()[number], level.live_before(number));
        let keys = end.min(first + partition.live_keys).saturating_sub(start.max(first));
        let value_bytes = (partition.live_value_bytes() as f64 * value_scale).round() as u64;
        let bytes = u128::from(partition.bytes()) + u128::from(value_bytes);
        (bytes * u128::from(keys) / u128::from(partition.live_keys.max(1))) as u64
    };
    Ok(level.meeting(span).map(share).sum())
}
