//! The state of a snapshot, a transaction or a batch, which threads may share and any may end.

use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;

use crate::error::ClosedError;

/// Callers must first rule out a child of `fork`, where a thread that is gone may hold the lock.
pub(crate) struct Slot<T> {
    /// What it holds, for messages.
    name: &'static str,
    value: Mutex<Option<T>>,
}

impl<T: Send> Slot<T> {
    pub(crate) fn new(name: &'static str, value: T) -> Self {
        Self { name, value: Mutex::new(Some(value)) }
    }

    /// Runs `work`, which must not wait. The GIL is released only if another thread has the lock.
    #[inline]
    pub(crate) fn with<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut T) -> R + Send,
    ) -> PyResult<R> {
        match self.value.try_lock() {
            Ok(mut value) => value.as_mut().map(work).ok_or_else(|| self.ended()),
            Err(_) => self.with_detached(py, work),
        }
    }

    /// Runs `work` with the GIL released.
    pub(crate) fn with_detached<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut T) -> R + Send,
    ) -> PyResult<R> {
        py.detach(|| self.lock().as_mut().map(work)).ok_or_else(|| self.ended())
    }

    /// Ends it, and returns what it held. It may wait, so release the GIL first.
    pub(crate) fn take(&self) -> PyResult<T> {
        self.lock().take().ok_or_else(|| self.ended())
    }

    pub(crate) fn has_ended(&self, py: Python<'_>) -> bool {
        self.with(py, |_| ()).is_err()
    }

    fn lock(&self) -> MutexGuard<'_, Option<T>> {
        self.value.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[cold]
    fn ended(&self) -> PyErr {
        ClosedError::new_err(format!("the {} has ended", self.name))
    }
}
