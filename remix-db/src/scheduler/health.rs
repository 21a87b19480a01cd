//! Whether a store takes writes, and what has gone wrong if it does not.

use std::sync::Arc;

use crate::sync::Mutex;
use crate::sync::atomic::{AtomicBool, Ordering};
use crate::{Error, Result};

/// The state of a store, for a program to alert on. See [`Db::health`](crate::Db::health).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Health {
    /// It takes writes, and all its background work succeeds.
    Writing,
    /// It was opened read-only, and its last refresh, if any, succeeded.
    ReadOnly,
    /// A compaction, the deletion of a file or a refresh has failed, and has not succeeded since.
    /// Reads and writes go on, but space is not freed, or a read-only store falls behind. A merge
    /// operator or a filter that has panicked in a compaction, or a merge into a value that is damaged,
    /// shows here until the store is reopened.
    #[non_exhaustive]
    Degraded {
        /// The failure.
        cause: Error,
    },
    /// It takes writes, but puts off merges and drains until the disk has more free space.
    ShortOfSpace,
    /// It takes only deletes until the disk has more free space.
    #[non_exhaustive]
    OutOfSpace {
        /// The failure that showed it.
        cause: Error,
    },
    /// It takes no writes until it is reopened. Reads go on.
    #[non_exhaustive]
    Failed {
        /// The failure or the panic.
        cause: Error,
    },
    /// It has been [shut down](crate::Db::shut_down).
    Closed,
}

/// Work whose failure degrades a store, and does not stop it.
#[derive(Clone, Copy)]
pub(crate) enum Duty {
    Compaction,
    Deletion,
    Refresh,
    /// A merge operator or a compaction filter.
    Function,
}

/// The one place where a store's [`Health`] changes.
#[derive(Default)]
pub(crate) struct HealthMonitor {
    state: Mutex<State>,
    /// Whether any write could be refused. It spares the others the lock.
    is_restricted: AtomicBool,
}

#[derive(Default)]
struct State {
    is_read_only: bool,
    is_closed: bool,
    failure: Option<Error>,
    out_of_space: Option<Error>,
    is_short_of_space: bool,
    /// For each [`Duty`], its last failure.
    degraded: [Option<Error>; 4],
    /// A failure on a background thread that no caller has been given yet.
    unreported: Option<Error>,
}

impl State {
    /// The error that every write gets.
    fn refusal(&self) -> Option<Error> {
        match &self.failure {
            _ if self.is_closed => Some(Error::Closed),
            _ if self.is_read_only => Some(Error::ReadOnly),
            Some(Error::Fenced) => Some(Error::Fenced),
            Some(cause) => Some(Error::WritesRefused { cause: Arc::new(cause.clone()) }),
            None => None,
        }
    }
}

impl HealthMonitor {
    pub(crate) fn get(&self) -> Health {
        let state = self.state.lock();
        let degraded = state.degraded.iter().flatten().next();
        match (&state.failure, &state.out_of_space, degraded) {
            _ if state.is_closed => Health::Closed,
            (Some(cause), ..) => Health::Failed { cause: cause.clone() },
            (_, Some(cause), _) => Health::OutOfSpace { cause: cause.clone() },
            (.., Some(cause)) => Health::Degraded { cause: cause.clone() },
            _ if state.is_short_of_space => Health::ShortOfSpace,
            _ if state.is_read_only => Health::ReadOnly,
            _ => Health::Writing,
        }
    }

    /// Fails if the store takes no writes at all. Otherwise returns the cause, if it is out of
    /// space and takes only deletes.
    #[inline]
    pub(crate) fn admit(&self) -> Result<Option<Error>> {
        if self.is_restricted.load(Ordering::Acquire) { self.restriction() } else { Ok(None) }
    }

    #[cold]
    fn restriction(&self) -> Result<Option<Error>> {
        let state = self.state.lock();
        state.refusal().map_or_else(|| Ok(state.out_of_space.clone()), Err)
    }

    /// Fails if the store takes no writes at all, and so must not change its files.
    #[inline]
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.admit().map(drop)
    }

    pub(crate) fn is_out_of_space(&self) -> bool {
        matches!(self.admit(), Ok(Some(_)))
    }

    pub(crate) fn is_short_of_space(&self) -> bool {
        self.state.lock().is_short_of_space
    }

    pub(crate) fn is_degraded(&self, duty: Duty) -> bool {
        self.state.lock().degraded[duty as usize].is_some()
    }

    /// Refuses all writes from now on, since `cause` leaves unknown what is on disk. Gives it back.
    #[cold]
    pub(crate) fn fail(&self, cause: Error) -> Error {
        self.change(|state| {
            if state.failure.is_none() && !state.is_closed {
                tracing::error!(error = %cause, "the store takes no more writes");
                state.failure = Some(cause.clone());
            }
        });
        cause
    }

    /// Refuses puts until [`regain_space`](Self::regain_space). Gives `cause` back.
    #[cold]
    pub(crate) fn run_out_of_space(&self, cause: Error) -> Error {
        self.change(|state| {
            // The newest cause is kept, since an earlier one may have passed.
            if state.out_of_space.replace(cause.clone()).is_none() {
                tracing::warn!(%cause, "the store takes only deletes until there is free space");
            }
        });
        cause
    }

    pub(crate) fn regain_space(&self) {
        self.change(|state| {
            if state.out_of_space.take().is_some() {
                tracing::info!("the disk has free space again");
            }
        });
    }

    pub(crate) fn set_short_of_space(&self, is_short: bool) {
        self.change(|state| state.is_short_of_space = is_short);
    }

    /// Records how a duty went: with `None`, that nothing of it is failing any more.
    pub(crate) fn set_degraded(&self, duty: Duty, cause: Option<Error>) {
        self.change(|state| state.degraded[duty as usize] = cause);
    }

    pub(crate) fn set_read_only(&self) {
        self.change(|state| state.is_read_only = true);
    }

    pub(crate) fn close(&self) {
        self.change(|state| state.is_closed = true);
    }

    /// Keeps a background thread's error for the next call that waits for background work. A lack
    /// of space is left out, since it is a state that may have ended by then.
    pub(crate) fn keep_for_caller(&self, error: Error) {
        if !error.is_out_of_space() {
            self.change(|state| {
                // The panic of a caller's function stays in the health, so it may give way.
                state.unreported.take_if(|it| matches!(it, Error::FunctionPanicked { .. }));
                state.unreported.get_or_insert(error);
            });
        }
    }

    /// Makes known the panic of an operator or a filter in work that goes on. Their other failures are
    /// for the reads of their keys to report.
    #[cold]
    pub(crate) fn note_panic(&self, error: &Error) {
        if let Error::FunctionPanicked { .. } = error {
            self.degrade_until_reopened(error);
            self.keep_for_caller(error.clone());
        }
    }

    /// Degrades the store until it is reopened.
    pub(crate) fn degrade_until_reopened(&self, error: &Error) {
        if !self.is_degraded(Duty::Function) {
            tracing::warn!(%error, "a merge operator or a compaction filter has failed");
        }
        self.set_degraded(Duty::Function, Some(error.clone()));
    }

    /// Fails with the error that has been kept, if it is `wanted`.
    pub(crate) fn take_unreported_if(&self, wanted: impl FnOnce(&Error) -> bool) -> Result<()> {
        self.state.lock().unreported.take_if(|error| wanted(error)).map_or(Ok(()), Err)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let is_restricted = state.refusal().is_some() || state.out_of_space.is_some();
        self.is_restricted.store(is_restricted, Ordering::Release);
    }
}
