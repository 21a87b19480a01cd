//! Reading pairs from the rows of a table.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};

use super::columns::Columns;
use super::rows::{Row, Rows};
use super::{EMPTY_KEY, header, is_figure, is_formula};
use crate::format::item::Item;
use crate::format::json;
use crate::format::lines::Lines;
use crate::format::notation::{Notation, ask_about_escapes, end_of_first_escape, excerpt};
use crate::format::options::{Clutter, Format, ReadOptions};

/// No pair is stored before this many rows are read, since they may show the first to be no pair.
const ROWS_AHEAD: usize = 20;

const TOTALS: [&[u8]; 5] = [b"total", b"totals", b"total:", b"grand total", b"sum"];

pub(in crate::format) fn read(
    lines: &mut Lines<'_>,
    format: Format,
    delimiter: u8,
    options: &ReadOptions,
    mut take: impl FnMut(Item<'_>) -> Result<()>,
) -> Result<()> {
    let (mut rows, fields) =
        (Rows::new(lines, format, delimiter, options), Fields(format, options));
    let first_rows = rows.peek(ROWS_AHEAD)?;
    if first_rows.is_empty() {
        return Ok(());
    }
    let has_header = header::has_header(first_rows, options);
    let columns = Columns::new(first_rows, has_header, format, options);
    let columns = columns.and_then(|columns| {
        header::refuse_doubt(first_rows, has_header, options).map(|()| columns)
    });
    let (mut header, mut row) = (Row::default(), Row::default());
    if has_header || columns.is_err() {
        rows.next(&mut header)?;
    }
    let columns = columns?;
    let names = (has_header && options.whole_row).then(|| fields.names(&header)).transpose()?;

    let (mut key, mut value) = (Vec::new(), Vec::new());
    while rows.next(&mut row)? {
        let (start, key_text) = (row.field(0), row.field(columns.key));
        let is_total = TOTALS.iter().any(|word| start.eq_ignore_ascii_case(word))
            && row.fields.iter().any(is_figure)
            && rows.peek(1)?.is_empty();
        rows.blame(&row);
        if is_total && options.drops(Clutter::Totals, start)?
            || row.repeats(&header) && options.drops(Clutter::Headers, start)?
        {
            continue;
        }
        columns.check(&row)?;
        fields.read(key_text, &mut key)?;
        if key.is_empty()
            && !options.hex
            && options.drops(Clutter::EmptyKeys, row.fields.as_slice())?
        {
            continue;
        }
        match columns.value {
            Some(column) => fields.read(row.field(column), &mut value)?,
            None => fields.write_row(&row, columns.width, names.as_deref(), &mut value)?,
        }
        if key_text == EMPTY_KEY && value.is_empty() && fields.has_escape(key_text)? {
            key.clear();
        }
        take(Item::pair(&key, &value, row.last_line))?;
    }
    Ok(())
}

/// Turns the text of a field into the bytes that it stands for.
struct Fields<'a>(Format, &'a ReadOptions);

impl Fields<'_> {
    fn read(&self, mut text: &[u8], bytes: &mut Vec<u8>) -> Result<()> {
        let Self(format, options) = *self;
        if matches!(text, [b' ', ..] | [.., b' ']) && options.drops(Clutter::Spaces, text)? {
            text = text.trim_ascii();
        }
        let is_guarded = format == Format::Csv && text.starts_with(b"'") && is_formula(text);
        if options.hex {
            Notation::Hex.read(text, bytes)
        } else if (is_guarded || end_of_first_escape(text).is_some()) && self.has_escape(text)? {
            Notation::Escaped.read(&text[is_guarded.into()..], bytes)
        } else {
            Notation::Plain.read(text, bytes)
        }
    }

    /// Whether what looks like an escape in `text` is one. Only the user can tell.
    fn has_escape(&self, text: &[u8]) -> Result<bool> {
        ensure!(self.1.escapes || self.1.no_escapes, ask_about_escapes(text));
        Ok(self.1.escapes)
    }

    fn string(&self, text: &[u8]) -> Result<String> {
        let mut bytes = Vec::new();
        self.read(text, &mut bytes)?;
        let string = String::from_utf8(bytes).ok();
        string.with_context(|| format!("{} is not UTF-8, which --whole-row needs", excerpt(text)))
    }

    fn names(&self, header: &Row) -> Result<Vec<String>> {
        let mut seen = BTreeSet::new();
        let name = |field| {
            let name = self.string(field)?;
            let is_new = seen.insert(name.clone());
            ensure!(is_new, "two columns are named {name:?}, so --whole-row would lose one");
            Ok(name)
        };
        header.fields.iter().take(header.filled()).map(name).collect()
    }

    /// An object if the columns have names, and otherwise an array. Each field is a string.
    fn write_row(
        &self,
        row: &Row,
        width: usize,
        names: Option<&[String]>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let [open, close] = if names.is_some() { *b"{}" } else { *b"[]" };
        out.clear();
        for column in 0..width {
            out.push(if column == 0 { open } else { b',' });
            if let Some(names) = names {
                json::write_string(out, &names[column])?;
                out.push(b':');
            }
            json::write_string(out, &self.string(row.field(column))?)?;
        }
        out.push(close);
        Ok(())
    }
}
