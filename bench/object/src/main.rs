//! RemixDB beside SlateDB: the same data, caches and object store, with 20 ms added to each
//! request. `docs/object-storage.md` gives the method and the figures.

mod data;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../../tests/tests/object/faulty.rs"]
mod faulty;
mod link;
mod remix;
mod slate;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use data::{Data, Pair};
use link::Link;

/// What both stores are given.
#[derive(Clone, Copy)]
struct Settings<'a> {
    pairs: u64,
    memtable_bytes: u64,
    /// For indexes and filters.
    index_bytes: u64,
    block_cache_bytes: u64,
    samples: u64,
    long_scan_pairs: u64,
    /// A store is at rest once it has uploaded no table for this long.
    rest: Duration,
    /// The folder of a disk cache, which reads and uploads fill.
    disk_cache: Option<&'a Path>,
}

/// Either store fits, with the tables that its compactions have replaced.
const DISK_CACHE_BYTES: u64 = 1 << 30;

const FULL: Settings = Settings {
    pairs: 2_000_000,
    memtable_bytes: 32 << 20,
    index_bytes: 64 << 20,
    block_cache_bytes: 1 << 20,
    samples: 200,
    long_scan_pairs: 100_000,
    rest: Duration::from_secs(15),
    disk_cache: None,
};

const QUICK: Settings = Settings {
    pairs: 20_000,
    memtable_bytes: 1 << 20,
    samples: 4,
    long_scan_pairs: 5000,
    rest: Duration::ZERO,
    ..FULL
};

trait Subject: Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// The first `count` pairs from `key` on.
    fn scan(&self, key: &[u8], count: u64) -> Result<Vec<Pair>>;
}

fn main() -> Result<()> {
    let (mut settings, mut has_slate) = (FULL, true);
    for argument in std::env::args().skip(1) {
        match &*argument {
            "--quick" => settings = QUICK,
            "--alone" => has_slate = false,
            other => bail!("unknown argument {other:?}; there are --quick and --alone"),
        }
    }
    let (data, mut shapes) = (Data::new(settings.pairs), String::new());
    println!(
        "| Store | Operation | Requests | Mean (ms) | Median (ms) |\n|---|---|---:|---:|---:|"
    );
    let runs: &[Run] = if has_slate { &[run_remix, run_slate] } else { &[run_remix] };
    for cache in ["", ", disk cache"] {
        for run in runs {
            let folder = tempfile::tempdir()?;
            let disk_cache = (!cache.is_empty()).then(|| folder.path());
            shapes += &run(cache, Settings { disk_cache, ..settings }, &data)?;
        }
    }
    print!("\n{shapes}");
    Ok(())
}

/// Prints one store's rows, with its first argument after the name. Returns the shape that it had.
type Run = fn(&str, Settings, &Data) -> Result<String>;

fn run_remix(cache: &str, settings: Settings, data: &Data) -> Result<String> {
    let (link, name) = (Link::default(), format!("RemixDB{cache}"));
    measure(&link, &format!("{name} | load"), 1, |_| remix::load(&link, settings, data))?;
    let remix = remix::Remix::open(&link, settings)?;
    read(&link, &name, &remix, settings, data)?;
    Ok(format!("{name}: {}.\n", remix.shape()))
}

fn run_slate(cache: &str, settings: Settings, data: &Data) -> Result<String> {
    let (link, runtime) = (Link::default(), tokio::runtime::Runtime::new()?);
    let name = format!("SlateDB{cache}");
    let load = |_| runtime.block_on(slate::load(&link, settings, data));
    measure(&link, &format!("{name} | load"), 1, load)?;
    let shape = runtime.block_on(slate::settle(&link, settings))?;
    for (tuning, reads_ahead) in [("", false), (", read-ahead", true)] {
        let slate = slate::Slate::open(&runtime, &link, settings, reads_ahead)?;
        // With no read-ahead it takes a round trip for each block.
        let long_scan_pairs = settings.long_scan_pairs / if reads_ahead { 1 } else { 10 };
        let name = format!("{name}{tuning}");
        read(&link, &name, &slate, Settings { long_scan_pairs, ..settings }, data)?;
        slate.close()?;
    }
    Ok(format!("{name}: {shape}.\n"))
}

/// Every result is checked. Each operation draws the same keys for every store.
fn read(
    link: &Link,
    name: &str,
    store: &dyn Subject,
    settings: Settings,
    data: &Data,
) -> Result<()> {
    let get = |number| {
        let (key, value) = data::pair(number);
        ensure!(store.get(&key)? == Some(value), "{name} has a wrong value for key {number}");
        Ok(())
    };
    let scan = |number, count| {
        let expected = (number..settings.pairs).take(count as usize).map(data::pair);
        let found = store.scan(&data::absent_key_before(number), count)?;
        ensure!(expected.eq(found), "{name} has wrong pairs from key {number} on");
        Ok(())
    };
    // This brings in every index and filter. The block cache is too small to keep what it reads.
    link.without_delay(|| (0..settings.samples * 5).try_for_each(|it| get(data.any(0, it))))?;

    let time = |operation: &str, samples, seed, run: &dyn Fn(u64) -> Result<()>| {
        let row = format!("{name} | {operation}");
        measure(link, &row, samples, |sample| run(data.any(seed, sample)))
    };
    time("get", settings.samples, 2, &get)?;
    time("get of a missing key", settings.samples, 3, &|number| {
        ensure!(store.get(&data::absent_key_before(number))?.is_none(), "{name} made up a key");
        Ok(())
    })?;
    time("seek", settings.samples, 4, &|number| scan(number, 1))?;
    time("seek and 50 nexts", settings.samples, 5, &|number| scan(number, 51))?;
    time("scan of 1000", settings.samples / 4, 7, &|number| scan(number, 1000))?;
    // RemixDB expects a scan to be as long as the thread's last ones, and a new thread has none.
    time("first scan of 1000", settings.samples / 4, 8, &|number| {
        std::thread::scope(|scope| scope.spawn(|| scan(number, 1000)).join().expect("no panic"))
    })?;
    let pairs = settings.long_scan_pairs;
    time(&format!("scan of {pairs}"), 3, 6, &|number| {
        scan(number % (settings.pairs - pairs), pairs)
    })
}

/// Prints a row.
fn measure(
    link: &Link,
    row: &str,
    samples: u64,
    mut operation: impl FnMut(u64) -> Result<()>,
) -> Result<()> {
    let (before, mut times) = (link.requests(), Vec::new());
    for sample in 0..samples {
        let start = Instant::now();
        operation(sample)?;
        times.push(start.elapsed().as_secs_f64() * 1000.0);
    }
    times.sort_by(f64::total_cmp);
    let requests = (link.requests() - before) as f64 / samples as f64;
    let (mean, median) = (times.iter().sum::<f64>() / samples as f64, times[times.len() / 2]);
    println!("| {row} | {requests:.2} | {mean:.1} | {median:.1} |");
    Ok(())
}
