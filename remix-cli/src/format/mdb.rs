//! The text of LMDB's `mdb_dump`: for each database a header, and then a line for each key and one
//! for its value.

use std::io::{self, Write};
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use memchr::memchr;

use super::lines::Lines;
use super::notation::{Notation, excerpt, hex_byte, is_plain};
use super::oddities::{Oddities, Oddity};
use super::record::{Item, Parser, Record};

/// Near the start of LMDB's own data file.
pub(super) const MAGIC: [u8; 4] = 0xBEEF_C0DE_u32.to_le_bytes();

/// The sizes of key that LMDB takes, unless it is built otherwise.
const KEY_BYTES: RangeInclusive<usize> = 1..=511;

/// The size of the value under which the main database lists a named one.
const LISTING_BYTES: usize = 48;

const CUT_SHORT: &str = "the dump ends before DATA=END, so it is cut short";

pub(super) fn starts_dump(line: &[u8]) -> bool {
    matches!(line.strip_prefix(b"VERSION="), Some([b'0'..=b'9']))
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Hex,
    Print,
}

pub(super) struct MdbParser<'a> {
    lines: Lines<'a>,
    /// `None` between databases.
    form: Option<Form>,
    /// While every pair of a main database could be a listing, the line of the last, or else 0.
    listing_line: Option<u64>,
}

impl<'a> MdbParser<'a> {
    pub(super) fn new(lines: Lines<'a>) -> Self {
        Self { lines, form: None, listing_line: None }
    }

    /// Starts on the header's first line, and returns the database's name.
    fn read_header(&mut self, oddities: &mut Oddities) -> Result<Option<String>> {
        let (mut form, mut name, mut has_duplicates) = (Form::Hex, None, false);
        loop {
            let line = self.lines.line();
            let at = memchr(b'=', line)
                .with_context(|| format!("{} is no line of an mdb_dump header", excerpt(line)))?;
            match (&line[..at], &line[at + 1..]) {
                (b"HEADER", b"END") => break,
                (b"VERSION", b"1" | b"2" | b"3") | (b"type", b"btree") => {}
                (b"format", b"bytevalue") => form = Form::Hex,
                (b"format", b"print") => form = Form::Print,
                (b"VERSION" | b"type" | b"format", _) => bail!("{} is not known", excerpt(line)),
                (b"database", text) => {
                    let text = str::from_utf8(text).ok();
                    name = Some(text.context("a keyspace's name must be UTF-8")?.to_owned());
                }
                (b"duplicates" | b"dupsort", flag) => has_duplicates |= flag != b"0",
                (b"integerkey" | b"reversekey", flag) => {
                    oddities.add_if(flag != b"0", Oddity::KeyOrder, self.lines.number());
                }
                _ => {}
            }
            ensure!(self.lines.advance_past_blanks()?, CUT_SHORT);
        }
        ensure!(
            !has_duplicates,
            "{} has duplicate keys (MDB_DUPSORT), but a keyspace holds one value for a key; \
             `mdb_dump -s NAME` dumps another database alone",
            name.map_or("the main database".into(), |name| format!("the database {name:?}"))
        );
        (self.form, self.lines.may_be_hex) = (Some(form), form == Form::Hex);
        self.listing_line = name.is_none().then_some(0);
        Ok(name)
    }

    /// Returns `false` at the end of a database.
    fn read_data(
        &mut self,
        form: Form,
        bytes: &mut Vec<u8>,
        oddities: &mut Oddities,
    ) -> Result<bool> {
        ensure!(self.lines.advance()?, CUT_SHORT);
        let line = self.lines.line();
        if line == b"DATA=END" {
            return Ok(false);
        }
        ensure!(line.len() < self.lines.whole().len(), CUT_SHORT);
        let text = line
            .strip_prefix(b" ")
            .with_context(|| format!("{} should start with a space", excerpt(line)))?;
        match form {
            Form::Hex => Notation::Hex.read(text, bytes)?,
            Form::Print => {
                let has_doubled = read_print(text, bytes)?;
                oddities.add_if(has_doubled, Oddity::DoubledBackslash, self.lines.number());
            }
        }
        Ok(true)
    }
}

impl Parser for MdbParser<'_> {
    fn next(&mut self, record: &mut Record, oddities: &mut Oddities) -> Result<Item> {
        if let Some(form) = self.form {
            self.lines.after_key = Some(self.lines.ending);
            let has_key = self.read_data(form, &mut record.key, oddities)?;
            self.lines.after_key = None;
            if has_key {
                ensure!(self.read_data(form, &mut record.value, oddities)?, "a key has no value");
                record.last_line = self.lines.number();
                let could_list = record.value.len() == LISTING_BYTES && record.value.contains(&0);
                self.listing_line =
                    self.listing_line.filter(|_| could_list).and(Some(record.last_line));
                return Ok(Item::Pair);
            }
            let line = self.listing_line.unwrap_or(0);
            oddities.add_if(line > 0, Oddity::DatabaseList, line);
            self.form = None;
        }
        if !self.lines.advance_past_blanks()? {
            return Ok(Item::End);
        }
        self.read_header(oddities).map(Item::Database)
    }

    fn line(&self) -> u64 {
        self.lines.number()
    }
}

/// Returns whether it met a doubled backslash.
fn read_print(mut text: &[u8], bytes: &mut Vec<u8>) -> Result<bool> {
    let mut has_doubled = false;
    bytes.clear();
    while let Some(at) = memchr(b'\\', text) {
        bytes.extend_from_slice(&text[..at]);
        let escape = match text[at + 1..] {
            [b'\\', ..] => Some((b'\\', 2)),
            [high, low, ..] => hex_byte(high, low).map(|byte| (byte, 3)),
            _ => None,
        };
        let (byte, length) = escape.context(
            "a backslash starts no escape; `mdb_dump -p` of LMDB 0.9.24 leaves backslashes \
             unescaped, so that they cannot be told from escapes: dump again without -p",
        )?;
        has_doubled |= length == 2;
        bytes.push(byte);
        text = &text[at + length..];
    }
    bytes.extend_from_slice(text);
    Ok(has_doubled)
}

/// The size of map that `mdb_load` needs for some pairs. It does not grow a map that is too small.
#[derive(Clone, Copy, Default)]
pub(crate) struct MapSize {
    bytes: u64,
    /// How many of the keys LMDB will refuse.
    pub(crate) unfit_keys: u64,
}

impl MapSize {
    /// A page may be a third full, and a long key is in a branch page too.
    pub(crate) fn add(&mut self, key: &[u8], value: &[u8]) {
        self.bytes += 4 * (2 * key.len() + value.len() + 16) as u64;
        self.unfit_keys += u64::from(!KEY_BYTES.contains(&key.len()));
    }

    /// With room for each database's root, and for the pages that transactions copy. What is not
    /// used takes only address space.
    fn bytes(self) -> u64 {
        (self.bytes + (64 << 20)).next_multiple_of(1 << 20)
    }
}

pub(super) fn write_header(
    out: &mut impl Write,
    name: Option<&str>,
    is_printable: bool,
    size: MapSize,
) -> Result<()> {
    writeln!(out, "VERSION=3\nformat={}", if is_printable { "print" } else { "bytevalue" })?;
    if let Some(name) = name {
        ensure!(!name.contains(char::is_control), "mdb cannot hold the keyspace's name {name:?}");
        writeln!(out, "database={name}")?;
    }
    Ok(writeln!(out, "type=btree\nmapsize={}\nHEADER=END", size.bytes())?)
}

pub(super) fn write_data(out: &mut impl Write, bytes: &[u8], is_printable: bool) -> io::Result<()> {
    out.write_all(b" ")?;
    if is_printable {
        // A backslash is `\5c`, since the `mdb_load` of 0.9.24 can misread a doubled one.
        for part in bytes.split_inclusive(|&byte| !is_plain(byte)) {
            match part {
                [plain @ .., last] if !is_plain(*last) => {
                    out.write_all(plain)?;
                    write!(out, "\\{last:02x}")?;
                }
                plain => out.write_all(plain)?,
            }
        }
    } else {
        Notation::Hex.write(out, bytes)?;
    }
    out.write_all(b"\n")
}

pub(super) fn write_end(out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "DATA=END")
}
