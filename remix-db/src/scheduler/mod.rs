//! Background work: which tasks are due, the threads that run them, and the store's health.
//!
//! Nothing here knows what a task does. A caller can take the same steps as the threads, so a store
//! works with none, and a test can drive it by hand.

mod health;
mod queue;
mod threads;

use std::sync::Arc;

pub use health::Health;
pub(crate) use health::{Duty, HealthMonitor};
pub(crate) use queue::{Lane, QUIET_TIME, Task, TaskQueue};
pub(crate) use threads::Threads;

use crate::error::catch_panic;
use crate::sync::Mutex;
use crate::{Error, Result};

/// Carries out tasks.
pub(crate) trait Runner: Send + Sync {
    /// Returns whether there was anything to do. A task with more to do must queue itself again.
    fn run(&self, task: Task) -> Result<bool>;
}

#[derive(Default)]
pub(crate) struct Scheduler {
    pub(crate) queue: Arc<TaskQueue>,
    pub(crate) health: HealthMonitor,
    /// Each lane's lock is held from taking a task to its end. So a caller that finds no task
    /// knows that no thread is still at one.
    running: [Mutex<()>; Lane::ALL.len()],
}

impl Scheduler {
    /// Runs due tasks on the calling thread until one has done something, and returns whether one
    /// has. It also reports a failure that a background thread met.
    pub(crate) fn step(&self, runner: &dyn Runner) -> Result<bool> {
        // The log's task can make a flush due, and so goes first.
        for lane in [Lane::Log, Lane::Compaction, Lane::Garbage] {
            let _running = self.running[lane as usize].lock();
            while let Some(task) = self.queue.pop(lane) {
                if self.run(runner, task)? {
                    return Ok(true);
                }
            }
        }
        self.health.check_writable()?;
        self.health.take_unreported_if(|_| true).map(|()| false)
    }

    /// The loop of a background thread. It returns once the queue is closed.
    fn serve(&self, lane: Lane, runner: &dyn Runner) {
        while self.queue.wait(lane) {
            let _running = self.running[lane as usize].lock();
            if let Some(Err(error)) = self.queue.pop(lane).map(|task| self.run(runner, task)) {
                self.health.keep_for_caller(error);
            }
        }
    }

    /// A panic may have left any part half changed, so it ends all writing.
    fn run(&self, runner: &dyn Runner, task: Task) -> Result<bool> {
        catch_panic(|| runner.run(task)).map_err(|error| match error {
            Error::Panicked { .. } => self.health.fail(error),
            _ => error,
        })
    }
}
