//! Telling the process that made a value from a child that inherited it through `fork`.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// How many forks lie between the first process and this one. Only a new child writes it.
static FORKS: AtomicUsize = AtomicUsize::new(0);

/// The process in which a value was made.
///
/// A child of `fork` has a copy of its parent's memory and descriptors, but none of its threads.
/// If it used an inherited store it would write over its parent's files, or wait for ever on a
/// lock that a missing thread holds.
#[derive(Clone, Copy, Debug)]
pub struct Process(usize);

impl Process {
    /// The calling process.
    pub fn current() -> Self {
        #[cfg(unix)]
        count_forks();
        Self(FORKS.load(Relaxed))
    }

    /// Whether the caller is still that process. It takes one load, and no system call.
    #[inline(always)]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }
}

#[cfg(unix)]
#[expect(unsafe_code, reason = "the standard library has no hook for `fork`")]
fn count_forks() {
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::{Acquire, Release};

    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
    }

    // A child could inherit a `Once` that is half done, and wait on it for ever. Threads that race
    // here each add the handler, which does no harm.
    static IS_COUNTING: AtomicBool = AtomicBool::new(false);
    if !IS_COUNTING.load(Acquire) {
        // SAFETY: a handler for the child must be async-signal-safe, and an atomic add is.
        let status = unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
        // The only failure is a lack of memory, after which the next call tries again.
        IS_COUNTING.fetch_or(status == 0, Release);
    }
}
