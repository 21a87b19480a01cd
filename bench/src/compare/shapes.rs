//! Reads of stores of other shapes: by value size, by store size, and with real keys.

use anyhow::Result;

use super::main_store::READS;
use super::options::Options;
use super::table::{Table, Unit};
use crate::markdown::figure;
use crate::work::{Keys, Model, Order, Pattern, Read, VALUE_BYTES};

const RANGE_READS: [Read; 4] = [Read::Seek, Read::Next10, Read::Next50, Read::Next200];

/// The paper loads these in key order.
pub fn value_sizes(options: &Options) -> Result<Vec<Table>> {
    let table = |value_bytes| {
        let model = Model::new(Keys::Spread(options.small_pairs), value_bytes);
        let what = format!("pairs with {value_bytes}-byte values");
        measure(options, &what, &model, Order::Sequential, &Pattern::ALL, &RANGE_READS)
    };
    options.value_bytes.iter().copied().map(table).collect()
}

pub fn store_sizes(options: &Options) -> Result<Vec<Table>> {
    let table = |quarters| {
        let model = Model::usual(options.small_pairs * quarters / 4);
        let patterns = [Pattern::Zipfian, Pattern::Uniform];
        measure(options, "pairs", &model, Order::Random, &patterns, &RANGE_READS)
    };
    [1, 4, 16].into_iter().map(table).collect()
}

pub fn real_keys(options: &Options) -> Result<Vec<Table>> {
    let count = options.small_pairs;
    let sets = [
        ("words as keys", Keys::lines_of(&options.words, count)?),
        ("file paths as keys", Keys::paths_under(&options.paths, count)?),
        ("counters in 16 hex digits as keys", Keys::Counted(count)),
    ];
    let table = |(what, keys)| {
        let model = Model::new(keys, VALUE_BYTES);
        measure(options, what, &model, Order::Random, &[Pattern::Uniform], &READS)
    };
    sets.into_iter().map(table).collect()
}

fn measure(
    options: &Options,
    what: &str,
    model: &Model,
    order: Order,
    patterns: &[Pattern],
    reads: &[Read],
) -> Result<Table> {
    let title =
        format!("{} {what}, after a {} load", figure(model.keys.count() as f64), order.name());
    let mut table = Table::new(title, Unit::Rate);
    let stores = options.load(model, options.small_config(), order)?;
    for _ in 0..options.rounds {
        for &pattern in patterns.iter().filter(|&&pattern| options.has_pattern(pattern)) {
            for read in options.reads(reads) {
                let case = format!("{}, {}", pattern.name(), read.name());
                table.record_reads(&case, &stores, (read, pattern), options.short_turn())?;
            }
        }
    }
    Ok(table)
}
