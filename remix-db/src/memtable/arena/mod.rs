//! Memory that is handed out piece by piece and freed all at once, and the pointers into it.
//!
//! The memtable's raw pointers are all in this module. What is built on it is safe code, given
//! the one promise that [`Arena::new`] asks for.

mod entry;
mod pointer;

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::{mem, slice};

pub(super) use entry::{Content, Entry, EntryLink};
pub(super) use pointer::{Either, EitherLink, Link, Ref, prefetch};

const CACHE_LINE_BYTES: usize = 64;
const HUGE_PAGE_BYTES: usize = 2 << 20;
const MIN_CHUNK_BYTES: usize = 1 << 10;
const MAX_CHUNK_BYTES: usize = 32 << 20;

/// How far pages are faulted in ahead of their use, in chunks of twice this or more.
const AHEAD_BYTES: usize = 2 * HUGE_PAGE_BYTES;

/// A bump allocator whose allocations stay in place for `'a`. It runs no destructors.
pub(super) struct Arena<'a> {
    /// The chunk that is being filled.
    current: Option<Chunk>,
    /// Where the free part of `current` starts.
    offset: usize,
    full: Vec<Chunk>,
    used_bytes: usize,
    lifetime: PhantomData<fn(&'a ()) -> &'a ()>,
}

impl<'a> Arena<'a> {
    /// An arena that holds no memory yet.
    ///
    /// # Safety
    ///
    /// `'a` is the caller's choice, so the compiler cannot check it: nothing that the arena hands
    /// out may be used once the arena is dropped.
    pub(super) unsafe fn new() -> Self {
        Self { current: None, offset: 0, full: Vec::new(), used_bytes: 0, lifetime: PhantomData }
    }

    /// The bytes handed out so far, with their padding.
    pub(super) fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    /// The whole pages that are next to be handed out, if the arena is large.
    pub(super) fn next_pages(&self) -> Option<PageRange<'a>> {
        let chunk = self.current.as_ref().filter(|it| it.layout.size() >= 2 * AHEAD_BYTES)?;
        let start = self.offset.next_multiple_of(HUGE_PAGE_BYTES);
        let bytes = chunk.layout.size().checked_sub(start)?.min(AHEAD_BYTES);
        Some(PageRange {
            start: chunk.start.as_ptr().wrapping_add(start),
            bytes,
            arena: PhantomData,
        })
    }

    /// Moves `value` into the arena.
    #[inline]
    pub(super) fn alloc<T: 'a>(&mut self, value: T) -> Ref<'a, T> {
        const { assert!(!mem::needs_drop::<T>()) };
        let place = self.reserve(Layout::new::<T>()).cast::<T>();
        // SAFETY: `place` is unshared, fits a `T`, and stays allocated for `'a`.
        unsafe {
            place.write(value);
            Ref::new(place)
        }
    }

    /// A slice of `len` default values.
    pub(super) fn alloc_slice<T: Default + 'a>(&mut self, len: usize) -> &'a [T] {
        const { assert!(!mem::needs_drop::<T>()) };
        let layout = Layout::array::<T>(len).expect("the slice fits the address space");
        let start = self.reserve(layout).cast::<T>();
        // SAFETY: `start` is unshared, fits `len` values, and stays allocated for `'a`. The loop
        // initialises them all.
        unsafe {
            for index in 0..len {
                start.add(index).write(T::default());
            }
            slice::from_raw_parts(start.as_ptr(), len)
        }
    }

    /// Uninitialised memory for `layout`, which overlaps nothing else that was handed out.
    #[inline]
    fn reserve(&mut self, layout: Layout) -> NonNull<u8> {
        assert!(layout.align() <= CACHE_LINE_BYTES);
        let size = layout.pad_to_align().size();
        let start = self.offset.next_multiple_of(layout.align());
        self.used_bytes += size;
        match &self.current {
            Some(chunk) if start + size <= chunk.layout.size() => {
                self.offset = start + size;
                // SAFETY: the guard keeps `start` within the chunk.
                unsafe { chunk.start.add(start) }
            }
            _ => self.reserve_in_new_chunk(size),
        }
    }

    #[cold]
    fn reserve_in_new_chunk(&mut self, size: usize) -> NonNull<u8> {
        let chunk_bytes =
            (self.used_bytes / 4).clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES).next_power_of_two();
        // A large piece gets a chunk to itself, so that the rest of the current one is not lost.
        let alone = size > chunk_bytes / 4;
        let chunk = Chunk::new(if alone { size } else { chunk_bytes });
        let start = chunk.start;
        if alone {
            self.full.push(chunk);
        } else {
            self.full.extend(self.current.replace(chunk));
            self.offset = size;
        }
        start
    }
}

/// Whole pages of an arena, which its writer may be using.
#[cfg_attr(not(all(target_os = "linux", not(miri))), expect(dead_code, reason = "Linux only"))]
pub(super) struct PageRange<'a> {
    start: *mut u8,
    bytes: usize,
    arena: PhantomData<&'a ()>,
}

impl PageRange<'_> {
    /// Asks the kernel to back the pages now, since the first touch of a huge page can take
    /// milliseconds in a virtual machine. If the kernel refuses, only speed is lost.
    pub(super) fn fault_in(self) {
        #[cfg(all(target_os = "linux", not(miri)))]
        // SAFETY: the pages are the arena's, and this advice neither reads nor changes their data.
        unsafe {
            libc::madvise(self.start.cast(), self.bytes, libc::MADV_POPULATE_WRITE);
        }
    }
}

/// One allocation, aligned to a cache line at least.
struct Chunk {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: a chunk only owns its allocation, which any thread may free.
unsafe impl Send for Chunk {}

impl Chunk {
    fn new(bytes: usize) -> Self {
        assert!(bytes > 0);
        let huge = bytes >= HUGE_PAGE_BYTES;
        let align = if huge { HUGE_PAGE_BYTES } else { CACHE_LINE_BYTES };
        let layout = Layout::from_size_align(bytes, align).expect("it fits the address space");
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout) })
            .unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // Without huge pages, a large memtable spends much of its time on page faults and TLB
        // misses. If the kernel refuses, only speed is lost.
        #[cfg(all(target_os = "linux", not(miri)))]
        if huge {
            let whole_pages = bytes - bytes % HUGE_PAGE_BYTES;
            // SAFETY: the range is ours and aligned to a page, and this advice changes no data.
            unsafe { libc::madvise(start.as_ptr().cast(), whole_pages, libc::MADV_HUGEPAGE) };
        }
        Self { start, layout }
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        // SAFETY: `new` allocated `start` with this layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) }
    }
}
