//! An allocator that counts what is on the heap.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

thread_local! {
    static OF_THREAD: Cell<isize> = const { Cell::new(0) };
    static PEAK_OF_THREAD: Cell<isize> = const { Cell::new(0) };
}

/// Counting for all threads is slow, so it is off until someone asks.
static IS_WATCHED: AtomicBool = AtomicBool::new(false);
static OF_PROCESS: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

/// What this thread has allocated, less what it has freed.
pub(crate) fn held_bytes() -> isize {
    OF_THREAD.get()
}

/// The most that all threads together hold while `work` runs. It needs a process to itself.
pub(crate) fn peak_bytes<E>(work: impl FnOnce() -> Result<(), E>) -> Result<u64, E> {
    IS_WATCHED.store(true, Relaxed);
    work().map(|()| PEAK.load(Relaxed) as u64)
}

/// The most that this thread holds while `work` runs, beyond what it held before.
pub(crate) fn peak_bytes_of_thread<E>(work: impl FnOnce() -> Result<(), E>) -> Result<u64, E> {
    let before = OF_THREAD.get();
    PEAK_OF_THREAD.set(before);
    work().map(|()| (PEAK_OF_THREAD.get() - before) as u64)
}

fn count(bytes: isize) {
    OF_THREAD.set(OF_THREAD.get() + bytes);
    PEAK_OF_THREAD.set(PEAK_OF_THREAD.get().max(OF_THREAD.get()));
    if IS_WATCHED.load(Relaxed) {
        PEAK.fetch_max(OF_PROCESS.fetch_add(bytes, Relaxed) + bytes, Relaxed);
    }
}

// SAFETY: every call goes to `System` as it came. The counter neither allocates nor has a drop.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: as in `alloc`.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: as in `alloc`; the block came from `System`.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(block, layout) }
    }
}
