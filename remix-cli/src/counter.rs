//! The values of a keyspace whose operator is `sum`: little-endian `i64`s, which people read and
//! write in decimal.

use anyhow::{Context, Result};
use remix_db::Keyspace;

use crate::format::notation::Notation;

pub(crate) const OPERATOR: &str = "sum";

pub(crate) fn holds_counters(keyspace: &Keyspace) -> Result<bool> {
    Ok(keyspace.options()?.get_merge_operator() == Some(OPERATOR))
}

pub(crate) fn from_decimal(text: &[u8]) -> Result<[u8; 8]> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.map(i64::to_le_bytes).with_context(|| {
        let text = Notation::Escaped.excerpt(text);
        format!("{text} is not a counter, which is a whole number of 64 bits such as 5 or -3")
    })
}

/// `None` if the value does not have the 8 bytes of a counter.
pub(crate) fn number(value: &[u8]) -> Option<i64> {
    value.try_into().ok().map(i64::from_le_bytes)
}
