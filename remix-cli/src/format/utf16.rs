//! Reading UTF-16, as spreadsheets and PowerShell save it, as UTF-8.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::iter;

/// Reads a code unit, in one byte order or the other.
type Unit = fn([u8; 2]) -> u16;

/// Drops a byte-order mark, and converts to UTF-8 if the mark is that of UTF-16. Also returns
/// whether it was.
pub(super) fn as_utf8<'a>(
    mut input: impl BufRead + 'a,
) -> io::Result<(Box<dyn BufRead + 'a>, bool)> {
    let mut start = Vec::new();
    input.by_ref().take(3).read_to_end(&mut start)?;
    let (mark_bytes, unit): (_, Option<Unit>) = match start[..] {
        [0xEF, 0xBB, 0xBF] => (3, None),
        [0xFF, 0xFE, ..] => (2, Some(u16::from_le_bytes)),
        [0xFE, 0xFF, ..] => (2, Some(u16::from_be_bytes)),
        _ => (0, None),
    };
    let input = Cursor::new(start.split_off(mark_bytes)).chain(input);
    Ok(match unit {
        Some(unit) => (Box::new(BufReader::new(Utf16 { input, unit, failure: None })), true),
        None => (Box::new(input), false),
    })
}

struct Utf16<R> {
    input: R,
    unit: Unit,
    /// Held back until the text before it has been read, so that it is reported at its own line.
    failure: Option<io::Error>,
}

impl<R: BufRead> Utf16<R> {
    fn next_unit(&mut self) -> io::Result<u16> {
        let mut bytes = [0; 2];
        self.input.read_exact(&mut bytes).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => invalid(),
            _ => error,
        })?;
        Ok((self.unit)(bytes))
    }

    fn next_char(&mut self) -> io::Result<Option<char>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let first = self.next_unit()?;
        let second = (0xD800..0xDC00).contains(&first).then(|| self.next_unit()).transpose()?;
        char::decode_utf16(iter::once(first).chain(second))
            .next()
            .transpose()
            .map_err(|_| invalid())
    }
}

impl<R: BufRead> Read for Utf16<R> {
    /// `out` is the buffer of a `BufReader`, so it always has room for a character.
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while self.failure.is_none() && out.len() - filled >= 4 {
            match self.next_char() {
                Ok(Some(character)) => filled += character.encode_utf8(&mut out[filled..]).len(),
                Ok(None) => break,
                Err(error) => self.failure = Some(error),
            }
        }
        self.failure.take_if(|_| filled == 0).map_or(Ok(filled), Err)
    }
}

fn invalid() -> io::Error {
    io::Error::new(
        ErrorKind::InvalidData,
        "the file starts as UTF-16, but this is not valid UTF-16",
    )
}
