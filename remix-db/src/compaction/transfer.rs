//! Moving new data into a keyspace's levels: a flush, a drain or an ingest.
//!
//! Keys that belong in a partition of the target level become one more run there. Keys in a gap of
//! that level either go straight into their bottom partition, or start a new partition in the gap.

use std::collections::BTreeMap;

use super::context::CompactionContext;
use super::input::{FlushInput, Source};
use super::job::Job;
use super::picker::{self, Plan, Share, Stretch};
use super::pool::Pool;
use crate::Result;
use crate::catalog::{Depth, Level, Splice};
use crate::parallel::map_in_parallel;
use crate::range::Span;
use crate::write::Progress;

/// New data for one keyspace.
pub(super) struct Transfer<'a> {
    pub(super) context: CompactionContext<'a>,
    pub(super) source: Source<'a>,
    /// The source has nothing outside it.
    pub(super) span: Span,
    /// The first level that may take the data. No level above it has older data for the same keys.
    pub(super) target: Depth,
    /// Whether to stage data that could go to the bottom, where that is cheaper.
    pub(super) may_stage: bool,
}

/// The parts of the target level that a source changes, in key order.
#[derive(Default)]
struct Regions {
    /// The numbers of its partitions.
    partitions: Vec<usize>,
    gaps: Vec<GapRegion>,
}

/// The keys of one bottom partition, within one gap of the target level.
struct GapRegion {
    /// The number of the target level's partition that follows the gap.
    before: usize,
    bottom: usize,
    span: Span,
}

/// A job that is ready to run beside any other.
struct Work<'a> {
    job: Job<'a>,
    input: FlushInput<'a>,
    plan: Plan,
    /// About how much it will write.
    cost: u64,
}

/// Writes all the data, and returns the splices that put it into the levels. The transfers must be
/// for different keyspaces.
pub(super) fn run_all(
    transfers: &[Transfer<'_>],
    threads: usize,
    progress: &Progress,
    pool: &Pool,
) -> Result<Vec<Splice>> {
    let regions = transfers.iter().map(Transfer::regions).collect::<Result<Vec<_>>>()?;
    let gaps = transfers
        .iter()
        .zip(&regions)
        .flat_map(|(transfer, it)| it.gaps.iter().map(move |gap| (transfer, gap)));
    let mut measured =
        map_in_parallel(&Vec::from_iter(gaps), threads, |(transfer, gap)| transfer.measure(gap))?
            .into_iter();
    let mut works = Vec::new();
    for (transfer, regions) in transfers.iter().zip(&regions) {
        let (inputs, shares): (_, Vec<_>) = measured.by_ref().take(regions.gaps.len()).unzip();
        works.append(&mut transfer.plan(regions, inputs, &shares)?);
    }
    progress.begin(works.iter().map(|work| work.cost).sum());
    let splices = map_in_parallel(&works, threads, |work| {
        work.job.run(&work.input, work.plan, pool).inspect(|_| progress.add(work.cost))
    })?;
    Ok(splices.into_iter().flatten().collect())
}

impl<'a> Transfer<'a> {
    /// The upper level that it may stage in. With the bottom as the target, that is all one gap.
    fn upper(&self) -> Option<&'a Level> {
        (self.target != Depth::Bottom).then(|| self.context.level(self.target))
    }

    /// It follows the source's keys, and so visits no partition that they leave alone.
    fn regions(&self) -> Result<Regions> {
        let (bottom, mut regions) = (self.context.level(Depth::Bottom), Regions::default());
        let mut rest = self.span.clone();
        while let Some(key) = self.source.first_changed(&rest)? {
            let span = match self.upper().map(|upper| (upper, upper.locate(&key))) {
                Some((upper, Ok(number))) => {
                    regions.partitions.push(number);
                    upper.span(number)
                }
                gap => {
                    let (before, gap) = match gap {
                        Some((upper, Err(before))) => {
                            (before, upper.gap_before(before).intersection(&self.span))
                        }
                        _ => (0, self.span.clone()),
                    };
                    let number = bottom.number_of(&key);
                    let span = bottom.span(number).intersection(&gap);
                    regions.gaps.push(GapRegion { before, bottom: number, span: span.clone() });
                    span
                }
            };
            let Some(end) = span.end else { break };
            rest.start = end;
        }
        Ok(regions)
    }

    fn measure(&self, gap: &GapRegion) -> Result<(FlushInput<'a>, Share)> {
        let (job, input) =
            (Job::new(self.context, Depth::Bottom, gap.bottom), self.input(&gap.span)?);
        let mut beneath =
            self.context.keyspace.levels.upper().filter(|(depth, _)| *depth >= self.target);
        // This also keeps two gaps from each making a job for the one bottom partition.
        let lies_under_staged = beneath.any(|(_, level)| !level.meeting(&job.span).is_empty());
        // A fold writes the whole value anew, for which the reserve has no room.
        let defers_folds = self.may_stage
            && self.target != Depth::Bottom
            && self.context.limits.is_short_of_space
            && self.context.keyspace.options.merge_operator.is_some();
        let mut share =
            Share { must_stage: lies_under_staged || defers_folds, ..job.share(&input)? };
        if self.may_stage && !share.must_stage && !share.loses_a_table {
            share.sampled_bytes = job.sample(&input, Depth::Bottom)?;
        }
        Ok((input, share))
    }

    fn input(&self, span: &Span) -> Result<FlushInput<'a>> {
        FlushInput::new(self.source, span.intersection(&self.span))
    }

    /// `inputs` and `shares` are those of the gap regions.
    fn plan(
        &self,
        regions: &Regions,
        inputs: Vec<FlushInput<'a>>,
        shares: &[Share],
    ) -> Result<Vec<Work<'a>>> {
        let may_stage = self.may_stage && self.target != Depth::Bottom;
        let plans = picker::route(shares, may_stage, &self.context.limits);
        let (mut works, mut routed) = (Vec::new(), Vec::new());
        for (((gap, input), share), plan) in regions.gaps.iter().zip(inputs).zip(shares).zip(plans)
        {
            if plan == Plan::Keep && !share.loses_a_table {
                continue;
            }
            routed.push((gap, (plan == Plan::Abort).then_some(share.new_bytes)));
            if plan != Plan::Abort {
                let job = Job::new(self.context, Depth::Bottom, gap.bottom);
                works.push(Work { job, input, plan, cost: share.cost(plan) });
            }
        }
        let (direct, aborted) = (works.len(), routed.len() - works.len());
        for (job, new_bytes) in self.upper_jobs(&regions.partitions, &routed) {
            // A partition that is there already is taken to get a run like those that it has.
            let old_bytes: u64 = job.old_tables().iter().map(|table| table.data_bytes).sum();
            let runs = job.old_tables().len();
            let cost = new_bytes + 2 * old_bytes / runs.max(1) as u64;
            works.push(Work {
                input: self.input(&job.span)?,
                plan: picker::plan_upper(runs),
                job,
                cost,
            });
        }
        if let Source::Memtable(_) = self.source {
            self.context.shared.counters.update(|counts| match direct {
                0 => counts.staged_flushes += u64::from(!works.is_empty()),
                _ => counts.aborted_compactions += aborted as u64,
            });
        }
        Ok(works)
    }

    /// The jobs in the target level, each with the size of the gaps' data that it takes. `routed`
    /// has every gap region with anything to do, and the size of its data if that is to be staged.
    fn upper_jobs(
        &self,
        touched: &[usize],
        routed: &[(&GapRegion, Option<u64>)],
    ) -> Vec<(Job<'a>, u64)> {
        let (Depth::Upper(level), Some(upper)) = (self.target, self.upper()) else {
            return Vec::new();
        };
        let (context, geometry) = (self.context, self.context.geometry());
        let existing = |number| (Job::new(context, self.target, number), 0);
        let mut extended =
            BTreeMap::from_iter(touched.iter().map(|&number| (number, existing(number))));
        let mut started = Vec::new();
        for gap in routed.chunk_by(|a, b| a.0.before == b.0.before) {
            let (before, mut passed) = (gap[0].0.before, 0);
            for regions in gap.chunk_by(|a, b| a.1.is_some() == b.1.is_some()) {
                // It can join a neighbour only if no data between the two goes to the bottom.
                let left = before.checked_sub(1).filter(|_| passed == 0);
                passed += regions.len();
                let right =
                    Some(before).filter(|&it| passed == gap.len() && it < upper.partitions().len());
                let Some(stretches) = self.stretches(regions) else { continue };
                let span_of = |regions: &[(&GapRegion, _)]| {
                    regions[0].0.span.hull(&regions[regions.len() - 1].0.span)
                };
                let bytes_of =
                    |stretches: &[Stretch]| stretches.iter().map(|it| it.new_bytes).sum::<u64>();
                let joins = |&number: &usize| {
                    let span = extended
                        .get(&number)
                        .map_or_else(|| upper.span(number), |it| it.0.span.clone());
                    geometry.joins(
                        level,
                        &stretches,
                        context.entries_beneath(&span.hull(&span_of(regions))),
                    )
                };
                if let Some(number) = left.into_iter().chain(right).find(joins) {
                    let (job, new_bytes) =
                        extended.entry(number).or_insert_with(|| existing(number));
                    (job.span, *new_bytes) =
                        (job.span.hull(&span_of(regions)), *new_bytes + bytes_of(&stretches));
                    continue;
                }
                for group in geometry.cut(level, &stretches) {
                    let job =
                        Job::in_gap(context, self.target, before, span_of(&regions[group.clone()]));
                    started.push((job, bytes_of(&stretches[group])));
                }
            }
        }
        extended.into_values().chain(started).collect()
    }

    /// Neighbouring gap regions, as the picker sees them. `None` unless they are to be staged.
    fn stretches(&self, regions: &[(&GapRegion, Option<u64>)]) -> Option<Vec<Stretch>> {
        let (bottom, mut next) = (self.context.level(Depth::Bottom), regions.first()?.0.bottom);
        let stretch = |&(region, new_bytes): &(&GapRegion, Option<u64>)| {
            let skipped = std::mem::replace(&mut next, region.bottom + 1)..region.bottom;
            let entries = self.context.entries_beneath(&region.span);
            Some(Stretch {
                new_bytes: new_bytes?,
                entries,
                entries_before: bottom.entries_in(skipped),
            })
        };
        regions.iter().map(stretch).collect()
    }
}
