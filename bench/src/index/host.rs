//! What another engine gains and pays: the `lsm-tree` example, against that crate's own reads.

use std::ops::Bound::{Included, Unbounded};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use lsm_tree::config::PinningPolicy;
use lsm_tree::{AbstractTree, AnyTree, Cache, Config, Guard, SeqNo, SequenceNumberCounter, Tree};
use remix_lsm_tree_example::{Direction, IndexedTree};

use super::data::{self, Locality};
use super::workload::{Driver, Operation, Reader, SCAN_PAIRS};
use crate::markdown::{figure, machine, print_table};
use crate::sample::Sample;

const RUNS: usize = 8;
const INDEX: &str = "index.remix";

/// A last flush of this share of the pairs shows what a small change costs.
const SMALL_FLUSH_SHARE: u64 = 800;

#[derive(clap::Args)]
pub struct Options {
    /// Checks the results on tiny runs. The figures mean nothing.
    #[arg(long)]
    quick: bool,

    /// The pairs in all eight runs.
    #[arg(long, default_value_t = 2_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
    pairs: u64,

    /// How many turns each side has at each operation.
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,

    /// Where to put the tree [default: the temporary folder]
    #[arg(long)]
    folder: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let folder = tempfile::tempdir_in(options.folder.clone().unwrap_or_else(std::env::temp_dir))?;
    let (pairs, rounds, turn_ms) =
        if options.quick { (4000, 1, 2) } else { (options.pairs, options.rounds, 50) };
    let seqno = SequenceNumberCounter::default();
    let db = open(folder.path(), &seqno)?;
    let mut flushes = Vec::new();
    for run in data::deal(pairs, RUNS, Locality::Weak) {
        flushes.push(flush(&db, &run)?);
    }
    ensure!(db.view().runs().len() == RUNS, "the tree has merged its runs");
    let index_bytes = std::fs::metadata(folder.path().join(INDEX))?.len() as f64;
    let table_bytes = db.tree().disk_space() as f64;

    println!("Measured on: {}.\n", machine());
    let reads = time_reads(&db, seqno.get(), pairs, rounds, Duration::from_millis(turn_ms))?;
    print_table("Reads of 8 runs", &["ns", "lsm-tree", "through the REMIX", "ratio"], reads);
    let few: Vec<u64> = (0..pairs).step_by(SMALL_FLUSH_SHARE as usize).collect();
    flushes.push(flush(&db, &few)?);
    print_table("Flushes", &["Runs before", "Pairs", "flush, ms", "rebuild, ms"], flushes);
    let (per_key, percent) = (index_bytes / pairs as f64, 100.0 * index_bytes / table_bytes);
    println!("The index of 8 runs takes {per_key:.2} bytes a key, {percent:.1}% of the tables.");
    Ok(())
}

/// Every block stays in the tree's cache, and its own indexes and filters are pinned.
fn open(folder: &Path, seqno: &SequenceNumberCounter) -> Result<IndexedTree> {
    let config = Config::new(folder.join("tree"), seqno.clone(), Default::default())
        .use_cache(Arc::new(Cache::with_capacity_bytes(2 << 30)))
        .index_block_pinning_policy(PinningPolicy::all(true))
        .filter_block_pinning_policy(PinningPolicy::all(true));
    let AnyTree::Standard(tree) = config.open()? else { bail!("a blob tree") };
    Ok(IndexedTree::open(tree, seqno.clone(), folder.join(INDEX))?.0)
}

/// Returns a row of times. Each includes the syncs of its files.
fn flush(db: &IndexedTree, pairs: &[u64]) -> Result<Vec<String>> {
    for &pair in pairs {
        db.write(|tree, seqno| tree.insert(data::stored_key(pair), data::value(pair), seqno));
    }
    let (runs, start) = (db.view().runs().len(), Instant::now());
    let flush = db.change(|tree| tree.flush_active_memtable(0).map(|()| start.elapsed()))?;
    let [flush, rebuild] = [flush, start.elapsed() - flush].map(|it| it.as_secs_f64() * 1e3);
    Ok(vec![runs.to_string(), figure(pairs.len() as f64), figure(flush), figure(rebuild)])
}

fn time_reads(
    db: &IndexedTree,
    seqno: SeqNo,
    pairs: u64,
    rounds: u32,
    turn: Duration,
) -> Result<Vec<Vec<String>>> {
    let mut readers: [&mut dyn Reader; 2] = [&mut Own(db.tree(), seqno), &mut Indexed(db)];
    let (mut driver, mut rows) = (Driver::new(pairs), Vec::new());
    readers.iter_mut().try_for_each(|reader| driver.read_all(*reader))?;
    for operation in Operation::ALL {
        let mut samples: [Sample; 2] = Default::default();
        for _ in 0..rounds {
            for (reader, sample) in readers.iter_mut().zip(&mut samples) {
                driver.time(*reader, operation, turn)?;
                sample.push(driver.time(*reader, operation, turn)?);
            }
        }
        let [own, indexed] = &samples;
        let ratio = own.over(indexed).times();
        rows.push(vec![operation.name().into(), own.to_string(), indexed.to_string(), ratio]);
    }
    Ok(rows)
}

struct Own<'a>(&'a Tree, SeqNo);

impl Reader for Own<'_> {
    fn seek(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        if let Some(guard) = self.0.range(key.., self.1, None).next() {
            out.extend_from_slice(&guard.key()?);
        }
        Ok(())
    }

    fn scan(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        for guard in self.0.range(key.., self.1, None).take(SCAN_PAIRS) {
            let (key, value) = guard.into_inner()?;
            out.extend_from_slice(&key);
            out.extend_from_slice(&value);
        }
        Ok(())
    }

    fn get(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        out.extend_from_slice(self.0.get(key, self.1)?.as_deref().unwrap_or_default());
        Ok(())
    }
}

/// As the tree's own calls do, each takes hold of the present memtables and tables.
struct Indexed<'a>(&'a IndexedTree);

impl Reader for Indexed<'_> {
    fn seek(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let snapshot = self.0.snapshot();
        let mut scan = snapshot.range((Included(key), Unbounded), Direction::Forward);
        out.extend_from_slice(scan.next_pair()?.unwrap_or_default().0);
        Ok(())
    }

    fn scan(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let snapshot = self.0.snapshot();
        let mut scan = snapshot.range((Included(key), Unbounded), Direction::Forward);
        for _ in 0..SCAN_PAIRS {
            let Some((key, value)) = scan.next_pair()? else { break };
            out.extend_from_slice(key);
            out.extend_from_slice(value);
        }
        Ok(())
    }

    fn get(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        out.extend_from_slice(self.0.snapshot().get(key)?.as_deref().unwrap_or_default());
        Ok(())
    }
}
