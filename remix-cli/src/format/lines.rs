//! The lines of a file, numbered, and read no further than a valid one could reach.

use std::io::{self, BufRead, Cursor, Read};
use std::mem;

use anyhow::{Result, ensure};
use memchr::{memchr, memchr_iter};
use remix_db::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use super::utf16;

/// A long line is judged after each piece. One holds the longest key, in any notation.
const PIECE_BYTES: usize = 8 * (MAX_KEY_BYTES + 1);

/// The most that a line may stand for: a value, and room for all else.
const MAX_LINE_BYTES: usize = MAX_VALUE_BYTES + 2 * PIECE_BYTES;

/// The most text that any notation takes for one byte, as in `\u001b`.
const LONGEST_ESCAPE: usize = 6;

pub(super) struct Lines<'a> {
    input: Box<dyn BufRead + 'a>,
    /// What stopped a look ahead. It is reported once the text before it has been read.
    failure: Option<io::Error>,
    /// LF, or CR in a file that has no other.
    pub(super) ending: u8,
    pub(super) was_utf16: bool,
    /// If lines start with the key, the byte that follows it.
    pub(super) after_key: Option<u8>,
    /// Whether two characters may stand for one byte.
    pub(super) may_be_hex: bool,
    text: Vec<u8>,
    number: u64,
    /// How much of `text` has been judged, and the fewest bytes that it can stand for.
    judged: (usize, usize),
}

impl<'a> Lines<'a> {
    pub(super) fn new(input: impl BufRead + 'a) -> io::Result<Self> {
        let (input, was_utf16) = utf16::as_utf8(input)?;
        let mut lines = Self {
            input,
            failure: None,
            ending: b'\n',
            was_utf16,
            after_key: None,
            may_be_hex: false,
            text: Vec::new(),
            number: 0,
            judged: (0, 0),
        };
        // The last byte could be half of a CRLF.
        if let Some((last, start)) = lines.peek().split_last()
            && (*last != b'\n' && memchr(b'\n', start).is_none() && memchr(b'\r', start).is_some())
        {
            lines.ending = b'\r';
        }
        Ok(lines)
    }

    /// The start of what is still to be read.
    pub(super) fn peek(&mut self) -> Vec<u8> {
        let mut start = Vec::new();
        let mut rest = mem::replace(&mut self.input, Box::new(io::empty()));
        if let Err(error) = rest.by_ref().take(PIECE_BYTES as u64).read_to_end(&mut start) {
            self.failure = Some(error);
        }
        // A terminal that has given its end of file would wait for another.
        let is_whole = start.len() < PIECE_BYTES;
        let again = Cursor::new(start.clone());
        self.input = if is_whole { Box::new(again) } else { Box::new(again.chain(rest)) };
        start
    }

    /// The number of the last line that was asked for, counting from 1.
    pub(super) fn number(&self) -> u64 {
        self.number
    }

    /// The line with its ending.
    pub(super) fn whole(&self) -> &[u8] {
        &self.text
    }

    pub(super) fn line(&self) -> &[u8] {
        let text = self.text.strip_suffix(b"\n").unwrap_or(&self.text);
        text.strip_suffix(b"\r").unwrap_or(text)
    }

    /// Moves to the next line, and returns whether there is one.
    pub(super) fn advance(&mut self) -> Result<bool> {
        self.text.clear();
        self.judged = (0, 0);
        self.extend()
    }

    /// Moves to the next line that is not all white space.
    pub(super) fn advance_past_blanks(&mut self) -> Result<bool> {
        while self.advance()? {
            if !self.text.trim_ascii().is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Adds the next line to this one, and returns whether there is one.
    pub(super) fn extend(&mut self) -> Result<bool> {
        self.number += 1;
        let start = self.text.len();
        loop {
            let mut piece = self.input.by_ref().take(PIECE_BYTES as u64);
            let read = piece.read_until(self.ending, &mut self.text)?;
            if self.text.len() - self.judged.0 >= PIECE_BYTES {
                self.judge()?;
            }
            if read > 0 && self.text.last() == Some(&self.ending) {
                return Ok(true);
            }
            if read < PIECE_BYTES {
                return self.failure.take().map_or(Ok(self.text.len() > start), |e| Err(e.into()));
            }
        }
    }

    fn judge(&mut self) -> Result<()> {
        let (judged, least) = &mut self.judged;
        let piece = &self.text[*judged..];
        if let (0, Some(byte)) = (*judged, self.after_key) {
            ensure!(
                memchr(byte, piece).is_some(),
                "the key is over the limit of {MAX_KEY_BYTES} bytes"
            );
        }
        let count = |byte| memchr_iter(byte, piece).count();
        let saved = (LONGEST_ESCAPE - 1) * count(b'\\') + count(b'"') / 2;
        let bytes = piece.len().saturating_sub(saved) / if self.may_be_hex { 2 } else { 1 };
        *least += bytes.max(piece.len() / LONGEST_ESCAPE);
        *judged = self.text.len();
        ensure!(*least <= MAX_LINE_BYTES, "the value is over the limit of {MAX_VALUE_BYTES} bytes");
        Ok(())
    }
}
