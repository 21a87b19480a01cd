//! An allocator that counts for each thread, so that tests can run side by side.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Allocations {
    pub(crate) count: u64,
    pub(crate) largest_bytes: usize,
}

const NONE: Allocations = Allocations { count: 0, largest_bytes: 0 };

thread_local! {
    static SEEN: Cell<Allocations> = const { Cell::new(NONE) };
    /// The bytes in use, and the most that there have been.
    static HELD: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

pub(crate) fn allocations_of(work: impl FnOnce()) -> Allocations {
    SEEN.set(NONE);
    work();
    SEEN.get()
}

/// The most memory that `work` holds at once. A block that grows counts at its new size alone.
pub(crate) fn peak_bytes_of(work: impl FnOnce()) -> usize {
    HELD.set((0, 0));
    work();
    HELD.get().1 as usize
}

fn record(old_bytes: usize, new_bytes: usize) {
    let (held, peak) = HELD.get();
    let held = held + new_bytes as isize - old_bytes as isize;
    HELD.set((held, peak.max(held)));
    if new_bytes > 0 {
        let Allocations { count, largest_bytes } = SEEN.get();
        SEEN.set(Allocations { count: count + 1, largest_bytes: largest_bytes.max(new_bytes) });
    }
}

struct Counter;

#[global_allocator]
static COUNTER: Counter = Counter;

// SAFETY: it passes every call to `System` unchanged, and the count neither allocates nor unwinds.
// The default `alloc_zeroed` goes through `alloc`.
unsafe impl GlobalAlloc for Counter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        record(0, layout.size());
        // SAFETY: our caller meets the same requirements.
        unsafe { System.alloc(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_bytes: usize) -> *mut u8 {
        record(layout.size(), new_bytes);
        // SAFETY: `pointer` came from `System` with this layout, and our caller vouches for the size.
        unsafe { System.realloc(pointer, layout, new_bytes) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        record(layout.size(), 0);
        // SAFETY: `pointer` came from `System.alloc` with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn the_counter_sees_allocations() {
    let seen = allocations_of(|| drop(std::hint::black_box(vec![0_u8; 100])));
    assert_eq!(seen, Allocations { count: 1, largest_bytes: 100 });
    let twice = || (0..2).for_each(|_| drop(std::hint::black_box(vec![0_u8; 100])));
    assert_eq!(peak_bytes_of(twice), 100);
}
