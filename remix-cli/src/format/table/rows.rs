//! Cutting TSV and CSV into rows of fields.
//!
//! The `csv` crate accepts a quote that is never closed, and takes the rest of the file as one
//! field. A load must refuse that, and must not hold a field that is over the limit.

use anyhow::{Result, bail, ensure};
use memchr::{memchr, memchr2};

use crate::format::lines::Lines;
use crate::format::options::{Format, ReadOptions};

/// Four times a spreadsheet's limit.
const MAX_FIELDS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Row {
    /// The fields, without their quotes, one after another.
    text: Vec<u8>,
    ends: Vec<usize>,
    pub(super) line: u64,
    pub(super) last_line: u64,
}

impl Row {
    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    /// How many fields it has, leaving out the empty ones at its end.
    pub(super) fn filled(&self) -> usize {
        let ends_early = self.ends.partition_point(|&end| end < self.text.len());
        if self.text.is_empty() { 0 } else { ends_early + 1 }
    }

    pub(super) fn bytes(&self) -> usize {
        self.text.len()
    }

    /// It is empty past the row's end.
    pub(super) fn field(&self, column: usize) -> &[u8] {
        let Some(&end) = self.ends.get(column) else { return b"" };
        &self.text[column.checked_sub(1).map_or(0, |before| self.ends[before])..end]
    }

    pub(super) fn fields(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|column| self.field(column))
    }

    fn end_field(&mut self) -> Result<()> {
        ensure!(self.len() < MAX_FIELDS, "it has more than {MAX_FIELDS} fields");
        self.ends.push(self.text.len());
        Ok(())
    }
}

pub(super) struct Rows<'a> {
    lines: Lines<'a>,
    pub(super) format: Format,
    delimiter: u8,
    tabs_in_values: bool,
}

impl<'a> Rows<'a> {
    pub(super) fn new(
        mut lines: Lines<'a>,
        format: Format,
        delimiter: u8,
        options: &ReadOptions,
    ) -> Self {
        let is_key_first = options.key.is_none() && options.value.is_none() && !options.header;
        lines.after_key = is_key_first.then_some(delimiter);
        Self { lines, format, delimiter, tabs_in_values: options.tabs_in_values }
    }

    /// Reads the next row that is not blank, and returns whether there is one. After an error the
    /// row has its line.
    pub(super) fn read(&mut self, row: &mut Row) -> Result<bool> {
        loop {
            row.line = self.lines.number() + 1;
            if !self.lines.advance()? {
                return Ok(false);
            }
            let is_all = |blank| self.lines.line().iter().all(|&byte| byte == blank);
            if is_all(b' ') || is_all(b'\t') {
                continue;
            }
            self.cut(row)?;
            row.last_line = self.lines.number();
            if row.filled() > 0 {
                return Ok(true);
            }
        }
    }

    fn cut(&mut self, row: &mut Row) -> Result<()> {
        row.text.clear();
        row.ends.clear();
        let mut at = 0;
        loop {
            if self.format == Format::Csv && self.lines.line().get(at) == Some(&b'"') {
                at = self.take_quoted(at + 1, &mut row.text)?;
            } else {
                let rest = &self.lines.line()[at..];
                let takes_all = self.tabs_in_values && row.len() == 1;
                let length = memchr(self.delimiter, rest).filter(|_| !takes_all);
                let field = &rest[..length.unwrap_or(rest.len())];
                check_unquoted(field)?;
                row.text.extend_from_slice(field);
                at += field.len();
            }
            row.end_field()?;
            match self.lines.line().get(at) {
                None => return Ok(()),
                Some(&byte) if byte == self.delimiter => at += 1,
                Some(_) => bail!(
                    "text follows the quote that ends field {}, on line {}; a quote within quotes \
                     must be doubled",
                    row.len(),
                    self.lines.number()
                ),
            }
        }
    }

    /// Returns the place after the closing quote.
    fn take_quoted(&mut self, mut at: usize, text: &mut Vec<u8>) -> Result<usize> {
        loop {
            let rest = &self.lines.whole()[at..];
            let length = memchr(b'"', rest).unwrap_or(rest.len());
            text.extend_from_slice(&rest[..length]);
            match rest[length..] {
                [] => {
                    at += length;
                    ensure!(self.lines.extend()?, "a quote is opened and never closed");
                }
                [_, b'"', ..] => {
                    text.push(b'"');
                    at += length + 2;
                }
                _ => return Ok(at + length + 1),
            }
        }
    }
}

fn check_unquoted(field: &[u8]) -> Result<()> {
    match memchr2(0, b'\r', field).map(|at| field[at]) {
        None => Ok(()),
        Some(0) => bail!(
            "it holds a zero byte; UTF-16 needs a byte-order mark, and a zero in a field is \\x00"
        ),
        Some(_) => bail!("it holds a carriage return that ends no line; in a field that is \\x0d"),
    }
}
