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
}

pub(crate) fn allocations_of(work: impl FnOnce()) -> Allocations {
    SEEN.set(NONE);
    work();
    SEEN.get()
}

struct Counter;

#[global_allocator]
static COUNTER: Counter = Counter;

// SAFETY: it passes every call to `System` unchanged, and the count neither allocates nor unwinds.
// The default `realloc` and `alloc_zeroed` go through `alloc`.
unsafe impl GlobalAlloc for Counter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Allocations { count, largest_bytes } = SEEN.get();
        SEEN.set(Allocations { count: count + 1, largest_bytes: largest_bytes.max(layout.size()) });
        // SAFETY: our caller meets the same requirements.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `pointer` came from `System.alloc` with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn the_counter_sees_allocations() {
    let seen = allocations_of(|| drop(std::hint::black_box(vec![0_u8; 100])));
    assert_eq!(seen, Allocations { count: 1, largest_bytes: 100 });
}
