//! Free space: keeping the reserve, and running on a disk that is full.
//!
//! The store runs out of space when the reserve cannot grow, or a flush finds no space. Nothing is
//! lost by either, so it stays open: it refuses what would add data, takes deletes, and lends its
//! reserve to the work of applying them. It takes puts again once a flush is likely to fit.

use std::sync::Arc;

use super::WritePipeline;
use crate::catalog::Catalog;
use crate::scheduler::{QUIET_TIME, Scheduler, Task};
use crate::shared::Shared;
use crate::storage::{Reserve, Tier};
use crate::sync::{Mutex, MutexGuard};
use crate::{Durability, Error, Result};

/// The least by which the log may grow between two changes of the reserve.
const LEAST_STEP_BYTES: u64 = 4 << 10;

pub(crate) struct SpaceManager {
    writes: Arc<WritePipeline>,
    shared: Arc<Shared>,
    /// A writer needs this lock only once the log has outgrown the reserve.
    reserve: Mutex<Reserve>,
}

/// While a commit holds this, nothing takes back the space that it was lent.
pub(super) struct Loan<'a> {
    _reserve: MutexGuard<'a, Reserve>,
}

impl SpaceManager {
    pub(crate) fn new(reserve: Reserve, writes: Arc<WritePipeline>, shared: Arc<Shared>) -> Self {
        Self { writes, shared, reserve: Mutex::new(reserve) }
    }

    /// Makes the reserve cover a log of `log_bytes`, and some writes that may follow. If it cannot,
    /// the store has run out of space.
    pub(crate) fn cover(&self, log_bytes: u64, pending_bytes: u64) -> Result<()> {
        let mut reserve = self.reserve.lock();
        if self.shared.scheduler.health.admit()?.is_none() {
            return self.cover_whole(&mut reserve, log_bytes).map_err(|error| self.run_out(error));
        }
        // The deletes must fit in the log too, or their failure would end all writing.
        let limit = log_bytes + LEAST_STEP_BYTES;
        self.writes.set_log_limit(0);
        reserve.hold(Tier::Free, limit + pending_bytes + LEAST_STEP_BYTES)?;
        reserve.hold(Tier::Free, limit)?;
        self.writes.set_log_limit(limit);
        Ok(())
    }

    fn cover_whole(&self, reserve: &mut Reserve, log_bytes: u64) -> Result<()> {
        let limit = log_bytes + LEAST_STEP_BYTES.max(log_bytes / 4);
        let held = reserve.hold_with_spare(limit);
        self.writes.set_log_limit(if held.is_ok() { limit } else { 0 });
        held
    }

    /// Refuses puts until [`check`](Self::check) finds space. Gives `cause` back.
    pub(crate) fn run_out(&self, cause: Error) -> Error {
        self.writes.set_log_limit(0);
        self.shared.scheduler.health.run_out_of_space(cause)
    }

    /// Takes the reserve's lock, and keeps the log from growing until the next
    /// [`cover`](Self::cover). Returns its size, and that of its active part.
    fn freeze(&self) -> Result<(MutexGuard<'_, Reserve>, u64, u64)> {
        let reserve = self.reserve.lock();
        self.shared.scheduler.health.check_writable()?;
        self.writes.set_log_limit(0);
        if self.shared.scheduler.health.is_out_of_space() {
            // Buffered deletes must not find that the reserve has taken their space.
            self.writes.persist(Durability::Os)?;
        }
        let (log_bytes, active_bytes) = self.writes.log_bytes();
        Ok((reserve, log_bytes, active_bytes))
    }

    /// Finds out whether the store is out of space, and fails if it is. No flush or compaction may
    /// be running, since it may have been lent the reserve.
    pub(crate) fn check(&self) -> Result<()> {
        let (mut reserve, log_bytes, _) = self.freeze()?;
        if let Err(error) = reserve.hold_with_headroom(log_bytes) {
            reserve.hold_up_to(Tier::Delete, log_bytes);
            return Err(self.run_out(error));
        }
        let Scheduler { health, queue, .. } = &*self.shared.scheduler;
        if health.is_out_of_space() {
            health.regain_space();
            Task::COMPACTIONS.into_iter().for_each(|task| queue.push(task));
            queue.push(Task::DeleteCondemned);
            queue.push_after(Task::AwaitQuiet, QUIET_TIME);
        }
        Ok(())
    }

    /// On a full disk, lends a flush the frozen log's share of the reserve.
    pub(crate) fn lend_to_flush(&self) -> Result<()> {
        self.lend(|reserve, active_bytes| reserve.lend(Tier::Flush, active_bytes))
    }

    /// On a full disk, lends nearly all of the reserve to work that frees files.
    pub(crate) fn lend_to_free(&self) -> Result<()> {
        self.lend(|reserve, _| reserve.lend(Tier::Reopen, 0))
    }

    fn lend(&self, lend: impl FnOnce(&mut Reserve, u64) -> Result<()>) -> Result<()> {
        if !self.shared.scheduler.health.is_out_of_space() {
            return Ok(());
        }
        let (mut reserve, _, active_bytes) = self.freeze()?;
        lend(&mut reserve, active_bytes)
    }

    /// Whether a write of `bytes` would fit beside the reserve.
    pub(crate) fn has_space_to_log(&self, bytes: u64) -> bool {
        self.has_free(bytes + LEAST_STEP_BYTES)
    }

    /// Whether the disk has this much free space beside the reserve.
    pub(crate) fn has_free(&self, bytes: u64) -> bool {
        let mut reserve = self.reserve.lock();
        self.shared.scheduler.health.check_writable().is_ok() && reserve.could_add(bytes)
    }

    /// On a full disk a commit may use the reserve for its manifest, but not for new data.
    pub(super) fn admit_commit(&self, adds_data: bool) -> Result<Option<Loan<'_>>> {
        if !self.shared.scheduler.health.is_out_of_space() {
            return Ok(None);
        }
        let (mut reserve, log_bytes, _) = self.freeze()?;
        if adds_data {
            reserve.hold(Tier::Whole, log_bytes)
        } else {
            reserve.lend(Tier::Reopen, 0)
        }?;
        Ok(Some(Loan { _reserve: reserve }))
    }

    /// Fits the reserve to a new catalog. After a failure the next write tries again, and reports it.
    pub(super) fn committed(&self, catalog: &Catalog, manifest_bytes: u64) {
        let mut reserve = self.reserve.lock();
        reserve.measure(catalog, manifest_bytes);
        let (log_bytes, _) = self.writes.log_bytes();
        match self.shared.scheduler.health.admit() {
            Ok(None) => _ = self.cover_whole(&mut reserve, log_bytes),
            Ok(Some(_)) => reserve.hold_up_to(Tier::Free, log_bytes),
            Err(_) => {}
        }
    }

    /// Gives back what the reserve does not need. The next write makes up for a failure.
    pub(crate) fn fit(&self) {
        if let Ok((mut reserve, log_bytes, _)) = self.freeze() {
            reserve.hold_up_to(Tier::Whole, log_bytes);
        }
    }

    /// Waits for any change of the reserve. The store must be refusing writes by now.
    pub(super) fn close(&self) {
        drop(self.reserve.lock());
    }
}
