//! Keys and values, as Python gives them.

use std::ops::Deref;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyBytes, PyMemoryView, PyString};

/// Bytes that cannot change, and so may be read while the GIL is released.
pub(crate) enum Data<'a> {
    /// The contents of a `bytes`, or the UTF-8 of a `str`.
    Borrowed(&'a [u8]),
    /// A copy of any other buffer, which another thread could change, and which may have gaps.
    Copied(PyBackedBytes),
}

impl<'a> FromPyObject<'a, '_> for Data<'a> {
    type Error = PyErr;

    #[inline]
    fn extract(object: Borrowed<'a, '_, PyAny>) -> PyResult<Self> {
        if object.is_exact_instance_of::<PyBytes>() {
            Ok(Self::Borrowed(object.extract()?))
        } else if object.is_instance_of::<PyString>() {
            Ok(Self::Borrowed(object.extract::<&str>()?.as_bytes()))
        } else {
            copy(&object).map(Self::Copied)
        }
    }
}

fn copy(object: &Bound<'_, PyAny>) -> PyResult<PyBackedBytes> {
    let py = object.py();
    match PyMemoryView::from(object) {
        Ok(view) => Ok(py.get_type::<PyBytes>().call1((view,))?.cast_into::<PyBytes>()?.into()),
        Err(error) if error.is_instance_of::<PyTypeError>(py) => {
            Err(wrong_type("a bytes-like object or a str", object))
        }
        Err(error) => Err(error),
    }
}

pub(crate) fn wrong_type(expected: &str, object: &Bound<'_, PyAny>) -> PyErr {
    match object.get_type().name() {
        Ok(name) => PyTypeError::new_err(format!("expected {expected}, not {name}")),
        Err(error) => error,
    }
}

impl Deref for Data<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Copied(bytes) => bytes,
        }
    }
}
