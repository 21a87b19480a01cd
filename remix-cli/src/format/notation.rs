//! Bytes as text: with the one escape, `\xNN`, or in hexadecimal.
//!
//! There is no `\t` or `\n`, and `\xNN` counts only for a byte that might need it. So the
//! backslashes of an ordinary file, as in `C:\temp\x64`, stay as they are.

use std::io::{self, Write};

use anyhow::{Result, anyhow};

/// How much of a field a message shows, and how many fields.
const EXCERPT_BYTES: usize = 60;
const EXCERPTS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Notation {
    Escaped,
    Hex,
    Plain,
}

impl Notation {
    pub(crate) fn hex_if(is_hex: bool) -> Self {
        if is_hex { Self::Hex } else { Self::Escaped }
    }

    /// Replaces `bytes` by those that `text` stands for.
    pub(crate) fn read(self, text: &[u8], bytes: &mut Vec<u8>) -> Result<()> {
        bytes.clear();
        match self {
            Self::Escaped => unescape(text, bytes),
            Self::Hex => {
                let digits = text.strip_prefix(b"0x").or(text.strip_prefix(b"0X")).unwrap_or(text);
                bytes.resize(digits.len() / 2, 0);
                hex::decode_to_slice(digits, bytes).map_err(|_| {
                    anyhow!("{} is not hexadecimal, with two digits for each byte", excerpt(text))
                })?;
            }
            Self::Plain => bytes.extend_from_slice(text),
        }
        Ok(())
    }

    pub(crate) fn write(self, out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Escaped => escape(out, bytes, |_| false),
            Self::Hex => out.write_all(hex::encode(bytes).as_bytes()),
            Self::Plain => out.write_all(bytes),
        }
    }

    pub(crate) fn show(self, bytes: &[u8]) -> String {
        let mut text = Vec::new();
        // A vector takes every write.
        let _ = self.write(&mut text, bytes);
        String::from_utf8_lossy(&text).into()
    }

    /// The start of `bytes` in quotes, short enough for a message.
    pub(crate) fn excerpt(self, bytes: &[u8]) -> String {
        let more = if bytes.len() > EXCERPT_BYTES { "..." } else { "" };
        format!("\"{}{more}\"", self.show(&bytes[..bytes.len().min(EXCERPT_BYTES)]))
    }
}

pub(super) fn excerpt(bytes: &[u8]) -> String {
    Notation::Escaped.excerpt(bytes)
}

/// The first few, for a message.
pub(super) fn excerpts<'a>(mut fields: impl Iterator<Item = &'a [u8]>) -> String {
    let mut shown = Vec::from_iter(fields.by_ref().take(EXCERPTS).map(excerpt));
    shown.extend(fields.next().map(|_| "...".into()));
    shown.join(", ")
}

pub(super) fn hex_byte(high: u8, low: u8) -> Option<u8> {
    let mut byte = [0];
    hex::decode_to_slice([high, low], &mut byte).ok().map(|()| byte[0])
}

/// Where the first `\xNN` that could be an escape ends, if there is one.
pub(crate) fn end_of_first_escape(text: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'\\', text).find_map(|at| escaped_byte(&text[at..]).map(|_| at + 4))
}

/// What to say of a text that could be read in both ways.
pub(crate) fn ask_about_escapes(text: &[u8]) -> String {
    format!(
        "{} could hold an escape, as `dump` and `scan` write them; give --escapes if it does, or \
         --no-escapes to take it as it is written",
        Notation::Plain.excerpt(text)
    )
}

/// The byte that `text` starts by escaping, if it does.
fn escaped_byte(text: &[u8]) -> Option<u8> {
    let &[b'\\', b'x', high, low] = text.first_chunk()? else { return None };
    hex_byte(high, low).filter(|&byte| !is_plain(byte))
}

/// Whether a byte stands for itself wherever it is.
pub(super) fn is_plain(byte: u8) -> bool {
    (b' '..=b'~').contains(&byte) & (byte != b'\\')
}

fn unescape(mut text: &[u8], bytes: &mut Vec<u8>) {
    while let Some(at) = memchr::memchr(b'\\', text) {
        let (byte, length) = escaped_byte(&text[at..]).map_or((b'\\', 1), |byte| (byte, 4));
        bytes.extend_from_slice(&text[..at]);
        bytes.push(byte);
        text = &text[at + length..];
    }
    bytes.extend_from_slice(text);
}

/// Whether `text` starts with a tab or a line break, which can do a terminal no harm.
pub(crate) fn starts_with_layout(text: &[u8]) -> bool {
    matches!(text, [b'\t' | b'\n', ..] | [b'\r', b'\n', ..])
}

/// Writes valid UTF-8 as it is, apart from control characters. `keeps` is given the text from each
/// of those on, and may let it through.
pub(super) fn escape(
    out: &mut impl Write,
    bytes: &[u8],
    keeps: fn(&[u8]) -> bool,
) -> io::Result<()> {
    if bytes.iter().fold(true, |all, &byte| all & is_plain(byte)) {
        return out.write_all(bytes);
    }
    for chunk in bytes.utf8_chunks() {
        let text = chunk.valid().as_bytes();
        let mut written = 0;
        for (at, character) in chunk.valid().char_indices() {
            // A byte-order mark would be dropped if it came first in a file.
            let is_mark = at == 0 && character == '\u{FEFF}';
            let is_control = character.is_control() && !keeps(&text[at..]);
            if is_control || is_mark || escaped_byte(&text[at..]).is_some() {
                out.write_all(&text[written..at])?;
                written = at + character.len_utf8();
                write_escapes(out, &text[at..written])?;
            }
        }
        out.write_all(&text[written..])?;
        write_escapes(out, chunk.invalid())?;
    }
    Ok(())
}

fn write_escapes(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    bytes.iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))
}
