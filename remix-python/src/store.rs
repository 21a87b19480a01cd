//! An open store, and the ways to call it: with the GIL, without it, or on another thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use pyo3::prelude::*;
use remix_db::store::Process;
use remix_db::store::attempt::{Attempted, Attempts};
use remix_db::{Batch, Db, Durability, Result};

use crate::error::{Error, OrRaise, exception, forked};
use crate::exit::{self, Registration};

/// How often a long call looks for Ctrl-C.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// Every Python object of a store holds this, and the last one closes the store.
pub(crate) struct Store {
    pub(crate) db: Db,
    is_in_bucket: bool,
    process: Process,
    is_closed: AtomicBool,
    registration: Registration,
}

impl Store {
    pub(crate) fn new(py: Python<'_>, db: Db, is_in_bucket: bool) -> Self {
        let registration = Registration::new(py, db.clone());
        Self {
            db,
            is_in_bucket,
            process: Process::current(),
            is_closed: false.into(),
            registration,
        }
    }

    #[inline]
    pub(crate) fn is_inherited(&self) -> bool {
        !self.process.is_current()
    }

    /// Call it before taking any lock, and before a call of the library that cannot fail.
    #[inline]
    pub(crate) fn check_open(&self) -> PyResult<()> {
        if self.is_inherited() {
            Err(forked())
        } else if self.is_closed.load(Ordering::Relaxed) {
            Err(exception(&remix_db::Error::Closed))
        } else {
            Ok(())
        }
    }

    /// Runs a short read with the GIL held. `None` if it would have to wait.
    ///
    /// To release the GIL costs a good part of a read from memory, and beside a busy thread it takes
    /// 5 ms to get it back.
    #[inline]
    pub(crate) fn try_read<T>(&self, read: impl FnOnce() -> Result<T>) -> Option<Result<T>> {
        // There an attempt would send requests, or read the disk cache.
        if self.is_in_bucket {
            return None;
        }
        match Attempts::default().run(read) {
            Attempted::Done(outcome) => Some(outcome),
            Attempted::Waiting | Attempted::NeedsThread => None,
        }
    }

    /// Runs a short read, and again with the GIL released if it has to wait.
    #[inline]
    pub(crate) fn read<T: Send>(
        &self,
        py: Python<'_>,
        mut read: impl FnMut() -> Result<T> + Send,
    ) -> Result<T> {
        self.try_read(&mut read).unwrap_or_else(|| py.detach(read))
    }

    /// Runs a write with the GIL released, since any write can wait for a flush or for the disk.
    #[inline]
    pub(crate) fn write<T: Send>(
        &self,
        py: Python<'_>,
        write: impl FnOnce() -> PyResult<T> + Send,
    ) -> PyResult<T> {
        py.detach(|| {
            let outcome = write()?;
            if exit::is_exiting() {
                // A close has synced the write, and a store that takes none has nothing buffered.
                match self.db.write_with(Batch::new(), Durability::Os) {
                    Err(remix_db::Error::Closed | remix_db::Error::ReadOnly) => {}
                    written_out => written_out.or_raise()?,
                }
            }
            Ok(outcome)
        })
    }

    /// In a child of `fork` it does nothing, so that the child can leave a `with` block.
    pub(crate) fn close(&self, py: Python<'_>) -> PyResult<()> {
        if self.is_inherited() {
            return Ok(());
        }
        self.is_closed.store(true, Ordering::Relaxed);
        // It stays registered meanwhile, so that an exit waits for the close of a daemon thread.
        let closed = py.detach(|| self.db.shut_down());
        self.registration.cancel(py);
        closed.or_raise()
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        Python::try_attach(|py| {
            if let Err(error) = self.close(py) {
                // An exception may be on its way up the stack, and must go on.
                let passing = PyErr::take(py);
                error.write_unraisable(py, None);
                passing.into_iter().for_each(|passing| passing.restore(py));
            }
        });
    }
}

/// Runs a long call on a thread of its own, so that Ctrl-C can end the wait. The call then goes on,
/// so it must be one that changes no key and is safe to cut off.
pub(crate) fn interruptible<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> PyResult<T> {
    let (sender, mut receiver) = mpsc::channel();
    thread::Builder::new().name("remixdb-call".into()).spawn(move || drop(sender.send(work())))?;
    loop {
        // Only a unique borrow of a receiver is `Send`.
        let receiver = &mut receiver;
        match py.detach(move || receiver.recv_timeout(SIGNAL_INTERVAL)) {
            Ok(outcome) => return outcome.or_raise(),
            Err(RecvTimeoutError::Timeout) => py.check_signals()?,
            Err(RecvTimeoutError::Disconnected) => return Err(Error::new_err("the call panicked")),
        }
    }
}
