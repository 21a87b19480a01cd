//! Asking ahead for the tables that a job will read, where reads are round trips.
//!
//! A table finds out by itself that it is being read in order, but only after several waits, and a job
//! would sit through those of each table in turn. Nothing here reports a failure: the job's reads will.

use std::collections::VecDeque;
use std::sync::Arc;

use remix_index::Position;
use remix_store::attempt;

use crate::catalog::{Partition, SortedView, TableFile, TableWalk};
use crate::{Bytes, Result};

/// How much is asked for beyond what a job has read.
const LEAD_BYTES: u64 = 48 << 20;

/// So many keys of the new tables cut a partition into stretches.
const SAMPLES: u64 = 256;

/// A stretch is fetched whole if it has a new key for each so many bytes, which take less time than
/// a request of their own would.
const DENSE_BYTES: u64 = 64 << 10;

/// Asks for the starts of tables that are about to be merged.
pub(super) fn expect_merge(tables: &[Arc<TableFile>]) {
    let all_bytes: u64 = tables.iter().map(|table| table.data_bytes).sum();
    let share = (LEAD_BYTES as f64 / all_bytes.max(1) as f64).min(1.0);
    for table in tables {
        table.file.expect(table.data_bytes, 0..(table.data_bytes as f64 * share) as u64);
    }
}

/// Goes ahead of an index's rebuild, which reads about one old key for each new one.
pub(super) struct RebuildScout<'a> {
    view: &'a SortedView,
    /// For each of the view's runs, its table, if that is kept.
    kept: Vec<Option<&'a TableFile>>,
    /// The samples that it has yet to pass.
    ahead: VecDeque<Sample>,
    /// The last that it has.
    passed: Option<Sample>,
    keys_between_samples: u64,
    entry_bytes: f64,
    index_entry_bytes: f64,
}

/// A new key, and its place in the old view.
struct Sample {
    key: Bytes,
    /// About how many old entries come before it, and how many new ones.
    old_entries: u64,
    new_entries: u64,
    cursor_offsets: Vec<Position>,
}

impl<'a> RebuildScout<'a> {
    /// For the index of `tables`, made from the `view` of `old`. `None` if there is no use for one.
    pub(super) fn new(
        (old, view): (&'a Partition, &'a SortedView),
        tables: &[Arc<TableFile>],
    ) -> Option<Self> {
        if !old.index.folder.access().has_round_trips() {
            return None;
        }
        let has = |all: &[Arc<TableFile>], id| all.iter().any(|table| table.id == id);
        let new = Vec::from_iter(tables.iter().filter(|table| !has(&old.tables, table.id)));
        let step = (new.iter().map(|table| table.entries).sum::<u64>() / SAMPLES).max(1);
        let mut keys = attempt::until_done(|| sample_keys(&new, step)).ok()?;
        keys.sort_unstable();
        let locate = |(number, key): (u64, Bytes)| {
            let mut cursor_offsets = Vec::new();
            let segment = view.visit_cursor_offsets(&key, |it| cursor_offsets.push(it)).ok()?;
            let old_entries = segment * old.entries() / view.segment_count().max(1);
            Some(Sample { key, old_entries, new_entries: number * step, cursor_offsets })
        };
        let entries = old.entries().max(1) as f64;
        Some(Self {
            view,
            kept: old.tables.iter().map(|it| has(tables, it.id).then_some(&**it)).collect(),
            ahead: (0..).zip(keys).map(locate).collect::<Option<_>>()?,
            passed: None,
            keys_between_samples: step,
            entry_bytes: old.data_bytes() as f64 / entries,
            index_entry_bytes: old.index.bytes as f64 / entries,
        })
    }

    /// Keeps its lead over a rebuild that has written `index_bytes`.
    pub(super) fn advance(&mut self, index_bytes: u64) {
        let reach =
            index_bytes as f64 / self.index_entry_bytes + LEAD_BYTES as f64 / self.entry_bytes;
        let is_near = |it: &mut Sample| (it.old_entries + it.new_entries) as f64 <= reach;
        while let Some(end) = self.ahead.pop_front_if(is_near) {
            if let Some(start) = &self.passed {
                self.expect_between(start, &end);
            }
            self.passed = Some(end);
        }
    }

    fn expect_between(&self, start: &Sample, end: &Sample) {
        let bytes = end.old_entries.saturating_sub(start.old_entries) as f64 * self.entry_bytes;
        if bytes > (self.keys_between_samples * DENSE_BYTES) as f64 {
            return;
        }
        let offsets = start.cursor_offsets.iter().zip(&end.cursor_offsets);
        for ((run, table), (&from, &to)) in self.view.runs().iter().zip(&self.kept).zip(offsets) {
            // A run has no cursor offset past its last key.
            if let Some(table) =
                table.filter(|it| it.first_key <= end.key && start.key <= it.last_key)
            {
                run.read_ahead_between(from, (end.key <= table.last_key).then_some(to));
            }
        }
    }
}

/// Every `step`th key of each table, and its last. It goes on past a failure, so that one attempt
/// asks for all the blocks.
fn sample_keys(tables: &[&Arc<TableFile>], step: u64) -> Result<Vec<Bytes>> {
    let (mut keys, mut outcome) = (Vec::new(), Ok(()));
    for table in tables.iter().filter(|table| table.entries > 0) {
        let mut walk = TableWalk::new(table.open()?);
        for number in (0..table.entries - 1).step_by(step as usize) {
            walk.skip_to(number).map_err(|error| table.error(error))?;
            match walk.key() {
                Ok(entry) => keys.push(entry.key.into()),
                Err(error) => outcome = Err(table.error(error)),
            }
        }
        keys.push(table.last_key.clone());
    }
    outcome.map(|()| keys)
}
