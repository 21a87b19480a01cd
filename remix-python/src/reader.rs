//! The reads of a mapping.

use std::time::SystemTime;

use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::data::Data;
use crate::error::OrRaise;
use crate::range::{Edge, Range};
use crate::scan::{Request, Scan};
use crate::target::{Scope, Target};

/// The native base of `View`.
#[pyclass(frozen, subclass, mapping, module = "remixdb._native")]
pub(crate) struct Reader {
    #[pyo3(get, name = "_target")]
    target: Target,
}

impl Reader {
    #[inline]
    fn look_up<'py>(&self, py: Python<'py>, key: &[u8]) -> PyResult<Option<Bound<'py, PyBytes>>> {
        let Target { scope, keyspace, store } = &self.target;
        let copy = |value: &[u8]| PyBytes::new(py, value);
        let view = match scope {
            // A get of the present is quicker with no view.
            Scope::Present => None,
            _ => Some(self.target.view(py)?),
        };
        let at_hand = store.try_read(|| match &view {
            Some(view) => view.get_with(key, copy),
            None => keyspace.get_with(key, copy),
        });
        if let Some(value) = at_hand {
            return value.or_raise();
        }
        let view = view.unwrap_or_else(|| keyspace.view());
        Ok(py.detach(move || view.get(key)).or_raise()?.as_deref().map(copy))
    }

    fn all_keys(&self, py: Python<'_>, is_reverse: bool) -> PyResult<Scan> {
        let range = Range::default();
        let request = Request { range, has_values: false, is_reverse, skip: 0, limit: None };
        Scan::new(py, &self.target, request)
    }
}

#[pymethods]
impl Reader {
    #[new]
    pub(crate) fn new(target: &Target) -> Self {
        Self { target: target.clone() }
    }

    fn __getitem__<'py>(&self, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyBytes>> {
        self.look_up(key.py(), &key.extract::<Data<'_>>()?)?.ok_or_else(|| key_error(key))
    }

    /// Return the value of `key`, or else `default`.
    #[pyo3(signature = (key, default = None))]
    fn get<'py>(
        &self,
        py: Python<'py>,
        key: Data<'_>,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        Ok(self.look_up(py, &key)?.map(Bound::into_any).or(default))
    }

    fn _get_many<'py>(
        &self,
        py: Python<'py>,
        keys: Vec<Bound<'py, PyAny>>,
    ) -> PyResult<Vec<Option<Bound<'py, PyBytes>>>> {
        let keys = keys.iter().map(|key| key.extract()).collect::<PyResult<Vec<Data<'_>>>>()?;
        let view = self.target.view(py)?;
        let values = py.detach(|| view.multi_get(keys.iter().map(|key| &**key))).or_raise()?;
        Ok(values.into_iter().map(|value| Some(PyBytes::new(py, &value?))).collect())
    }

    fn __contains__(&self, py: Python<'_>, key: Data<'_>) -> PyResult<bool> {
        let view = self.target.view(py)?;
        self.target.store.read(py, || view.contains_key(&*key)).or_raise()
    }

    /// Return when `key` expires, in UTC; or None if it never does, or has no value.
    fn expiry(&self, py: Python<'_>, key: Data<'_>) -> PyResult<Option<SystemTime>> {
        let view = self.target.view(py)?;
        self.target.store.read(py, || view.expiry(&*key)).or_raise()
    }

    fn __bool__(&self, py: Python<'_>) -> PyResult<bool> {
        let view = self.target.view(py)?;
        let first = self.target.store.read(py, || view.keys(..).next().transpose());
        Ok(first.or_raise()?.is_some())
    }

    fn __len__(&self, py: Python<'_>) -> PyResult<usize> {
        Ok(self.count(py, None, None, None)?.try_into()?)
    }

    /// Return the exact number of keys in a range, from the index.
    #[pyo3(signature = (start = None, stop = None, *, prefix = None))]
    fn count(
        &self,
        py: Python<'_>,
        start: Edge<'_>,
        stop: Edge<'_>,
        prefix: Edge<'_>,
    ) -> PyResult<u64> {
        let (view, range) = (self.target.view(py)?, Range::new(start, stop, prefix));
        // A first count looks up every key that is in a memtable, and so can be long with no I/O.
        py.detach(move || view.count(range)).or_raise()
    }

    fn __iter__(&self, py: Python<'_>) -> PyResult<Scan> {
        self.all_keys(py, false)
    }

    fn __reversed__(&self, py: Python<'_>) -> PyResult<Scan> {
        self.all_keys(py, true)
    }

    /// Iterate over the pairs from `start` up to, but not including, `stop` that have `prefix`.
    ///
    /// With `reverse` it begins at the greatest key. It passes `skip` pairs without reading them,
    /// and gives at most `limit`. Later writes do not show in it.
    #[pyo3(signature = (start = None, stop = None, *, prefix = None, reverse = false, skip = 0, limit = None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn scan(
        &self,
        py: Python<'_>,
        start: Edge<'_>,
        stop: Edge<'_>,
        prefix: Edge<'_>,
        reverse: bool,
        skip: i64,
        limit: Option<i64>,
    ) -> PyResult<Scan> {
        let range = Range::new(start, stop, prefix);
        let request = Request { range, has_values: true, is_reverse: reverse, skip, limit };
        Scan::new(py, &self.target, request)
    }

    /// As `scan`, for the keys alone. It reads no large value.
    #[pyo3(signature = (start = None, stop = None, *, prefix = None, reverse = false, skip = 0, limit = None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn scan_keys(
        &self,
        py: Python<'_>,
        start: Edge<'_>,
        stop: Edge<'_>,
        prefix: Edge<'_>,
        reverse: bool,
        skip: i64,
        limit: Option<i64>,
    ) -> PyResult<Scan> {
        let range = Range::new(start, stop, prefix);
        let request = Request { range, has_values: false, is_reverse: reverse, skip, limit };
        Scan::new(py, &self.target, request)
    }
}

#[cold]
pub(crate) fn key_error(key: &Bound<'_, PyAny>) -> PyErr {
    PyKeyError::new_err((key.clone().unbind(),))
}
