//! Section 5.1 of the REMIX paper: seeks, scans and gets on 1 to 16 overlapping runs.

mod baseline;
mod data;
mod experiment;
pub mod host;
mod remix;
mod report;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::builder::RangedU64ValueParser;
use remix_index::MAX_RUNS;

use self::baseline::Seeks;
use self::data::Locality;
use self::experiment::{Contender, Experiment};
use self::remix::{VARIANT_RUNS, Variant, variants};
use self::workload::Operation;

#[derive(clap::Args)]
pub struct Options {
    /// Checks the results on tiny runs. The figures mean nothing.
    #[arg(long)]
    quick: bool,

    /// The numbers of runs.
    #[arg(long, value_delimiter = ',', default_value = "1,2,4,8,16")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_RUNS as u64))]
    runs: Vec<usize>,

    /// The size of each run's pairs. Small runs stay in the processor's caches.
    #[arg(long, default_value_t = 64 << 10)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=4 << 20))]
    run_kib: usize,

    /// Weak deals each key to a random run, and strong each 64 keys.
    #[arg(long, value_delimiter = ',', default_value = "weak,strong")]
    locality: Vec<Locality>,

    /// The operations to time.
    #[arg(long, value_delimiter = ',', default_value = "seek,seek-absent,scan,get,get-absent")]
    operations: Vec<Operation>,

    /// Leaves out the other segment sizes, searches and kernels, which are timed at 8 runs.
    #[arg(long)]
    no_variants: bool,

    /// How many turns each contender has at each operation.
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,

    /// Where to put the files, which take twice the runs' size [default: the temporary folder]
    #[arg(long)]
    folder: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let folder = options.folder.clone().unwrap_or_else(std::env::temp_dir);
    let mut outcomes = Vec::new();
    for &locality in &options.locality {
        for &runs in &options.runs {
            eprintln!("{} locality, {}", locality.name(), report::runs(runs));
            let mut contenders = vec![
                Contender::Baseline(Seeks::InTurn),
                Contender::Baseline(Seeks::Overlapped),
                Contender::Remix(Variant::default()),
            ];
            if runs == VARIANT_RUNS && !options.no_variants {
                let others = variants().into_iter().skip(1);
                contenders.extend(others.map(|(_, variant)| Contender::Remix(variant)));
            }
            let experiment = Experiment {
                runs,
                run_bytes: if options.quick { 64 << 10 } else { options.run_kib << 10 },
                locality,
                contenders,
                operations: &options.operations,
                rounds: if options.quick { 1 } else { options.rounds },
                turn: Duration::from_millis(if options.quick { 2 } else { 25 }),
            };
            outcomes.push(experiment.run(&folder)?);
        }
    }
    report::print(&outcomes);
    Ok(())
}
