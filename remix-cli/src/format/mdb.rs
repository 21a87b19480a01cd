//! The text of LMDB's `mdb_dump`: for each database a header, and then a line for each key and one
//! for its value.
//!
//! `mdb_dump` takes a read error for the end of the data. So the report of `mdb_stat` may come
//! first, and then each database must have as many pairs as that counts.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};

use super::item::Item;
use super::lines::Lines;
use super::notation::{Notation, excerpt, hex_byte, is_plain};
use super::options::ReadOptions;

/// The sizes of key that LMDB takes, unless it is built otherwise.
const KEY_BYTES: RangeInclusive<usize> = 1..=511;

const CUT_SHORT: &str = "the dump ends before DATA=END, so it is cut short";

/// `None` stands for the main database.
type Name = Option<String>;

pub(super) fn starts_dump(line: &[u8]) -> bool {
    line == b"Status of Main DB" || matches!(line.strip_prefix(b"VERSION="), Some([b'0'..=b'9']))
}

pub(super) fn read(
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    mut take: impl FnMut(Item<'_>) -> Result<()>,
) -> Result<()> {
    let counts = read_counts(lines)?;
    let named = BTreeSet::from_iter(counts.keys().flatten().map(String::as_bytes));
    // The main database has an entry for each named one, which is no pair of the user's.
    let listed = |name: &Name| if name.is_none() { named.len() as u64 } else { 0 };
    let mut awaited = counts.clone();
    let (mut key, mut value) = (Vec::new(), Vec::new());
    loop {
        let (name, is_print) = read_header(lines)?;
        take(Item::Database(name.as_deref()))?;
        let mut entries = 0;
        while read_data(lines, Some(lines.ending), is_print, options, &mut key)? {
            ensure!(read_data(lines, None, is_print, options, &mut value)?, "a key has no value");
            entries += 1;
            if name.is_some() || !named.contains(&key[..]) {
                ensure!(
                    name.is_some() || options.verbatim || !describes_database(&value),
                    "{} seems to be a named database, whose pairs only `mdb_dump -a` writes; if it \
                     is a key, give --verbatim",
                    excerpt(&key)
                );
                take(Item::pair(&key, &value, lines.number))?;
            }
        }
        if let Some(count) = awaited.remove(&name) {
            let name = describe(&name);
            ensure!(
                entries == count,
                "`mdb_stat` counts {count} entries in {name}, but the dump has {entries}: it is \
                 damaged, or was written to meanwhile"
            );
        }
        if !lines.advance_past_blanks()? {
            break;
        }
    }
    match awaited.into_iter().find(|(name, count)| *count > listed(name)) {
        None => Ok(()),
        Some((name, _)) => bail!(
            "`mdb_stat` counts pairs in {}, which the dump lacks; `mdb_dump -a` writes the named \
             databases, and plain `mdb_dump` the main one",
            describe(&name)
        ),
    }
}

fn describe(name: &Name) -> String {
    name.as_ref().map_or("the main database".into(), |name| format!("the database {name:?}"))
}

/// Reads the report of `mdb_stat`, if there is one, and stops on the first line of the dump.
fn read_counts(lines: &mut Lines<'_>) -> Result<BTreeMap<Name, u64>> {
    let (mut counts, mut name) = (BTreeMap::new(), None);
    loop {
        ensure!(lines.advance_past_blanks()?, CUT_SHORT);
        let line = String::from_utf8_lossy(lines.line());
        if let Some(title) = line.strip_prefix("Status of ") {
            name = (title != "Main DB").then(|| title.to_owned());
        } else if let Some(count) = line.strip_prefix("  Entries: ") {
            counts.insert(name.take(), count.parse().context("the count is not a number")?);
        } else if !line.starts_with("  ") {
            return Ok(counts);
        }
    }
}

/// Starts on the header's first line. Returns the name, and whether the data is in the print form.
fn read_header(lines: &mut Lines<'_>) -> Result<(Name, bool)> {
    let (mut name, mut is_print, mut has_duplicates) = (None, false, false);
    loop {
        let line = lines.line();
        match str::from_utf8(line).ok().and_then(|line| line.split_once('=')) {
            Some(("HEADER", "END")) => break,
            Some(("VERSION", "1" | "2" | "3") | ("type", "btree")) => {}
            Some(("format", form @ ("bytevalue" | "print"))) => is_print = form == "print",
            Some(("VERSION" | "type" | "format", _)) => bail!("{} is not known", excerpt(line)),
            Some(("database", text)) => name = Some(text.to_owned()),
            Some(("duplicates" | "dupsort", flag)) => has_duplicates |= flag != "0",
            Some(_) => {}
            None => bail!("{} is no line of an mdb_dump header", excerpt(line)),
        }
        ensure!(lines.advance_past_blanks()?, CUT_SHORT);
    }
    ensure!(
        !has_duplicates,
        "{} has duplicate keys (MDB_DUPSORT), but a keyspace holds one value for a key; \
         `mdb_dump -s NAME` dumps another database alone",
        describe(&name)
    );
    lines.may_be_hex = !is_print;
    Ok((name, is_print))
}

/// Reads a key or a value into `bytes`. Returns `false` at the end of a database.
fn read_data(
    lines: &mut Lines<'_>,
    after_key: Option<u8>,
    is_print: bool,
    options: &ReadOptions,
    bytes: &mut Vec<u8>,
) -> Result<bool> {
    lines.after_key = after_key;
    lines.advance()?;
    let mut text = match lines.line() {
        b"DATA=END" => return Ok(false),
        _ if lines.is_cut => bail!(CUT_SHORT),
        [b' ', text @ ..] => text,
        line => bail!("{} should start with a space", excerpt(line)),
    };
    if !is_print {
        return Notation::Hex.read(text, bytes).map(|()| true);
    }
    bytes.clear();
    while let Some(at) = memchr::memchr(b'\\', text) {
        let escape = match text[at + 1..] {
            [b'\\', ..] => Some((b'\\', 2)),
            [high, low, ..] => hex_byte(high, low).map(|byte| (byte, 3)),
            _ => None,
        };
        let (byte, length) = escape.filter(|_| options.escapes).context(
            "`mdb_dump -p` of LMDB 0.9.24 leaves backslashes unescaped, so that they cannot be told \
             from escapes: dump again without -p, or give --escapes if each starts an escape",
        )?;
        bytes.extend(text[..at].iter().chain([&byte]));
        text = &text[at + length..];
    }
    bytes.extend_from_slice(text);
    Ok(true)
}

/// Whether a value has the shape of LMDB's `MDB_db`: a word that ends in the tree's depth, three
/// counts of pages, the count of entries, and the root's page.
fn describes_database(value: &[u8]) -> bool {
    let (&[[.., depth, 0], branches, leaves, _, entries, root], []) = value.as_chunks::<8>() else {
        return false;
    };
    match (depth, [branches, leaves, entries, root].map(u64::from_le_bytes)) {
        (0, [0, 0, 0, u64::MAX]) => true,
        (1, [0, 1, (1..), root]) | (2..=32, [(1..), (2..), (2..), root]) => {
            (2..1 << 40).contains(&root)
        }
        _ => false,
    }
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
