//! The locks, atomics and threads by which the store's threads agree.
//!
//! These are plain re-exports. loom sees only its own types, so in tests under `--cfg loom` they
//! give way to stand-ins of the same shape, and the models in `races` run the store's real code.
//! `Arc`, and the atomics that no model depends on, come straight from `std`.

#[cfg(all(test, loom))]
mod modelled;
mod wait;

pub(crate) use wait::{spin_until, yield_until};

#[cfg(not(all(test, loom)))]
pub(crate) use {
    arc_swap::ArcSwap,
    remix_store::mutex::{Mutex, MutexGuard},
    std::sync::{self as system, OnceLock, atomic},
    std::thread,
};
#[cfg(all(test, loom))]
pub(crate) use {
    loom::sync as system,
    modelled::{ArcSwap, Mutex, MutexGuard, OnceLock, atomic, thread},
};

/// A `thread_local!` that steers reads. loom's starts afresh in each run of a model, as it must for
/// the run to be repeatable.
macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $first:expr;) => {
        #[cfg(not(all(test, loom)))]
        std::thread_local!($(#[$doc])* static $name: $type = const { $first });
        #[cfg(all(test, loom))]
        loom::thread_local!(static $name: $type = $first);
    };
}
pub(crate) use per_thread;
