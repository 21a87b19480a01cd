//! `verify` and `repair`.

use std::io::{self, Write};

use anyhow::Result;
use clap::Args;
use indicatif::{HumanBytes, HumanCount};
use remix_db::{Access, Error, LostRange, Options, Verification};
use serde_json::{Value, json};

use crate::arguments::{Json, Place};
use crate::format::json::{insert_bytes, write_line};
use crate::format::notation::Notation;
use crate::location::Location;
use crate::output::printable;
use crate::progress;

#[derive(Args)]
pub(crate) struct Verify {
    #[command(flatten)]
    place: Place,
    /// Read without memory maps, so that a bad sector is an error and not a crash
    #[arg(long)]
    pread: bool,
    #[command(flatten)]
    json: Json,
}

impl Verify {
    /// Returns whether the store is whole.
    pub(crate) fn run(self, out: &mut impl Write) -> Result<bool> {
        let spinner = progress::spinner("verifying");
        let found = self.place.db.verify(&self.options())?;
        drop(spinner);
        if self.json.json {
            write_line(out, &findings(&found))?;
        } else {
            print_findings(&found, out)?;
            match (found.problems.is_empty(), found.is_repairable()) {
                (true, _) => {}
                (_, true) => writeln!(out, "`remixdb repair` can mend this with no loss")?,
                (_, false) => writeln!(out, "`remixdb repair` can save the rest into a new store")?,
            }
        }
        Ok(found.problems.is_empty())
    }

    fn options(&self) -> Options {
        Options::new().access(if self.pread { Access::Pread } else { Access::Map })
    }
}

#[derive(Args)]
pub(crate) struct Repair {
    #[command(flatten)]
    verify: Verify,
    /// Where the new store goes, if one is needed [default: DB with .salvaged added]
    #[arg(long, value_name = "NEW_DB", value_hint = clap::ValueHint::DirPath)]
    into: Option<Location>,
}

impl Repair {
    /// Returns whether nothing was lost.
    pub(crate) fn run(self, out: &mut impl Write) -> Result<bool> {
        let Verify { place: Place { db }, json: Json { json }, .. } = &self.verify;
        self.into.iter().try_for_each(Location::check)?;
        let spinner = progress::spinner("repairing");
        let mut found = db.repair(&self.verify.options())?;
        let (mut into, mut lost) = (None, Vec::new());
        if !found.is_repairable() {
            spinner.set_message("salvaging");
            let into = into.insert(self.into.map_or_else(|| db.beside("salvaged"), Ok)?);
            let saved = db.salvage(&self.verify.options(), into)?;
            let known = messages(&found.problems);
            found
                .problems
                .extend(saved.problems.into_iter().filter(|it| !known.contains(&it.to_string())));
            lost = saved.lost;
        }
        drop(spinner);

        if *json {
            let mut object = findings(&found);
            object["salvaged_into"] = json!(into.map(|into| into.to_string()));
            object["lost"] = lost.iter().map(range_as_json).collect();
            write_line(out, &object)?;
            return Ok(lost.is_empty());
        }
        print_findings(&found, out)?;
        if let Some(into) = into {
            let saved = format!("saved what could be read into {into}, and left {db} as it was");
            writeln!(out, "{}", printable(&saved))?;
            if lost.is_empty() {
                writeln!(out, "nothing was lost")?;
            } else {
                writeln!(
                    out,
                    "keys in these ranges may be missing there, or have an older value:"
                )?;
                lost.iter().try_for_each(|range| print_range(range, out))?;
            }
        } else if !found.problems.is_empty() {
            writeln!(out, "indexes rebuilt: {}; nothing was lost", found.problems.len())?;
        }
        Ok(lost.is_empty())
    }
}

fn messages(problems: &[Error]) -> Vec<String> {
    problems.iter().map(Error::to_string).collect()
}

fn findings(found: &Verification) -> Value {
    json!({
        "tables": found.tables,
        "value_files": found.value_files,
        "entries": found.entries,
        "bytes": found.bytes,
        "problems": messages(&found.problems),
        "repairable": found.is_repairable(),
    })
}

fn print_findings(found: &Verification, out: &mut impl Write) -> io::Result<()> {
    messages(&found.problems).iter().try_for_each(|it| writeln!(out, "{}", printable(it)))?;
    let (entries, bytes) = (HumanCount(found.entries), HumanBytes(found.bytes));
    let damaged = found.problems.len();
    writeln!(
        out,
        "tables: {}, table entries: {entries}, size: {bytes}, damaged files: {damaged}",
        found.tables
    )
}

fn range_as_json(range: &LostRange) -> Value {
    let mut object = json!({ "keyspace": range.keyspace });
    insert_bytes(&mut object, "from", &range.start, Notation::Escaped);
    if let Some(end) = &range.end {
        insert_bytes(&mut object, "to", end, Notation::Escaped);
    }
    object
}

fn print_range(range: &LostRange, out: &mut impl Write) -> io::Result<()> {
    write!(out, "  keyspace {:?}:", range.keyspace)?;
    let start = Some(&range.start).filter(|start| !start.is_empty());
    for (word, key) in [(" from ", start), (" up to ", range.end.as_ref())] {
        if let Some(key) = key {
            write!(out, "{word}{}", Notation::Escaped.show(key))?;
        }
    }
    writeln!(out, "{}", if start.is_none() && range.end.is_none() { " any key" } else { "" })
}
