//! What RemixDB costs in writes, space and memory, and how that changes as a store grows.

mod cliffs;
mod expiry;
mod merged_key;
mod options;
mod pops;
mod reads;
mod resources;
mod scaling;
mod sessions;
mod shortcuts;
mod value_space;
mod writes;

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result};

pub use self::options::Options;
use self::options::Row;
use crate::markdown::machine;

/// Measures a row, and returns its tables.
type Measure = fn(&Options) -> Result<String>;

/// Each with the name of its file.
const OTHER_ROWS: [(Row, &str, Measure); 17] = [
    (Row::Space, "space", resources::space),
    (Row::ValueSpace, "value-space", value_space::run),
    (Row::Staged, "staged", reads::staged_runs),
    (Row::ColdGet, "cold-get", reads::cold_get),
    (Row::Growth, "growth", resources::growth),
    (Row::Jobs, "jobs", scaling::jobs),
    (Row::Commits, "commits", scaling::commits),
    (Row::Opening, "opening", scaling::opening),
    (Row::Memory, "memory", resources::memory),
    (Row::Deleted, "deleted", reads::deleted_keys),
    (Row::Shortcuts, "shortcuts", shortcuts::run),
    (Row::MergedKey, "merged-key", merged_key::run),
    (Row::Expiring, "expiring", expiry::not_yet_reached),
    (Row::Expired, "expired", expiry::seek_past_expired),
    (Row::Sessions, "sessions", sessions::run),
    (Row::Pops, "pops", pops::run),
    (Row::Cliffs, "cliffs", cliffs::run),
];

pub fn run(options: Options) -> Result<()> {
    let options = &options.resolved()?;
    let out = &options.out;
    fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
    println!("{}.\n", machine());
    part(options, "writes", writes::run)?;
    let mut others = OTHER_ROWS.into_iter().filter(|&(row, ..)| options.has(row));
    others.try_for_each(|(_, name, measure)| part(options, name, measure))
}

/// Writes its results at once, if there are any.
fn part(options: &Options, name: &str, measure: Measure) -> Result<()> {
    let start = Instant::now();
    let tables = measure(options).with_context(|| format!("in the costs of `{name}`"))?;
    if !tables.is_empty() {
        let file = options.out.join(format!("costs-{name}.md"));
        fs::write(file, format!("{}.\n\n{tables}", machine()))?;
        print!("{tables}");
        eprintln!("{name} took {:.0} s", start.elapsed().as_secs_f64());
    }
    Ok(())
}
