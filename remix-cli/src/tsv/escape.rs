//! The one escape, `\xNN`, for bytes that a line cannot hold or a terminal should not get.
//!
//! There is no `\t` or `\n`, and `\xNN` counts only for a byte that might need it. So the
//! backslashes of an ordinary file, as in `C:\temp\x64`, stay as they are.

use std::borrow::Cow;
use std::io::{self, Write};

/// The line for an empty key with an empty value. A tab alone is a spreadsheet's blank row.
pub(super) const EMPTY_PAIR: &[u8] = b"\\x\t";

/// The byte that `text` starts by escaping, if it does.
fn escaped_byte(text: &[u8]) -> Option<u8> {
    let &[b'\\', b'x', high, low] = text.first_chunk()? else { return None };
    let byte = (char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8;
    (byte == b'\\' || !(b' '..=b'~').contains(&byte)).then_some(byte)
}

pub(crate) fn unescape(mut text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'\\') {
        return text.into();
    }
    let mut bytes = Vec::with_capacity(text.len());
    while let Some(&first) = text.first() {
        let (byte, length) = escaped_byte(text).map_or((first, 1), |byte| (byte, 4));
        bytes.push(byte);
        text = &text[length..];
    }
    bytes.into()
}

/// Writes valid UTF-8 as it is, apart from control characters.
pub(crate) fn write_field(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    if bytes.iter().fold(true, |is_plain, &b| is_plain & (b' '..=b'~').contains(&b) & (b != b'\\'))
    {
        return out.write_all(bytes);
    }
    for chunk in bytes.utf8_chunks() {
        let text = chunk.valid().as_bytes();
        let mut written = 0;
        for (at, character) in chunk.valid().char_indices() {
            // A byte-order mark would be dropped if it came first in a file.
            let is_mark = at == 0 && character == '\u{FEFF}';
            if character.is_control() || is_mark || escaped_byte(&text[at..]).is_some() {
                out.write_all(&text[written..at])?;
                written = at + character.len_utf8();
                write_escaped(out, &text[at..written])?;
            }
        }
        out.write_all(&text[written..])?;
        write_escaped(out, chunk.invalid())?;
    }
    Ok(())
}

fn write_escaped(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    bytes.iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))
}

pub(crate) fn write_pair(out: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    match (key, value) {
        (b"", b"") => out.write_all(EMPTY_PAIR)?,
        (b"\\x", b"") => out.write_all(b"\\x5cx\t")?,
        _ => {
            write_field(out, key)?;
            out.write_all(b"\t")?;
            write_field(out, value)?;
        }
    }
    out.write_all(b"\n")
}
