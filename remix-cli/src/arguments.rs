//! The arguments that several commands share.

use std::borrow::Cow;
use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::ops::Bound;

use anyhow::{Context, Result};
use clap::Args;
use remix_db::{Db, KeyRange, Keyspace, MAX_KEYSPACE_NAME_BYTES, Prefix};
use serde_json::Value;

use crate::format::{check_limits, json};
use crate::location::Location;
use crate::output::printable;
use crate::spelling::Spelling;

pub(crate) const DEFAULT_KEYSPACE: &str = "default";

#[derive(Args)]
pub(crate) struct Place {
    /// The store: a folder, or s3://BUCKET/PREFIX
    #[arg(value_hint = clap::ValueHint::DirPath)]
    pub(crate) db: Location,
}

#[derive(Args)]
pub(crate) struct Target {
    #[command(flatten)]
    pub(crate) place: Place,
    /// The keyspace to use
    #[arg(long, value_name = "NAME", default_value = DEFAULT_KEYSPACE, value_parser = keyspace_name)]
    pub(crate) keyspace: String,
}

impl Target {
    pub(crate) fn read(&self) -> Result<Keyspace> {
        existing(&self.place.db.read()?, &self.keyspace)
    }
}

/// The library checks a new name only once the store is open, which on S3 stops its writer.
pub(crate) fn keyspace_name(name: &str) -> Result<String, String> {
    let fits = (1..=MAX_KEYSPACE_NAME_BYTES).contains(&name.len());
    fits.then(|| name.into()).ok_or(format!("a name has 1 to {MAX_KEYSPACE_NAME_BYTES} bytes"))
}

pub(crate) fn existing(db: &Db, name: &str) -> Result<Keyspace> {
    db.existing_keyspace(name)
        .with_context(|| format!("there is no keyspace {name:?}; `remixdb keyspaces` lists them"))
}

/// The one that is named, or else all.
pub(crate) fn one_or_all(db: &Db, name: Option<&str>) -> Result<Vec<Keyspace>> {
    match name {
        Some(name) => Ok(vec![existing(db, name)?]),
        None => db.keyspace_names().iter().map(|name| existing(db, name)).collect(),
    }
}

#[derive(Args, Clone, Copy)]
pub(crate) struct Json {
    /// Print JSON, one object on each line
    #[arg(long)]
    pub(crate) json: bool,
}

impl Json {
    /// Prints one line, in the form that was asked for.
    pub(crate) fn print(
        self,
        out: &mut impl Write,
        object: &Value,
        text: impl Display,
    ) -> io::Result<()> {
        if self.json {
            json::write_line(out, object)
        } else {
            writeln!(out, "{}", printable(&text.to_string()))
        }
    }
}

/// The keys that meet all the conditions given.
#[derive(Args)]
pub(crate) struct Range {
    /// Only keys from this one on
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    from: Option<OsString>,
    /// Only keys before this one
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    to: Option<OsString>,
    /// Only keys that start with this
    #[arg(long, allow_hyphen_values = true)]
    prefix: Option<OsString>,
}

impl Range {
    pub(crate) fn span(&self, spelling: Spelling, keyspaces: &[Keyspace]) -> Result<Span> {
        let bytes = |argument: &Option<OsString>| {
            argument.as_ref().map(|it| spelling.to_find(it, keyspaces)).transpose()
        };
        let prefix = Prefix(bytes(&self.prefix)?.unwrap_or_default());
        let past_prefix = match prefix.upper() {
            Bound::Excluded(end) => Some(end.into_owned()),
            _ => None,
        };
        Ok(Span {
            start: bytes(&self.from)?.unwrap_or_default().max(prefix.0),
            end: bytes(&self.to)?.into_iter().chain(past_prefix).min(),
        })
    }
}

/// The keys from `start` up to, but not including, `end`.
pub(crate) struct Span {
    start: Vec<u8>,
    end: Option<Vec<u8>>,
}

impl Span {
    pub(crate) fn check_limits(&self) -> Result<()> {
        self.end.iter().chain([&self.start]).try_for_each(|key| check_limits(key, b""))
    }

    pub(crate) fn is_everything(&self) -> bool {
        self.start.is_empty() && self.end.is_none()
    }
}

impl KeyRange for Span {
    fn lower(&self) -> Bound<Cow<'_, [u8]>> {
        Bound::Included(Cow::from(&self.start))
    }

    fn upper(&self) -> Bound<Cow<'_, [u8]>> {
        self.end.as_ref().map_or(Bound::Unbounded, |end| Bound::Excluded(end.into()))
    }
}
