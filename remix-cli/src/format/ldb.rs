//! The lines of RocksDB's `ldb scan --hex` and `ldb dump --hex`, such as `0x6B ==> 0x76`.
//!
//! `ldb` can succeed with wrong values, and a pipe hides its failure. So the database's `OPTIONS`
//! files may come before the pairs, and a last line must say that they are all there.

use std::io::{self, Write};

use anyhow::{Result, bail, ensure};
use memchr::memmem;

use super::item::Item;
use super::lines::Lines;
use super::notation::{Notation, excerpt};
use super::options::ReadOptions;

const ARROW: &str = " ==> ";
/// Some releases of `ldb scan` write this in place of the arrow.
const COLON: &str = " : ";
const COUNT: &str = "Keys in range: ";
/// `ldb load` passes over such a line too.
const CHATTER: &str = "Created bg thread 0x";
const OPTIONS: &str = "# This is a RocksDB option file";

/// It is also true of a dump without `--hex`, so that the error can say what is wrong with that.
pub(super) fn starts_dump(line: &[u8]) -> bool {
    let is_row = line.iter().any(|byte| b"\t,;\"".contains(byte));
    let is_marked = [COUNT, CHATTER, OPTIONS].iter().any(|it| line.starts_with(it.as_bytes()));
    !is_row && (is_marked || cut(line).is_some() || memmem::find(line, ARROW.as_bytes()).is_some())
}

fn cut(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let (key, rest) = line.split_at(memchr::memchr(b' ', line)?);
    let value = rest.strip_prefix(ARROW.as_bytes()).or(rest.strip_prefix(COLON.as_bytes()))?;
    (key.starts_with(b"0x") && value.starts_with(b"0x")).then_some((key, value))
}

pub(super) fn read(
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    mut take: impl FnMut(Item<'_>) -> Result<()>,
) -> Result<()> {
    (lines.after_key, lines.may_be_hex) = (Some(b' '), true);
    let (mut key, mut value) = (Vec::new(), Vec::new());
    let (mut pairs, mut is_whole, mut is_in_options) = (0_u64, false, false);
    while lines.advance_past_blanks()? {
        let line = lines.line().trim_ascii();
        if let Some((key_text, value_text)) = cut(line) {
            ensure!(!lines.is_cut || options.verbatim, "the input is cut short within this line");
            Notation::Hex.read(key_text, &mut key)?;
            Notation::Hex.read(value_text, &mut value)?;
            take(Item::pair(&key, &value, lines.number))?;
            (pairs, is_whole, is_in_options) = (pairs + 1, false, false);
        } else if line == b"END" || line.starts_with(COUNT.as_bytes()) {
            ensure!(
                line == b"END" || line == format!("{COUNT}{pairs}").as_bytes(),
                "it says {}, but {pairs} came before it; if the dump was cut on purpose, change \
                 this line to END",
                excerpt(line)
            );
            (pairs, is_whole, is_in_options) = (0, true, false);
        } else if is_in_options || line.starts_with(OPTIONS.as_bytes()) {
            (is_whole, is_in_options) = (false, true);
            check_option(&String::from_utf8_lossy(line))?;
        } else if !line.starts_with(CHATTER.as_bytes()) {
            bail!("{} is not 0xKEY : 0xVALUE, as `ldb scan --hex` writes", excerpt(line));
        }
    }
    ensure!(
        is_whole || options.verbatim,
        "the input lacks the last line of `ldb scan --hex && echo END`, so it may be cut short; if \
         it is whole, give --verbatim"
    );
    Ok(())
}

fn check_option(line: &str) -> Result<()> {
    const REMEDY: &str = "copy this database with a program that opens it as yours does";
    match line.split_once('=') {
        Some((name, value))
            if name.starts_with("compaction_filter") || name == "merge_operator" =>
        {
            let is_ttl = value.contains("TtlCompactionFilter") || value.contains("TtlMerge");
            ensure!(!is_ttl, "`ldb` adds a timestamp to each value of a TTL database; {REMEDY}");
            // `ldb` uses its own operator for any that it lacks, and records it when it writes.
            let is_known = value == "nullptr" || value.starts_with("{id=StringAppendOperator;");
            ensure!(
                is_known || name != "merge_operator",
                "`ldb` may lack the merge operator {value}, and give wrong values; {REMEDY}"
            );
            Ok(())
        }
        Some(_) => Ok(()),
        None if line.starts_with(['#', '[']) => Ok(()),
        None => bail!("{} is neither an option nor a pair in hex", excerpt(line.as_bytes())),
    }
}

pub(super) fn write_pair(out: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    writeln!(out, "0x{}{ARROW}0x{}", hex::encode_upper(key), hex::encode_upper(value))
}

pub(super) fn write_end(out: &mut impl Write, pairs: u64) -> io::Result<()> {
    writeln!(out, "{COUNT}{pairs}")
}
