//! `delete`, `compact` and `checkpoint`.

use std::ffi::OsString;
use std::io::Write;
use std::slice;

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Args};
use indicatif::HumanBytes;
use remix_db::{Db, Error};
use serde_json::json;

use crate::arguments::{Json, Place, Range, Target, existing, one_or_all};
use crate::closing::{close, unless_taken_over};
use crate::format::check_limits;
use crate::location::Location;
use crate::output::{counted, say};
use crate::progress;
use crate::spelling::Spelling;

#[derive(Args)]
#[command(
    override_usage = "remixdb delete [OPTIONS] <DB> <KEY|--from <KEY>|--to <KEY>|--prefix <PREFIX>|--all>",
    group = ArgGroup::new("keys").args(["key", "from", "to", "prefix", "all"]).required(true).multiple(true),
)]
pub(crate) struct Delete {
    #[command(flatten)]
    target: Target,
    /// The one key to delete, if it is there
    #[arg(allow_negative_numbers = true, conflicts_with_all = ["Range", "all"])]
    key: Option<OsString>,
    #[command(flatten)]
    range: Range,
    /// Delete every key of the keyspace
    #[arg(long, conflicts_with = "Range")]
    all: bool,
    #[command(flatten)]
    spelling: Spelling,
    #[command(flatten)]
    json: Json,
}

impl Delete {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let (db, (keyspace, key, span)) = self.target.place.db.write(|db| {
            let keyspace = existing(db, &self.target.keyspace)?;
            let (spelling, keyspaces) = (self.spelling, slice::from_ref(&keyspace));
            let key = self.key.as_ref().map(|key| spelling.to_find(key, keyspaces)).transpose()?;
            let span = self.range.span(spelling, keyspaces)?;
            check_limits(key.as_deref().unwrap_or_default(), b"")?;
            span.check_limits()?;
            // An unset variable of the shell must not empty a store.
            ensure!(
                key.is_some() || self.all || !span.is_everything(),
                "that range holds every key; give --all to delete them"
            );
            Ok((keyspace, key, span))
        })?;
        let spinner = progress::spinner("deleting");
        let deleted = if let Some(key) = &key {
            // A key whose block is damaged can still be deleted.
            let was_there = keyspace.contains_key(key).unwrap_or(true);
            keyspace.delete(key)?;
            was_there.into()
        } else {
            let keys = keyspace.count(&span)?;
            keyspace.delete_range(&span)?;
            // This frees the tables that the range covers, even on a full disk.
            unless_taken_over(db.flush())
                .context("the keys are deleted, but their space could not be freed")?;
            keys
        };
        drop(keyspace);
        drop(spinner);
        close(db);
        if key.is_none() || self.json.json {
            let text = format!("deleted {}", counted(deleted, "key"));
            self.json.print(out, &json!({ "deleted": deleted }), text)?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub(crate) struct Compact {
    #[command(flatten)]
    place: Place,
    /// Only this keyspace [default: all]
    #[arg(long, value_name = "NAME")]
    keyspace: Option<String>,
    #[command(flatten)]
    range: Range,
    #[command(flatten)]
    spelling: Spelling,
    #[command(flatten)]
    json: Json,
}

impl Compact {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let (db, (span, keyspaces)) = self.place.db.write(|db| {
            let keyspaces = one_or_all(db, self.keyspace.as_deref())?;
            Ok((self.range.span(self.spelling, &keyspaces)?, keyspaces))
        })?;
        let spinner = progress::spinner("compacting");
        db.flush()?;
        let before = file_bytes(&db);
        let mut left_out = 0;
        for keyspace in keyspaces {
            match keyspace.compact(&span) {
                Err(Error::Undefined { what, name, .. }) => {
                    left_out += 1;
                    spinner.suspend(|| {
                        say(&format!(
                            "keyspace {:?} has the {what} {name:?}, which is a program's own; only \
                             that program can compact it",
                            keyspace.name()
                        ));
                    });
                }
                outcome => outcome?,
            }
        }
        let after = file_bytes(&db);
        drop(spinner);
        close(db);
        let text =
            format!("the files took {}, and now take {}", HumanBytes(before), HumanBytes(after));
        self.json.print(out, &json!({ "bytes_before": before, "bytes_after": after }), text)?;
        ensure!(left_out == 0, "{} could not be compacted", counted(left_out, "keyspace"));
        Ok(())
    }
}

fn file_bytes(db: &Db) -> u64 {
    let keyspaces = db.stats().keyspaces;
    keyspaces.iter().map(|it| it.table_bytes + it.index_bytes + it.value_bytes).sum()
}

#[derive(Args)]
pub(crate) struct Checkpoint {
    #[command(flatten)]
    place: Place,
    /// Where the copy goes: a folder or an s3:// URL, which is new or empty
    #[arg(value_hint = clap::ValueHint::DirPath)]
    copy: Location,
}

impl Checkpoint {
    pub(crate) fn run(self) -> Result<()> {
        let _spinner = progress::spinner("copying");
        self.place.db.checkpoint(&self.copy)
    }
}
