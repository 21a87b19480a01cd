//! The same work on RemixDB and its peers.

mod chart;
mod compression;
mod day;
mod headline;
mod large;
mod latency;
mod lockstep;
mod main_store;
mod merges;
mod options;
mod shapes;
mod small_cache;
mod table;
mod threshold;
mod two_passes;
mod writers;
mod ycsb;

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result};

pub use self::options::Options;
use self::options::Part;
use self::table::Table;
use crate::markdown::machine;
use crate::work::{Model, Order};

pub fn run(options: Options) -> Result<()> {
    let options = &options.resolved();
    let out = &options.out;
    fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;

    part(options, Part::Headline, || headline::run(options))?;
    // The parts within each of these groups share their stores.
    if options.has_any(&[Part::Idle, Part::Threads, Part::Cold, Part::SmallCache, Part::Memtable]) {
        let mut stores = Vec::new();
        part(options, Part::Idle, || main_store::idle(options, &mut stores))?;
        if stores.is_empty() {
            stores =
                options.load(&Model::usual(options.pairs), options.main_config(), Order::Random)?;
        }
        part(options, Part::Threads, || main_store::threads(options, &stores))?;
        part(options, Part::Cold, || main_store::cold(options, &mut stores))?;
        part(options, Part::SmallCache, || small_cache::run(options, &mut stores))?;
        part(options, Part::Memtable, || main_store::half_full_memtable(options, stores))?;
    }
    if options.has_any(&[Part::Ycsb, Part::Latency]) {
        let mut stores = options.load(
            &Model::usual(options.small_pairs),
            options.small_config(),
            Order::Random,
        )?;
        part(options, Part::Ycsb, || ycsb::run(options, &mut stores))?;
        part(options, Part::Latency, || latency::run(options, &mut stores))?;
    }
    part(options, Part::Writers, || writers::run(options))?;
    part(options, Part::Merges, || merges::run(options))?;
    part(options, Part::Day, || day::run(options))?;
    part(options, Part::Values, || shapes::value_sizes(options))?;
    part(options, Part::Sizes, || shapes::store_sizes(options))?;
    part(options, Part::Keys, || shapes::real_keys(options))?;
    part(options, Part::Compression, || compression::run(options))?;
    part(options, Part::Large, || large::run(options))?;
    part(options, Part::Threshold, || threshold::run(options))
}

/// Runs a part if it was asked for, and writes its results at once.
fn part(options: &Options, part: Part, run: impl FnOnce() -> Result<Vec<Table>>) -> Result<()> {
    if !options.has_any(&[part]) {
        return Ok(());
    }
    let (name, start) = (part.name(), Instant::now());
    let tables = run().with_context(|| format!("in the part `{name}`"))?;
    let mut page = format!("{}; {} rounds.\n\n", machine(), options.rounds);
    for (index, table) in tables.iter().enumerate().filter(|(_, table)| !table.is_empty()) {
        let chart =
            if index == 0 { format!("{name}.svg") } else { format!("{name}-{}.svg", index + 1) };
        fs::write(options.out.join(&chart), chart::draw(table))?;
        page += &format!("{}![{}]({chart})\n\n", table.markdown(), table.title);
    }
    fs::write(options.out.join(format!("{name}.md")), &page)?;
    print!("{page}");
    eprintln!("{name} took {:.0} s", start.elapsed().as_secs_f64());
    Ok(())
}
