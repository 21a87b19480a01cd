//! Telling a file's format, and its delimiter, from its name and its start.

use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::notation::excerpt;
use super::options::{Format, ReadOptions};
use super::{json, ldb, mdb};

const SAMPLE_ROWS: usize = 20;
const DELIMITERS: [u8; 3] = [b',', b';', b'\t'];

pub(super) fn refuse_binary(start: &[u8]) -> Result<()> {
    let (kind, remedy) = match start {
        [0x1F, 0x8B, ..] => ("compressed with gzip", "pipe it in from `zcat`"),
        [0x28, 0xB5, 0x2F, 0xFD, ..] => ("compressed with Zstandard", "pipe it in from `zstdcat`"),
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            ("a workbook or an archive", "save its sheet as CSV")
        }
        _ if start.get(..32).is_some_and(|page| page.as_chunks().0.contains(&mdb::MAGIC)) => {
            ("an LMDB data file", "pipe it in from `mdb_dump`")
        }
        _ => return Ok(()),
    };
    bail!("it is {kind}; {remedy}")
}

/// The first lines of a file that are not blank.
pub(super) struct Sample<'a> {
    start: &'a [u8],
    lines: Vec<&'a [u8]>,
    /// For each row as CSV, how many of each of the delimiters it has outside quotes.
    rows: Vec<[usize; 3]>,
    was_utf16: bool,
}

impl<'a> Sample<'a> {
    pub(super) fn new(start: &'a [u8], ending: u8, was_utf16: bool) -> Self {
        let is_filled = |line: &&[u8]| !line.iter().all(|byte| b" \r".contains(byte));
        let lines = start.split(|&byte| byte == ending).filter(is_filled).take(SAMPLE_ROWS);
        let lines = lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line)).collect();
        let mut is_quoted = false;
        let rows = start.split(|&byte| {
            is_quoted ^= byte == b'"';
            byte == ending && !is_quoted
        });
        let count = |row: &[u8]| {
            let outside = || row.split(|&byte| byte == b'"').step_by(2).flatten();
            DELIMITERS.map(|delimiter| outside().filter(|&&byte| byte == delimiter).count())
        };
        let rows = rows.filter(is_filled).take(SAMPLE_ROWS).map(count).collect();
        Self { start, lines, rows, was_utf16 }
    }

    /// The format, and what separates its fields if it is a table.
    pub(super) fn format(&self, name: &Path, options: &ReadOptions) -> Result<(Format, u8)> {
        let named = Format::of_extension(name);
        let implied = options.delimiter.map(|_| Format::Csv);
        let implied = implied.or(options.tabs_in_values.then_some(Format::Tsv));
        let format = match options.format.or(implied) {
            Some(format) => format,
            None => match self.guess(named)? {
                // Whatever its name, it has no tab. Only a file of keys alone could be TSV.
                Format::Tsv if !options.ragged && self.has_only_other_delimiters() => Format::Csv,
                Format::Csv if options.ragged && named.is_none() && self.has_undivided_rows() => {
                    bail!(
                        "only some of its first lines have a delimiter; give --format csv to cut \
                         them there, or --format tsv to take each whole as a key"
                    )
                }
                Format::Tsv if self.has_quoted_cells()? => return Ok((Format::Csv, b'\t')),
                format => format,
            },
        };
        match (format, options.delimiter.or(self.declared_delimiter())) {
            (Format::Csv, Some(delimiter)) => Ok((format, delimiter)),
            (Format::Csv, None) => Ok((format, self.delimiter()?.unwrap_or(b','))),
            _ => Ok((format, b'\t')),
        }
    }

    /// Excel takes a first line of `sep=;` as naming the delimiter.
    pub(super) fn declared_delimiter(&self) -> Option<u8> {
        match *self.start.strip_prefix(b"sep=")? {
            [delimiter, b'\r' | b'\n', ..] if DELIMITERS.contains(&delimiter) => Some(delimiter),
            _ => None,
        }
    }

    fn guess(&self, named: Option<Format>) -> Result<Format> {
        let first = self.lines.first().copied().unwrap_or_default();
        if mdb::starts_dump(first) {
            return Ok(Format::Mdb);
        } else if ldb::starts_dump(first) {
            return Ok(Format::Ldb);
        } else if let Some(named) = named {
            return Ok(named);
        }
        if first.contains(&b'\t') {
            let could_be_csv =
                matches!(self.rows[..], [[commas, semicolons, 0], ..] if commas + semicolons > 0);
            ensure!(!could_be_csv, "its first line could be tsv or csv; give --format");
            let could_be_json = first.trim_ascii().contains(&b'\t') && json::is_object(first);
            ensure!(!could_be_json, "its first line could be tsv or jsonl; give --format");
            return Ok(Format::Tsv);
        }
        Ok(match json::starts_file(first) {
            true => Format::Jsonl,
            false if matches!(self.delimiter()?, None | Some(b'\t')) => Format::Tsv,
            false => Format::Csv,
        })
    }

    /// Whether a file with tabs is a spreadsheet's, whose fields may be in quotes: it is in UTF-16,
    /// or it has a line break that only quotes can explain.
    fn has_quoted_cells(&self) -> Result<bool> {
        let has_broken_row = self.lines.iter().any(|line| !line.contains(&b'\t'))
            && self.rows.iter().all(|&[.., tabs]| tabs > 0)
            && self.start.iter().filter(|&&byte| byte == b'"').nth(1).is_some();
        if self.was_utf16 || has_broken_row {
            return Ok(true);
        }
        let mut fields = self.lines.iter().flat_map(|line| line.split(|&byte| byte == b'\t'));
        ensure!(
            self.lines.is_empty() || !fields.all(|field| matches!(field, [b'"', .., b'"'])),
            "every field of its first lines is in quotes; give --format csv to take them off, or \
             --format tsv to keep them"
        );
        Ok(false)
    }

    fn has_undivided_rows(&self) -> bool {
        self.rows.contains(&[0; 3])
    }

    fn has_only_other_delimiters(&self) -> bool {
        self.rows.iter().all(|&[commas, semicolons, _]| commas + semicolons > 0)
            && self.lines.first().is_some_and(|line| !line.contains(&b'\t'))
    }

    /// The one that gives the most rows of one length.
    fn delimiter(&self) -> Result<Option<u8>> {
        let score = |which: usize| {
            let counts = || self.rows.iter().map(|row| row[which]).filter(|&count| count > 0);
            counts().map(|count| counts().filter(|&other| other == count).count()).max()
        };
        let mut scores = [0, 1, 2].map(|which| (score(which), DELIMITERS[which]));
        scores.sort_unstable();
        let [_, (next_score, next), (best_score, best)] = scores;
        ensure!(
            best_score.is_none() || next_score < best_score,
            "lines such as its first, {}, could be cut at {:?} or at {:?}; give --delimiter",
            excerpt(self.lines.first().copied().unwrap_or_default()),
            char::from(next),
            char::from(best)
        );
        Ok(best_score.map(|_| best))
    }
}
