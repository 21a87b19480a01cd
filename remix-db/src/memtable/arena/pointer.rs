//! Pointers into an arena: plain ones, and atomic ones that publish what they point to.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{self, NonNull};

use remix_index::prefetch_cache_line;

use super::CACHE_LINE_BYTES;
use crate::sync::atomic::{AtomicPtr, Ordering};

/// Makes a type invariant in `T`, as any shared cell must be, and `Send` and `Sync` as `T` is.
pub(super) type CellOf<T> = PhantomData<(T, fn(T))>;

/// A `&'a T` that may dangle while it is unused.
///
/// A real reference must stay valid throughout any call that it is passed to, even as a field.
/// That would forbid dropping a cursor that holds the last handle on its memtable.
pub(in crate::memtable) struct Ref<'a, T>(NonNull<T>, PhantomData<&'a T>);

// SAFETY: it gives the same access as `&T`.
unsafe impl<T: Sync> Send for Ref<'_, T> {}
// SAFETY: it gives the same access as `&T`.
unsafe impl<T: Sync> Sync for Ref<'_, T> {}

impl<T> Ref<'_, T> {
    /// # Safety
    ///
    /// `target` must be valid as a shared reference for the chosen lifetime.
    pub(super) unsafe fn new(target: NonNull<T>) -> Self {
        Self(target, PhantomData)
    }

    /// Starts to fetch the first `bytes` of the target.
    #[inline(always)]
    pub(in crate::memtable) fn prefetch(self, bytes: usize) {
        prefetch(self.0.as_ptr(), bytes);
    }
}

impl<T> Clone for Ref<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ref<'_, T> {}

impl<T> Deref for Ref<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: `new` requires it.
        unsafe { self.0.as_ref() }
    }
}

/// An atomic `Option<Ref<T>>`.
pub(in crate::memtable) struct Link<'a, T>(AtomicPtr<T>, CellOf<Ref<'a, T>>);

impl<T> Default for Link<'_, T> {
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<'a, T> Link<'a, T> {
    #[inline(always)]
    pub(in crate::memtable) fn load(&self) -> Option<Ref<'a, T>> {
        let target = NonNull::new(self.0.load(Ordering::Acquire))?;
        // SAFETY: `store` took it from a `Ref<'a, T>`, and released the target's contents.
        Some(unsafe { Ref::new(target) })
    }

    #[inline(always)]
    pub(in crate::memtable) fn store(&self, target: Ref<'a, T>) {
        self.0.store(target.0.as_ptr(), Ordering::Release);
    }
}

/// A pointer to one of two types.
pub(in crate::memtable) enum Either<'a, A, B> {
    First(Ref<'a, A>),
    Second(Ref<'a, B>),
}

impl<A, B> Clone for Either<'_, A, B> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A, B> Copy for Either<'_, A, B> {}

/// An atomic `Option<Either<A, B>>`. The address's lowest bit is set for a `B`.
pub(in crate::memtable) struct EitherLink<'a, A, B>(AtomicPtr<()>, CellOf<Either<'a, A, B>>);

impl<A, B> Default for EitherLink<'_, A, B> {
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<'a, A, B> EitherLink<'a, A, B> {
    #[inline(always)]
    pub(in crate::memtable) fn load(&self) -> Option<Either<'a, A, B>> {
        let tagged = self.0.load(Ordering::Acquire);
        let target = NonNull::new(tagged.map_addr(|address| address & !1))?;
        // SAFETY: `store` took it from a `Ref` of the type that the tag names, and released the
        // target's contents.
        Some(unsafe {
            match tagged.addr() & 1 {
                0 => Either::First(Ref::new(target.cast())),
                _ => Either::Second(Ref::new(target.cast())),
            }
        })
    }

    #[inline(always)]
    pub(in crate::memtable) fn store(&self, target: Either<'a, A, B>) {
        const { assert!(align_of::<A>() > 1 && align_of::<B>() > 1) };
        let tagged = match target {
            Either::First(first) => first.0.as_ptr().cast::<()>(),
            Either::Second(second) => second.0.as_ptr().cast::<()>().map_addr(|at| at | 1),
        };
        self.0.store(tagged, Ordering::Release);
    }
}

/// Starts to fetch one cache line for every 64 of `bytes`. Any address will do.
#[inline(always)]
pub(in crate::memtable) fn prefetch<T>(start: *const T, bytes: usize) {
    for line in 0..bytes.div_ceil(CACHE_LINE_BYTES) {
        prefetch_cache_line(start.cast::<u8>().wrapping_add(line * CACHE_LINE_BYTES));
    }
}
