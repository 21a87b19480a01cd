//! `get`, `scan`, `count` and `keyspaces`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::slice;

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::json;

use crate::arguments::{Json, Place, Range, Target, one_or_all};
use crate::format::notation::{Notation, starts_with_layout};
use crate::format::{Format, TableWriter, WriteOptions, json};
use crate::output::say;
use crate::spelling::Spelling;

#[derive(Args)]
pub(crate) struct Get {
    #[command(flatten)]
    target: Target,
    /// The key
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Write the value's bytes as they are, with no escapes and no newline
    #[arg(long, conflicts_with = "json")]
    raw: bool,
    #[command(flatten)]
    spelling: Spelling,
    #[command(flatten)]
    json: Json,
}

impl Get {
    /// Returns whether the key is there.
    pub(crate) fn run(self, out: &mut impl Write) -> Result<bool> {
        let keyspace = self.target.read()?;
        let key = self.spelling.to_find(&self.key, slice::from_ref(&keyspace))?;
        let Some(value) = keyspace.get(&key)? else {
            say("key not found");
            return Ok(false);
        };
        if self.json.json {
            json::write_pair(out, &key, Some(&value), self.spelling.notation())?;
        } else if self.raw {
            ensure!(
                !io::stdout().is_terminal() || is_text(&value),
                "the value holds bytes that a terminal would act on; redirect it, or leave out --raw"
            );
            out.write_all(&value)?;
        } else {
            write_line(out, &value, self.spelling.notation())?;
        }
        Ok(true)
    }
}

fn is_text(bytes: &[u8]) -> bool {
    let is_harmless =
        |(at, it): (usize, char)| !it.is_control() || starts_with_layout(&bytes[at..]);
    str::from_utf8(bytes).is_ok_and(|text| text.char_indices().all(is_harmless))
}

fn write_line(out: &mut impl Write, bytes: &[u8], notation: Notation) -> io::Result<()> {
    notation.write(out, bytes)?;
    out.write_all(b"\n")
}

#[derive(Args)]
pub(crate) struct Scan {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    range: Range,
    /// Start from the last key of the range
    #[arg(long)]
    reverse: bool,
    /// Pass over this many keys first, without reading them
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    skip: usize,
    /// Print at most this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Print no values
    #[arg(long)]
    keys_only: bool,
    #[command(flatten)]
    spelling: Spelling,
    #[command(flatten)]
    json: Json,
}

impl Scan {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let (keyspace, notation) = (self.target.read()?, self.spelling.notation());
        let span = self.range.span(self.spelling, slice::from_ref(&keyspace))?;
        let options = WriteOptions { hex: notation == Notation::Hex, ..WriteOptions::default() };
        let mut lines = TableWriter::new(Format::Tsv, &options);
        let mut print = |key: &[u8], value: Option<&[u8]>| match value {
            _ if self.json.json => json::write_pair(out, key, value, notation),
            Some(value) => lines.pair(out, key, value),
            None => write_line(out, key, notation),
        };
        if self.keys_only {
            self.each(keyspace.keys(span), |key| print(&key, None))
        } else {
            self.each(keyspace.range(span), |(key, value)| print(&key, Some(&value)))
        }
    }

    fn each<T>(
        &self,
        items: impl DoubleEndedIterator<Item = remix_db::Result<T>>,
        mut print: impl FnMut(T) -> io::Result<()>,
    ) -> Result<()> {
        let limit = self.limit.unwrap_or(usize::MAX);
        let print = |item: remix_db::Result<T>| Ok(print(item?)?);
        if self.reverse {
            items.rev().skip(self.skip).take(limit).try_for_each(print)
        } else {
            items.skip(self.skip).take(limit).try_for_each(print)
        }
    }
}

#[derive(Args)]
pub(crate) struct Count {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    range: Range,
    #[command(flatten)]
    spelling: Spelling,
    #[command(flatten)]
    json: Json,
}

impl Count {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let keyspace = self.target.read()?;
        let keys = keyspace.count(self.range.span(self.spelling, slice::from_ref(&keyspace))?)?;
        Ok(self.json.print(out, &json!({ "keys": keys }), keys)?)
    }
}

#[derive(Args)]
pub(crate) struct Keyspaces {
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    json: Json,
}

impl Keyspaces {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        for keyspace in one_or_all(&self.place.db.read()?, None)? {
            self.json.print(out, &json!({ "name": keyspace.name() }), keyspace.name())?;
        }
        Ok(())
    }
}
