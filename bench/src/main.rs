//! RemixDB's benchmarks. Each prints Markdown tables, which `docs/performance.md` holds.

mod index;
mod markdown;
mod sample;

use clap::Parser;

/// RemixDB's benchmarks. Tables go to standard output, and progress to standard error.
#[derive(Parser)]
enum Command {
    /// The index against a merging iterator and Bloom filters: section 5.1 of the REMIX paper.
    Index(index::Options),
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Index(options) => index::run(&options),
    }
}
