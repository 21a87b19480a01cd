//! The arguments that set a keyspace's stored options.

use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use clap::Args;
use remix_db::{Compression, Error, Keyspace, KeyspaceOptions, Options, SegmentSize, SimDisk};

use super::{BUILT_IN_OPERATORS, check_takes_expiry};
use crate::format::notation::Notation;
use crate::{counter, duration, progress};

/// A size, or `None` for the default.
type SizeOrDefault = Option<u64>;

#[derive(Args, Default, PartialEq)]
#[group(requires = "keyspace")]
#[command(next_help_heading = "Setting options; those that are not named stay as they are")]
pub(super) struct Settings {
    /// How tables and large values are compressed: none, lz4 or zstd
    #[arg(long, value_name = "CODEC", value_parser = compression)]
    compression: Option<Compression>,
    /// Zstandard's level, from -7 to 22
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    compression_level: Option<i32>,
    /// How much of a table is compressed together, from 1KiB to 64KiB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    block_bytes: Option<u64>,
    /// Values of this size and more are stored apart; or `never`, or `default`
    #[arg(long, value_name = "SIZE", value_parser = large_value_size)]
    large_value_bytes: Option<SizeOrDefault>,
    /// The most keys in a segment of the index: 16, 32 or 64
    #[arg(long, value_name = "N", value_parser = segment_size)]
    segment_size: Option<SegmentSize>,
    /// The size of a table, such as 64MiB; or `default` for that of the program that writes
    #[arg(long, value_name = "SIZE", value_parser = size_or_default)]
    table_bytes: Option<SizeOrDefault>,
    /// The operator for `merge`, which can never be changed: sum, min-bytes, max-bytes or append
    #[arg(long, value_name = "OPERATOR", value_parser = operator, conflicts_with = "ttl")]
    merge_operator: Option<String>,
    /// The filter that a program defines under this name
    #[arg(long, value_name = "NAME")]
    pub(super) compaction_filter: Option<String>,
    /// Remove the filter
    #[arg(long, conflicts_with = "compaction_filter")]
    no_compaction_filter: bool,
    /// Keys that are put from now on expire after this long, such as 90s, 15m, 12h or 30d
    #[arg(long, value_name = "DURATION")]
    #[arg(value_parser = duration::parse_time_to_live, allow_hyphen_values = true)]
    ttl: Option<Duration>,
    /// Remove the time to live; keys keep the expiries that they have
    #[arg(long, conflicts_with = "ttl")]
    no_ttl: bool,
}

impl Settings {
    /// The library stores only the name of a filter that is defined. This one keeps every pair, just
    /// as a store does that lacks its filter. No such stand-in could be right for an operator.
    pub(super) fn store_options(&self) -> Options {
        let define = |options: Options, name| options.define_filter(name, |_, _| true);
        self.compaction_filter.iter().fold(Options::new(), define)
    }

    /// Tries them on a store in memory, so that a mistake creates no store and stops no writer.
    pub(super) fn check(&self) -> Result<()> {
        let trial = self.store_options().open_store(SimDisk::new())?;
        trial.keyspace_with("trial", self.over(&KeyspaceOptions::new())).map(drop).map_err(reword)
    }

    /// As [`over`](Self::over), if they suit the keyspace.
    pub(super) fn for_existing(&self, keyspace: &Keyspace) -> Result<KeyspaceOptions> {
        let (name, stored) = (keyspace.name(), keyspace.options()?);
        if self.ttl.is_some() {
            check_takes_expiry(name, &stored)?;
        }
        match (self.merge_operator.as_deref(), stored.get_merge_operator()) {
            (Some(new), Some(old)) => ensure!(
                new == old,
                "keyspace {name:?} has the merge operator {old:?}, which cannot be changed"
            ),
            (Some(_), None) if stored.get_time_to_live().is_some() && !self.no_ttl => bail!(
                "keyspace {name:?} has a time to live, so it cannot have a merge operator; \
                 --no-ttl removes that"
            ),
            (Some(counter::OPERATOR), None) => check_all_are_counters(keyspace)?,
            _ => {}
        }
        Ok(self.over(&stored))
    }

    /// What to give the library, to change only the options that are named. It leaves the operator,
    /// the filter and the time to live alone, and replaces the rest.
    pub(super) fn over(&self, stored: &KeyspaceOptions) -> KeyspaceOptions {
        let mut new = KeyspaceOptions::new()
            .compression(self.compression.unwrap_or(stored.get_compression()))
            .compression_level(self.compression_level.unwrap_or(stored.get_compression_level()))
            .block_bytes(self.block_bytes.unwrap_or(stored.get_block_bytes()))
            .segment_size(self.segment_size.unwrap_or(stored.get_segment_size()));
        if let Some(bytes) = self.large_value_bytes.unwrap_or(stored.get_large_value_bytes()) {
            new = new.large_value_bytes(bytes);
        }
        if let Some(bytes) = self.table_bytes.unwrap_or(stored.get_table_bytes()) {
            new = new.table_bytes(bytes);
        }
        if let Some(name) = &self.merge_operator {
            new = new.merge_operator(name);
        }
        new = match &self.compaction_filter {
            Some(name) => new.compaction_filter(name),
            None if self.no_compaction_filter => new.without_compaction_filter(),
            None => new,
        };
        match self.ttl {
            Some(ttl) => new.time_to_live(ttl),
            None if self.no_ttl => new.without_time_to_live(),
            None => new,
        }
    }
}

/// An operator is for good, and `sum` could never add to any other value.
fn check_all_are_counters(keyspace: &Keyspace) -> Result<()> {
    let _spinner = progress::spinner("checking the values");
    let mut cursor = keyspace.cursor(..);
    while let Some((key, value)) = cursor.next()? {
        ensure!(
            counter::number(value).is_some(),
            "the key {} has the value {}, but \"sum\" adds counters of 8 bytes; `remixdb load \
             --decimal` stores numbers as those",
            Notation::Escaped.excerpt(key),
            Notation::Escaped.excerpt(value)
        );
    }
    Ok(())
}

/// The library names an option by its method.
pub(super) fn reword(error: Error) -> anyhow::Error {
    match error {
        Error::InvalidOption { name, reason, .. } => {
            anyhow!("cannot set --{}: {reason}", name.replace('_', "-"))
        }
        other => other.into(),
    }
}

fn compression(text: &str) -> Result<Compression, &'static str> {
    let mut codecs = [Compression::None, Compression::Lz4, Compression::Zstd].into_iter();
    codecs
        .find(|it| text.eq_ignore_ascii_case(&it.to_string()))
        .ok_or("it must be none, lz4 or zstd")
}

fn segment_size(text: &str) -> Result<SegmentSize, &'static str> {
    let mut sizes = [SegmentSize::D16, SegmentSize::D32, SegmentSize::D64].into_iter();
    sizes.find(|&it| text.parse() == Ok(it as u32)).ok_or("it must be 16, 32 or 64")
}

fn operator(text: &str) -> Result<String, &'static str> {
    BUILT_IN_OPERATORS.contains(&text).then(|| text.into()).ok_or(
        "it must be sum, min-bytes, max-bytes or append; any other is set by the program that \
         defines it",
    )
}

fn size(text: &str) -> Result<u64, &'static str> {
    let bytes = parse_size::Config::new().with_binary().parse_size(text);
    bytes.map_err(|_| "write a size, such as 4096, 8KiB or 64MiB")
}

fn size_or_default(text: &str) -> Result<SizeOrDefault, &'static str> {
    if text == "default" { Ok(None) } else { size(text).map(Some) }
}

fn large_value_size(text: &str) -> Result<SizeOrDefault, &'static str> {
    if text == "never" { Ok(Some(u64::MAX)) } else { size_or_default(text) }
}
