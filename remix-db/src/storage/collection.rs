//! Running a writer's [`Collector`], and showing how it fares.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Collector, Commit, Tally};
use crate::error::catch_panic;
use crate::files::Folder;
use crate::scheduler::{Duty, Scheduler, Task};
use crate::sync::{Mutex, MutexGuard};

/// For how long a close deletes a bucket's due garbage. The rest is left to a later writer.
pub(crate) const CLOSING_TIME: Duration = Duration::from_secs(5);

pub(crate) struct Collection {
    folder: Arc<Folder>,
    scheduler: Arc<Scheduler>,
    is_remote: bool,
    /// Held for one round: in a folder, from taking names out of the trash until their files are gone.
    collector: Mutex<Box<dyn Collector>>,
    /// What passes between the collector and those who must not wait for it.
    exchange: Mutex<Exchange>,
}

struct Exchange {
    /// The last commit, until the collector has heard of it.
    commit: Option<Commit>,
    tally: Tally,
}

impl Collection {
    pub(crate) fn new(
        folder: Arc<Folder>,
        scheduler: Arc<Scheduler>,
        collector: Box<dyn Collector>,
    ) -> Self {
        let (is_remote, tally) = (collector.is_remote(), collector.tally());
        let exchange = Mutex::new(Exchange { commit: None, tally });
        Self { folder, scheduler, is_remote, collector: Mutex::new(collector), exchange }
    }

    /// Whether it has a task and a lane of its own.
    pub(crate) fn is_remote(&self) -> bool {
        self.is_remote
    }

    /// Queues a round.
    pub(crate) fn wake(&self) {
        self.scheduler.queue.push(self.task());
    }

    fn task(&self) -> Task {
        if self.is_remote { Task::CollectGarbage } else { Task::DeleteFiles }
    }

    pub(crate) fn committed(&self, mut commit: Commit) {
        let mut exchange = self.exchange.lock();
        commit.freed_bytes += exchange.commit.as_ref().map_or(0, |earlier| earlier.freed_bytes);
        exchange.commit = Some(commit);
    }

    pub(crate) fn tally(&self) -> Tally {
        let exchange = self.exchange.lock();
        let freed_bytes = exchange.commit.as_ref().map_or(0, |commit| commit.freed_bytes);
        let unheard_bytes = freed_bytes.saturating_add(self.folder.trash.bytes());
        let waiting_bytes = exchange.tally.waiting_bytes.saturating_add(unheard_bytes);
        Tally { waiting_bytes, ..exchange.tally }
    }

    /// The background task: one round, unless a commit may have failed. Returns whether it had
    /// anything to do. A failure shows in the store's health, and is tried again later.
    pub(crate) fn run(&self) -> bool {
        let Some(mut collector) = self.collector_if_writable() else { return false };
        let has_worked = collector.leave_hint() | self.collect(&mut **collector);
        if has_worked && self.is_remote {
            self.wake();
        }
        has_worked
    }

    /// Deletes all that is due, on the caller's thread.
    pub(crate) fn catch_up(&self) {
        while self.collector_if_writable().is_some_and(|mut it| self.collect(&mut **it))
            && self.is_remote
        {}
    }

    /// The last rounds in a bucket, once the close is recorded. None begins after `deadline`, from
    /// when the program may have put another store there.
    pub(crate) fn finish(&self, deadline: Instant) {
        let mut collector = self.collector.lock();
        self.hand_over(&mut **collector);
        let finished = catch_panic(|| {
            while Instant::now() < deadline
                && (collector.leave_hint() | self.collect(&mut **collector))
            {}
            Ok(())
        });
        finished.unwrap_or_else(|error| tracing::warn!(%error, "unused files stay for now"));
    }

    /// Waits for a round in a folder, and keeps out the next. A bucket's may go on after a close.
    pub(crate) fn pause(&self) -> Option<MutexGuard<'_, Box<dyn Collector>>> {
        (!self.is_remote).then(|| self.collector.lock())
    }

    fn collector_if_writable(&self) -> Option<MutexGuard<'_, Box<dyn Collector>>> {
        let mut collector = self.collector.lock();
        // The check comes second, since a file may be in the trash because a commit has failed.
        self.hand_over(&mut **collector);
        self.scheduler.health.check_writable().is_ok().then_some(collector)
    }

    fn hand_over(&self, collector: &mut dyn Collector) {
        let mut exchange = self.exchange.lock();
        collector.add(self.folder.trash.take(), exchange.commit.take());
        exchange.tally = collector.tally();
    }

    fn collect(&self, collector: &mut dyn Collector) -> bool {
        let Scheduler { health, queue, .. } = &*self.scheduler;
        let (was_failing, outcome) = (collector.is_failing(), collector.collect());
        self.exchange.lock().tally = collector.tally();
        if let Err(error) = &outcome {
            tracing::warn!(%error, "unused files stay for now");
            health.set_degraded(Duty::Deletion, Some(error.clone()));
        } else if was_failing && !collector.is_failing() {
            health.set_degraded(Duty::Deletion, None);
        }
        let next_due = collector.next_due();
        if let Some(delay) = next_due {
            queue.push_after(self.task(), delay);
        }
        outcome.unwrap_or(next_due.is_some_and(|delay| delay.is_zero()))
    }
}
