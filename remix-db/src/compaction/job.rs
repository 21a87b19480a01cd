//! The compaction of one partition, at any level.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use remix_index::{MAX_RUNS, Visit};

use super::context::{CompactionContext, Tables};
use super::cursor::PartitionCursor;
use super::destination::Unsynced;
use super::input::{FlushInput, Source, keys_in};
use super::operands::OperandFolder;
use super::picker::{Plan, Shape, Share};
use super::pool::Pool;
use super::read_ahead::expect_merge;
use super::sampler::Sampler;
use super::sieve::Sieve;
use crate::Result;
use crate::catalog::{Depth, KeyspaceEntry, Partition, PendingDeletes, Placed, Splice, TableFile};
use crate::range::{Direction, Span};
use crate::read::Merge;
use crate::stats::Cause;
use crate::version::RangeDeletes;

/// A drain that has failed is tried again each time that its partition has gained so many runs.
const RUNS_BETWEEN_RETRIES: usize = 8;

pub(super) struct Job<'a> {
    context: CompactionContext<'a>,
    depth: Depth,
    /// The partition's place in its level. It is empty for one that the job starts.
    replaced: Range<usize>,
    pub(super) span: Span,
    old: Option<&'a Arc<Partition>>,
    /// Whether it also drops spent staged runs, and tables of tombstones, where they hide nothing.
    /// Only a full disk makes that worth the rewrite of an index.
    pub(super) is_thorough: bool,
}

/// The tables that a job has written.
#[derive(Default)]
struct Written {
    unsynced: Unsynced,
    tables: Tables,
    has_tombstones: bool,
}

impl Written {
    /// Runs `index` while the last table is on its way to the disk, and then waits for that.
    fn indexed(mut self, index: impl FnOnce(&Self) -> Result<Vec<Placed>>) -> Result<Vec<Placed>> {
        let placed = index(&self)?;
        self.unsynced.sync().map(|()| placed)
    }
}

impl<'a> Job<'a> {
    /// For partition `number`. In an empty bottom level it starts the first.
    pub(super) fn new(context: CompactionContext<'a>, depth: Depth, number: usize) -> Self {
        let level = context.level(depth);
        let old = level.partitions().get(number);
        let replaced = number..number + usize::from(old.is_some());
        Self { context, depth, replaced, span: level.span(number), old, is_thorough: false }
    }

    /// For a new partition of an upper level, in the gap before partition `number`.
    pub(super) fn in_gap(
        context: CompactionContext<'a>,
        depth: Depth,
        number: usize,
        span: Span,
    ) -> Self {
        Self { context, depth, replaced: number..number, span, old: None, is_thorough: false }
    }

    pub(super) fn old_tables(&self) -> &'a [Arc<TableFile>] {
        self.old.map_or(&[], |old| &old.tables)
    }

    /// What the picker needs to know of new data for a bottom partition.
    pub(super) fn share(&self, input: &FlushInput<'_>) -> Result<Share> {
        let measure = input.measure(
            self.old.map(|old| &**old),
            &self.context.keyspace.options,
            self.context.now,
        )?;
        let deleted = &input.deleted;
        let survivors = self.survivors(deleted);
        let is_whole = survivors.len() == self.old_tables().len();
        let deletes_some = deleted.iter().any(|span| survivors.iter().any(|it| it.meets(span)));
        let is_past = |table: &Arc<TableFile>| Some(&table.last_key) < measure.first_key.as_ref();
        let loses_a_table = entries(&survivors) < entries(self.old_tables());
        let mut deleted_keys = measure.tombstones;
        // A partition that loses a table will not wait in any case, and may go unopened.
        if let Some(old) = self.old.filter(|_| deletes_some && !loses_a_table) {
            deleted_keys += deleted.iter().map(|it| keys_in(old, it)).sum::<Result<u64>>()?;
        }
        Ok(Share {
            old: match self.old {
                Some(old) if is_whole => Shape::of(old),
                _ => Shape::of_tables(&survivors),
            },
            new_bytes: match input.source {
                // A full table is a little over the limit, and should not count as two.
                Source::Tables(tables) => {
                    measure.bytes.min(tables.len() as u64 * self.context.limits.table_bytes)
                }
                _ => measure.bytes,
            },
            is_touched: measure.first_key.is_some() || deletes_some,
            is_past: is_whole && !deletes_some && survivors.iter().all(is_past),
            deleted_keys,
            sampled_bytes: 0,
            loses_a_table,
            loses_a_stretch: measure.deletes_a_stretch,
            must_stage: false,
        })
    }

    /// About what `input` frees in the levels from `depth` down, if a count cannot tell.
    pub(super) fn sample(&self, input: &FlushInput<'_>, depth: Depth) -> Result<u64> {
        let KeyspaceEntry { levels, options, .. } = self.context.keyspace;
        let beneath = levels.iter().filter(|it| it.0 >= depth).map(|it| it.1);
        Sampler::new(beneath, &input.span).map_or(Ok(0), |it| input.sample(&it, options))
    }

    /// Carries out `plan`, and returns the change to the level, if there is one.
    pub(super) fn run(
        &self,
        input: &FlushInput<'_>,
        plan: Plan,
        pool: &Pool,
    ) -> Result<Option<Splice>> {
        let survivors = self.survivors(&input.deleted);
        let (cause, merged) = match plan {
            Plan::Keep if survivors.len() < self.old_tables().len() => {
                return Ok(Some(self.replace(self.index(
                    input,
                    survivors,
                    &Written::default(),
                )?)));
            }
            Plan::Keep | Plan::Abort => return Ok(None),
            Plan::Append => {
                let written = self.write(input, [&[], &[]], Cause::Split, pool)?;
                let splice =
                    self.replace(written.indexed(|it| self.context.share_out(&it.tables, None))?);
                return Ok(Some(Splice {
                    replaced: self.replaced.end..self.replaced.end,
                    ..splice
                }));
            }
            Plan::Minor => (Cause::Minor, 0),
            // The plan may have counted tables that have no entries.
            Plan::Major(merged) => (Cause::Major, merged.min(survivors.len())),
            Plan::Split => return self.split(input, &survivors, pool).map(Some),
        };
        let cause = if self.depth == Depth::Bottom { cause } else { Cause::Staging };
        let (kept, merged) = survivors.split_at(survivors.len() - merged);
        let written = self.write(input, [kept, merged], cause, pool)?;
        if kept.len() + written.tables.len() > MAX_RUNS && self.depth == Depth::Bottom {
            // The plan went by stored sizes, and a change of compression can multiply them.
            return self.split(input, &survivors, pool).map(Some);
        }
        Ok(Some(self.replace(written.indexed(|it| self.index(input, kept.to_vec(), it))?)))
    }

    /// The splice that puts `added` in the partition's place.
    pub(super) fn replace(&self, added: Vec<Placed>) -> Splice {
        let (keyspace, depth) = (self.context.keyspace.id, self.depth);
        Splice { keyspace, depth, replaced: self.replaced.clone(), added }
    }

    /// The old tables, less those that can go unread: newer range deletes, as a union, cover them, or
    /// they have wholly expired and hide nothing.
    pub(super) fn survivors(&self, deleted: &[Span]) -> Tables {
        let lies_over_others =
            || !Span::any_contains(deleted, &self.span) && self.may_lie_over(&self.span);
        let mut survivors = Tables::new();
        for table in self.old_tables() {
            // A table's own range deletes still matter to all that is older.
            let hides_some =
                table.has_range_deletes && (!survivors.is_empty() || lies_over_others());
            // An expired entry or a tombstone must go on hiding the older values of its key.
            let is_dead =
                table.is_spent(self.context.now) || (self.is_thorough && table.has_only_tombstones);
            let is_needless = is_dead
                && !survivors.iter().any(|older| older.meets(&table.span()))
                && !self.may_lie_over(&table.span());
            if hides_some || !(is_needless || table.is_covered_by(deleted)) {
                survivors.push(Arc::clone(table));
            }
        }
        survivors
    }

    /// Whether any deeper level may have an entry in `span`.
    fn may_lie_over(&self, span: &Span) -> bool {
        if !self.is_thorough {
            return self.depth != Depth::Bottom;
        }
        let mut beneath = self.context.keyspace.levels.iter().filter(|it| it.0 > self.depth);
        beneath.any(|(_, level)| level.tables_near(span).any(|table| table.meets(span)))
    }

    fn split(
        &self,
        input: &FlushInput<'_>,
        tables: &[Arc<TableFile>],
        pool: &Pool,
    ) -> Result<Splice> {
        let written = self.write(input, [&[], tables], Cause::Split, pool)?;
        let start = Some(&self.span.start);
        Ok(self.replace(written.indexed(|it| self.context.share_out(&it.tables, start))?))
    }

    /// Makes one partition of old tables and new, unless it would have no effect on any read.
    fn index(
        &self,
        input: &FlushInput<'_>,
        mut tables: Tables,
        written: &Written,
    ) -> Result<Vec<Placed>> {
        let old = self.old.filter(|_| !tables.is_empty()).map(|old| &**old);
        tables.extend_from_slice(&written.tables);
        if self.depth == Depth::Bottom {
            return Ok(Vec::from_iter(self.context.bottom_partition(
                &self.span.start,
                tables,
                old,
            )?));
        }
        if tables.is_empty() {
            return Ok(Vec::new());
        }
        let mut partition = self.context.index(self.depth, tables, old)?;
        // Load the range deletes now, so that the first read does not wait for them.
        let deletes = !partition.range_deletes()?.is_empty() || written.has_tombstones;
        let before = self.old.map(|old| old.pending).unwrap_or_default();
        partition.pending = if deletes { self.pending_deletes(&partition)? } else { before };
        partition.pending.sampled_bytes =
            before.sampled_bytes.saturating_add(self.sample(input, self.depth.next())?);
        partition.read_cost = self.old.map_or(0, |old| old.read_cost.load(Relaxed)).into();
        let has_failed = self.old.is_some_and(|old| old.has_failed.load(Relaxed));
        partition.has_failed =
            (has_failed && partition.tables.len() % RUNS_BETWEEN_RETRIES != 0).into();
        Ok(vec![Placed { span: self.span.clone(), partition: Arc::new(partition) }])
    }

    /// What the deletes of this job's new upper partition hide beneath it.
    fn pending_deletes(&self, partition: &Partition) -> Result<PendingDeletes> {
        let (deleted, mut pending) = (partition.range_deletes()?, PendingDeletes::default());
        for (_, level) in self.context.keyspace.levels.upper().filter(|it| it.0 > self.depth) {
            let mut tables = level.tables_near(&self.span);
            pending.is_urgent |= tables.any(|it| it.entries > 0 && it.is_covered_by(deleted));
        }
        for number in self.context.level(Depth::Bottom).meeting(&self.span) {
            let beneath = Job::new(self.context, Depth::Bottom, number);
            let input = FlushInput::new(
                Source::Partition(partition),
                beneath.span.intersection(&self.span),
            )?;
            let share = beneath.share(&input)?;
            pending.bytes += share.deleted_bytes();
            pending.is_urgent |= share.is_urgent();
        }
        Ok(pending)
    }

    /// Merges the input with `merged`, into tables that will lie over `kept`.
    fn write(
        &self,
        input: &FlushInput<'_>,
        [kept, merged]: [&[Arc<TableFile>]; 2],
        cause: Cause,
        pool: &Pool,
    ) -> Result<Written> {
        // A table's id tells its level, so an upper level gets a copy.
        if let (Source::Tables(tables), Depth::Bottom) = (input.source, self.depth)
            && merged.is_empty()
            && tables.iter().all(|table| table.is_within(&self.span))
        {
            return Ok(Written { tables: tables.to_vec(), ..Written::default() });
        }
        let lies_over_others = self.depth != Depth::Bottom || !kept.is_empty();
        expect_merge(merged);
        let old = self.old.filter(|_| !merged.is_empty());
        let (old_view, mut input_view) =
            (old.map(|old| old.view_to_read_whole()).transpose()?, None);
        let old = old.zip(old_view.as_ref()).map(|(old, view)| {
            let is_merged = |table| merged.iter().any(|other| Arc::ptr_eq(table, other));
            let tables =
                old.tables.iter().rfold(0, |bits, it| bits << 1 | u64::from(is_merged(it)));
            let visit = if lies_over_others { Visit::Newest } else { Visit::Live };
            PartitionCursor::new((old, view), tables, visit, &[])
        });
        let deleted = Vec::from_iter(
            (!input.deleted.is_empty()).then_some((0, RangeDeletes::Spans(&input.deleted))),
        );
        let mut entries =
            Merge::new(vec![input.cursor(&mut input_view)?], deleted, old.transpose()?);

        let carried = self.ranges_to_carry(&input.deleted, kept, merged)?;
        let (all, mut has_tombstones) = (Span::default(), false);
        let (operator, mut scout_view, mut list) = (self.context.operator(), None, Vec::new());
        let folder = OperandFolder::new(self.context, operator.as_ref(), self.depth);
        let mut folder = folder.over(self.old.map(|old| &**old), input, &mut scout_view)?;
        let mut sieve = Sieve::new(self.context, false);
        let (tables, unsynced) = self.context.write_tables(self.depth, pool, |writer| {
            writer.delete_ranges(&carried)?;
            [merged, input.source.tables()].into_iter().for_each(|tables| writer.inherit(tables));
            entries.settle(Direction::Forward, &all)?;
            while let Some((key, kind)) = entries.entry() {
                let fold;
                let kind = match (kind.is_operand(), entries.newest()) {
                    (false, None) => kind,
                    (false, Some(_)) => kind.until(self.context.default_expiry),
                    (true, new) => {
                        fold = match new {
                            Some(new) => folder.fold_new(key, new, &input.deleted)?,
                            None => folder.fold_old(key, kind),
                        };
                        fold.entry(&mut list)
                    }
                };
                let kind = sieve.pass(key, kind)?;
                // A tombstone is needed only over older data, and where no range delete does its work.
                if kind.is_live() || (lies_over_others && Span::holding(&carried, key).is_none()) {
                    has_tombstones |= !kind.is_live();
                    writer.add(key, kind)?;
                }
                entries.step(Direction::Forward, &all)?;
            }
            Ok(())
        })?;
        sieve.finish(pool);
        self.context.note(cause, merged.len(), &tables);
        Ok(Written { unsynced, tables, has_tombstones })
    }

    /// The range deletes, new and of the merged tables, that may still cover anything older.
    fn ranges_to_carry(
        &self,
        deleted: &[Span],
        kept: &[Arc<TableFile>],
        merged: &[Arc<TableFile>],
    ) -> Result<Vec<Span>> {
        let is_upper = self.depth != Depth::Bottom;
        let covers_some = |span: &Span| is_upper || kept.iter().any(|table| table.meets(span));
        let mut spans = Vec::from_iter(deleted.iter().filter(|span| covers_some(span)).cloned());
        for table in merged.iter().filter(|_| is_upper || !kept.is_empty()) {
            // The partition may have become narrower, and a salvage knows no spans.
            let clipped = table.deleted_spans()?.into_iter().map(|it| it.intersection(&self.span));
            spans.extend(clipped.filter(|span| !span.is_empty() && covers_some(span)));
        }
        Ok(Span::union(spans))
    }
}

pub(super) fn entries(tables: &[Arc<TableFile>]) -> u64 {
    tables.iter().map(|table| table.entries).sum()
}
