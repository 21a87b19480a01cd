//! A file's format and delimiter: from the options, else its extension, else its first line.

use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::lines::{Lines, peek, without_ending};
use super::notation::excerpt;
use super::options::{Clutter, Format, ReadOptions, is_delimiter};
use super::{json, ldb, mdb};

/// The format, and what separates its fields if it is a table. It takes a `sep=` line off `lines`.
pub(super) fn format(
    lines: &mut Lines<'_>,
    name: &Path,
    options: &ReadOptions,
) -> Result<(Format, u8)> {
    let start = peek(&mut lines.input)?;
    let drops_comments = options.drop.contains(&Clutter::Comments);
    let filled =
        Vec::from_iter(start.split(|&byte| byte == lines.ending).map(without_ending).filter(
            |line| !(line.iter().all(|&byte| byte == b' ') || drops_comments && line[0] == b'#'),
        ));
    // Excel takes a first line of `sep=;` as naming the delimiter.
    let declared = match filled.first().and_then(|line| line.strip_prefix(b"sep=")) {
        Some(&[byte]) if is_delimiter(byte) && start.starts_with(b"sep=") => Some(byte),
        _ => None,
    };
    let format = match options.given_format().or(Format::of_extension(name)) {
        Some(format) => format,
        None if declared.is_some_and(|byte| byte != b'\t') => Format::Csv,
        None => of_first_line(&filled, options)?,
    };
    if format != Format::Csv {
        return Ok((format, b'\t'));
    }
    if let Some(byte) = declared.filter(|&byte| options.delimiter.is_none_or(|it| it == byte)) {
        return lines.advance().map(|_| (format, byte));
    }
    match (options.delimiter, &delimiters(&filled)[..]) {
        (Some(byte), _) | (None, &[byte]) => Ok((format, byte)),
        (None, []) => Ok((format, b',')),
        (None, &[one, other, ..]) => bail!(
            "its first row, {}, could be cut at {:?} or at {:?}; give --delimiter",
            excerpt(filled[0]),
            char::from(one),
            char::from(other)
        ),
    }
}

fn of_first_line(lines: &[&[u8]], options: &ReadOptions) -> Result<Format> {
    let Some(first) = lines.first() else { return Ok(Format::Tsv) };
    let is_csv = delimiters(lines).first().is_some_and(|&byte| byte != b'\t');
    if mdb::starts_dump(first) {
        Ok(Format::Mdb)
    } else if ldb::starts_dump(first) {
        Ok(Format::Ldb)
    } else if first.contains(&b'\t') {
        ensure!(!is_csv, "its first line could be tsv or csv; give --format");
        let is_json = first.trim_ascii().contains(&b'\t') && json::is_whole(first);
        ensure!(!is_json, "its first line could be tsv or jsonl; give --format");
        Ok(Format::Tsv)
    } else if json::starts_file(first) {
        Ok(Format::Jsonl)
    } else {
        // In a list of keys alone, a comma may be part of a key.
        ensure!(
            !(is_csv && options.ragged && lines.iter().any(|line| delimiters(&[line]).is_empty())),
            "only some of its lines have a delimiter; give --format csv to cut them there, or \
             --format tsv to take each whole as a key"
        );
        Ok(if is_csv { Format::Csv } else { Format::Tsv })
    }
}

/// The usual delimiters that stand outside quotes, in the first row that has any.
fn delimiters(lines: &[&[u8]]) -> Vec<u8> {
    let (mut found, mut is_quoted) = (Vec::new(), false);
    for line in lines {
        for &byte in *line {
            is_quoted ^= byte == b'"';
            if !is_quoted && b"\t,;".contains(&byte) && !found.contains(&byte) {
                found.push(byte);
            }
        }
        if !found.is_empty() {
            break;
        }
    }
    found.sort_unstable();
    found
}
