//! Expiries, as Python gives them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pyo3::prelude::*;
use pyo3::types::{PyDateTime, PyDelta};

use crate::data::wrong_type;
use crate::error::InvalidArgumentError;

/// An aware `datetime`, or a `timedelta` from now.
#[derive(Clone, Copy)]
pub(crate) struct Expiry(pub(crate) SystemTime);

impl FromPyObject<'_, '_> for Expiry {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if object.is_instance_of::<PyDelta>() {
            return after(SystemTime::now(), &object);
        }
        if !object.is_instance_of::<PyDateTime>() {
            return Err(wrong_type("a datetime or a timedelta", &object));
        }
        // A wrong guess between local time and UTC would delete the key hours early.
        if object.call_method0("utcoffset")?.is_none() {
            return Err(InvalidArgumentError::new_err(
                "an expiry needs a time zone: use datetime.now(UTC), or .astimezone() for local time",
            ));
        }
        after(UNIX_EPOCH, &object.sub(UNIX_EPOCH)?)
    }
}

fn after(start: SystemTime, delta: &Bound<'_, PyAny>) -> PyResult<Expiry> {
    if delta.lt(Duration::ZERO)? {
        // All times in the past have the same effect.
        return Ok(Expiry(UNIX_EPOCH));
    }
    let time = start.checked_add(delta.extract()?);
    time.map(Expiry).ok_or_else(|| InvalidArgumentError::new_err("the expiry is too far ahead"))
}
