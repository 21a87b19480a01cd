//! Reads pay for drains: a sample of them is charged to the layers above the bottom that they pass.
//! The picker weighs those accounts against the work that would remove a layer.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::Handle;
use crate::scheduler::Task;
use crate::version::Layers;

/// One read in so many pays for all. It is prime, so that no fixed pattern of reads hides from it.
const SAMPLE: u32 = 251;

/// The picker looks again each time that an account has grown by this.
const REVIEW_STEP: u64 = 1 << 14;

crate::sync::per_thread! {
    static READS_LEFT: Cell<u32> = Cell::new(SAMPLE);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Read {
    Get,
    Seek,
}

impl Read {
    /// Counts this read of `key`, and now and then charges for it.
    #[inline(always)]
    pub(crate) fn pay(self, layers: &Layers, key: &[u8], handle: &Handle) {
        let is_due = READS_LEFT.with(|left| {
            left.set(left.get().checked_sub(1).unwrap_or(SAMPLE - 1));
            left.get() == 0
        });
        if is_due {
            self.charge(layers, key, handle);
        }
    }

    #[cold]
    fn charge(self, layers: &Layers, key: &[u8], handle: &Handle) {
        if handle.primary().is_err() {
            return;
        }
        let cost = self.cost() * u64::from(SAMPLE);
        let review = |total: u64, task| {
            if total % REVIEW_STEP < cost {
                handle.scheduler.queue.push(task);
            }
        };
        for partition in layers.levels.upper().filter_map(|(_, level)| level.holding(key)) {
            review(partition.read_cost.fetch_add(cost, Relaxed) + cost, Task::Drain);
        }
        // A memtable's filter lets a get pass at next to no cost.
        if self == Self::Seek && !layers.active.is_empty() {
            review(
                layers.active.memos.toll.add(cost, layers.active.tally().writes),
                Task::FlushEarly,
            );
        }
    }

    /// About what one more layer adds to it, in the time that a drain takes for each entry beneath.
    fn cost(self) -> u64 {
        match self {
            Self::Get => 3,
            Self::Seek => 6,
        }
    }
}
