//! `get`, `scan` and `count`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::slice;
use std::time::SystemTime;

use anyhow::{Result, ensure};
use clap::Args;
use remix_db::{Bytes, Keyspace, View};
use serde_json::json;

use crate::arguments::{Json, Range, Span, Target};
use crate::counter;
use crate::format::json::Shown;
use crate::format::notation::{Notation, starts_with_layout};
use crate::format::{Format, TableWriter, WriteOptions, expiry, json};
use crate::output::{counted, say};
use crate::spelling::Spelling;

/// Shows the values of a keyspace: its counters as numbers, unless they are wanted in hexadecimal.
struct Values {
    are_counters: bool,
    /// How many should have been counters, and were not.
    misfits: u64,
}

impl Values {
    fn of(keyspace: &Keyspace, spelling: Spelling) -> Result<Self> {
        Ok(Self { are_counters: !spelling.hex && counter::holds_counters(keyspace)?, misfits: 0 })
    }

    fn show<'a>(&mut self, value: &'a [u8]) -> Shown<'a> {
        let number = counter::number(value).filter(|_| self.are_counters);
        self.misfits += u64::from(self.are_counters && number.is_none());
        number.map_or(Shown::Bytes(value), Shown::Number)
    }

    /// The text 5 looks just like the counter 5.
    fn report_misfits(&self) {
        if self.misfits > 0 {
            let values = counted(self.misfits, "value");
            say(&format!("note: {values} shown as text, for lack of the 8 bytes of a counter"));
        }
    }
}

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
    /// Print when the key expires, or `never`, and not its value
    #[arg(long, conflicts_with = "raw")]
    expiry: bool,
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
        // The value and its expiry must be those of one moment.
        let (view, notation) = (keyspace.view(), self.spelling.notation());
        let value = if self.expiry { None } else { view.get(&key)? };
        if value.is_none() && !(self.expiry && view.contains_key(&key)?) {
            say("key not found");
            return Ok(false);
        }
        let mut values = Values::of(&keyspace, self.spelling)?;
        match value {
            _ if self.json.json => {
                let value = value.as_deref().map(|value| values.show(value));
                json::write_pair(out, &key, value, view.expiry(&key)?, notation)?;
            }
            None => writeln!(out, "{}", view.expiry(&key)?.map_or("never".into(), expiry::show))?,
            Some(value) if self.raw => {
                ensure!(
                    !io::stdout().is_terminal() || is_text(&value),
                    "the value holds bytes that a terminal would act on; redirect it, or leave out --raw"
                );
                out.write_all(&value)?;
            }
            Some(value) => write_line(out, &values.show(&value).text(), notation)?,
        }
        values.report_misfits();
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
        if self.keys_only {
            return self.print_keys(&keyspace.view(), &span, out);
        }
        let options = WriteOptions { hex: notation == Notation::Hex, ..WriteOptions::default() };
        let mut lines = TableWriter::new(Format::Tsv, &options);
        let mut values = Values::of(&keyspace, self.spelling)?;
        self.each_pair(&keyspace.view(), &span, |key, value, expiry| match values.show(value) {
            value if self.json.json => json::write_pair(out, key, Some(value), expiry, notation),
            value => lines.pair(out, key, &value.text()),
        })?;
        values.report_misfits();
        Ok(())
    }

    fn print_keys(&self, view: &View, span: &Span, out: &mut impl Write) -> Result<()> {
        let (keys, limit) = (view.keys(span), self.limit.unwrap_or(usize::MAX));
        let print = |key: remix_db::Result<Bytes>| {
            if self.json.json {
                Ok(json::write_pair(out, &key?, None, None, self.spelling.notation())?)
            } else {
                Ok(write_line(out, &key?, self.spelling.notation())?)
            }
        };
        if self.reverse {
            keys.rev().skip(self.skip).take(limit).try_for_each(print)
        } else {
            keys.skip(self.skip).take(limit).try_for_each(print)
        }
    }

    /// Only a cursor gives expiries, and only an iterator skips in both directions.
    fn each_pair(
        &self,
        view: &View,
        span: &Span,
        mut print: impl FnMut(&[u8], &[u8], Option<SystemTime>) -> io::Result<()>,
    ) -> Result<()> {
        let (mut keys, mut cursor) = (view.keys(span), view.cursor(span));
        let first = if self.reverse { keys.nth_back(self.skip) } else { keys.nth(self.skip) };
        let Some(first) = first.transpose()? else { return Ok(()) };
        for printed in 0..self.limit.unwrap_or(usize::MAX) {
            match printed {
                0 => cursor.seek(&first)?,
                _ if self.reverse => cursor.prev()?,
                _ => cursor.next()?,
            };
            let Some((key, value)) = cursor.current() else { break };
            print(key, value, cursor.expiry())?;
        }
        Ok(())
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
