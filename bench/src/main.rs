//! RemixDB's benchmarks. Each prints Markdown tables, which `docs/performance.md` holds.

mod clock;
mod compare;
mod costs;
mod engine;
mod footprint;
mod index;
mod kernel;
mod markdown;
mod sample;
mod store;
mod work;

use clap::Parser;

/// RemixDB's benchmarks. Tables go to standard output, and progress to standard error.
#[derive(Parser)]
enum Command {
    /// The same work on RemixDB, RocksDB, fjall, LMDB and redb: section 5.2 of the REMIX paper.
    Compare(Box<compare::Options>),
    /// The index against a merging iterator and Bloom filters: section 5.1 of the REMIX paper.
    Index(index::Options),
    /// The index inside another engine: the `lsm-tree` example against that crate's own reads.
    Host(index::host::Options),
    /// Write amplification, space and memory, and reads in the states that could slow them.
    Costs(costs::Options),
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Compare(options) => compare::run(*options),
        Command::Index(options) => index::run(&options),
        Command::Host(options) => index::host::run(&options),
        Command::Costs(options) => costs::run(options),
    }
}
