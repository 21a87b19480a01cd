//! The formats, and the options of `load` and `dump` that shape them.

use std::fmt;
use std::path::Path;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

use super::notation::Notation;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    /// Lines of key<TAB>value, with no quoting
    Tsv,
    /// Rows as a spreadsheet saves them, with quoting
    Csv,
    /// One JSON object on each line
    Jsonl,
    /// As LMDB's mdb_dump writes and mdb_load reads
    Mdb,
    /// As RocksDB's `ldb dump --hex` writes and `ldb load --hex` reads
    Ldb,
}

use Format::{Csv, Jsonl, Ldb, Mdb, Tsv};

/// Names that promise what no format here gives.
const FOREIGN_EXTENSIONS: [&str; 9] =
    ["xlsx", "xls", "ods", "parquet", "gz", "zst", "xz", "bz2", "zip"];

impl Format {
    pub(crate) fn of_extension(file: &Path) -> Option<Self> {
        match file.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "ndjson" | "json" => Some(Jsonl),
            "tab" => Some(Tsv),
            other => Self::from_str(other, false).ok(),
        }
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
        f.write_str(match self {
            Tsv => "tsv",
            Csv => "csv",
            Jsonl => "jsonl",
            Mdb => "mdb",
            Ldb => "ldb",
        })
    }
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        &[byte @ (b'\t' | b' ')] => Ok(byte),
        &[byte] if byte.is_ascii_punctuation() && !br#""\'"#.contains(&byte) => Ok(byte),
        _ => Err("it must be `tab`, a space, or one ASCII punctuation mark but a quote or \\"),
    }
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
    /// Take \xNN as four characters, and not as one byte
    #[arg(long, conflicts_with = "hex")]
    pub(crate) no_escapes: bool,
    /// Drop the apostrophes that `dump --formulas-as-text` added
    #[arg(long, conflicts_with = "whole_row")]
    pub(crate) formulas_as_text: bool,
}

impl ReadOptions {
    pub(super) fn notation(&self) -> Notation {
        if self.no_escapes { Notation::Plain } else { Notation::hex_if(self.hex) }
    }

    pub(super) fn check(&self, format: Format) -> Result<()> {
        format.check_flags(&[
            ("--header", self.header, &[Tsv, Csv]),
            ("--key", self.key.is_some(), &[Tsv, Csv, Jsonl]),
            ("--value", self.value.is_some(), &[Tsv, Csv, Jsonl]),
            ("--whole-row", self.whole_row, &[Tsv, Csv, Jsonl]),
            ("--delimiter", self.delimiter.is_some(), &[Csv]),
            ("--ragged", self.ragged, &[Tsv, Csv]),
            ("--tabs-in-values", self.tabs_in_values, &[Tsv]),
            ("--no-escapes", self.no_escapes, &[Tsv, Csv, Jsonl]),
            ("--formulas-as-text", self.formulas_as_text, &[Csv]),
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
    /// Put an apostrophe before each field that a spreadsheet would run as a formula
    #[arg(long)]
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
            ("--printable", self.printable, &[Mdb]),
        ])?;
        Ok(format)
    }
}
