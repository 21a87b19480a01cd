//! Real data in compressed tables: the disk that it takes, and what that does to loads and gets.

use anyhow::Result;
use remix_db::Compression;

use super::options::Options;
use super::small_cache::reopen_and_warm;
use super::table::{Table, Unit};
use crate::engine::{Config, Kind};
use crate::footprint::Footprint;
use crate::markdown::figure;
use crate::store::{Store, timed};
use crate::work::Pattern::Uniform;
use crate::work::{Model, Order, Packages, Read};

/// Each with the heading of its column.
const SETUPS: &[(&str, Kind, Compression)] = &[
    (Kind::Remix.name(), Kind::Remix, Compression::Zstd),
    #[cfg(feature = "rocksdb")]
    (Kind::Rocksdb.name(), Kind::Rocksdb, Compression::Zstd),
    ("RemixDB, LZ4", Kind::Remix, Compression::Lz4),
];

struct Tables {
    disk: Table,
    loads: Table,
    gets: Table,
}

pub fn run(options: &Options) -> Result<Vec<Table>> {
    let packages = Packages::read(options.packages.as_deref(), options.most_packages)?;
    let forms = [("documents", packages.documents()?), ("fields", packages.fields())];
    drop(packages);

    let title = |what| format!("Package records under Zstandard: {what}");
    let mut tables = Tables {
        disk: Table::new(title("disk, once compacted"), Unit::PercentOfSize),
        loads: Table::new(title("a random load"), Unit::Milliseconds),
        gets: Table::new(title("uniform gets"), Unit::Rate),
    };
    for round in 0..options.rounds {
        for (form, model) in &forms {
            eprintln!("round {}: {form}", round + 1);
            measure(options, form, model, round, &mut tables)?;
        }
    }
    Ok(vec![tables.disk, tables.loads, tables.gets])
}

/// One round, for one form of the data.
fn measure(
    options: &Options,
    form: &str,
    model: &Model,
    round: u64,
    tables: &mut Tables,
) -> Result<()> {
    let (pairs, raw_bytes) = (model.keys.count(), model.loaded_bytes());
    let sized_form =
        format!("{} {form}, {} MB", figure(pairs as f64), figure(raw_bytes as f64 / 1e6));
    let percent = |bytes: u64| 100.0 * bytes as f64 / raw_bytes as f64;
    let (mut stores, mut reserve_bytes) = (Vec::new(), None);
    for &(column, kind, compression) in SETUPS.iter().filter(|it| options.engines.contains(&it.1)) {
        let config = Config { compression, ..Config::default() };
        let mut store = Store::create(kind, config, model.clone(), &options.folder)?;
        let load = pairs as f64 / store.load(Order::Random)?;
        let ((), compaction) = timed(|| store.engine.compact())?;
        let compacted = load + compaction.as_secs_f64();
        tables.loads.record_in(&format!("{form}, until idle"), column, 1e3 * load);
        tables.loads.record_in(&format!("{form}, until compacted"), column, 1e3 * compacted);

        // The store is measured while closed, because an open RocksDB preallocates megabytes.
        let store = store.reopen(config, |folder| {
            kind.check_compression(folder)?;
            let footprint = Footprint::of(folder)?;
            tables.disk.record_in(&sized_form, column, percent(footprint.data_bytes));
            if column == Kind::Remix.name() {
                reserve_bytes = Some(footprint.reserve_bytes);
            }
            Ok(())
        })?;
        stores.push((column, store));
    }
    if let Some(bytes) = reserve_bytes {
        tables.disk.record_in(&sized_form, "RemixDB's reserve", percent(bytes));
    }

    for (column, store) in &stores {
        store.warm()?;
        let rate = store.read(Read::Get, Uniform, options.turn(), 2 * round)?;
        tables.gets.record_in(&format!("{form}, all in the cache"), column, rate);
    }
    for (column, store) in stores {
        let config = Config { cache_bytes: raw_bytes / 10, ..store.config };
        let store = reopen_and_warm(store, config)?;
        let rate = store.read(Read::Get, Uniform, options.turn(), 2 * round + 1)?;
        tables.gets.record_in(&format!("{form}, a cache of a tenth"), column, rate);
    }
    Ok(())
}
