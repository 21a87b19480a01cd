//! How far a scan reads ahead where reads are round trips.
//!
//! A scan does not say how long it will be, and more blocks cost far less than another trip. So it
//! begins with a window as long as the thread's recent scans, which grows if the scan outlasts that.

use std::cell::Cell;

use crate::catalog::Level;

const LEAST_SLOTS: u32 = 128;

/// Past this much, a longer request takes as long as another round trip.
const MOST_BYTES: u64 = 512 << 10;
const MOST_SLOTS: u64 = 8192;

/// A scan that outlasts what was expected reads this many times its length ahead.
const GROWTH: u32 = 4;

/// Each scan takes this part off the length that the next expects.
const DECAY_PART: u32 = 4;

crate::sync::per_thread! {
    /// About the steps of this thread's longest recent scan.
    static RECENT_STEPS: Cell<u32> = Cell::new(0);
}

/// The read-ahead of one cursor in one level.
#[derive(Clone, Copy)]
pub(super) struct Window {
    slots: u32,
    most_slots: u32,
    steps: u32,
}

impl Window {
    /// That of a scan which is about to begin.
    pub(super) fn new(level: &Level) -> Self {
        let entry_bytes = level.totals().data_bytes / level.entries().max(1);
        let most_slots = (MOST_BYTES / entry_bytes.max(1)).clamp(LEAST_SLOTS.into(), MOST_SLOTS);
        let (most_slots, expected) = (most_slots as u32, RECENT_STEPS.with(Cell::get));
        // Old versions and deleted keys take slots too.
        let slots = (expected + expected / 2).clamp(LEAST_SLOTS, most_slots);
        Self { slots, most_slots, steps: 0 }
    }

    /// Call it once for each seek that has prepared for a scan, however many levels it has.
    pub(super) fn decay() {
        RECENT_STEPS.with(|recent| recent.set(recent.get() - recent.get() / DECAY_PART));
    }

    pub(super) fn slots(self) -> u32 {
        self.slots
    }

    /// Counts a step, and returns whether the window has grown.
    pub(super) fn step(&mut self) -> bool {
        self.steps = (self.steps + 1).min(self.most_slots);
        RECENT_STEPS.with(|recent| recent.set(recent.get().max(self.steps)));
        let is_outlasted = self.steps > self.slots - self.slots / 4 && self.slots < self.most_slots;
        if is_outlasted {
            self.slots = (GROWTH * self.steps).min(self.most_slots);
        }
        is_outlasted
    }
}
