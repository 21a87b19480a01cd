//! Writing pairs in any format.

use std::io::{self, Write};
use std::time::SystemTime;

use anyhow::Result;

use super::json::Shown;
use super::mdb::MapSize;
use super::notation::Notation;
use super::options::{Format, WriteOptions};
use super::table::{TableWriter, says_key_and_value};
use super::{json, ldb, mdb};

pub(crate) struct Writer<'a, W> {
    out: &'a mut W,
    format: Format,
    options: &'a WriteOptions,
    table: TableWriter,
    pairs: u64,
}

impl<'a, W: Write> Writer<'a, W> {
    /// Starts on the pairs of one keyspace. Only `mdb` has a use for its name and the size.
    pub(crate) fn begin(
        out: &'a mut W,
        format: Format,
        options: &'a WriteOptions,
        name: Option<&str>,
        size: MapSize,
    ) -> Result<Self> {
        let table = TableWriter::new(format, options);
        match format {
            Format::Tsv | Format::Csv if options.header => table.header(out)?,
            Format::Mdb => mdb::write_header(out, name, options.printable, size)?,
            _ => {}
        }
        Ok(Self { out, format, options, table, pairs: 0 })
    }

    /// The expiry is left out unless the format [holds one](Format::holds_expiry).
    pub(crate) fn pair(
        &mut self,
        key: &[u8],
        value: &[u8],
        expiry: Option<SystemTime>,
    ) -> io::Result<()> {
        self.pairs += 1;
        let Self { out, options, .. } = self;
        match self.format {
            Format::Tsv | Format::Csv => {
                // `load` would take this pair for a header, but after a blank line it asks.
                let is_first_row = self.pairs == 1 && !options.header && !options.hex;
                if is_first_row && says_key_and_value([key, value]) {
                    out.write_all(b"\n")?;
                }
                self.table.pair(out, key, value)
            }
            Format::Jsonl => json::write_pair(
                out,
                key,
                Some(Shown::Bytes(value)),
                expiry,
                Notation::hex_if(options.hex),
            ),
            Format::Mdb => {
                [key, value].iter().try_for_each(|it| mdb::write_data(out, it, options.printable))
            }
            Format::Ldb => ldb::write_pair(out, key, value),
        }
    }

    /// Whether `load` needs `--escapes` for the pairs so far.
    pub(crate) fn has_escapes(&self) -> bool {
        self.table.has_escapes
    }

    pub(crate) fn end(self) -> io::Result<()> {
        match self.format {
            Format::Tsv | Format::Csv | Format::Jsonl => Ok(()),
            Format::Mdb => mdb::write_end(self.out),
            Format::Ldb => ldb::write_end(self.out, self.pairs),
        }
    }
}
