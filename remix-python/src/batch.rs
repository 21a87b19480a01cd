//! Writes that take effect together.

use std::sync::Arc;

use pyo3::prelude::*;

use crate::change::{Change, with_merge};
use crate::data::Data;
use crate::error::OrRaise;
use crate::expiry::Expiry;
use crate::options::DurabilityName;
use crate::range::{Edge, Range};
use crate::slot::Slot;
use crate::target::Target;

/// The native base of `Batch`.
#[pyclass(frozen, subclass, mapping, module = "remixdb._native")]
pub(crate) struct Batch {
    writes: Arc<Slot<remix_db::Batch>>,
    #[pyo3(get, name = "_target")]
    target: Target,
}

impl Batch {
    #[inline]
    fn add(&self, py: Python<'_>, change: Change<'_>) -> PyResult<()> {
        self.target.store.check_open()?;
        self.writes.with(py, |batch| change.add_to_batch(batch, &self.target.keyspace))
    }
}

#[pymethods]
impl Batch {
    #[new]
    #[pyo3(signature = (target, sharing = None))]
    fn new(target: &Target, sharing: Option<&Self>) -> PyResult<Self> {
        target.store.check_open()?;
        let writes = match sharing {
            Some(other) => Arc::clone(&other.writes),
            None => Arc::new(Slot::new("batch", remix_db::Batch::new())),
        };
        Ok(Self { writes, target: target.clone() })
    }

    fn __setitem__(&self, py: Python<'_>, key: Data<'_>, value: Data<'_>) -> PyResult<()> {
        self.add(py, Change::Put(&key, &value, None))
    }

    fn __delitem__(&self, py: Python<'_>, key: Data<'_>) -> PyResult<()> {
        self.delete(py, key)
    }

    fn __len__(&self, py: Python<'_>) -> PyResult<usize> {
        self.target.store.check_open()?;
        self.writes.with(py, |batch| batch.len())
    }

    /// Set the value of `key`. It `expires` at an aware datetime, or after a timedelta from now.
    #[pyo3(signature = (key, value, *, expires = None))]
    fn put(
        &self,
        py: Python<'_>,
        key: Data<'_>,
        value: Data<'_>,
        expires: Option<Expiry>,
    ) -> PyResult<()> {
        self.add(py, Change::Put(&key, &value, expires))
    }

    /// Fold `operand` into the value of `key`. Under the operator "sum", it may be an int.
    fn merge(&self, py: Python<'_>, key: Data<'_>, operand: &Bound<'_, PyAny>) -> PyResult<()> {
        with_merge(&self.target.keyspace, &key, operand, |change| self.add(py, change))
    }

    /// Delete `key` if it is there. `del` does the same.
    fn delete(&self, py: Python<'_>, key: Data<'_>) -> PyResult<()> {
        self.add(py, Change::Delete(&key))
    }

    /// Delete every key in a range, those put earlier in this batch too.
    #[pyo3(signature = (start = None, stop = None, *, prefix = None))]
    fn delete_range(
        &self,
        py: Python<'_>,
        start: Edge<'_>,
        stop: Edge<'_>,
        prefix: Edge<'_>,
    ) -> PyResult<()> {
        self.add(py, Change::DeleteRange(&Range::to_delete(start, stop, prefix)?))
    }

    /// End it, and write nothing.
    fn rollback(&self, py: Python<'_>) {
        if !self.target.store.is_inherited() {
            py.detach(|| drop(self.writes.take()));
        }
    }

    fn _commit(&self, py: Python<'_>, durability: Option<DurabilityName>) -> PyResult<()> {
        let store = &self.target.store;
        store.check_open()?;
        store.write(py, || match durability {
            Some(DurabilityName(level)) => {
                store.db.write_with(self.writes.take()?, level).or_raise()
            }
            None => store.db.write(self.writes.take()?).or_raise(),
        })
    }

    fn _has_ended(&self, py: Python<'_>) -> bool {
        !self.target.store.is_inherited() && self.writes.has_ended(py)
    }
}
