//! Reads in the states that could make them slow.

use std::fs;
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use remix_db::Access;

use super::options::Options;
use crate::engine::Config;
use crate::kernel::{self, PAGE_BYTES};
use crate::markdown::{figure, table};
use crate::sample::Sample;
use crate::store::{Limit, Store, measure};
use crate::work::{Chooser, PAIR_BYTES, Pattern, Read};

/// Half of the most that gather, and so their mean in a store that dwarfs its memtable.
const STAGED_RUNS: u64 = 24;

/// Two stores have the same history up to a moment with nothing staged, and one then goes on.
/// Reads pay for drains, so each row also says how many staged runs its reads have left.
pub fn staged_runs(options: &Options) -> Result<String> {
    let pairs = options.pairs();
    let store_with = |runs: &[u64]| {
        let store = options.load(pairs, options.config(16, 32))?;
        let config = Config { memtable_bytes: options.store_bytes() / 256, ..store.config };
        let mut store = store.reopen(config, |_| Ok(()))?;
        let mut chooser = Chooser::new(Pattern::Uniform, pairs, u64::MAX);
        runs.iter().try_for_each(|&runs| flush_until_staged(&mut store, runs, &mut chooser))?;
        store.scan_all()?;
        anyhow::Ok(store)
    };
    let stores = [store_with(&[0])?, store_with(&[0, STAGED_RUNS])?];

    let mut rows = Vec::new();
    for (seed, read) in (0..).zip([Read::Seek, Read::Scan, Read::Get]) {
        let [without, with] = &options.time_both(&stores, read, seed)?;
        let kept = without.over(with).times();
        let left = count_staged(&stores[1])?.to_string();
        rows.push(vec![read.name().into(), without.to_string(), with.to_string(), kept, left]);
    }
    let title = format!("Reads of {} pairs with {STAGED_RUNS} staged runs", figure(pairs as f64));
    Ok(table(&title, &["", "without, ns", "with, ns", "rate kept", "runs left"], rows))
}

fn count_staged(store: &Store) -> Result<u64> {
    Ok(store.db()?.stats().keyspaces[0].staged_runs)
}

/// Each flush is of half a memtable, so that none happens by itself.
fn flush_until_staged(store: &mut Store, runs: u64, chooser: &mut Chooser) -> Result<()> {
    const MOST_FLUSHES: u64 = 8 * STAGED_RUNS;
    let puts = store.config.memtable_bytes as usize / 2 / PAIR_BYTES;
    for _ in 0..MOST_FLUSHES {
        if count_staged(store)? == runs {
            return Ok(());
        }
        store.overwrite(puts, || chooser.choose())?;
        store.settle()?;
    }
    bail!("in {MOST_FLUSHES} flushes the store never had {runs} staged runs")
}

/// The gets are so few that about one in a hundred finds its block in memory. The first series
/// also reads what each table holds besides its blocks.
pub fn cold_get(options: &Options) -> Result<String> {
    let (config, gets) = (options.config(64, 128), options.pairs() / 4000 + 1);
    let (mut store, mut rows) = (options.load(options.pairs(), config)?, Vec::new());
    for access in [Access::Map, Access::Pread] {
        store = store.reopen(Config { access, ..config }, keep_only_indexes_in_memory)?;
        let mut row = vec![format!("`Access::{access:?}`")];
        for series in 0..2 {
            let before = kernel::bytes_read()?;
            store.read(Read::Get, Pattern::Uniform, Limit::Operations(gets), series)?;
            row.push(figure(((kernel::bytes_read()? - before) / PAGE_BYTES) as f64 / gets as f64));
        }
        rows.push(row);
    }
    let (first, next) = (format!("the first {gets} gets"), format!("the next {gets}"));
    let title = "Blocks read from the disk by a cold get, with the index warm";
    Ok(table(title, &["", &first, &next], rows))
}

fn keep_only_indexes_in_memory(folder: &Path) -> Result<()> {
    kernel::evict(folder)?;
    let mut index_bytes = 0;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with("index-") {
            index_bytes += fs::read(entry.path())?.len();
        }
    }
    ensure!(index_bytes > 0, "{} has no index files", folder.display());
    Ok(())
}

/// Deletes the middle of a store, key by key. Memtable and tables have their default sizes.
pub fn deleted_keys(options: &Options) -> Result<String> {
    let pairs = options.pairs();
    let store = options.load(pairs, options.config(1, 4))?;
    let (db, model) = (store.db()?, &store.model);
    // A million at the default scale.
    let deleted = pairs / 4..pairs / 4 + pairs * 51 / 100;
    for number in deleted.clone() {
        db.delete(model.keys.get(2 * number))?;
    }
    store.settle()?;

    let mut random = Rng::with_seed(2);
    let mut seek = |numbers: Range<usize>, lands_on: &dyn Fn(usize) -> usize| {
        let rate = measure(&*store.engine, options.turn(), |batch| {
            let number = random.usize(numbers.clone());
            model.scan_past(batch, 2 * number, 2 * lands_on(number), 1);
        });
        anyhow::Ok(1e9 / rate?)
    };
    let (mut ordinary, mut into_deleted) = (Sample::default(), Sample::default());
    for _ in 0..options.rounds {
        ordinary.push(seek(0..deleted.start, &|number| number)?);
        into_deleted.push(seek(deleted.clone(), &|_| deleted.end)?);
    }
    let dead_share = db.stats().keyspaces[0].dead_share();
    let title = format!("A seek into {} deleted and flushed keys", figure(deleted.len() as f64));
    let row = vec![
        format!("{:.0}%", 100.0 * dead_share),
        ordinary.to_string(),
        into_deleted.to_string(),
        into_deleted.over(&ordinary).times(),
    ];
    Ok(table(&title, &["dead entries left", "ordinary, ns", "into them, ns", "ratio"], [row]))
}
