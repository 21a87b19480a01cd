//! The command line, and the stores and ranges that it names.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::{Args, Parser};
use remix_db::{Access, Db, KeyRange, Keyspace, Options, Prefix};

use crate::tsv::{self, Dialect};

const AFTER_HELP: &str = r"Examples:
  remixdb load words words.tsv
  remixdb get words zebra
  remixdb scan words --prefix zeb --limit 10

In keys and values, \xNN stands for a control character or a byte that is not ASCII.
The exit status is 0 for success, 1 for a missing key or a damaged store, and 2 for an error.";

/// Load, query and check a RemixDB store
#[derive(Parser)]
#[command(name = "remixdb", version, after_help = AFTER_HELP)]
pub(crate) enum Command {
    /// Store the key<TAB>value lines of a file, creating the store if need be
    Load {
        #[command(flatten)]
        target: Target,
        /// The file to read, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        dialect: Dialect,
    },
    /// Print the value of a key
    Get {
        #[command(flatten)]
        target: Target,
        #[arg(allow_negative_numbers = true)]
        key: Text,
        /// Write the value's bytes as they are, with no escapes and no newline
        #[arg(long)]
        raw: bool,
    },
    /// Set the value of a key, creating the store if need be
    Put {
        #[command(flatten)]
        target: Target,
        #[arg(allow_negative_numbers = true)]
        key: Text,
        #[arg(allow_negative_numbers = true)]
        value: Text,
    },
    /// Delete a key
    Delete {
        #[command(flatten)]
        target: Target,
        #[arg(allow_negative_numbers = true)]
        key: Text,
    },
    /// Print key<TAB>value lines in key order
    Scan {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        range: Range,
        /// Print at most this many
        #[arg(long, value_name = "N")]
        limit: Option<u64>,
    },
    /// Show partitions, tables, sizes and the kernel in use
    Stats {
        /// The store's folder
        db: PathBuf,
    },
    /// Check every checksum, the order of keys, and each index against its tables
    Verify {
        #[command(flatten)]
        suspect: Suspect,
    },
    /// Rebuild lost or damaged indexes; after other damage, save what is left into a new store
    Repair {
        #[command(flatten)]
        suspect: Suspect,
        /// The new store's folder, if one is needed [default: DB with .salvaged added]
        #[arg(long, value_name = "FOLDER")]
        into: Option<PathBuf>,
    },
    /// Build a store in a temporary folder, query it, and print the rates
    Demo,
}

/// A key or a value, with its escapes undone.
#[derive(Clone)]
pub(crate) struct Text(Vec<u8>);

impl From<&OsStr> for Text {
    fn from(argument: &OsStr) -> Self {
        Self(tsv::unescape(argument.as_encoded_bytes()).into())
    }
}

impl AsRef<[u8]> for Text {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[derive(Args)]
pub(crate) struct Target {
    /// The store's folder
    db: PathBuf,
    /// The keyspace to use
    #[arg(long, value_name = "NAME", default_value = "default")]
    keyspace: String,
}

impl Target {
    /// It changes nothing, and works while another process is writing.
    pub(crate) fn read(&self) -> Result<Keyspace> {
        Ok(read_only(&self.db)?.keyspace(&self.keyspace)?)
    }

    /// The store and the keyspace must exist.
    pub(crate) fn write(&self) -> Result<(Db, Keyspace)> {
        let db = Options::new().create(false).open(&self.db)?;
        ensure!(
            db.keyspace_names().contains(&self.keyspace),
            "there is no keyspace {:?}",
            self.keyspace
        );
        Ok((db.clone(), db.keyspace(&self.keyspace)?))
    }

    pub(crate) fn create(&self) -> Result<(Db, Keyspace)> {
        let db = Db::open(&self.db)?;
        Ok((db.clone(), db.keyspace(&self.keyspace)?))
    }
}

pub(crate) fn read_only(path: &Path) -> Result<Db> {
    Ok(Options::new().read_only(true).open(path)?)
}

/// A store that may be damaged.
#[derive(Args)]
pub(crate) struct Suspect {
    /// The store's folder
    pub(crate) db: PathBuf,
    /// Read without memory maps, so that a bad sector is an error and not a crash
    #[arg(long)]
    pread: bool,
}

impl Suspect {
    pub(crate) fn options(&self) -> Options {
        Options::new().access(if self.pread { Access::Pread } else { Access::Map })
    }
}

/// The keys that meet all the conditions given.
#[derive(Args)]
pub(crate) struct Range {
    /// Start at this key
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    from: Option<Text>,
    /// Stop before this key
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    to: Option<Text>,
    /// Only keys that start with this
    #[arg(long, allow_hyphen_values = true)]
    prefix: Option<Text>,
}

impl KeyRange for Range {
    fn lower(&self) -> Bound<Cow<'_, [u8]>> {
        let start = self.from.iter().chain(&self.prefix).map(Text::as_ref).max();
        Bound::Included(start.unwrap_or_default().into())
    }

    fn upper(&self) -> Bound<Cow<'_, [u8]>> {
        let past_prefix = self.prefix.as_ref().and_then(|prefix| match Prefix(prefix).upper() {
            Bound::Excluded(end) => Some(Cow::Owned(end.into_owned())),
            _ => None,
        });
        let end = self.to.iter().map(|to| Cow::Borrowed(to.as_ref())).chain(past_prefix).min();
        end.map_or(Bound::Unbounded, Bound::Excluded)
    }
}
