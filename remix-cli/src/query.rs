//! `get` and `scan`.

use std::io::{self, Write};

use anyhow::Result;

use crate::arguments::{Range, Target, Text};
use crate::tsv;

/// Returns whether the key is there.
pub(crate) fn get(target: &Target, key: &Text, raw: bool, out: &mut impl Write) -> Result<bool> {
    let Some(value) = target.read()?.get(key)? else {
        writeln!(io::stderr(), "remixdb: key not found")?;
        return Ok(false);
    };
    if raw {
        out.write_all(&value)?;
    } else {
        tsv::write_field(out, &value)?;
        writeln!(out)?;
    }
    Ok(true)
}

pub(crate) fn scan(
    target: &Target,
    range: &Range,
    limit: Option<u64>,
    out: &mut impl Write,
) -> Result<()> {
    let mut cursor = target.read()?.cursor(range);
    for _ in 0..limit.unwrap_or(u64::MAX) {
        let Some((key, value)) = cursor.next()? else { break };
        tsv::write_pair(out, key, value)?;
    }
    Ok(())
}
