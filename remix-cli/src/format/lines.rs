//! The lines of a file: in UTF-8, numbered, and read no further than a valid one could reach.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::mem;

use anyhow::{Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use memchr::{memchr, memchr_iter};
use remix_db::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use super::notation::excerpt;
use super::options::Charset;

/// A long line is measured after each piece. One holds the longest key, in any notation.
const PIECE_BYTES: usize = 8 * (MAX_KEY_BYTES + 1);

/// The most that a line may stand for: a value, and room for all else.
const MAX_LINE_BYTES: usize = MAX_VALUE_BYTES + 2 * PIECE_BYTES;

/// The most text that any notation takes for one byte, as in `\u001b`.
const LONGEST_ESCAPE: usize = 6;

pub(super) struct Lines<'a> {
    pub(super) input: Box<dyn BufRead + 'a>,
    charset: Charset,
    /// LF, or CR in a file that has no other.
    pub(super) ending: u8,
    /// If lines start with the key, the byte that follows it.
    pub(super) after_key: Option<u8>,
    /// Whether two characters may stand for one byte.
    pub(super) may_be_hex: bool,
    /// The number of the last line that was asked for, counting from 1.
    pub(super) number: u64,
    /// The line that an error would name.
    pub(super) blamed: u64,
    /// Whether the file ended before the line's ending.
    pub(super) is_cut: bool,
    /// The line with its ending, which is added if it is missing.
    pub(super) text: Vec<u8>,
    /// How much of `text` has been measured, and the fewest bytes that it can stand for.
    measured: (usize, usize),
}

impl<'a> Lines<'a> {
    pub(super) fn new(input: impl Read + 'a, given: Option<Charset>) -> Result<Self> {
        let mut input: Box<dyn BufRead> = Box::new(BufReader::new(input));
        let start = peek(&mut input)?;
        refuse_binary(&start)?;
        let marked = Encoding::for_bom(&start).map(|(encoding, _)| Charset::Text(encoding));
        let charset = marked.or(given).unwrap_or(Charset::Text(UTF_8));
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(charset.foreign()).utf8_passthru(true).strip_bom(true);
        input = Box::new(BufReader::new(decoder.build(input)));
        let start = peek(&mut input)?;
        // The last byte could be half of a CRLF.
        let has_cr = start.iter().rev().skip(1).any(|&byte| byte == b'\r');
        Ok(Self {
            input,
            charset,
            ending: if has_cr && !start.contains(&b'\n') { b'\r' } else { b'\n' },
            after_key: None,
            may_be_hex: false,
            number: 0,
            blamed: 0,
            is_cut: false,
            text: Vec::new(),
            measured: (0, 0),
        })
    }

    pub(super) fn line(&self) -> &[u8] {
        without_ending(&self.text)
    }

    /// Moves to the next line, and returns whether there is one.
    pub(super) fn advance(&mut self) -> Result<bool> {
        self.forget(self.number + 1);
        let has_line = self.extend()?;
        // Files that were joined have a byte-order mark where each began.
        if self.text.starts_with("\u{FEFF}".as_bytes()) {
            self.text.drain(..3);
            self.measured.0 = self.measured.0.saturating_sub(3);
        }
        Ok(has_line)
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

    /// Drops the text so far, to begin one that starts on `line`.
    pub(super) fn forget(&mut self, line: u64) {
        self.text.clear();
        (self.measured, self.blamed) = ((0, 0), line);
    }

    /// Adds the next line to this one, and returns whether there is one.
    pub(super) fn extend(&mut self) -> Result<bool> {
        self.number += 1;
        let start = self.text.len();
        loop {
            let mut piece = self.input.by_ref().take(PIECE_BYTES as u64);
            let read = piece.read_until(self.ending, &mut self.text)?;
            self.check_size()?;
            self.is_cut = read == 0 || self.text.last() != Some(&self.ending);
            if !self.is_cut || read < PIECE_BYTES {
                break;
            }
        }
        let has_line = self.text.len() > start;
        self.text.extend(self.is_cut.then_some(self.ending));
        self.check_encoding(start).map(|()| has_line)
    }

    /// Checks the text from `start` on. A decoder puts U+FFFD for the bytes that it refuses.
    pub(super) fn check_encoding(&self, start: usize) -> Result<()> {
        let (Charset::Text(encoding), text) = (self.charset, &self.text[start..]) else {
            return Ok(());
        };
        ensure!(
            memchr(0, text).is_none(),
            "it holds a zero byte; if the file is UTF-16, give --encoding utf-16le; --encoding \
             bytes keeps zeros"
        );
        ensure!(
            str::from_utf8(text).is_ok_and(|text| encoding == UTF_8 || !text.contains('\u{FFFD}')),
            "{} is not valid {}; give the file's --encoding, such as windows-1252, or --encoding \
             bytes to store it unconverted",
            excerpt(without_ending(text)),
            encoding.name()
        );
        Ok(())
    }

    fn check_size(&mut self) -> Result<()> {
        let (measured, least) = &mut self.measured;
        let piece = &self.text[*measured..];
        if piece.len() < PIECE_BYTES {
            return Ok(());
        }
        let has_key = *measured > 0 || self.after_key.is_none_or(|byte| piece.contains(&byte));
        ensure!(has_key, "the key is over the limit of {MAX_KEY_BYTES} bytes");
        let count = |byte| memchr_iter(byte, piece).count();
        let saved = (LONGEST_ESCAPE - 1) * count(b'\\') + count(b'"') / 2;
        let bytes = piece.len().saturating_sub(saved) / if self.may_be_hex { 2 } else { 1 };
        *least += bytes.max(piece.len() / LONGEST_ESCAPE);
        *measured = self.text.len();
        ensure!(*least <= MAX_LINE_BYTES, "the value is over the limit of {MAX_VALUE_BYTES} bytes");
        Ok(())
    }
}

/// A parser that ignores lines reads through this. What it takes joins the text, under its limit.
impl Read for Lines<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.input.read(out)?;
        self.text.extend_from_slice(&out[..read]);
        self.number += out[..read].iter().filter(|&&byte| byte == self.ending).count() as u64;
        self.check_size().map(|()| read).map_err(io::Error::other)
    }
}

/// The start of what is still to be read.
pub(super) fn peek<'a>(input: &mut Box<dyn BufRead + 'a>) -> io::Result<Vec<u8>> {
    let (mut start, mut rest) = (Vec::new(), mem::replace(input, Box::new(io::empty())));
    rest.by_ref().take(PIECE_BYTES as u64).read_to_end(&mut start)?;
    let again = Cursor::new(start.clone());
    // A terminal that has given its end of file would wait for another.
    *input = if start.len() < PIECE_BYTES { Box::new(again) } else { Box::new(again.chain(rest)) };
    Ok(start)
}

/// Python on Windows can end a line with two carriage returns before the line feed.
pub(super) fn without_ending(line: &[u8]) -> &[u8] {
    &line[..line.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1)]
}

fn refuse_binary(start: &[u8]) -> Result<()> {
    let (kind, remedy) = match start {
        [0x1F, 0x8B, ..] => ("compressed with gzip", "name it .gz, or pipe it in from `zcat`"),
        [0x28, 0xB5, 0x2F, 0xFD, ..] => ("compressed with Zstandard", "pipe it in from `zstdcat`"),
        [0xFD, b'7', b'z', b'X', b'Z', ..] => ("compressed with xz", "pipe it in from `xzcat`"),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => {
            ("compressed with bzip2", "pipe it in from `bzcat`")
        }
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            ("a workbook or an archive", "save its sheet as CSV")
        }
        _ if start.get(16..20) == Some(&0xBEEF_C0DE_u32.to_le_bytes()) => {
            ("an LMDB data file", "pipe it in from `mdb_dump`")
        }
        _ => return Ok(()),
    };
    bail!("it is {kind}; {remedy}")
}
