//! When a partition of an upper level moves down.

use super::geometry::{Geometry, MOST_RUNS, fan_out};
use super::{JOB_ENTRIES, Plan, index_bytes};

/// A partition that has been kept from draining merges its newest runs at this many.
const CROWDED_RUNS: usize = 60;

/// A partition is not worth a view of its own if the index beneath is this part of its data.
const CHEAP_DRAIN_PART: u64 = 16;

/// A partition of tiny runs merges them in place if the index beneath is this many times its data,
/// for as long as it holds less than this part of a memtable.
const IN_PLACE_RATIO: u64 = 4;
const IN_PLACE_PART: f64 = 4.0;

/// In a bucket, each small write to an upper partition downloads its index and uploads another. One
/// larger than this is worth a drain.
const HEAVY_INDEX_BYTES: u64 = 192 << 10;

/// A partition of an upper level, by its sizes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct UpperShape {
    pub(crate) runs: usize,
    pub(crate) entries: u64,
    pub(crate) bytes: u64,
    /// The space that its deletes would free.
    pub(crate) deleted_bytes: u64,
    pub(crate) has_urgent_deletes: bool,
    /// What it has cost the reads that passed it.
    pub(crate) read_cost: u64,
    /// The entries of the bottom partitions that its span meets.
    pub(crate) entries_beneath: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DrainKind {
    /// Its data may be staged again in the next level.
    ToNextLevel,
    /// Its data goes to the bottom, apart from keys that another upper partition lies over.
    ToBottom,
    /// It stays, with its runs merged into one.
    InPlace,
}

impl UpperShape {
    /// How near it is to its drain, which is due at 1.
    fn fullness(&self, levels_left: usize) -> f64 {
        let index_bytes = index_bytes(self.entries_beneath);
        if self.has_urgent_deletes || index_bytes <= self.bytes / CHEAP_DRAIN_PART {
            return f64::INFINITY;
        }
        let run_entries = (self.entries as f64 / self.runs.max(1) as f64).max(1.0);
        let most_runs = fan_out(self.entries_beneath as f64 / run_entries, levels_left).round();
        // The space that deletes would free is as well worth an index as new data is.
        self.runs.saturating_sub(1) as f64 / (most_runs - 1.0)
            + self.deleted_bytes as f64 / index_bytes as f64
            + self.paid_by_reads()
    }

    /// The part of a drain's time that reads have spent in it already.
    fn paid_by_reads(&self) -> f64 {
        self.read_cost as f64 / self.entries_beneath.saturating_add(JOB_ENTRIES) as f64
    }

    fn kind(&self, levels_left: usize, geometry: &Geometry) -> DrainKind {
        let worth = self.bytes.saturating_add(self.deleted_bytes);
        let is_tiny = (self.bytes as f64) < geometry.flush_bytes / IN_PLACE_PART
            && index_bytes(self.entries_beneath) / IN_PLACE_RATIO > worth
            && self.paid_by_reads() < 1.0 / IN_PLACE_RATIO as f64;
        match levels_left {
            _ if is_tiny && self.runs > 1 && !self.has_urgent_deletes => DrainKind::InPlace,
            2.. => DrainKind::ToNextLevel,
            _ => DrainKind::ToBottom,
        }
    }

    /// About what its drain writes.
    pub(crate) fn drain_bytes(&self, kind: DrainKind) -> u64 {
        match kind {
            DrainKind::ToBottom => self.bytes.saturating_add(index_bytes(self.entries_beneath)),
            DrainKind::ToNextLevel | DrainKind::InPlace => 2 * self.bytes,
        }
    }
}

/// The number of the partition of `level` that should drain now, if any should.
///
/// Partitions that were made together would fall due together. So each has a turn, which is its
/// share of the entries beneath, and the fullest goes early if any would be overdue by its turn. In
/// time they are evenly staggered.
pub(crate) fn due_drain(
    geometry: &Geometry,
    level: usize,
    shapes: impl IntoIterator<Item = (usize, UpperShape)>,
) -> Option<(usize, UpperShape, DrainKind)> {
    let levels_left = geometry.upper_levels.saturating_sub(level).max(1);
    let rated =
        shapes.into_iter().map(|(number, shape)| (shape.fullness(levels_left), number, shape));
    let mut rated = Vec::from_iter(rated);
    rated.sort_by(|a, b| b.0.total_cmp(&a.0));
    let beneath = |shape: &UpperShape| shape.entries_beneath as f64;
    let all = rated.iter().map(|it| beneath(&it.2)).sum::<f64>().max(geometry.bottom_entries);
    let mut ahead = 0.0;
    let is_due = rated.iter().any(|(fullness, _, shape)| {
        let wait = ahead / all.max(1.0);
        ahead += beneath(shape);
        fullness + wait >= 1.0 - 1e-9
    });
    let &(_, number, shape) = rated.first().filter(|_| is_due)?;
    Some((number, shape, shape.kind(levels_left, geometry)))
}

/// Whether to drain all these partitions although none is due. That spares each read a level, so it
/// is done if it writes no more than goes between two flushes, and either writes more data than
/// index or spares small writes a heavy index.
/// `moved_index_bytes` is the most index that a small write would move to and from a bucket.
pub(crate) fn is_worth_emptying(
    geometry: &Geometry,
    moved_index_bytes: u64,
    shapes: impl Iterator<Item = UpperShape>,
) -> bool {
    let (bytes, index) = shapes.fold((0_u64, 0_u64), |(bytes, index), shape| {
        (
            bytes.saturating_add(shape.bytes),
            index.saturating_add(index_bytes(shape.entries_beneath)),
        )
    });
    (index <= bytes || moved_index_bytes > HEAVY_INDEX_BYTES)
        && bytes.saturating_add(index) <= geometry.work_between_flushes()
}

/// What a partition of an upper level with so many runs does with new data.
pub(in crate::compaction) fn plan_upper(runs: usize) -> Plan {
    const { assert!((MOST_RUNS as usize) < CROWDED_RUNS) };
    if runs < CROWDED_RUNS { Plan::Minor } else { Plan::Major(runs / 2) }
}

#[cfg(test)]
mod tests {
    use super::super::Limits;
    use super::{DrainKind, Geometry, UpperShape, due_drain};

    const LIMITS: Limits =
        Limits { table_bytes: 1 << 20, memtable_bytes: 1 << 20, is_short_of_space: false };

    /// With 1,000 entries in each run, over so many that twelve runs are best.
    fn shape(runs: usize) -> UpperShape {
        let entries = 1000 * runs as u64;
        UpperShape {
            runs,
            entries,
            bytes: 100 * entries,
            entries_beneath: 24_000,
            ..Default::default()
        }
    }

    fn due(shapes: &[UpperShape]) -> Option<(usize, DrainKind)> {
        let geometry = Geometry::new(&LIMITS, 12 * 24_000, [12 * 2_400_000, 0]);
        due_drain(&geometry, 0, shapes.iter().copied().enumerate()).map(|it| (it.0, it.2))
    }

    #[test]
    fn a_partition_drains_once_it_has_as_many_runs_as_are_best() {
        assert_eq!([due(&[shape(11)]), due(&[shape(12)])], [None, Some((0, DrainKind::ToBottom))]);
    }

    #[test]
    fn partitions_that_start_together_drain_in_turn_and_stay_staggered() {
        let mut runs = [0; 12];
        for flush in 0..60 {
            runs.iter_mut().for_each(|runs| *runs += 1);
            let mut drained = Vec::new();
            let filled = |runs: &[usize]| {
                Vec::from_iter(runs.iter().filter(|&&it| it > 0).map(|&it| shape(it)))
            };
            while let Some((number, _)) = due(&filled(&runs)) {
                drained.push(std::mem::take(
                    runs.iter_mut().filter(|it| **it > 0).nth(number).unwrap(),
                ));
            }
            let is_on_time = flush < 24 || drained.iter().all(|&runs| runs >= 11);
            assert!(drained.len() <= 2 && is_on_time, "flush {flush}: {drained:?}");
            assert!(runs.iter().all(|&runs| runs < 12), "flush {flush}: {runs:?}");
        }
    }

    #[test]
    fn deletes_hasten_a_drain() {
        let deleting = |deleted_bytes| UpperShape { deleted_bytes, ..shape(1) };
        assert_eq!(
            [119_000, 120_000].map(|bytes| due(&[deleting(bytes)]).is_some()),
            [false, true]
        );
        assert!(
            due(&[shape(5), UpperShape { has_urgent_deletes: true, ..shape(1) }])
                .is_some_and(|it| it.0 == 1)
        );
    }

    #[test]
    fn reads_pay_for_a_drain() {
        let read = |read_cost| due(&[UpperShape { read_cost, ..shape(1) }]);
        assert_eq!([73_000, 74_000].map(read), [None, Some((0, DrainKind::ToBottom))]);
    }

    #[test]
    fn tiny_runs_are_merged_in_place_and_do_not_rewrite_the_index_beneath() {
        let tiny =
            |runs| UpperShape { runs, entries: runs as u64, bytes: 100 * runs as u64, ..shape(0) };
        assert_eq!([due(&[tiny(47)]), due(&[tiny(48)])], [None, Some((0, DrainKind::InPlace))]);
    }
}
