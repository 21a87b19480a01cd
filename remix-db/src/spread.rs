//! Shared ownership that threads can take without writing to the same cache line.
//!
//! Every cursor must keep its store and its layers alive. Were that one `Arc` each, readers on
//! different cores would pass its count back and forth, and wait for it longer than for the seek.

use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

/// Threads beyond this many count together with others.
const COUNTS: usize = 16;

/// An owner of a value, which hands out shares in it.
#[derive(Default)]
pub(crate) struct Spread<T> {
    value: Arc<T>,
    shares: [OnceLock<Share<T>>; COUNTS],
}

/// An owner of a value, like an `Arc`.
pub(crate) struct Share<T>(Arc<Apart<T>>);

#[repr(align(128))]
struct Apart<T>(Arc<T>);

impl<T> Spread<T> {
    pub(crate) fn new(value: Arc<T>) -> Self {
        Self { value, shares: Default::default() }
    }

    #[inline]
    pub(crate) fn share(&self) -> Share<T> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Ordering::Relaxed));
        let number = NUMBER.with(|number| number % COUNTS);
        self.shares[number].get_or_init(|| Share::new(Arc::clone(&self.value))).clone()
    }
}

impl<T> Share<T> {
    pub(crate) fn new(value: Arc<T>) -> Self {
        Self(Arc::new(Apart(value)))
    }
}

impl<T> Clone for Share<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for Spread<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Deref for Share<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.0
    }
}
