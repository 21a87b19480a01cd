//! RemixDB's benchmarks. Each prints Markdown tables, which `docs/performance.md` holds.

mod database;
mod index;
mod markdown;
mod sample;

use clap::Parser;

/// RemixDB's benchmarks. Tables go to standard output, and progress to standard error.
#[derive(Parser)]
enum Command {
    /// The index against a merging iterator and Bloom filters: section 5.1 of the REMIX paper.
    Index(index::Options),
    /// The database through its API: a load, reads, and counts and skips against scans.
    Database(database::Options),
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Index(options) => index::run(&options),
        Command::Database(options) => database::run(&options),
    }
}
