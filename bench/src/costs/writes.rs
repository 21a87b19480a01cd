//! Write amplification: the bytes that the kernel saw written, for each byte of keys and values.

use anyhow::Result;
use remix_db::BytesWritten;

use super::options::{Options, Row};
use crate::engine::Kind;
use crate::kernel::Written;
use crate::markdown::{figure, table};
use crate::store::Store;
use crate::work::{Chooser, Model, Order, PAIR_BYTES, Pattern};

#[derive(Clone, Copy)]
enum Work {
    Load(Order),
    /// Follows a random load, which is not counted.
    Overwrite(Pattern),
}

/// With how many memtables' worth the store is, and how many tables' worth.
const CASES: [(Row, Work, u64, u64); 7] = [
    (Row::Random, Work::Load(Order::Random), 64, 128),
    (Row::Random256, Work::Load(Order::Random), 64, 256),
    (Row::SmallMemtable, Work::Load(Order::Random), 1024, 128),
    (Row::Sequential, Work::Load(Order::Sequential), 64, 128),
    (Row::Uniform, Work::Overwrite(Pattern::Uniform), 64, 128),
    (Row::Zipfian, Work::Overwrite(Pattern::Zipfian), 64, 128),
    (Row::Composite, Work::Overwrite(Pattern::Composite), 64, 128),
];

const CAUSES: [&str; 9] =
    ["log", "staged", "minor", "major", "split", "upkeep", "index", "other", "in all"];

fn by_cause(written: &BytesWritten) -> [u64; CAUSES.len()] {
    let BytesWritten { log, staged, minor, major, split, upkeep, index, .. } = *written;
    let other = written.total() - (log + staged + minor + major + split + upkeep + index);
    [log, staged, minor, major, split, upkeep, index, other, written.total()]
}

pub fn run(options: &Options) -> Result<String> {
    let pairs = options.pairs();
    let amplification = |bytes: u64| figure(bytes as f64 / (pairs * PAIR_BYTES) as f64);
    let (mut totals, mut causes) = (Vec::new(), Vec::new());
    for (_, work, memtables, tables) in CASES.into_iter().filter(|case| options.has(case.0)) {
        let what = match work {
            Work::Load(order) => format!("{} load", order.name()),
            Work::Overwrite(pattern) => format!("{} overwrites", pattern.name()),
        };
        let mut row = vec![format!("{what}, memtable 1/{memtables}, {tables} tables' worth")];
        for &kind in &options.engines {
            let config = options.config(memtables, tables);
            let mut store = Store::create(kind, config, Model::usual(pairs), &options.folder)?;
            let (written, own) = measure(&mut store, work)?;
            let (pages, calls) = (amplification(written.pages), amplification(written.calls));
            eprintln!("{}: {} {pages}", row[0], kind.name());
            if kind == Kind::Remix {
                causes.push([row[0].clone()].into_iter().chain(own.map(amplification)).collect());
            }
            row.push(format!("{pages} ({calls})"));
        }
        totals.push(row);
    }

    let title = format!(
        "Write amplification for {} pairs, by pages dirtied (and by the bytes of write calls)",
        figure(pairs as f64)
    );
    let engines = [""].into_iter().chain(options.engines.iter().map(|kind| kind.name()));
    Ok(table(&title, &Vec::from_iter(engines), totals)
        + &table("RemixDB's own count, by cause", &[&[""][..], &CAUSES].concat(), causes))
}

/// Returns the kernel's count, and RemixDB's own, which is zero for its peers.
fn measure(store: &mut Store, work: Work) -> Result<(Written, [u64; CAUSES.len()])> {
    let own =
        |store: &Store| store.db().map(|db| by_cause(&db.stats().written)).unwrap_or_default();
    if let Work::Overwrite(_) = work {
        store.load(Order::Random)?;
    }
    let (before, own_before) = (Written::so_far()?, own(store));
    match work {
        Work::Load(order) => drop(store.load(order)?),
        Work::Overwrite(pattern) => {
            let pairs = store.model.keys.count();
            let mut chooser = Chooser::new(pattern, pairs, 2);
            store.overwrite(pairs, || chooser.choose())?;
            store.settle()?;
        }
    }
    let (written, own_after) = (Written::so_far()?.since(&before), own(store));
    store.scan_all()?;
    Ok((written, std::array::from_fn(|cause| own_after[cause] - own_before[cause])))
}
