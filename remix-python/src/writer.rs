//! The writes of a mapping, to a keyspace or within a transaction.

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use remix_db::{Bytes, Error, Keyspace, MAX_KEY_BYTES, Result, Transaction};

use crate::change::{Change, with_merge};
use crate::data::Data;
use crate::error::{OrRaise, exception};
use crate::expiry::Expiry;
use crate::range::{Edge, Range};
use crate::reader::{Reader, key_error};
use crate::target::{Scope, Target};

type Pair<'py> = (Bound<'py, PyBytes>, Bound<'py, PyBytes>);

/// The native base of `MutableView`.
#[pyclass(frozen, subclass, mapping, extends = Reader, module = "remixdb._native")]
pub(crate) struct Writer {
    target: Target,
}

impl Writer {
    #[inline]
    fn apply(&self, py: Python<'_>, change: Change<'_>) -> PyResult<()> {
        let Target { scope, keyspace, store } = &self.target;
        store.check_open()?;
        match scope {
            Scope::Present => store.write(py, || change.write(keyspace).or_raise()),
            Scope::Transaction(slot) => {
                slot.with(py, |it| change.add_to_transaction(it, keyspace))?.or_raise()
            }
            Scope::Snapshot(_) => Err(exception(&Error::ReadOnly)),
        }
    }

    /// Reads and writes with no other write between, by whichever function suits the scope.
    fn atomically<T: Send>(
        &self,
        py: Python<'_>,
        in_present: impl FnOnce(&Keyspace) -> Result<T> + Send,
        in_transaction: impl FnOnce(&mut Transaction, &Keyspace) -> Result<T> + Send,
    ) -> PyResult<T> {
        let Target { scope, keyspace, store } = &self.target;
        store.check_open()?;
        match scope {
            Scope::Present => store.write(py, || in_present(keyspace).or_raise()),
            Scope::Transaction(slot) => {
                slot.with_detached(py, |it| in_transaction(it, keyspace))?.or_raise()
            }
            Scope::Snapshot(_) => Err(exception(&Error::ReadOnly)),
        }
    }

    /// Sets `key` to `new` if its value is `expected`, and otherwise gives the value that it has.
    fn swap(
        &self,
        py: Python<'_>,
        key: &[u8],
        [expected, new]: [Option<&[u8]>; 2],
    ) -> PyResult<Result<(), Option<Bytes>>> {
        let in_transaction = |transaction: &mut Transaction, keyspace: &Keyspace| {
            let found = transaction.get(keyspace, key)?;
            if found.as_deref() != expected {
                return Ok(Err(found));
            }
            let change = new.map_or(Change::Delete(key), |new| Change::Put(key, new, None));
            change.add_to_transaction(transaction, keyspace).map(Ok)
        };
        self.atomically(py, |it| it.compare_and_swap(key, expected, new), in_transaction)
    }

    fn pop_end<'py>(
        &self,
        py: Python<'py>,
        range: &Range,
        is_last: bool,
    ) -> PyResult<Option<Pair<'py>>> {
        let in_present =
            |it: &Keyspace| if is_last { it.pop_last(range) } else { it.pop_first(range) };
        let pair = self.atomically(py, in_present, |transaction, keyspace| {
            let mut pairs = transaction.range(keyspace, range);
            let pair = if is_last { pairs.next_back() } else { pairs.next() }.transpose()?;
            pair.iter()
                .try_for_each(|(key, _)| transaction.delete(keyspace, key))
                .map(|()| pair.clone())
        })?;
        Ok(pair.map(|(key, value)| (PyBytes::new(py, &key), PyBytes::new(py, &value))))
    }

    /// Deletes `key`, and returns the value that it had.
    fn take(&self, py: Python<'_>, key: &[u8]) -> PyResult<Option<Bytes>> {
        let in_present = |keyspace: &Keyspace| {
            // A key that is too long to store is missing, as it is for a get.
            if key.len() > MAX_KEY_BYTES {
                return keyspace.get(key);
            }
            let mut taken = None;
            keyspace.update(key, |value| {
                taken = value.map(Bytes::from);
                None
            })?;
            Ok(taken)
        };
        self.atomically(py, in_present, |transaction, keyspace| {
            let value = transaction.get(keyspace, key)?;
            if value.is_some() {
                transaction.delete(keyspace, key)?;
            }
            Ok(value)
        })
    }
}

#[pymethods]
impl Writer {
    #[new]
    fn new(target: &Target) -> PyClassInitializer<Self> {
        PyClassInitializer::from(Reader::new(target)).add_subclass(Self { target: target.clone() })
    }

    fn __setitem__(&self, py: Python<'_>, key: Data<'_>, value: Data<'_>) -> PyResult<()> {
        self.apply(py, Change::Put(&key, &value, None))
    }

    fn __delitem__(&self, key: &Bound<'_, PyAny>) -> PyResult<()> {
        self.take(key.py(), &key.extract::<Data<'_>>()?)?.map(drop).ok_or_else(|| key_error(key))
    }

    /// Set the value of `key`. It `expires` at an aware datetime, or after a timedelta.
    #[pyo3(signature = (key, value, *, expires = None))]
    fn put(
        &self,
        py: Python<'_>,
        key: Data<'_>,
        value: Data<'_>,
        expires: Option<Expiry>,
    ) -> PyResult<()> {
        self.apply(py, Change::Put(&key, &value, expires))
    }

    /// Fold `operand` into the value of `key` by the keyspace's merge operator, with no read.
    ///
    /// Under the operator "sum", it may be an int.
    fn merge(&self, py: Python<'_>, key: Data<'_>, operand: &Bound<'_, PyAny>) -> PyResult<()> {
        with_merge(&self.target.keyspace, &key, operand, |change| self.apply(py, change))
    }

    /// Delete `key` if it is there. Unlike `del`, this reads nothing.
    fn delete(&self, py: Python<'_>, key: Data<'_>) -> PyResult<()> {
        self.apply(py, Change::Delete(&key))
    }

    /// Delete every key in a range, as one small write.
    #[pyo3(signature = (start = None, stop = None, *, prefix = None))]
    fn delete_range(
        &self,
        py: Python<'_>,
        start: Edge<'_>,
        stop: Edge<'_>,
        prefix: Edge<'_>,
    ) -> PyResult<()> {
        self.apply(py, Change::DeleteRange(&Range::to_delete(start, stop, prefix)?))
    }

    /// Delete every key of this keyspace, as one small write.
    fn clear(&self, py: Python<'_>) -> PyResult<()> {
        self.apply(py, Change::DeleteRange(&Range::default()))
    }

    fn _take<'py>(&self, py: Python<'py>, key: Data<'_>) -> PyResult<Option<Bound<'py, PyBytes>>> {
        Ok(self.take(py, &key)?.map(|value| PyBytes::new(py, &value)))
    }

    /// Return the value of `key`, after setting it to `default` if it had none. This is atomic.
    #[pyo3(signature = (key, default, /))]
    fn setdefault<'py>(
        &self,
        py: Python<'py>,
        key: Data<'_>,
        default: Data<'_>,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let found = self.swap(py, &key, [None, Some(&default)])?.err().flatten();
        Ok(PyBytes::new(py, found.as_deref().unwrap_or(&default)))
    }

    /// Set `key` to `new` if its value is `expected`, atomically, and return whether it was.
    ///
    /// None stands for no value.
    fn compare_and_swap(
        &self,
        py: Python<'_>,
        key: Data<'_>,
        expected: Option<Data<'_>>,
        new: Option<Data<'_>>,
    ) -> PyResult<bool> {
        Ok(self.swap(py, &key, [expected.as_deref(), new.as_deref()])?.is_ok())
    }

    /// Delete the pair with the least key in a range, and return it; or None if there is none.
    ///
    /// No two callers get the same pair.
    #[pyo3(signature = (start = None, stop = None, *, prefix = None))]
    fn pop_first<'py>(
        &self,
        py: Python<'py>,
        start: Edge<'_>,
        stop: Edge<'_>,
        prefix: Edge<'_>,
    ) -> PyResult<Option<Pair<'py>>> {
        self.pop_end(py, &Range::new(start, stop, prefix), false)
    }

    /// As `pop_first`, for the greatest key.
    #[pyo3(signature = (start = None, stop = None, *, prefix = None))]
    fn pop_last<'py>(
        &self,
        py: Python<'py>,
        start: Edge<'_>,
        stop: Edge<'_>,
        prefix: Edge<'_>,
    ) -> PyResult<Option<Pair<'py>>> {
        self.pop_end(py, &Range::new(start, stop, prefix), true)
    }
}
