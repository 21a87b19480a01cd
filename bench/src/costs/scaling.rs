//! The costs that must not grow with a store: of its largest job, a put, a commit and an opening.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use remix_db::{Db, Durability};

use super::options::Options;
use crate::engine::Config;
use crate::markdown::{figure, table};
use crate::sample::Sample;
use crate::store::new_folder;
use crate::work::PAIR_BYTES;

/// How much larger the second store of each pair is.
pub const GROWTH: u64 = 16;

const VALUE: [u8; 120] = [7; 120];

/// Distinct keys, in no order.
fn key(number: u64) -> String {
    format!("{:016x}", number.wrapping_mul(0x9E37_79B9_7F4A_7C15))
}

fn put_all(db: &Db, pairs: u64) -> Result<()> {
    Ok((0..pairs).try_for_each(|number| db.put(key(number), VALUE))?)
}

fn row(name: &str, [small, large]: [f64; 2]) -> Vec<String> {
    vec![name.to_owned(), figure(small), figure(large), format!("{:.2}×", large / small)]
}

/// Random loads of 64 memtables and of 1,024. A longest put is the worst of many, and so grows
/// with their number even by chance. The small load is therefore repeated until it has had as many.
pub fn jobs(options: &Options) -> Result<String> {
    let Config { memtable_bytes, .. } = options.config(256, 1);
    let (memtables, growth) = if options.is_quick() { (2, 2) } else { (64, GROWTH) };
    let load = |memtables| load(&options.folder, memtable_bytes, memtables);
    let mut samples: [[Sample; 2]; 3] = Default::default();
    for _ in 0..options.rounds {
        let (small, large) = ((0..growth).map(|_| load(memtables)), load(growth * memtables)?);
        let (small, [job, put, worst]) = (small.collect::<Result<Vec<_>>>()?, &mut samples);
        for &(job_kib, put_ms) in &small {
            job[0].push(job_kib);
            put[0].push(put_ms);
        }
        worst[0].push(small.iter().map(|it| it.1).fold(0.0, f64::max));
        for (sample, figure) in [(job, large.0), (put, large.1), (worst, large.1)] {
            sample[1].push(figure);
        }
    }
    let names = [
        "the largest job, KiB",
        "the longest put of a load, ms",
        "the longest of as many puts, ms",
    ];
    let rows =
        names.iter().zip(&samples).map(|(name, it)| row(name, it.each_ref().map(Sample::median)));
    let [small, large] = [memtables, growth * memtables].map(|it| format!("{it} memtables"));
    let title = format!("Random loads through a memtable of {} KiB", memtable_bytes >> 10);
    Ok(table(&title, &["", &small, &large, "ratio"], rows))
}

/// Returns the largest job in KiB, and the longest put in ms. Tables are a quarter of the memtable,
/// as by default.
fn load(parent: &Path, memtable_bytes: u64, memtables: u64) -> Result<(f64, f64)> {
    let options =
        remix_db::Options::new().memtable_bytes(memtable_bytes).table_bytes(memtable_bytes / 4);
    let folder = new_folder(parent)?;
    let (db, mut longest) = (options.open(&folder)?, Duration::ZERO);
    for number in 0..memtables * memtable_bytes / PAIR_BYTES as u64 {
        let (key, start) = (key(number), Instant::now());
        db.put(key, VALUE)?;
        longest = longest.max(start.elapsed());
    }
    db.wait_idle()?;
    Ok((db.stats().largest_job_bytes as f64 / 1024.0, longest.as_secs_f64() * 1e3))
}

/// The bytes that small changes write, with default options.
pub fn commits(options: &Options) -> Result<String> {
    let (pairs, keyspaces, rounds) =
        if options.is_quick() { (1600, 16, 16) } else { (1_600_000, 640, 1000) };
    type Measure = fn(&Path, u64) -> Result<f64>;
    let cases: [(String, Measure, u64); 3] = [
        (format!("to flush one key into {}", figure(pairs as f64)), flush_one_key, pairs),
        (format!("to add a keyspace to {keyspaces}"), add_a_keyspace, keyspaces),
        (format!("for an open, a put and a close, over {rounds} rounds"), brief_openings, rounds),
    ];
    let mut rows = Vec::new();
    for (name, measure, size) in cases {
        let at = |size| measure(new_folder(&options.folder)?.path(), size);
        rows.push(row(&name, [at(size / GROWTH)?, at(size)?]));
    }
    Ok(table("Bytes written", &["", "at a sixteenth of that", "at that size", "ratio"], rows))
}

/// The mean of so many calls, which takes in the snapshots and merges that some of them bring about.
fn mean_bytes(db: &Db, calls: u64, call: impl Fn(u64) -> remix_db::Result<()>) -> Result<f64> {
    db.wait_idle()?;
    let before = db.stats().written.total();
    (0..calls).try_for_each(|number| call(number).and_then(|()| db.wait_idle()))?;
    Ok((db.stats().written.total() - before) as f64 / calls as f64)
}

fn flush_one_key(folder: &Path, pairs: u64) -> Result<f64> {
    let db = remix_db::Options::new().durability(Durability::Buffered).open(folder)?;
    put_all(&db, pairs)?;
    db.flush()?;
    mean_bytes(&db, 100, |number| db.put(key(pairs + number), VALUE).and_then(|()| db.flush()))
}

fn add_a_keyspace(folder: &Path, keyspaces: u64) -> Result<f64> {
    let db = Db::open(folder)?;
    (0..keyspaces).try_for_each(|number| db.keyspace(&key(number)).map(drop))?;
    mean_bytes(&db, keyspaces / 4 + 1, |number| db.keyspace(&key(keyspaces + number)).map(drop))
}

fn brief_openings(folder: &Path, rounds: u64) -> Result<f64> {
    let mut bytes = 0;
    for number in 0..rounds {
        let db = Db::open(folder)?;
        db.put(key(number), VALUE)?;
        db.shut_down()?;
        bytes += db.stats().written.total();
    }
    ensure!(Db::open(folder)?.count(..)? == rounds, "a put is lost");
    Ok(bytes as f64 / rounds as f64)
}

/// The pairs fit one memtable of the default size, so all of them are in the log until the close.
pub fn opening(options: &Options) -> Result<String> {
    let (pairs, folder) = (options.pairs() as u64 * 2 / 3, new_folder(&options.folder)?);
    let db = Db::open(&folder)?;
    put_all(&db, pairs)?;
    let start = Instant::now();
    db.close()?;
    let (close_ms, start) = (start.elapsed().as_secs_f64() * 1e3, Instant::now());
    let db = Db::open(&folder)?;
    let open_ms = start.elapsed().as_secs_f64() * 1e3;
    let written = db.stats().written.total();
    db.get(key(pairs - 1))?.context("the last put is lost")?;
    let title = format!("A close and an opening, with {} pairs written", figure(pairs as f64));
    let row = vec![figure(close_ms), figure(open_ms), written.to_string()];
    Ok(table(&title, &["close, ms", "open, ms", "bytes that the opening wrote"], [row]))
}
