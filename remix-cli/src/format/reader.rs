//! Reading pairs from a file of any format.

use std::io::BufRead;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use remix_db::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use super::detect::{self, Sample};
use super::lines::Lines;
use super::oddities::Oddities;
use super::options::{Format, ReadOptions};
use super::record::{Item, Parser, Record};
use super::table::TableParser;
use super::{json, ldb, mdb};

pub(crate) struct Reader<'a> {
    format: Format,
    parser: Box<dyn Parser + 'a>,
    oddities: Oddities,
    pairs: u64,
}

impl<'a> Reader<'a> {
    /// `name` is a clue to the format.
    pub(crate) fn new(
        input: impl BufRead + 'a,
        name: &Path,
        options: &ReadOptions,
    ) -> Result<Self> {
        let mut lines = Lines::new(input)?;
        while lines.number() < options.skip_lines {
            let line = lines.number() + 1;
            let has_line = lines.advance().with_context(|| format!("line {line}"))?;
            ensure!(has_line, "it ends before the {} lines of --skip-lines", options.skip_lines);
        }
        let start = lines.peek();
        let sample = Sample::new(&start, lines.ending, lines.was_utf16);
        detect::refuse_binary(&start)?;
        let (format, delimiter) = sample.format(name, options)?;
        options.check(format)?;
        lines.may_be_hex = options.hex;
        if format == Format::Csv && sample.declared_delimiter().is_some() {
            lines.advance()?;
        }
        let parser: Box<dyn Parser> = match format {
            Format::Tsv | Format::Csv => {
                Box::new(TableParser::new(lines, format, delimiter, options)?)
            }
            Format::Jsonl => Box::new(json::JsonParser::new(lines, options)),
            Format::Mdb => Box::new(mdb::MdbParser::new(lines)),
            Format::Ldb => Box::new(ldb::LdbParser::new(lines)),
        };
        Ok(Self { format, parser, oddities: Oddities::default(), pairs: 0 })
    }

    pub(crate) fn format(&self) -> Format {
        self.format
    }

    /// A pair is within the store's limits. An error names its line, and ends the reading.
    pub(crate) fn next(&mut self, record: &mut Record) -> Result<Item> {
        let item = self.parser.next(record, &mut self.oddities);
        let item = item.and_then(|item| check_limits(&record.key, &record.value).map(|()| item));
        self.pairs += u64::from(matches!(item, Ok(Item::Pair)));
        item.with_context(|| format!("line {}", self.parser.line()))
    }

    /// What was odd about the pairs so far.
    pub(crate) fn notes(&self) -> Vec<String> {
        self.oddities.notes(self.pairs)
    }
}

pub(crate) fn check_limits(key: &[u8], value: &[u8]) -> Result<()> {
    for (what, bytes, limit) in
        [("key", key.len(), MAX_KEY_BYTES), ("value", value.len(), MAX_VALUE_BYTES)]
    {
        ensure!(bytes <= limit, "the {what} has {bytes} bytes, over the limit of {limit}");
    }
    Ok(())
}
