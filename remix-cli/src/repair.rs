//! `verify` and `repair`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use indicatif::{HumanBytes, HumanCount, ProgressBar};
use remix_db::{Error, LostRange, Verification};

use crate::arguments::Suspect;
use crate::tsv;

/// Returns whether the store is whole.
pub(crate) fn verify(suspect: &Suspect, out: &mut impl Write) -> Result<bool> {
    let found = with_spinner("verifying", || suspect.options().verify(&suspect.db))?;
    print_findings(&found, out)?;
    match (found.problems.is_empty(), found.is_repairable()) {
        (true, _) => {}
        (_, true) => writeln!(out, "`remixdb repair` can mend this with no loss")?,
        (_, false) => writeln!(out, "`remixdb repair` can save the rest into a new store")?,
    }
    Ok(found.problems.is_empty())
}

/// Returns whether nothing was lost.
pub(crate) fn repair(
    suspect: &Suspect,
    into: Option<PathBuf>,
    out: &mut impl Write,
) -> Result<bool> {
    let found = with_spinner("repairing", || suspect.options().repair(&suspect.db))?;
    print_findings(&found, out)?;
    if found.is_repairable() {
        if !found.problems.is_empty() {
            writeln!(out, "indexes rebuilt: {}; nothing was lost", found.problems.len())?;
        }
        return Ok(true);
    }
    out.flush()?;
    let into = into.map_or_else(|| beside(&suspect.db), Ok)?;
    let saved = with_spinner("salvaging", || suspect.options().salvage(&suspect.db, &into))?;
    let known: Vec<_> = found.problems.iter().map(Error::to_string).collect();
    for problem in saved.problems.iter().map(Error::to_string).filter(|it| !known.contains(it)) {
        writeln!(out, "{problem}")?;
    }
    let (old, new) = (suspect.db.display(), into.display());
    writeln!(out, "saved what could be read into {new}, and left {old} as it was")?;
    if saved.lost.is_empty() {
        writeln!(out, "nothing was lost")?;
    } else {
        writeln!(out, "keys in these ranges may be missing there, or have an older value:")?;
        saved.lost.iter().try_for_each(|range| print_range(range, out))?;
    }
    Ok(saved.lost.is_empty())
}

/// The real path, so that `.` or a final slash cannot put the new store inside the old.
fn beside(db: &Path) -> io::Result<PathBuf> {
    Ok(db.canonicalize()?.with_added_extension("salvaged"))
}

fn with_spinner<T>(message: &'static str, work: impl FnOnce() -> T) -> T {
    let spinner = ProgressBar::new_spinner().with_message(message);
    spinner.enable_steady_tick(Duration::from_millis(100));
    let outcome = work();
    spinner.finish_and_clear();
    outcome
}

fn print_findings(found: &Verification, out: &mut impl Write) -> io::Result<()> {
    found.problems.iter().try_for_each(|problem| writeln!(out, "{problem}"))?;
    let (entries, bytes) = (HumanCount(found.entries), HumanBytes(found.bytes));
    let damaged = found.problems.len();
    writeln!(
        out,
        "tables: {}, table entries: {entries}, size: {bytes}, damaged files: {damaged}",
        found.tables
    )
}

fn print_range(range: &LostRange, out: &mut impl Write) -> io::Result<()> {
    write!(out, "  keyspace {:?}:", range.keyspace)?;
    let start = Some(&range.start).filter(|start| !start.is_empty());
    for (word, key) in [(" from ", start), (" up to ", range.end.as_ref())] {
        if let Some(key) = key {
            out.write_all(word.as_bytes())?;
            tsv::write_field(out, key)?;
        }
    }
    writeln!(out, "{}", if start.is_none() && range.end.is_none() { " any key" } else { "" })
}
