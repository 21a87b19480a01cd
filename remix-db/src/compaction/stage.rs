//! Writing a run for a staged view.

use std::sync::Arc;

use super::arrival::Arrival;
use super::output::TableWriter;
use super::workshop::Workshop;
use crate::Result;
use crate::catalog::Staged;
use crate::stats::Cause;

impl Workshop<'_> {
    /// A view of the runs of `old`, and a new one that has all of `arrivals`. Those are in key order.
    pub(super) fn stage(
        &self,
        old: Option<&Arc<Staged>>,
        arrivals: &[&Arrival<'_>],
    ) -> Result<Option<Arc<Staged>>> {
        let workshop = Workshop { destination: self.destination.staged(), ..*self };
        let mut writer = TableWriter::new(workshop.destination.clone());
        arrivals.iter().try_for_each(|arrival| writer.delete_ranges(&arrival.deleted))?;
        for arrival in arrivals {
            arrival.for_each(true, None, &mut |(key, value)| writer.add(key, value))?;
        }
        let written = writer.finish()?;
        if written.is_empty() {
            return Ok(old.cloned());
        }
        self.note(Cause::Staging, 0, &written);
        let old = old.map(|old| &**old.runs());
        let tables = old.iter().flat_map(|old| &old.tables).cloned().chain(written).collect();
        let staged = Staged::new(workshop.index(tables, old)?);
        // Or the first reader would have to.
        staged.deleted_ranges()?;
        Ok(Some(staged))
    }
}
