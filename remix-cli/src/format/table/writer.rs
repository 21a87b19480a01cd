//! Writing pairs as the rows of a table.

use std::io::{self, Write};

use super::{EMPTY_KEY, is_formula};
use crate::format::notation::{self, Notation};
use crate::format::options::{Format, WriteOptions};

pub(crate) struct TableWriter {
    /// `None` for TSV.
    csv_delimiter: Option<u8>,
    notation: Notation,
    formulas_as_text: bool,
    field: Vec<u8>,
}

impl TableWriter {
    pub(crate) fn new(format: Format, options: &WriteOptions) -> Self {
        Self {
            csv_delimiter: (format == Format::Csv).then_some(options.delimiter.unwrap_or(b',')),
            notation: Notation::hex_if(options.hex),
            formulas_as_text: options.formulas_as_text,
            field: Vec::new(),
        }
    }

    pub(crate) fn header(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "key{}value", char::from(self.csv_delimiter.unwrap_or(b'\t')))
    }

    pub(crate) fn pair(
        &mut self,
        out: &mut impl Write,
        key: &[u8],
        value: &[u8],
    ) -> io::Result<()> {
        match (key, value, self.notation) {
            (b"", b"", Notation::Hex) => out.write_all(b"0x")?,
            (b"", b"", _) => out.write_all(EMPTY_KEY)?,
            (EMPTY_KEY, b"", Notation::Escaped) => out.write_all(br"\x5cx")?,
            _ => self.field(out, key)?,
        }
        out.write_all(&[self.csv_delimiter.unwrap_or(b'\t')])?;
        self.field(out, value)?;
        out.write_all(b"\n")
    }

    fn field(&mut self, out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
        let (Some(delimiter), Notation::Escaped) = (self.csv_delimiter, self.notation) else {
            return self.notation.write(out, bytes);
        };
        let text = &mut self.field;
        text.clear();
        notation::escape(text, bytes, notation::starts_with_layout)?;
        if self.formulas_as_text && is_formula(text) {
            text.insert(0, b'\'');
        }
        // Nothing outside quotes may mislead a reader that has to guess the delimiter.
        let is_special = |byte: &u8| matches!(byte, b'"' | b',' | b';' | b'\t' | b'\n');
        if text.iter().any(|byte| is_special(byte) || *byte == delimiter) || text == b"sep=" {
            for part in text.split(|&byte| byte == b'"') {
                [b"\"", part, b"\""].iter().try_for_each(|piece| out.write_all(piece))?;
            }
        } else {
            out.write_all(text)?;
        }
        Ok(())
    }
}
