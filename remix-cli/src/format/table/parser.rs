//! Reading pairs from the rows of a table.

use std::vec;

use anyhow::{Context, Error, Result, ensure};

use super::columns::Columns;
use super::rows::{Row, Rows};
use super::{EMPTY_KEY, is_formula, is_number};
use crate::format::json;
use crate::format::lines::Lines;
use crate::format::notation::{Notation, excerpt};
use crate::format::oddities::{Oddities, Oddity};
use crate::format::options::{Format, ReadOptions};
use crate::format::record::{Item, Parser, Record};

/// How far to read before the columns are settled.
const ROWS_AHEAD: usize = 20;
const BYTES_AHEAD: usize = 1 << 20;

pub(crate) struct TableParser<'a> {
    rows: Rows<'a>,
    /// The rows that were read ahead, and the error that ended that, with its line.
    ahead: vec::IntoIter<Row>,
    failure: Option<(u64, Error)>,
    row: Row,
    /// `None` if there are no rows.
    columns: Option<Columns>,
    /// The header's names, if whole rows are stored.
    names: Option<Vec<String>>,
    /// The line of what seems to be a header, though it is stored.
    suspect: Option<u64>,
    notation: Notation,
    formulas_as_text: bool,
}

impl<'a> TableParser<'a> {
    pub(crate) fn new(
        lines: Lines<'a>,
        format: Format,
        delimiter: u8,
        options: &ReadOptions,
    ) -> Result<Self> {
        let mut rows = Rows::new(lines, format, delimiter, options);
        let (mut ahead, mut failure) = (Vec::new(), None);
        while ahead.len() < ROWS_AHEAD && ahead.iter().map(Row::bytes).sum::<usize>() < BYTES_AHEAD
        {
            let mut row = Row::default();
            match rows.read(&mut row) {
                Ok(true) => ahead.push(row),
                ended => {
                    failure = ended.err().map(|error| (row.line, error));
                    break;
                }
            }
        }
        let settle = |(first, others)| Columns::new(first, others, rows.format, options);
        let columns = ahead.split_first().map(settle).transpose()?;
        let header = columns.as_ref().filter(|it| it.has_header).map(|_| ahead.remove(0));
        let names = header
            .filter(|_| options.whole_row)
            .map(|header| names(&header).with_context(|| format!("line {}", header.line)));
        Ok(Self {
            suspect: columns.as_ref().filter(|_| !options.hex).and_then(|it| suspect(&ahead, it)),
            rows,
            ahead: ahead.into_iter(),
            failure,
            row: Row::default(),
            columns,
            names: names.transpose()?,
            notation: options.notation(),
            formulas_as_text: options.formulas_as_text,
        })
    }

    fn advance(&mut self) -> Result<bool> {
        if let Some(row) = self.ahead.next() {
            self.row = row;
            Ok(true)
        } else if let Some((line, error)) = self.failure.take() {
            self.row.line = line;
            Err(error)
        } else {
            self.rows.read(&mut self.row)
        }
    }

    fn read_field(
        &self,
        column: usize,
        bytes: &mut Vec<u8>,
        oddities: &mut Oddities,
    ) -> Result<()> {
        let (mut text, line) = (self.row.field(column), self.row.line);
        if self.formulas_as_text && is_formula(text) {
            text = text.strip_prefix(b"'").unwrap_or(text);
        }
        self.notation.read(text, bytes)?;
        let is_quoted = self.rows.format == Format::Tsv && matches!(text, [b'"', .., b'"']);
        oddities.add_if(is_quoted, Oddity::Quoted, line);
        oddities.add_if(matches!(text, [b' ', ..] | [.., b' ']), Oddity::Padded, line);
        oddities.add_if(!text.is_ascii() && str::from_utf8(text).is_err(), Oddity::NotUtf8, line);
        if self.notation == Notation::Escaped && bytes.len() < text.len() {
            let backslashes = memchr::memchr_iter(b'\\', text).count();
            oddities.add_if(3 * backslashes > text.len() - bytes.len(), Oddity::Escape, line);
        }
        Ok(())
    }

    /// An object if the columns have names, and otherwise an array. Each field is a string.
    fn write_row(&self, width: usize, out: &mut Vec<u8>) -> Result<()> {
        let [open, close] = if self.names.is_some() { *b"{}" } else { *b"[]" };
        out.clear();
        for column in 0..width {
            out.push(if column == 0 { open } else { b',' });
            if let Some(names) = &self.names {
                json::write_string(out, &names[column])?;
                out.push(b':');
            }
            json::write_string(out, text(self.row.field(column))?)?;
        }
        out.push(close);
        Ok(())
    }
}

impl Parser for TableParser<'_> {
    fn next(&mut self, record: &mut Record, oddities: &mut Oddities) -> Result<Item> {
        let (true, Some(columns)) = (self.advance()?, &self.columns) else {
            let is_total = matches!(&record.key[..], b"Total" | b"TOTAL" | b"Grand Total" | b"Sum");
            oddities.add_if(is_total, Oddity::Total, record.last_line);
            return Ok(Item::End);
        };
        columns.check(&self.row)?;
        self.read_field(columns.key, &mut record.key, oddities)?;
        match columns.value {
            Some(column) => self.read_field(column, &mut record.value, oddities)?,
            None => self.write_row(columns.width, &mut record.value)?,
        }
        let (key, line) = (self.row.field(columns.key), self.row.line);
        if key == EMPTY_KEY && record.value.is_empty() && self.notation == Notation::Escaped {
            record.key.clear();
        }
        oddities.add_if(self.suspect == Some(line), Oddity::Header, line);
        oddities.add_if(key.is_empty(), Oddity::EmptyKey, line);
        let is_bare = record.value.is_empty() && self.notation != Notation::Hex;
        oddities.add_if(is_bare, Oddity::EmptyValue, line);
        record.last_line = self.row.last_line;
        Ok(Item::Pair)
    }

    fn line(&self) -> u64 {
        self.row.line
    }
}

fn text(field: &[u8]) -> Result<&str> {
    str::from_utf8(field).ok().with_context(|| {
        format!("{} is not UTF-8, which --whole-row needs; save the file as UTF-8", excerpt(field))
    })
}

fn names(header: &Row) -> Result<Vec<String>> {
    let names = header.fields().take(header.filled()).map(|field| text(field).map(String::from));
    let names = names.collect::<Result<Vec<_>>>()?;
    let mut sorted = Vec::from_iter(&names);
    sorted.sort_unstable();
    for [name, next] in sorted.array_windows() {
        ensure!(name != next, "two columns are named {name:?}, so --whole-row would lose one");
    }
    Ok(names)
}

/// A row that says `key` and `value`, or the last with a word in a column that goes on as numbers.
fn suspect(rows: &[Row], columns: &Columns) -> Option<u64> {
    let says = |row: &Row, column, name: &[u8]| row.field(column).eq_ignore_ascii_case(name);
    let named = rows.iter().find(|row| says(row, 0, b"key") && says(row, 1, b"value"));
    let over_numbers = |column| {
        let numbers = rows.iter().rev().take_while(|row| is_number(row.field(column))).count();
        let above = rows.len().checked_sub(numbers + 1).filter(|&at| numbers > at.max(1))?;
        Some(&rows[above]).filter(|row| !row.field(column).iter().any(u8::is_ascii_digit))
    };
    let numbered = || [columns.key].into_iter().chain(columns.value).find_map(over_numbers);
    named.or_else(numbered).filter(|row| row.filled() > 1).map(|row| row.line)
}
