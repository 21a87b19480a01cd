//! Reading pairs from a file of any format.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use remix_db::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use super::item::{Item, Pair};
use super::lines::Lines;
use super::options::{Format, ReadOptions};
use super::{detect, json, ldb, mdb, table};

/// Gives each item to `take`, up to the first error. `name` is a clue to the format.
pub(crate) fn read(
    input: impl Read,
    name: &Path,
    options: &ReadOptions,
    mut take: impl FnMut(Item<'_>) -> Result<()>,
) -> Result<Format> {
    let lines = &mut Lines::new(input, options.encoding)?;
    for line in 1..=options.skip_lines {
        let has_line = lines.advance().with_context(|| format!("line {line}"))?;
        ensure!(has_line, "it ends before the {} lines of --skip-lines", options.skip_lines);
    }
    let (format, delimiter) = detect::format(lines, name, options)?;
    options.check(format)?;
    let take = |item: Item<'_>| match item {
        Item::Pair(Pair { key, value, .. }) => check_limits(key, value).and_then(|()| take(item)),
        Item::Database(_) => take(item),
    };
    let read = match format {
        Format::Tsv | Format::Csv => table::read(lines, format, delimiter, options, take),
        Format::Jsonl => json::read(lines, options, take),
        Format::Mdb => mdb::read(lines, options, take),
        Format::Ldb => ldb::read(lines, options, take),
    };
    read.map(|()| format).with_context(|| format!("line {}", lines.blamed))
}

pub(crate) fn check_limits(key: &[u8], value: &[u8]) -> Result<()> {
    for (what, bytes, limit) in
        [("key", key.len(), MAX_KEY_BYTES), ("value", value.len(), MAX_VALUE_BYTES)]
    {
        ensure!(bytes <= limit, "the {what} has {bytes} bytes, over the limit of {limit}");
    }
    Ok(())
}
