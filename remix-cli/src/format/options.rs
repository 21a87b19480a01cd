//! The formats, and the options of `load` and `dump` that shape them.

use std::fmt;
use std::path::Path;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use encoding_rs::{Encoding, UTF_8};

use super::notation::excerpt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    /// Lines of key<TAB>value, with no quoting
    Tsv,
    /// Rows as a spreadsheet saves them, with quoting
    Csv,
    /// One JSON object on each line; `load` also takes an array of them
    #[value(alias = "json")]
    Jsonl,
    /// As LMDB's mdb_dump writes and mdb_load reads
    Mdb,
    /// As RocksDB's `ldb scan --hex` writes and `ldb load --hex` reads
    Ldb,
}

use Format::{Csv, Jsonl, Mdb, Tsv};

/// Names that promise what no format here gives.
const FOREIGN_EXTENSIONS: [&str; 9] =
    ["xlsx", "xls", "ods", "parquet", "gz", "zst", "xz", "bz2", "zip"];

impl Format {
    pub(crate) fn of_extension(file: &Path) -> Option<Self> {
        match file.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "ndjson" => Some(Jsonl),
            "tab" => Some(Tsv),
            other => Self::from_str(other, false).ok(),
        }
    }

    pub(crate) fn holds_expiry(self) -> bool {
        self == Jsonl
    }

    /// Each flag comes with whether it was given, and the formats that it is for.
    fn check_flags(self, flags: &[(&str, bool, &[Self])]) -> Result<()> {
        for (flag, is_given, formats) in flags {
            ensure!(!is_given || formats.contains(&self), "{flag} does not apply to {self}");
        }
        Ok(())
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

pub(super) fn is_delimiter(byte: u8) -> bool {
    b"\t ".contains(&byte) || byte.is_ascii_punctuation() && !br#""\'"#.contains(&byte)
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        &[byte] if is_delimiter(byte) => Ok(byte),
        _ => Err("it must be `tab`, a space, or one ASCII punctuation mark but a quote or \\"),
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Charset {
    Text(&'static Encoding),
    Bytes,
}

impl Charset {
    fn parse(label: &str) -> Result<Self, &'static str> {
        let text = Encoding::for_label_no_replacement(label.as_bytes()).map(Self::Text);
        text.or((label == "bytes").then_some(Self::Bytes))
            .ok_or("it must be `bytes`, or a name such as windows-1252, shift_jis or utf-16le")
    }

    /// The encoding, if the text needs converting.
    pub(super) fn foreign(self) -> Option<&'static Encoding> {
        if let Self::Text(encoding) = self {
            Some(encoding).filter(|&it| it != UTF_8)
        } else {
            None
        }
    }
}

/// What a table can hold that may or may not be data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Clutter {
    /// Lines that start with #
    Comments,
    /// Rows that repeat the header
    Headers,
    /// A last row of totals
    Totals,
    /// Rows whose key is empty
    EmptyKeys,
    /// Spaces round a field
    Spaces,
}

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "Reading the file")]
pub(crate) struct ReadOptions {
    /// The file's format [default: told from its name and its start]
    #[arg(long)]
    pub(crate) format: Option<Format>,
    /// The first row names the columns, and is not stored
    #[arg(long)]
    pub(crate) header: bool,
    /// The first row is a pair, even if it looks like a header
    #[arg(long, conflicts_with = "header")]
    pub(crate) no_header: bool,
    /// The key's column, by name or by number from 1, or its JSON field
    #[arg(long, value_name = "FIELD")]
    pub(crate) key: Option<String>,
    /// The value's column, by name or by number from 1, or its JSON field
    #[arg(long, value_name = "FIELD")]
    pub(crate) value: Option<String>,
    /// Store the whole row as the value, in JSON
    #[arg(long, conflicts_with_all = ["value", "hex", "tabs_in_values"])]
    pub(crate) whole_row: bool,
    /// Pass over this many lines first, such as a title
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    pub(crate) skip_lines: u64,
    /// What separates CSV fields [default: a comma, a semicolon or a tab, as found]
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    pub(crate) delimiter: Option<u8>,
    /// Rows may differ in length: a missing value is empty, and extra fields are left out
    #[arg(long)]
    pub(crate) ragged: bool,
    /// Take all that follows a TSV line's first tab as the value, further tabs too
    #[arg(long)]
    pub(crate) tabs_in_values: bool,
    /// Keys and values are in hexadecimal
    #[arg(long)]
    pub(crate) hex: bool,
    /// Undo what `dump` does: \xNN is one byte, and a formula in CSV loses its apostrophe
    #[arg(long, visible_alias = "formulas-as-text", overrides_with = "escapes")]
    pub(crate) escapes: bool,
    /// Take \xNN as four characters, and keep an apostrophe before a formula
    #[arg(long, conflicts_with = "escapes")]
    pub(crate) no_escapes: bool,
    /// The file's encoding, such as windows-1252, or `bytes` to convert nothing [default: UTF-8]
    #[arg(long, value_name = "NAME", value_parser = Charset::parse)]
    pub(crate) encoding: Option<Charset>,
    /// Leave these out of a table
    #[arg(long, value_name = "KINDS", value_delimiter = ',')]
    pub(crate) drop: Vec<Clutter>,
    /// Store these as data
    #[arg(long, value_name = "KINDS", value_delimiter = ',', hide_possible_values = true)]
    pub(crate) keep: Vec<Clutter>,
    /// The file is whole and all of it is data, as in a dump: ask about nothing but escapes
    #[arg(long)]
    pub(crate) verbatim: bool,
}

impl ReadOptions {
    pub(super) fn given_format(&self) -> Option<Format> {
        self.format.or(self.delimiter.map(|_| Csv)).or(self.tabs_in_values.then_some(Tsv))
    }

    /// Whether to leave out `text`, which looks like clutter. Only the user can tell.
    pub(super) fn drops(&self, clutter: Clutter, text: &[u8]) -> Result<bool> {
        let (name, what) = match clutter {
            Clutter::Comments => ("comments", "looks like a comment"),
            Clutter::Headers => ("headers", "starts a row that repeats the header"),
            Clutter::Totals => ("totals", "looks like the start of a row of totals"),
            Clutter::EmptyKeys => ("empty-keys", "is in a row whose key is empty"),
            Clutter::Spaces => ("spaces", "starts or ends with a space"),
        };
        let drops = self.drop.contains(&clutter);
        let is_settled = drops || self.verbatim || self.keep.contains(&clutter);
        ensure!(is_settled, "{} {what}; give --drop {name}, or --keep {name}", excerpt(text));
        Ok(drops)
    }

    pub(super) fn check(&self, format: Format) -> Result<()> {
        ensure!(!self.drop.iter().any(|it| self.keep.contains(it)), "--drop and --keep conflict");
        format.check_flags(&[
            ("--header", self.header, &[Tsv, Csv]),
            ("--key", self.key.is_some(), &[Tsv, Csv, Jsonl]),
            ("--value", self.value.is_some(), &[Tsv, Csv, Jsonl]),
            ("--whole-row", self.whole_row, &[Tsv, Csv, Jsonl]),
            ("--delimiter", self.delimiter.is_some(), &[Csv]),
            ("--ragged", self.ragged, &[Tsv, Csv]),
            ("--tabs-in-values", self.tabs_in_values, &[Tsv]),
            ("--drop", !self.drop.is_empty(), &[Tsv, Csv]),
        ])
    }
}

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "Writing the file")]
pub(crate) struct WriteOptions {
    /// The format to write [default: told from the file's name, or else tsv]
    #[arg(long)]
    pub(crate) format: Option<Format>,
    /// Start with a row that names the columns `key` and `value`
    #[arg(long)]
    pub(crate) header: bool,
    /// What separates CSV fields [default: a comma]
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    pub(crate) delimiter: Option<u8>,
    /// Write keys and values in hexadecimal
    #[arg(long)]
    pub(crate) hex: bool,
    /// Let a spreadsheet run the fields of CSV that are formulas [default: an apostrophe stops it]
    #[arg(long)]
    pub(crate) live_formulas: bool,
    /// Put that apostrophe, and refuse a format in which it could not stop a spreadsheet
    #[arg(long, conflicts_with = "live_formulas")]
    pub(crate) formulas_as_text: bool,
    /// Write mdb in the form of `mdb_dump -p`
    #[arg(long, conflicts_with = "hex")]
    pub(crate) printable: bool,
}

impl WriteOptions {
    /// The format to write, which the other options suit.
    pub(crate) fn format_for(&self, file: &Path) -> Result<Format> {
        let implied = self.delimiter.map(|_| Csv).or(Format::of_extension(file));
        let extension = file.extension().unwrap_or_default();
        let is_foreign = FOREIGN_EXTENSIONS.iter().any(|it| extension.eq_ignore_ascii_case(it));
        ensure!(
            self.format.is_some() || !is_foreign,
            "a dump is plain text, and no .{} file; choose another name, or give --format",
            extension.display()
        );
        let format = self.format.or(implied).unwrap_or(Tsv);
        format.check_flags(&[
            ("--header", self.header, &[Tsv, Csv]),
            ("--delimiter", self.delimiter.is_some(), &[Csv]),
            // A spreadsheet takes the quotes off a TSV field, which could hide a formula.
            ("--formulas-as-text", self.formulas_as_text, &[Csv]),
            ("--live-formulas", self.live_formulas, &[Csv]),
            ("--printable", self.printable, &[Mdb]),
        ])?;
        Ok(format)
    }
}
