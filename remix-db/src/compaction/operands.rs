//! Folding operands as they are written into a partition.
//!
//! Each new operand is folded with the partition's own entry for its key. So a read meets at most one in
//! each level, and the bottom level holds whole values.

use remix_index::Scratch;

use super::context::CompactionContext;
use super::cursor::InputCursor;
use super::input::FlushInput;
use super::sampler::LOOK_UPS_IN_FLIGHT;
use crate::Result;
use crate::catalog::{Depth, Partition, SortedView, Table};
use crate::entry::EntryKind;
use crate::files::SharedFile;
use crate::fold::Fold;
use crate::functions::MergeOperator;
use crate::range::{Direction, Span};
use crate::read::LayerCursor;

pub(super) struct OperandFolder<'a> {
    context: CompactionContext<'a>,
    operator: Option<&'a MergeOperator>,
    depth: Depth,
    /// The partition that the new operands go into.
    old: Option<Beneath<'a>>,
}

struct Beneath<'a> {
    partition: &'a Partition,
    /// It is opened for the first operand.
    view: Option<SortedView>,
    scratch: Scratch<SharedFile, Table>,
    /// Where reads are round trips, it goes ahead through the new data and asks for the old entries.
    scout: Option<InputCursor<'a>>,
    /// How many operands it is ahead.
    lead: usize,
}

impl<'a> OperandFolder<'a> {
    /// For a rewrite of a partition at `depth`, with no new data.
    pub(super) fn new(
        context: CompactionContext<'a>,
        operator: Option<&'a MergeOperator>,
        depth: Depth,
    ) -> Self {
        Self { context, operator, depth, old: None }
    }

    /// The same, where `input` goes into `old`. `view` is where it keeps the view of the input.
    pub(super) fn over(
        mut self,
        old: Option<&'a Partition>,
        input: &'a FlushInput<'a>,
        view: &'a mut Option<SortedView>,
    ) -> Result<Self> {
        let Some(partition) = old else { return Ok(self) };
        let needs_scout = self.operator.is_some() && self.context.keyspace.levels.has_round_trips();
        let scout = needs_scout.then(|| input.cursor(view)).transpose()?;
        let scratch = Scratch::default();
        self.old = Some(Beneath { partition, view: None, scratch, scout, lead: 0 });
        Ok(self)
    }

    /// Folds the operand that `new` stands on. `deleted` are the range deletes of the same new data.
    pub(super) fn fold_new<'k>(
        &mut self,
        key: &'k [u8],
        new: &impl LayerCursor,
        deleted: &[Span],
    ) -> Result<Fold<'k>>
    where
        'a: 'k,
    {
        let (levels, mut fold) = (&self.context.keyspace.levels, Fold::new(self.operator, key));
        let mut add = |kind: EntryKind<'_>| {
            match kind.lasting() {
                EntryKind::Apart(reference) => match levels.value_afresh(reference) {
                    // One damaged value must not stop every flush, and so all writes.
                    Err(error) if error.is_damage() => {
                        self.context.health().degrade_until_reopened(&error);
                        fold.cut();
                    }
                    value => fold.add(EntryKind::Value(&value?)),
                },
                other => fold.add(other),
            }
            Ok(fold.is_open())
        };
        let is_open = new.each_version(&mut add)?;
        let older = match &mut self.old {
            _ if !is_open => None,
            _ if Span::holding(deleted, key).is_some() => Some(EntryKind::Tombstone),
            Some(old) => old.entry(key, self.depth)?,
            None => None,
        };
        older.map(add).transpose()?;
        Ok(self.finish(fold))
    }

    /// Tries again to fold an entry that is in the partition already.
    pub(super) fn fold_old<'k>(&self, key: &'k [u8], kind: EntryKind<'_>) -> Fold<'k>
    where
        'a: 'k,
    {
        let mut fold = Fold::new(self.operator, key);
        fold.add(kind);
        self.finish(fold)
    }

    fn finish<'k>(&self, mut fold: Fold<'k>) -> Fold<'k> {
        if self.depth == Depth::Bottom && fold.is_open() {
            fold.add(EntryKind::Tombstone);
        }
        let was_cut = fold.is_cut();
        fold.finish();
        match fold.failure() {
            Some(error) if fold.is_cut() && !was_cut => {
                self.context.health().degrade_until_reopened(error)
            }
            Some(error) => self.context.health().note_panic(error),
            None => {}
        }
        fold
    }
}

impl Beneath<'_> {
    /// What the partition knows of `key`. A range delete reads as a tombstone.
    fn entry(&mut self, key: &[u8], depth: Depth) -> Result<Option<EntryKind<'_>>> {
        let partition = self.partition;
        let view = match &mut self.view {
            Some(view) => view,
            none => none.insert(partition.view_afresh()?),
        };
        self.lead = self.lead.saturating_sub(1);
        while let Some(scout) = self.scout.as_mut().filter(|_| self.lead < LOOK_UPS_IN_FLIGHT)
            && let Some((ahead, kind)) = scout.entry()
        {
            if kind.is_operand() && ahead > key {
                view.prefetch(ahead, &mut Scratch::default());
                self.lead += 1;
            }
            scout.step(Direction::Forward)?;
        }
        let entry = view.get(key, &mut self.scratch).map_err(|error| partition.error(error))?;
        let ranges = if depth == Depth::Bottom { &[] } else { partition.range_deletes()? };
        let covering = || Span::holding(ranges, key).map(|_| EntryKind::Tombstone);
        Ok(entry.map(EntryKind::of).or_else(covering))
    }
}
