//! Whether a table's first row is a header.

use anyhow::{Result, bail};

use super::is_figure;
use super::rows::Row;
use crate::format::notation::excerpts;
use crate::format::options::ReadOptions;

/// A row of nothing but these words is more likely a header than a pair.
const USUAL_NAMES: &str = "address category city code color comment content count country data \
    date definition description email id item key label name note number path price status text \
    title type url user username val value word";

fn says(field: &[u8], word: &str) -> bool {
    field.trim_ascii().eq_ignore_ascii_case(word.as_bytes())
}

pub(crate) fn says_key_and_value<'a>(fields: impl IntoIterator<Item = &'a [u8]> + Copy) -> bool {
    ["key", "value"].iter().all(|word| fields.into_iter().any(|field| says(field, word)))
}

/// `rows` are the table's first.
pub(super) fn has_header(rows: &[Row], options: &ReadOptions) -> bool {
    let mut names = [&options.key, &options.value].into_iter().flatten();
    let is_named = names.any(|name| name.parse::<usize>().is_err());
    // Alone, or after the blank line that `dump` puts there, `key` and `value` may be a pair.
    let is_plain = rows.len() > 1 && !rows[0].follows_blank && says_key_and_value(&rows[0].fields);
    options.header || !options.no_header && (is_named || is_plain && !options.verbatim)
}

/// Refuses to go on if one of the first rows, which is about to be stored, may be a header or a title.
pub(super) fn refuse_doubt(rows: &[Row], has_header: bool, options: &ReadOptions) -> Result<()> {
    let is_doubtful = |&at: &usize| {
        let (row, below) = (&rows[at], &rows[at + 1..]);
        if has_header {
            return says_key_and_value(&row.fields) && !row.repeats(&rows[0]);
        }
        let is_title = row.filled() == 1 && below.iter().any(|row| row.filled() > 1);
        let is_odd_start = at == 0 && (row.field(0).is_empty() || is_title && !options.ragged);
        let heads_rows = (at == 0 || row.follows_blank) && looks_like_names(row, below);
        says_key_and_value(&row.fields) || !options.hex && (is_odd_start || heads_rows)
    };
    let is_settled = options.no_header || options.verbatim;
    let Some(at) = (0..rows.len()).rfind(is_doubtful).filter(|_| !is_settled) else {
        return Ok(());
    };
    let (line, fields) = (rows[at].line, excerpts(rows[at].fields.iter()));
    match (at, has_header) {
        (0, _) if rows.len() > 1 && rows[0].filled() == 1 => bail!(
            "it may be a title ({fields}); give --skip-lines {} to leave it out, or --no-header to \
             store it",
            rows[1].line - 1
        ),
        (0, _) => bail!(
            "it may be a header ({fields}); give --header to leave it out, or --no-header to store it"
        ),
        _ => bail!(
            "the header may be line {line} ({fields}); if so give --skip-lines {} --header, and if \
             that line is data, {}",
            line - 1,
            if has_header { "--verbatim" } else { "--no-header" }
        ),
    }
}

fn looks_like_names(row: &Row, below: &[Row]) -> bool {
    let is_usual = |column| USUAL_NAMES.split(' ').any(|word| says(row.field(column), word));
    let is_over_figures = |column| {
        let figures = below.iter().filter(|row| is_figure(row.field(column))).count();
        !is_figure(row.field(column)) && !row.field(column).is_empty() && 2 * figures > below.len()
    };
    let columns = 0..row.filled();
    columns.len() > 1 && (columns.clone().all(is_usual) || columns.into_iter().any(is_over_figures))
}
