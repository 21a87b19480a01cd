//! Large values in the LSM trees that can store them apart from their tables.

use anyhow::Result;

use super::options::Options;
use super::table::{Table, Unit};
use super::two_passes::{Trial, disk_over_live_data};
use crate::engine::Config;
use crate::store::Store;
use crate::work::Model;

const LARGE_VALUE_BYTES: usize = 16 << 10;

pub fn run(options: &Options) -> Result<Vec<Table>> {
    let model = Model::of_size(options.large_mb * 1_000_000, LARGE_VALUE_BYTES);
    let config = Config {
        has_blob_files: true,
        has_blob_cache: !options.no_blob_cache,
        ..options.large_config()
    };
    let title = format!("{} MB of 16 KiB values, each overwritten once", options.large_mb);
    let mut sizes = Table::new(format!("{title}: writes and disk"), Unit::TimesSize);
    let mut rates = Table::new(format!("{title}: rates"), Unit::Rate);
    for round in 0..options.rounds {
        for &kind in options.engines.iter().filter(|kind| kind.can_separate_values()) {
            eprintln!("round {}: loading {}", round + 1, kind.name());
            let mut store = Store::create(kind, config, model.clone(), &options.folder)?;
            let trial = Trial::run(options, &mut store, round)?;
            sizes.record("write amplification", kind, trial.write_amplification);
            sizes.record("disk, once idle", kind, trial.disk);
            for (work, rate) in trial.rates {
                rates.record(work, kind, rate);
            }

            // An engine may keep obsolete files until its next flush or its next opening.
            let store = store.reopen(config, |_| Ok(()))?;
            store.engine.wait_idle()?;
            sizes.record("disk, once reopened", kind, disk_over_live_data(&store)?);
            store.scan_all()?;
        }
    }
    Ok(vec![sizes, rates])
}
