//! The tasks that are due, now or at a set time.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

// The system's mutex, since an idle thread waits on a `Condvar`.
use crate::sync::system::{Condvar, Mutex, MutexGuard};

/// How long the writes must have paused before [`Task::Settle`].
pub(crate) const QUIET_TIME: Duration = Duration::from_secs(1);

/// A kind of background work. Within a lane, an earlier kind goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Task {
    /// Take the page faults of the memtables' growth, so that writers need not.
    FaultIn,
    DeleteFiles,
    /// Move the frozen memtables into tables.
    Flush,
    /// Flush memtables that are not full, to free space, to speed reads or to shorten the log.
    FlushEarly,
    /// Delete the keys that filters have [ruled against](crate::condemned).
    DeleteCondemned,
    /// Move one partition of an upper level down.
    Drain,
    /// Sweep, merge, clean or join partitions of the bottom level.
    Upkeep,
    /// Drop or rewrite the value files whose garbage is too much even for a busy store.
    CollectValues,
    /// Queue `Settle` if the writes have paused. Look again later if not, or if keys may expire.
    AwaitQuiet,
    /// Free the space that is worth freeing only once the writes have paused.
    Settle,
    SyncLog,
    /// Delete some of a bucket's garbage, or look for it.
    CollectGarbage,
    /// Move a read-only store on.
    Refresh,
}

impl Task {
    /// The tasks that write files. They wait while the store is out of space.
    pub(crate) const COMPACTIONS: [Self; 5] =
        [Self::Flush, Self::FlushEarly, Self::Drain, Self::Upkeep, Self::CollectValues];
}

/// A thread's share of the tasks. The log has its own, so that no compaction delays a sync, and
/// so has a bucket's garbage, so that no slow listing or deletion delays either.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Compaction,
    Log,
    Garbage,
}

impl Lane {
    pub(crate) const ALL: [Self; 3] = [Self::Compaction, Self::Log, Self::Garbage];

    /// Its tasks, in order of priority.
    fn tasks(self) -> &'static [Task] {
        match self {
            Self::Compaction => &[
                Task::FaultIn,
                Task::DeleteFiles,
                Task::Flush,
                Task::FlushEarly,
                Task::DeleteCondemned,
                Task::Drain,
                Task::Upkeep,
                Task::CollectValues,
                Task::AwaitQuiet,
                Task::Settle,
            ],
            Self::Log => &[Task::SyncLog, Task::Refresh],
            Self::Garbage => &[Task::CollectGarbage],
        }
    }

    fn of(task: Task) -> Self {
        match task {
            Task::SyncLog | Task::Refresh => Self::Log,
            Task::CollectGarbage => Self::Garbage,
            _ => Self::Compaction,
        }
    }
}

const TASKS: usize = Task::Refresh as usize + 1;

/// A task is queued at most once, however often it is pushed.
#[derive(Default)]
pub(crate) struct TaskQueue {
    state: Mutex<State>,
    changed: [Condvar; Lane::ALL.len()],
}

#[derive(Default)]
struct State {
    is_due: [bool; TASKS],
    timers: [Option<Instant>; TASKS],
    is_closed: bool,
}

impl TaskQueue {
    pub(crate) fn push(&self, task: Task) {
        let was_due = std::mem::replace(&mut self.lock().is_due[task as usize], true);
        if !was_due {
            self.changed[Lane::of(task) as usize].notify_one();
        }
    }

    /// Pushes `task` after `delay`, or sooner if its timer is already set for sooner. Only a
    /// background thread watches the timers, so a store that is stepped by hand is deterministic.
    pub(crate) fn push_after(&self, task: Task, delay: Duration) {
        let (time, mut state) = (Instant::now() + delay, self.lock());
        if state.timers[task as usize].is_none_or(|earlier| time < earlier) {
            state.timers[task as usize] = Some(time);
            drop(state);
            self.changed[Lane::of(task) as usize].notify_one();
        }
    }

    /// Takes the first task of a lane that is due.
    pub(super) fn pop(&self, lane: Lane) -> Option<Task> {
        let mut state = self.lock();
        lane.tasks().iter().copied().find(|&task| std::mem::take(&mut state.is_due[task as usize]))
    }

    /// Sleeps until a task of the lane is due. Returns `false` once the queue is closed.
    pub(super) fn wait(&self, lane: Lane) -> bool {
        let (mut state, changed) = (self.lock(), &self.changed[lane as usize]);
        while !state.is_closed {
            let next_timer = state.fire_timers(lane);
            if lane.tasks().iter().any(|&task| state.is_due[task as usize]) {
                return true;
            }
            state = match next_timer {
                None => changed.wait(state).unwrap_or_else(PoisonError::into_inner),
                Some(delay) => {
                    changed.wait_timeout(state, delay).unwrap_or_else(PoisonError::into_inner).0
                }
            };
        }
        false
    }

    /// Ends the threads, once each has finished the task that it is at.
    pub(super) fn close(&self) {
        self.lock().is_closed = true;
        self.changed.iter().for_each(Condvar::notify_one);
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// Makes due the lane's tasks whose time has come, and returns the wait for the next timer.
    fn fire_timers(&mut self, lane: Lane) -> Option<Duration> {
        let now = Instant::now();
        let left = |&task: &Task| {
            let timer = &mut self.timers[task as usize];
            self.is_due[task as usize] |= timer.take_if(|time| *time <= now).is_some();
            timer.map(|time| time - now)
        };
        lane.tasks().iter().filter_map(left).min()
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::iter;
    use std::time::Duration;

    use super::{Lane, Task, TaskQueue};

    fn drain(queue: &TaskQueue, lane: Lane) -> Vec<Task> {
        iter::from_fn(|| queue.pop(lane)).collect()
    }

    #[test]
    fn tasks_come_once_each_by_priority_in_their_own_lane() {
        let queue = TaskQueue::default();
        for task in [Task::Upkeep, Task::SyncLog, Task::Flush, Task::Upkeep, Task::Drain] {
            queue.push(task);
        }
        assert_eq!(drain(&queue, Lane::Compaction), [Task::Flush, Task::Drain, Task::Upkeep]);
        assert_eq!(drain(&queue, Lane::Log), [Task::SyncLog]);
    }

    #[test]
    fn a_timer_keeps_its_soonest_time_and_fires_only_for_a_thread() {
        let queue = TaskQueue::default();
        for delay in [Duration::from_hours(1), Duration::ZERO, Duration::from_hours(2)] {
            queue.push_after(Task::SyncLog, delay);
        }
        queue.push_after(Task::Refresh, Duration::from_hours(1));
        assert_eq!(drain(&queue, Lane::Log), []);
        assert!(queue.wait(Lane::Log));
        assert_eq!(drain(&queue, Lane::Log), [Task::SyncLog]);
        queue.close();
        assert!(!queue.wait(Lane::Log));
    }
}
