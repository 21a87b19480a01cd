//! Cutting TSV and CSV into rows of fields.
//!
//! `csv::Reader` takes the rest of the file as one field if a quote is never closed, and has no limit
//! on a row. So its parser, `csv_core`, is fed here a line at a time.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use csv::ByteRecord;
use csv_core::{ReadFieldResult, ReaderBuilder};
use memchr::{memchr_iter, memchr2};

use crate::format::lines::Lines;
use crate::format::notation::excerpt;
use crate::format::options::{Clutter, Format, ReadOptions};

/// Four times a spreadsheet's limit.
const MAX_FIELDS: usize = 1 << 16;
const BYTES_AHEAD: usize = 1 << 20;

const TOO_WIDE: &str = "it has more than 65536 fields";
const STRAY_BREAK: &str =
    "it holds a carriage return that ends no line; with --escapes, \\x0d is one";

#[derive(Default)]
pub(super) struct Row {
    pub(super) fields: ByteRecord,
    pub(super) line: u64,
    pub(super) last_line: u64,
    pub(super) follows_blank: bool,
}

impl Row {
    /// How many fields it has, leaving out the empty ones at its end.
    pub(super) fn filled(&self) -> usize {
        self.fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1)
    }

    /// It is empty past the row's end.
    pub(super) fn field(&self, column: usize) -> &[u8] {
        self.fields.get(column).unwrap_or_default()
    }

    pub(super) fn repeats(&self, header: &Self) -> bool {
        self.fields.as_slice().eq_ignore_ascii_case(header.fields.as_slice())
            && self.field(0).len() == header.field(0).len()
    }
}

pub(super) struct Rows<'a, 'b> {
    lines: &'a mut Lines<'b>,
    options: &'a ReadOptions,
    /// `None` for TSV.
    csv: Option<csv_core::Reader>,
    field: Vec<u8>,
    ahead: VecDeque<Row>,
}

impl<'a, 'b> Rows<'a, 'b> {
    pub(super) fn new(
        lines: &'a mut Lines<'b>,
        format: Format,
        delimiter: u8,
        options: &'a ReadOptions,
    ) -> Self {
        let is_key_first = options.key.is_none() && options.value.is_none() && !options.header;
        (lines.after_key, lines.may_be_hex) = (is_key_first.then_some(delimiter), options.hex);
        let csv =
            (format == Format::Csv).then(|| ReaderBuilder::new().delimiter(delimiter).build());
        Self { lines, options, csv, field: Vec::new(), ahead: VecDeque::new() }
    }

    /// Up to `count` of the rows that are still to come.
    pub(super) fn peek(&mut self, count: usize) -> Result<&[Row]> {
        let (mut bytes, mut row) = (0, Row::default());
        while self.ahead.len() < count && bytes < BYTES_AHEAD && self.read(&mut row)? {
            bytes += row.fields.as_slice().len();
            self.ahead.push_back(std::mem::take(&mut row));
        }
        Ok(self.ahead.make_contiguous())
    }

    /// Moves to the next row that is not blank, and returns whether there is one.
    pub(super) fn next(&mut self, row: &mut Row) -> Result<bool> {
        let Some(next) = self.ahead.pop_front() else { return self.read(row) };
        *row = next;
        self.blame(row);
        Ok(true)
    }

    /// Makes the next error name this row's line, though later rows have been read.
    pub(super) fn blame(&mut self, row: &Row) {
        self.lines.blamed = row.line;
    }

    fn read(&mut self, row: &mut Row) -> Result<bool> {
        row.follows_blank = false;
        while self.lines.advance()? {
            let line = self.lines.line();
            if line.starts_with(b"#") && self.options.drops(Clutter::Comments, line)? {
                continue;
            }
            row.fields.clear();
            row.line = self.lines.number;
            if !b" \t".iter().any(|blank| line.iter().all(|byte| byte == blank)) {
                self.cut(&mut row.fields)?;
            }
            row.last_line = self.lines.number;
            if row.filled() > 0 {
                return Ok(true);
            }
            row.follows_blank = true;
        }
        Ok(false)
    }

    fn cut(&mut self, fields: &mut ByteRecord) -> Result<()> {
        let Self { lines, options, field, csv: Some(csv), .. } = self else {
            return cut_tsv(self.lines.line(), self.options, fields);
        };
        let mut at = 0;
        while fields.len() < MAX_FIELDS {
            // A quote opens a field only if no space comes before it.
            if options.drop.contains(&Clutter::Spaces) {
                at += lines.text[at..].iter().take_while(|&&byte| byte == b' ').count();
            }
            let (start, mut length) = (at, 0);
            let is_last = loop {
                field.resize(field.len().max(lines.text.len()), 0);
                let (result, read, written) =
                    csv.read_field(&lines.text[at..], &mut field[length..]);
                (at, length) = (at + read, length + written);
                if let ReadFieldResult::Field { record_end } = result {
                    break record_end;
                }
                ensure!(lines.extend()?, "a quote is opened and never closed");
            };
            // The parser would join any text after a closing quote to the field.
            if let [b'"', rest @ ..] = &lines.text[start..at - 1] {
                let doubled = memchr_iter(b'"', &field[..length]).count();
                ensure!(
                    rest.ends_with(b"\"") && rest.len() == length + doubled + 1,
                    "text follows the quote that ends field {}, on line {}; a quote within quotes \
                     must be doubled",
                    fields.len() + 1,
                    lines.number
                );
            }
            fields.push_field(&field[..length]);
            if is_last {
                ensure!(at > lines.line().len(), STRAY_BREAK);
                return Ok(());
            }
        }
        anyhow::bail!(TOO_WIDE)
    }
}

fn cut_tsv(line: &[u8], options: &ReadOptions, fields: &mut ByteRecord) -> Result<()> {
    ensure!(memchr2(b'\r', b'\n', line).is_none(), STRAY_BREAK);
    let most = if options.tabs_in_values { 2 } else { MAX_FIELDS + 1 };
    for field in line.splitn(most, |&byte| byte == b'\t') {
        ensure!(
            !could_be_quoted(field) || options.verbatim || options.given_format().is_some(),
            "{} may be in a spreadsheet's quotes; give --format csv to take them off, or --format \
             tsv to keep them",
            excerpt(field)
        );
        fields.push_field(field);
    }
    ensure!(fields.len() <= MAX_FIELDS, TOO_WIDE);
    Ok(())
}

/// Whether CSV could write a field so, or the part of one that comes before a tab or a line break.
fn could_be_quoted(field: &[u8]) -> bool {
    field.strip_prefix(b"\"").is_some_and(|rest| {
        let rest = String::from_utf8_lossy(rest).replace("\"\"", "");
        rest.find('"').is_none_or(|at| at + 1 == rest.len())
    })
}
