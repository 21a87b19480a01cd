//! Writing pairs as the rows of a table.

use std::io::{self, Write};

use super::{EMPTY_KEY, is_formula};
use crate::format::notation::{self, Notation};
use crate::format::options::{Format, WriteOptions};

pub(crate) struct TableWriter {
    /// `None` for TSV.
    csv_delimiter: Option<u8>,
    notation: Notation,
    live_formulas: bool,
    field: Vec<u8>,
    /// Whether any field so far is written with an escape or an added apostrophe.
    pub(crate) has_escapes: bool,
}

impl TableWriter {
    pub(crate) fn new(format: Format, options: &WriteOptions) -> Self {
        Self {
            csv_delimiter: (format == Format::Csv).then_some(options.delimiter.unwrap_or(b',')),
            notation: Notation::hex_if(options.hex),
            live_formulas: options.live_formulas,
            field: Vec::new(),
            has_escapes: false,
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
            (b"" | EMPTY_KEY, b"", Notation::Escaped) => {
                self.has_escapes = true;
                out.write_all(if key.is_empty() { EMPTY_KEY } else { br"\x5cx" })?;
            }
            _ => self.field(out, key)?,
        }
        out.write_all(&[self.csv_delimiter.unwrap_or(b'\t')])?;
        self.field(out, value)?;
        out.write_all(b"\n")
    }

    fn field(&mut self, out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
        if self.notation == Notation::Hex {
            return self.notation.write(out, bytes);
        }
        let text = &mut self.field;
        text.clear();
        let Some(delimiter) = self.csv_delimiter else {
            self.notation.write(text, bytes)?;
            self.has_escapes |= text.len() > bytes.len();
            return out.write_all(text);
        };
        notation::escape(text, bytes, notation::starts_with_layout)?;
        // A formula that has an apostrophe of its own always gets one more, for `load` to take off.
        if is_formula(text) && (!self.live_formulas || text[0] == b'\'') {
            text.insert(0, b'\'');
        }
        self.has_escapes |= text.len() > bytes.len();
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
