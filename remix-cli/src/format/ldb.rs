//! The lines of RocksDB's `ldb dump --hex`: `0x6B ==> 0x76`, and a count at the end.

use std::io::{self, Write};

use anyhow::{Result, bail, ensure};
use memchr::memmem;

use super::lines::Lines;
use super::notation::{Notation, excerpt, write_hex};
use super::oddities::{Oddities, Oddity};
use super::record::{Item, Parser, Record};

const ARROW: &str = " ==> ";
/// Some releases of `ldb scan` write this in place of the arrow.
const COLON: &str = " : ";
const COUNT: &str = "Keys in range: ";
/// `ldb load` passes over such a line too.
const CHATTER: &str = "Created bg thread 0x";

const DIGITS: &[u8; 16] = b"0123456789ABCDEF";

/// It is also true of a dump without `--hex`, so that the error can say what is wrong with that.
pub(super) fn starts_dump(line: &[u8]) -> bool {
    let is_row = line.iter().any(|byte| b"\t,;\"".contains(byte));
    let is_marked = [COUNT, CHATTER].iter().any(|start| line.starts_with(start.as_bytes()));
    !is_row && (is_marked || cut(line).is_some() || memmem::find(line, ARROW.as_bytes()).is_some())
}

fn cut(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let (key, rest) = line.split_at(memchr::memchr(b' ', line)?);
    let value = rest.strip_prefix(ARROW.as_bytes()).or(rest.strip_prefix(COLON.as_bytes()))?;
    (key.starts_with(b"0x") && value.starts_with(b"0x")).then_some((key, value))
}

pub(super) struct LdbParser<'a> {
    lines: Lines<'a>,
    /// Since the last count.
    pairs: u64,
    last_line: u64,
}

impl<'a> LdbParser<'a> {
    pub(super) fn new(mut lines: Lines<'a>) -> Self {
        (lines.after_key, lines.may_be_hex) = (Some(b' '), true);
        Self { lines, pairs: 0, last_line: 0 }
    }
}

impl Parser for LdbParser<'_> {
    fn next(&mut self, record: &mut Record, oddities: &mut Oddities) -> Result<Item> {
        while self.lines.advance_past_blanks()? {
            let line = self.lines.line().trim_ascii();
            if let Some((key, value)) = cut(line) {
                Notation::Hex.read(key, &mut record.key)?;
                Notation::Hex.read(value, &mut record.value)?;
                (self.pairs, self.last_line) = (self.pairs + 1, self.lines.number());
                record.last_line = self.last_line;
                return Ok(Item::Pair);
            } else if let Some(count) = line.strip_prefix(COUNT.as_bytes()) {
                let (said, found) = (excerpt(count), self.pairs);
                ensure!(
                    count == found.to_string().as_bytes(),
                    "it counts {said} keys, but {found} came before it; if the dump was cut on \
                     purpose, remove this line"
                );
                self.pairs = 0;
            } else if !line.starts_with(CHATTER.as_bytes()) {
                bail!("{} is not 0xKEY ==> 0xVALUE, as `ldb dump --hex` writes", excerpt(line));
            }
        }
        oddities.add_if(self.pairs > 0, Oddity::NoCount, self.last_line);
        Ok(Item::End)
    }

    fn line(&self) -> u64 {
        self.lines.number()
    }
}

pub(super) fn write_pair(out: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    out.write_all(b"0x")?;
    write_hex(out, key, DIGITS)?;
    write!(out, "{ARROW}0x")?;
    write_hex(out, value, DIGITS)?;
    out.write_all(b"\n")
}

pub(super) fn write_end(out: &mut impl Write, pairs: u64) -> io::Result<()> {
    writeln!(out, "{COUNT}{pairs}")
}
