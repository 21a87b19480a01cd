//! Which columns of a table are the key and the value, and how long its rows must be.

use anyhow::{Context, Result, bail, ensure};

use super::rows::Row;
use crate::format::notation::{excerpt, excerpts};
use crate::format::options::{Format, ReadOptions};

pub(super) struct Columns {
    pub(super) key: usize,
    /// `None` stands for the whole row.
    pub(super) value: Option<usize>,
    /// A row has at most this many fields, apart from empty ones, and at least `least`.
    pub(super) width: usize,
    least: usize,
    is_ragged: bool,
    format: Format,
}

impl Columns {
    /// `rows` are the table's first. Those after the very first show whether that is a title.
    pub(super) fn new(
        rows: &[Row],
        has_header: bool,
        format: Format,
        options: &ReadOptions,
    ) -> Result<Self> {
        let first = &rows[0];
        let column = |given: &Option<String>, usual| match given {
            Some(given) => find(given, has_header, rows).map(Some),
            None => Ok(named(usual, first).filter(|_| has_header)),
        };
        let (key, value) = (column(&options.key, "key")?, column(&options.value, "value")?);
        let is_chosen = options.whole_row || value.is_some();
        let width = match (has_header, is_chosen) {
            (true, _) => first.filled(),
            (false, true) => first.fields.len(),
            (false, false) => first.filled().max(first.fields.len().min(2)),
        };
        let key = key.unwrap_or(usize::from(value == Some(0)));
        let value = (!options.whole_row).then(|| value.unwrap_or(usize::from(key == 0)));
        let least = value.map_or(first.filled(), |value| value + 1).max(key + 1);
        let columns = Self { key, value, width, least, is_ragged: options.ragged, format };

        let (tabs, widest) = (columns.tab_advice(), rows.iter().rev().max_by_key(|it| it.filled()));
        if let Some(row) = widest.filter(|row| row.filled() > width && !options.ragged) {
            bail!(
                "it has {width} fields, but line {} has {}; if all above that is a title, give \
                 --skip-lines {}; if rows differ in length, give --ragged{tabs}",
                row.line,
                row.filled(),
                row.line - 1
            );
        }
        ensure!(
            is_chosen || width <= 2,
            "it has {width} fields ({}); choose with --key and --value, or --key and \
             --whole-row{tabs}",
            excerpts(first.fields.iter())
        );
        if least > width && !(options.ragged && key < width) {
            ensure!(width > 1, columns.lone_field(first));
            bail!("it has {width} fields, so there is no column {least}");
        }
        Ok(columns)
    }

    pub(super) fn check(&self, row: &Row) -> Result<()> {
        let (fields, width) = (row.fields.len(), self.width);
        if self.is_ragged {
            ensure!(self.key < fields, "it ends before the key, which is field {}", self.key + 1);
        } else if fields < self.least {
            ensure!(fields > 1, self.lone_field(row));
            bail!("it has {fields} fields, and not {width}; --ragged takes the rest as empty");
        } else if row.filled() > width {
            let advice = self.tab_advice();
            bail!("it has {fields} fields, and not {width}; --ragged leaves out the rest{advice}");
        }
        Ok(())
    }

    fn lone_field(&self, row: &Row) -> String {
        let (delimiter, other) = match self.format {
            Format::Tsv => ("tab", "--format csv reads quoted fields and other delimiters"),
            _ => ("delimiter", "--delimiter names another delimiter"),
        };
        let text = excerpt(row.field(0));
        format!("{text} has no {delimiter}; --ragged takes it as a key with no value, and {other}")
    }

    fn tab_advice(&self) -> &'static str {
        match self.format {
            Format::Tsv => "; --tabs-in-values takes all after the first tab as the value",
            _ => "",
        }
    }
}

/// An exact match comes before one that differs in case or in spaces.
fn named(name: &str, header: &Row) -> Option<usize> {
    let loosely = |text: &[u8]| String::from_utf8_lossy(text).trim().to_lowercase();
    let exact = header.fields.iter().position(|field| field == name.as_bytes());
    exact.or_else(|| header.fields.iter().position(|it| loosely(it) == loosely(name.as_bytes())))
}

/// A name comes before a number.
fn find(given: &str, has_header: bool, rows: &[Row]) -> Result<usize> {
    let header = &rows[0];
    if let Some(column) = named(given, header).filter(|_| has_header) {
        let twins = header.fields.iter().filter(|&field| field == header.field(column)).count();
        ensure!(twins == 1, "{twins} columns are named {given:?}; give a number");
        return Ok(column);
    }
    if let Ok(number) = given.parse::<usize>() {
        return number.checked_sub(1).context("columns are numbered from 1");
    }
    ensure!(has_header, "with --no-header a column has only a number, and not the name {given:?}");
    match rows.iter().find(|row| named(given, row).is_some()) {
        Some(Row { line, .. }) => bail!(
            "no column is named {given:?}, but line {line} has that name; if all above it is a \
             title, give --skip-lines {}",
            line - 1
        ),
        None => bail!("no column is named {given:?}; there are {}", excerpts(header.fields.iter())),
    }
}
