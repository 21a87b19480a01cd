//! Compactions that take no new data.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use remix_index::Visit;

use super::job::Job;
use super::output::TableWriter;
use super::plan::{self, Chore, Shape};
use super::source::OldEntries;
use super::workshop::Workshop;
use crate::Result;
use crate::catalog::{Partitions, Pieces};
use crate::stats::Cause;

impl Workshop<'_> {
    /// The upkeep that is due, in key order.
    pub(crate) fn chores(&self, partitions: &Partitions) -> Vec<Chore> {
        let shapes = Vec::from_iter(partitions.all().iter().map(|partition| Shape::of(partition)));
        let mut chores = plan::chores(&shapes, self.destination.table_bytes);
        let is_shunned = |number: usize| partitions.all()[number].is_shunned.load(Relaxed);
        chores.retain(|chore| !chore.partitions().any(is_shunned));
        chores
    }

    /// Returns what takes the place of the chore's partitions.
    pub(crate) fn run_chore(&self, partitions: &Partitions, chore: &Chore) -> Result<Pieces> {
        match *chore {
            Chore::Merge(number, plan) => Job::new(self, partitions, number).merge(plan),
            Chore::Clean(_) => self.rewrite(partitions, chore.partitions(), Cause::Cleaning),
            Chore::Join(_) => {
                let pieces = self.rewrite(partitions, chore.partitions(), Cause::Join)?;
                // Tables that compress very well end short of their size, and could never fit one.
                if pieces.len() >= chore.partitions().len() {
                    pieces.iter().for_each(|(_, it)| it.is_shunned.store(true, Relaxed));
                }
                Ok(pieces)
            }
        }
    }

    /// Writes the live keys of some neighbouring partitions anew.
    pub(crate) fn rewrite(
        &self,
        partitions: &Partitions,
        numbers: Range<usize>,
        cause: Cause,
    ) -> Result<Pieces> {
        let (start, old) = (partitions.span(numbers.start).start, &partitions.all()[numbers]);
        let mut writer = TableWriter::new(self.destination.clone());
        for partition in old {
            let mut entries = OldEntries::of_tables(partition, u64::MAX, Visit::Live)?;
            entries.take_before(None, |(key, value)| writer.add(key, value))?;
        }
        let written = writer.finish()?;
        self.note(cause, old.iter().map(|partition| partition.tables.len()).sum(), &written);
        self.share_out(&written, Some(&start))
    }
}
