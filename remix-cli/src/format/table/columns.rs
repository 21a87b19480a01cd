//! Which columns of a table are the key and the value, and how long its rows must be.

use anyhow::{Context, Result, bail, ensure};

use super::rows::Row;
use crate::format::notation::{excerpt, excerpts};
use crate::format::options::{Format, ReadOptions};

pub(super) struct Columns {
    pub(super) key: usize,
    /// `None` stands for the whole row.
    pub(super) value: Option<usize>,
    pub(super) has_header: bool,
    /// A row has this many fields. Empty ones may follow, and past `least` they may be left off.
    pub(super) width: usize,
    least: usize,
    is_ragged: bool,
    format: Format,
}

impl Columns {
    /// `others` are the rows that follow the first. They show whether it is a title.
    pub(super) fn new(
        first: &Row,
        others: &[Row],
        format: Format,
        options: &ReadOptions,
    ) -> Result<Self> {
        let names = [&options.key, &options.value].into_iter().flatten();
        let has_header = options.header || names.into_iter().any(|it| it.parse::<usize>().is_err());
        let header = has_header.then_some(first);
        let column = |given: &Option<String>, usual| match given {
            Some(given) => find(given, header, others).map(Some),
            None => Ok(header.and_then(|header| named(usual, header))),
        };
        let (key, value) = (column(&options.key, "key")?, column(&options.value, "value")?);
        let is_chosen = options.whole_row || value.is_some();
        let width = match (has_header, is_chosen) {
            (true, _) => first.filled(),
            (false, true) => first.len(),
            (false, false) => first.filled().max(first.len().min(2)),
        };
        let key = key.unwrap_or(usize::from(value == Some(0)));
        let value = (!options.whole_row).then(|| value.unwrap_or(usize::from(key == 0)));
        let needed = key.max(value.unwrap_or(0)) + 1;
        let least = first.filled().max(needed);
        let is_ragged = options.ragged;
        let columns = Self { key, value, has_header, width, least, is_ragged, format };
        columns.refuse_title(first, others)?;

        let line = first.line;
        ensure!(
            is_chosen || width <= 2,
            "line {line}: it has {width} fields ({}); choose with --key and --value, or --key and \
             --whole-row{}",
            excerpts(first.fields()),
            columns.tab_advice()
        );
        if needed > width && !(is_ragged && key < width) {
            match width {
                1 => bail!("line {line}: {}", columns.lone_field(first)),
                _ => bail!("line {line}: it has {width} fields, so there is no column {needed}"),
            }
        }
        Ok(columns)
    }

    /// A title would be stored before the first longer row could show it up.
    fn refuse_title(&self, first: &Row, others: &[Row]) -> Result<()> {
        // A spreadsheet pads a title to the table's width, but a blank row often sets it off.
        let is_set_off = others.first().is_some_and(|next| next.line > first.last_line + 1);
        let width = if is_set_off && first.filled() == 1 { 1 } else { self.width };
        let widest = others.iter().rev().max_by_key(|row| row.filled());
        let Some(row) = widest.filter(|row| row.filled() > width && !self.is_ragged) else {
            return Ok(());
        };
        bail!(
            "line {}: it has {} fields, but line {} has {width}; if all above it is a title, give \
             --skip-lines {}; if rows differ in length, give --ragged{}",
            row.line,
            row.filled(),
            first.line,
            row.line - 1,
            self.tab_advice()
        )
    }

    pub(super) fn check(&self, row: &Row) -> Result<()> {
        let (fields, width) = (row.len(), self.width);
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
    let loosely = |text: &str| text.trim().to_lowercase();
    header.fields().position(|field| field == name.as_bytes()).or_else(|| {
        header.fields().position(|field| loosely(&String::from_utf8_lossy(field)) == loosely(name))
    })
}

/// A name comes before a number.
fn find(given: &str, header: Option<&Row>, others: &[Row]) -> Result<usize> {
    let Some(header) = header else { return numbered(given) };
    let line = header.line;
    if let Some(column) = named(given, header) {
        let twins = header.fields().filter(|&field| field == header.field(column)).count();
        ensure!(twins == 1, "line {line}: {twins} columns are named {given:?}; give a number");
        return Ok(column);
    }
    if given.parse::<usize>().is_ok() {
        return numbered(given);
    }
    match others.iter().find(|row| named(given, row).is_some()) {
        Some(Row { line: found, .. }) => bail!(
            "line {line}: no column is named {given:?}, but line {found} has that name; if all \
             above it is a title, give --skip-lines {}",
            found - 1
        ),
        None => bail!(
            "line {line}: no column is named {given:?}; there are {}",
            excerpts(header.fields())
        ),
    }
}

fn numbered(given: &str) -> Result<usize> {
    given.parse::<usize>()?.checked_sub(1).context("columns are numbered from 1")
}
