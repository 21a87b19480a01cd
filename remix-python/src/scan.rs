//! The iterator over a range.

use std::sync::{Arc, Mutex, MutexGuard, TryLockError};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyTuple};
use remix_db::{Cursor, Keys, Result, View};

use crate::error::{InvalidArgumentError, OrRaise};
use crate::pairs::Pairs;
use crate::range::Range;
use crate::store::Store;
use crate::target::{Scope, Target};

/// Pairs are read in batches, which grow from the first size, or from a scan's limit, to the second.
const FIRST_BATCH_PAIRS: usize = 4;
const MOST_BATCH_PAIRS: usize = 256;
const MOST_BATCH_BYTES: usize = 256 << 10;
/// The room that a batch reserves for each pair.
const USUAL_PAIR_BYTES: usize = 128;

/// What a scan is to give.
pub(crate) struct Request {
    pub(crate) range: Range,
    pub(crate) has_values: bool,
    pub(crate) is_reverse: bool,
    pub(crate) skip: i64,
    pub(crate) limit: Option<i64>,
}

/// An iterator over keys or pairs, as they were when it was made.
#[pyclass(frozen, module = "remixdb._native")]
pub(crate) struct Scan {
    /// `None` after the last item, so that a finished scan holds no files.
    walk: Mutex<Option<Walk>>,
    has_values: bool,
    store: Arc<Store>,
}

/// The progress of a scan. A read that fails loses its place, and the next one starts from `range`.
struct Walk {
    batch: Pairs,
    batch_pairs: usize,
    most_batch_pairs: usize,
    place: Option<Place>,
    view: View,
    /// It has all keys that are yet to be read, and with no `place` only those.
    range: Range,
    is_reverse: bool,
    skip: usize,
    /// How many more pairs may be read.
    left: usize,
}

enum Place {
    Pairs(Cursor),
    Keys(Keys),
}

impl Scan {
    pub(crate) fn new(py: Python<'_>, target: &Target, request: Request) -> PyResult<Self> {
        let Request { range, has_values, is_reverse, skip, limit } = request;
        let skip = count("skip", skip)?;
        let limit = limit.map(|limit| count("limit", limit)).transpose()?;
        // A transaction would conflict over keys that were only read ahead.
        let is_in_transaction = matches!(target.scope, Scope::Transaction(_));
        let most_batch_pairs = if is_in_transaction { 1 } else { MOST_BATCH_PAIRS };
        let walk = Walk {
            batch: Pairs::default(),
            batch_pairs: limit.unwrap_or(FIRST_BATCH_PAIRS).min(most_batch_pairs),
            most_batch_pairs,
            place: None,
            view: target.view(py)?,
            range,
            is_reverse,
            skip,
            left: limit.unwrap_or(usize::MAX),
        };
        Ok(Self { walk: Mutex::new(Some(walk)), has_values, store: Arc::clone(&target.store) })
    }

    /// It does not wait, since the thread that has the lock may be waiting for the GIL.
    #[inline]
    fn lock(&self) -> PyResult<MutexGuard<'_, Option<Walk>>> {
        self.store.check_open()?;
        self.walk.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                PyRuntimeError::new_err("another thread is in this iterator")
            }
            TryLockError::Poisoned(_) => PyRuntimeError::new_err("this iterator has panicked"),
        })
    }

    #[inline(never)]
    fn refill(&self, py: Python<'_>) -> PyResult<()> {
        // `list(scan)` runs no Python code that would notice Ctrl-C.
        py.check_signals()?;
        let mut slot = self.lock()?;
        let Some(walk) = slot.as_mut().filter(|walk| walk.batch.is_drained()) else {
            return Ok(());
        };
        if walk.left > 0 {
            walk.batch.clear();
            if walk.skip > 0 {
                py.detach(|| walk.pass_skipped()).or_raise()?;
            }
            let filled = self.store.read(py, || walk.fill(self.has_values));
            walk.batch_pairs = (4 * walk.batch_pairs).min(walk.most_batch_pairs);
            // The pairs before a failure go first, and the next batch meets it again.
            if !walk.batch.is_drained() {
                return Ok(());
            }
            filled.or_raise()?;
        }
        *slot = None;
        Ok(())
    }
}

#[pymethods]
impl Scan {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        loop {
            let mut slot = self.lock()?;
            let Some(walk) = slot.as_mut() else { return Ok(None) };
            if let Some((key, value)) = walk.batch.pop() {
                let key = PyBytes::new(py, key);
                if !self.has_values {
                    return Ok(Some(key.into_any()));
                }
                let value = PyBytes::new(py, value);
                // A new tuple can start the garbage collector, and so any Python code.
                drop(slot);
                return Ok(Some(PyTuple::new(py, [key, value])?.into_any()));
            }
            drop(slot);
            self.refill(py)?;
        }
    }
}

impl Walk {
    fn pass_skipped(&mut self) -> Result<()> {
        let mut keys = self.view.keys(&self.range);
        let last =
            if self.is_reverse { keys.nth_back(self.skip - 1) } else { keys.nth(self.skip - 1) };
        match last.transpose()? {
            Some(key) => self.range.pass(&key, self.is_reverse),
            None => self.left = 0,
        }
        self.skip = 0;
        Ok(())
    }

    /// Reads on until the batch is full. It can be called again after a failure.
    fn fill(&mut self, has_values: bool) -> Result<()> {
        let filled = self.read_on(has_values);
        // After its last pair, a scan has no use for the range.
        if self.left > 0
            && let Some(key) = self.batch.last_key()
        {
            self.range.pass(key, self.is_reverse);
        }
        filled.inspect_err(|_| self.place = None)
    }

    fn read_on(&mut self, has_values: bool) -> Result<()> {
        let Self { batch, is_reverse, left, .. } = self;
        if batch.count() == 0 {
            batch.reserve(self.batch_pairs, self.batch_pairs * USUAL_PAIR_BYTES);
        }
        let place = self.place.get_or_insert_with(|| match has_values {
            true => Place::Pairs(self.view.cursor(&self.range)),
            false => Place::Keys(self.view.keys(&self.range)),
        });
        while *left > 0 && batch.count() < self.batch_pairs && batch.bytes() < MOST_BATCH_BYTES {
            let pushed = match place {
                Place::Pairs(cursor) => {
                    let pair = if *is_reverse { cursor.prev() } else { cursor.next() };
                    pair?.map(|(key, value)| batch.push(key, value))
                }
                Place::Keys(keys) => {
                    let key = if *is_reverse { keys.next_back() } else { keys.next() };
                    key.transpose()?.map(|key| batch.push(&key, &[]))
                }
            };
            *left = pushed.map_or(0, |()| *left - 1);
        }
        Ok(())
    }
}

fn count(name: &str, number: i64) -> PyResult<usize> {
    let negative =
        || InvalidArgumentError::new_err(format!("{name} is {number}, and must be 0 or more"));
    u64::try_from(number).map(|it| it.try_into().unwrap_or(usize::MAX)).map_err(|_| negative())
}
