//! RemixDB's values in its tables against apart from them, to show from what size the second pays.

use anyhow::Result;

use super::options::Options;
use super::table::{Table, Unit};
use super::two_passes::Trial;
use crate::engine::{Config, Kind};
use crate::markdown::figure;
use crate::store::Store;
use crate::work::Model;

const IN_TABLES: &str = "in tables";
const APART: &str = "apart";

pub fn run(options: &Options) -> Result<Vec<Table>> {
    if !options.engines.contains(&Kind::Remix) {
        return Ok(Vec::new());
    }
    let store_bytes = options.large_mb * 1_000_000 / 2;
    let table = |what, unit| {
        let size = figure(store_bytes as f64 / 1e6);
        let title = format!("{size} MB in RemixDB, overwritten once, by size of value: {what}");
        Table::new(title, unit).comparing(APART, &[IN_TABLES])
    };
    let mut writes = table("write amplification", Unit::TimesSize);
    let mut disk = table("disk, once idle", Unit::TimesSize);
    let mut rates = Vec::new();
    for round in 0..options.rounds {
        for &value_bytes in &options.threshold_bytes {
            let case = format!("{} bytes", figure(value_bytes as f64));
            eprintln!("round {}: {case}", round + 1);
            let model = Model::of_size(store_bytes, value_bytes);
            for least in [u64::MAX, value_bytes as u64] {
                let config = Config { large_value_bytes: Some(least), ..options.large_config() };
                let column =
                    if config.large_value_bytes == Some(u64::MAX) { IN_TABLES } else { APART };
                let mut store = Store::create(Kind::Remix, config, model.clone(), &options.folder)?;
                let trial = Trial::run(options, &mut store, round)?;
                writes.record_in(&case, column, trial.write_amplification);
                disk.record_in(&case, column, trial.disk);
                if rates.is_empty() {
                    rates.extend(trial.rates.iter().map(|&(work, _)| table(work, Unit::Rate)));
                }
                for (table, (_, rate)) in rates.iter_mut().zip(trial.rates) {
                    table.record_in(&case, column, rate);
                }
            }
        }
    }
    Ok([writes, disk].into_iter().chain(rates).collect())
}
