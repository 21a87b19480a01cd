//! The disk that uncompressed pairs take, by the size of their values.

use anyhow::Result;

use super::options::Options;
use crate::engine::{Config, Kind};
use crate::footprint::Footprint;
use crate::markdown::{figure, table};
use crate::store::Store;
use crate::work::{Model, Order};

/// Round sizes, and sizes at which a pair is just over a fraction or a multiple of a 4 KiB page.
const VALUE_BYTES: [usize; 29] = [
    100, 150, 200, 300, 400, 500, 570, 680, 810, 1_000, 1_010, 1_030, 1_400, 2_000, 2_040, 2_100,
    3_000, 4_000, 4_100, 6_000, 8_200, 12_300, 16_384, 33_000, 66_000, 100_000, 263_000, 560_000,
    1_000_000,
];

const STORE_BYTES: usize = 64_000_000;

pub fn run(options: &Options) -> Result<String> {
    let mut rows = Vec::new();
    // A quick run's time goes to creating stores, so it takes only every seventh size.
    for value_bytes in VALUE_BYTES.into_iter().step_by(if options.is_quick() { 7 } else { 1 }) {
        let model = Model::of_size(options.scaled(STORE_BYTES), value_bytes);
        let (pairs, raw_bytes) = (model.keys.count(), model.loaded_bytes());
        let store =
            Store::loaded(Kind::Remix, Config::default(), model, &options.folder, Order::Random)?;
        let Footprint { data_bytes, reserve_bytes } = Footprint::of(store.folder.path())?;
        let counts = [figure(value_bytes as f64), pairs.to_string()];
        let ratios = [data_bytes, reserve_bytes]
            .map(|bytes| format!("{:.3}", bytes as f64 / raw_bytes as f64));
        rows.push([counts, ratios].concat());
    }
    let title = "Disk for each byte of keys and values, uncompressed, after a random load";
    Ok(table(title, &["bytes in a value", "pairs", "without the reserve", "the reserve"], rows))
}
