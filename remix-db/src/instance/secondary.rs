//! A read-only store, which moves on to what a writer has done only when it is refreshed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::catalog::Catalog;
use crate::scheduler::{Duty, Runner, Task};
use crate::shared::Shared;
use crate::storage::{Follower, Replay};
use crate::sync::Mutex;
use crate::version::Version;
use crate::{Error, Options, Result};

pub(super) struct Secondary {
    shared: Arc<Shared>,
    /// Whether the writer keeps files for long enough that a reader can copy them.
    pub(super) has_grace_period: bool,
    /// Held for one refresh. `None` once the store is closed.
    follower: Mutex<Option<Box<dyn Follower>>>,
    /// When the reading of what it shows began, and the size of that log.
    shown: Mutex<(Instant, u64)>,
}

impl Secondary {
    /// `share` makes the common parts of what was read.
    pub(super) fn open(
        mut follower: Box<dyn Follower>,
        options: &Options,
        share: impl FnOnce(&Arc<Catalog>, &Replay) -> Arc<Shared>,
    ) -> Result<(Arc<Shared>, Arc<Self>)> {
        let start = Instant::now();
        let (catalog, replay) = follower.catch_up(&options.definitions)?;
        let shared = share(catalog, replay);
        let shown = Mutex::new((start, replay.bytes));
        shared.scheduler.health.set_read_only();
        let secondary = Self {
            shared: Arc::clone(&shared),
            has_grace_period: follower.has_grace_period(),
            follower: Mutex::new(Some(follower)),
            shown,
        };
        secondary.schedule_refresh();
        Ok((shared, Arc::new(secondary)))
    }

    /// After a failure it shows what it did before.
    pub(super) fn refresh(&self) -> Result<()> {
        let mut follower = self.follower.lock();
        let outcome = self.show_latest(follower.as_deref_mut().ok_or(Error::Closed)?);
        self.shared.scheduler.health.set_degraded(Duty::Refresh, outcome.clone().err());
        outcome
    }

    fn show_latest(&self, follower: &mut dyn Follower) -> Result<()> {
        let (start, versions) = (Instant::now(), &self.shared.versions);
        let (catalog, replay) = follower.catch_up(&self.shared.options.definitions)?;
        let old = versions.current.load_full();
        if catalog.store_id != old.catalog.store_id {
            return Err(self.shared.folder.no_store("another store has taken its place"));
        }
        if Arc::ptr_eq(catalog, &old.catalog) && has_memtables_of(&old, replay) {
            old.publish(replay.sequence);
        } else {
            versions.install_replayed(&old, Arc::clone(catalog), replay);
        }
        *self.shown.lock() = (start, replay.bytes);
        Ok(())
    }

    /// How long ago the reading of what it shows began, and the size of that log.
    pub(super) fn lag_and_log_bytes(&self) -> (Duration, u64) {
        let (start, log_bytes) = *self.shown.lock();
        (start.elapsed(), log_bytes)
    }

    fn schedule_refresh(&self) {
        if let Some(interval) = self.shared.options.refresh_interval {
            self.shared.scheduler.queue.push_after(Task::Refresh, interval);
        }
    }

    pub(super) fn close(&self) {
        let (mut follower, versions) = (self.follower.lock(), &self.shared.versions);
        *follower = None;
        self.shared.scheduler.health.close();
        versions.replace(&versions.current.load_full(), Version::closed());
    }
}

/// Whether `version` has just the writes of `replay`, though it may not show the latest yet.
fn has_memtables_of(version: &Version, replay: &Replay) -> bool {
    version.keyspaces().all(|(keyspace, layers)| {
        let (active, frozen) = replay.memtables(keyspace.id);
        active.map_or(layers.active.is_empty(), |active| Arc::ptr_eq(active, &layers.active))
            && frozen.map(Arc::as_ptr) == layers.frozen.as_ref().map(Arc::as_ptr)
    })
}

impl Runner for Secondary {
    /// Its only task is the refresh. A failure shows in the store's health until one succeeds.
    fn run(&self, _: Task) -> Result<bool> {
        if let Err(error) = self.refresh() {
            tracing::warn!(%error, "the store could not be refreshed");
        }
        self.schedule_refresh();
        Ok(true)
    }
}
