//! Stand-ins that loom can see, with as much of each original's interface as the store uses.
//!
//! None may order more than its original does, or it would hide a race. loom runs all its threads
//! on one real thread and switches only within its own calls, so the `std` types in here add no
//! order and never block.

use std::mem;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use atomic::{AtomicBool, AtomicUsize, Ordering};

/// For `remix_store::mutex::Mutex`.
#[derive(Default)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard { mutex: self, held: Some(self.0.lock().unwrap()) }
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        Some(MutexGuard { mutex: self, held: Some(self.0.try_lock().ok()?) })
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap()
    }

    pub(crate) fn into_inner(self) -> T {
        self.0.into_inner().unwrap()
    }
}

pub(crate) struct MutexGuard<'a, T> {
    mutex: &'a Mutex<T>,
    /// `None` only while a call that borrows the guard has let go of the lock.
    held: Option<loom::sync::MutexGuard<'a, T>>,
}

impl<T> MutexGuard<'_, T> {
    /// loom tries every waiter as the next owner, the fair choice among them.
    pub(crate) fn unlock_fair(guard: Self) {
        drop(guard);
    }

    pub(crate) fn unlocked<U>(guard: &mut Self, work: impl FnOnce() -> U) -> U {
        guard.held = None;
        let result = work();
        *guard = guard.mutex.lock();
        result
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.held.as_ref().unwrap()
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.held.as_mut().unwrap()
    }
}

/// For `arc_swap::ArcSwap`. A load gets the latest value and acquires its store. Unlike a lock, it
/// releases nothing.
pub(crate) struct ArcSwap<T> {
    stores: AtomicUsize,
    value: std::sync::Mutex<Arc<T>>,
}

impl<T> ArcSwap<T> {
    pub(crate) fn new(value: Arc<T>) -> Self {
        Self { stores: AtomicUsize::new(0), value: value.into() }
    }

    pub(crate) fn load(&self) -> Arc<T> {
        self.stores.fetch_add(0, Ordering::Acquire);
        Arc::clone(&self.value.lock().unwrap())
    }

    pub(crate) fn load_full(&self) -> Arc<T> {
        self.load()
    }

    pub(crate) fn store(&self, value: Arc<T>) {
        self.stores.fetch_add(1, Ordering::Release);
        // Its drop may switch threads, so it must outlive the guard.
        let _old = mem::replace(&mut *self.value.lock().unwrap(), value);
    }
}

/// For `std::sync::OnceLock`, with one writer. A reader that is not ordered after the write may
/// find it empty.
pub(crate) struct OnceLock<T> {
    is_set: AtomicBool,
    value: std::sync::OnceLock<T>,
}

impl<T> OnceLock<T> {
    pub(crate) fn new() -> Self {
        Self { is_set: AtomicBool::new(false), value: std::sync::OnceLock::new() }
    }

    pub(crate) fn get(&self) -> Option<&T> {
        self.is_set.load(Ordering::Acquire).then(|| self.value.get())?
    }

    pub(crate) fn set(&self, value: T) -> Result<(), T> {
        self.value.set(value).map(|()| self.is_set.store(true, Ordering::Release))
    }
}

impl<T> Default for OnceLock<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> From<T> for OnceLock<T> {
    fn from(value: T) -> Self {
        Self { is_set: AtomicBool::new(true), value: value.into() }
    }
}

pub(crate) mod atomic {
    use std::marker::PhantomData;
    use std::ptr;

    use loom::cell::UnsafeCell;
    pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

    /// loom cannot watch the plain bytes that a pointer leads to. So a cell that it can watch is
    /// written before each store and read after each load of that store: a load that does not
    /// happen after the target was written fails the model.
    pub(crate) struct AtomicPtr<T> {
        /// An index into `TARGETS`.
        target: AtomicUsize,
        pointer: PhantomData<std::sync::atomic::AtomicPtr<T>>,
    }

    struct Target {
        address: usize,
        contents: UnsafeCell<()>,
    }

    loom::lazy_static! {
        static ref TARGETS: std::sync::Mutex<Vec<Target>> = Default::default();
    }

    impl<T> AtomicPtr<T> {
        pub(crate) fn new(pointer: *mut T) -> Self {
            Self { target: AtomicUsize::new(Self::write_target(pointer)), pointer: PhantomData }
        }

        pub(crate) fn store(&self, pointer: *mut T, ordering: Ordering) {
            self.target.store(Self::write_target(pointer), ordering);
        }

        pub(crate) fn load(&self, ordering: Ordering) -> *mut T {
            let index = self.target.load(ordering);
            let Target { address, contents } = &TARGETS.lock().unwrap()[index];
            contents.with(|_| ptr::with_exposed_provenance_mut(*address))
        }

        fn write_target(pointer: *mut T) -> usize {
            let contents = UnsafeCell::new(());
            contents.with_mut(|_| ());
            let mut targets = TARGETS.lock().unwrap();
            targets.push(Target { address: pointer.expose_provenance(), contents });
            targets.len() - 1
        }
    }
}

pub(crate) mod thread {
    pub(crate) use loom::thread::JoinHandle;

    /// loom's own stacks are too small for a flush.
    const STACK_WORDS: usize = 1 << 17;

    pub(crate) struct Builder(loom::thread::Builder);

    impl Builder {
        pub(crate) fn new() -> Self {
            Self(loom::thread::Builder::new().stack_size(STACK_WORDS))
        }

        pub(crate) fn name(self, name: String) -> Self {
            Self(self.0.name(name))
        }

        pub(crate) fn spawn<T: Send + 'static>(
            self,
            work: impl FnOnce() -> T + Send + 'static,
        ) -> std::io::Result<JoinHandle<T>> {
            self.0.spawn(work)
        }
    }
}
