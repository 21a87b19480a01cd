//! Shared ownership that threads can take without writing to the same cache line.
//!
//! Every cursor must keep its store and its layers alive. With one `Arc` for each, readers on
//! different cores would pass its count back and forth, and wait for it longer than for the seek.

use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

/// Threads beyond this many share a shard with others.
const SHARDS: usize = 16;

/// An `Arc` with a separate reference count, or shard, for each thread.
#[derive(Default)]
pub(crate) struct ShardedArc<T> {
    value: Arc<T>,
    shards: [OnceLock<Shard<T>>; SHARDS],
}

/// An owner of the value, which is counted in one shard of a [`ShardedArc`].
pub(crate) struct Shard<T>(Arc<CacheAligned<T>>);

#[repr(align(128))]
struct CacheAligned<T>(Arc<T>);

impl<T> ShardedArc<T> {
    pub(crate) fn new(value: Arc<T>) -> Self {
        Self { value, shards: Default::default() }
    }

    /// A new owner, counted in the calling thread's shard.
    #[inline]
    pub(crate) fn shard(&self) -> Shard<T> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Ordering::Relaxed));
        let number = NUMBER.with(|number| number % SHARDS);
        self.shards[number].get_or_init(|| Shard::new(Arc::clone(&self.value))).clone()
    }
}

impl<T> Shard<T> {
    pub(crate) fn new(value: Arc<T>) -> Self {
        Self(Arc::new(CacheAligned(value)))
    }
}

impl<T> Clone for Shard<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for ShardedArc<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Deref for Shard<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.0
    }
}
