//! One write, which may go to a keyspace, a transaction or a batch.

use pyo3::prelude::*;
use pyo3::types::PyInt;
use remix_db::{Batch, Keyspace, Result, Transaction};

use crate::data::Data;
use crate::error::OrRaise;
use crate::expiry::Expiry;
use crate::range::Range;

#[derive(Clone, Copy)]
pub(crate) enum Change<'a> {
    Put(&'a [u8], &'a [u8], Option<Expiry>),
    Merge(&'a [u8], &'a [u8]),
    Delete(&'a [u8]),
    DeleteRange(&'a Range),
}

/// The three have methods of the same names, and no trait in common.
macro_rules! apply {
    ($change:expr, $to:expr $(, $keyspace:expr)?) => {
        match $change {
            Change::Put(key, value, None) => $to.put($($keyspace,)? key, value),
            Change::Put(key, value, Some(Expiry(time))) => $to.put_until($($keyspace,)? key, value, time),
            Change::Merge(key, operand) => $to.merge($($keyspace,)? key, operand),
            Change::Delete(key) => $to.delete($($keyspace,)? key),
            Change::DeleteRange(range) => $to.delete_range($($keyspace,)? range),
        }
    };
}

impl Change<'_> {
    #[inline]
    pub(crate) fn write(self, keyspace: &Keyspace) -> Result<()> {
        apply!(self, keyspace)
    }

    pub(crate) fn add_to_transaction(
        self,
        to: &mut Transaction,
        keyspace: &Keyspace,
    ) -> Result<()> {
        apply!(self, to, keyspace)
    }

    #[inline]
    pub(crate) fn add_to_batch(self, to: &mut Batch, keyspace: &Keyspace) {
        apply!(self, to, keyspace);
    }
}

/// Calls `write` with a merge of `operand`, which under the operator `sum` may be an `int`.
pub(crate) fn with_merge(
    keyspace: &Keyspace,
    key: &[u8],
    operand: &Bound<'_, PyAny>,
    write: impl FnOnce(Change<'_>) -> PyResult<()>,
) -> PyResult<()> {
    if operand.is_instance_of::<PyInt>()
        && keyspace.options().or_raise()?.get_merge_operator() == Some("sum")
    {
        return write(Change::Merge(key, &operand.extract::<i64>()?.to_le_bytes()));
    }
    write(Change::Merge(key, &operand.extract::<Data<'_>>()?))
}
