//! The stores that are open, and what becomes of them when the interpreter exits.
//!
//! They cannot be closed in `atexit`: later handlers and finalizers still write, as a `Shelf` does
//! with its cache. So they are synced then, and closed once no module is left.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::mem;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;
use remix_db::{Db, Error};

use crate::error::OrRaise;

/// It is locked only with the GIL held, as that is for a fork. So no child finds it locked.
static OPEN: Mutex<BTreeMap<u64, Db>> = Mutex::new(BTreeMap::new());

static IS_EXITING: AtomicBool = AtomicBool::new(false);

fn open_stores(_: Python<'_>) -> MutexGuard<'static, BTreeMap<u64, Db>> {
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A store's place among those that are open.
pub(crate) struct Registration(u64);

impl Registration {
    pub(crate) fn new(py: Python<'_>, db: Db) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let id = NEXT.fetch_add(1, Ordering::Relaxed);
        open_stores(py).insert(id, db);
        Self(id)
    }

    pub(crate) fn cancel(&self, py: Python<'_>) {
        open_stores(py).remove(&self.0);
    }
}

/// Whether the process may end before a buffered write is written out.
#[inline]
pub(crate) fn is_exiting() -> bool {
    IS_EXITING.load(Ordering::SeqCst)
}

/// Syncs every open store, and keeps later writes from being buffered.
#[pyfunction]
pub(crate) fn prepare_exit(py: Python<'_>) -> PyResult<()> {
    IS_EXITING.store(true, Ordering::SeqCst);
    let stores = Vec::from_iter(open_stores(py).values().cloned());
    let outcomes = py.detach(|| Vec::from_iter(stores.iter().map(Db::sync)));
    outcomes.into_iter().find(is_failure).unwrap_or(Ok(())).or_raise()
}

fn is_failure(outcome: &remix_db::Result<()>) -> bool {
    !matches!(outcome, Ok(()) | Err(Error::Closed | Error::Forked { .. }))
}

/// Closes every open store when it is deleted.
#[pyclass(frozen, module = "remixdb._native")]
pub(crate) struct Closer;

#[pymethods]
impl Closer {
    #[new]
    fn new() -> Self {
        Self
    }

    /// Forgets the stores and the exit of the parent process.
    fn after_fork(&self, py: Python<'_>) {
        IS_EXITING.store(false, Ordering::SeqCst);
        open_stores(py).clear();
    }
}

impl Drop for Closer {
    fn drop(&mut self) {
        let stores = Python::try_attach(|py| mem::take(&mut *open_stores(py)));
        let outcomes = stores.iter().flat_map(BTreeMap::values).map(Db::shut_down);
        for error in outcomes.filter(is_failure).filter_map(Result::err) {
            // `sys.stderr` has gone by now.
            let _ = writeln!(io::stderr(), "remixdb: a store did not close cleanly: {error}");
        }
    }
}
