//! RemixDB through its public API: a load, reads, and what counts and skips save over scanning.

use std::hint::black_box;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use remix_db::{Db, Options as DbOptions};

use crate::markdown::{machine, print_table};
use crate::sample::Sample;

const VALUE_BYTES: usize = 120;
const SCAN_PAIRS: u64 = 50;
const MULTI_GET_KEYS: usize = 32;

#[derive(clap::Args)]
pub struct Options {
    /// Checks the results on a tiny store. The figures mean nothing.
    #[arg(long)]
    quick: bool,

    /// How many times each read is measured.
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,

    /// Where to put the store, which takes about 1 GB [default: the temporary folder]
    #[arg(long)]
    folder: Option<PathBuf>,
}

/// Sixteen hex digits that ascend with `number`, and are otherwise random.
fn key(number: u64) -> [u8; 16] {
    let bits = number << 42 | number.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 22;
    std::array::from_fn(|digit| b"0123456789abcdef"[(bits >> (60 - 4 * digit)) as usize % 16])
}

fn value(number: u64) -> [u8; VALUE_BYTES] {
    let mut value = [0; VALUE_BYTES];
    Rng::with_seed(number).fill(&mut value);
    value[..8].copy_from_slice(&number.to_le_bytes());
    value
}

fn is_value_of(number: u64, value: &[u8]) -> bool {
    value.len() == VALUE_BYTES && value[..8] == number.to_le_bytes()
}

/// A read of the store, given the number of keys and a source of choices. It returns whether its
/// result was right.
type Read = fn(&Db, u64, &mut Rng) -> remix_db::Result<bool>;

const READS: [(&str, Read); 5] = [
    ("get", |db, keys, random| {
        let number = random.u64(..keys);
        Ok(db.get(key(number))?.is_some_and(|value| is_value_of(number, &value)))
    }),
    ("get of a missing key", |db, keys, random| {
        let mut absent = key(random.u64(..keys));
        absent[15] = b'x';
        Ok(db.get(absent)?.is_none())
    }),
    ("`multi_get` of 32 keys", |db, keys, random| {
        let numbers = [(); MULTI_GET_KEYS].map(|()| random.u64(..keys));
        let mut values = db.multi_get(numbers.map(key))?.into_iter().zip(numbers);
        Ok(values.all(|(value, number)| value.is_some_and(|value| is_value_of(number, &value))))
    }),
    ("seek, with a new cursor", |db, keys, random| read_from(db, random.u64(..keys), 1)),
    ("seek and read 50", |db, keys, random| {
        read_from(db, random.u64(..keys - SCAN_PAIRS), SCAN_PAIRS)
    }),
];

/// The same answer from the index and from a scan. The bounds vary a little, so that the index is
/// searched afresh each time.
const SHORTCUTS: [(&str, Read, Read); 2] = [
    (
        "count nearly all keys",
        |db, keys, random| {
            let (start, end) = nearly_all(keys, random);
            Ok(db.count(key(start)..key(end))? == end - start)
        },
        |db, keys, random| {
            let (start, end) = nearly_all(keys, random);
            let (mut cursor, mut count) = (db.cursor(key(start)..key(end)), 0);
            while cursor.next()?.is_some() {
                count += 1;
            }
            Ok(count == end - start)
        },
    ),
    (
        "skip to the middle",
        |db, keys, random| {
            let number = keys / 2 + random.u64(..keys / 100);
            Ok(db.cursor(..).skip(number + 1)?.is_some_and(|(_, value)| is_value_of(number, value)))
        },
        |db, keys, random| {
            let (number, mut cursor) = (keys / 2 + random.u64(..keys / 100), db.cursor(..));
            for _ in 0..number {
                cursor.next()?;
            }
            Ok(cursor.next()?.is_some_and(|(_, value)| is_value_of(number, value)))
        },
    ),
];

fn nearly_all(keys: u64, random: &mut Rng) -> (u64, u64) {
    (random.u64(..keys / 100), keys - 1 - random.u64(..keys / 100))
}

/// Copies each pair out.
fn read_from(db: &Db, first: u64, pairs: u64) -> remix_db::Result<bool> {
    let (mut cursor, mut copy) = (db.cursor(..), [0; 16 + VALUE_BYTES]);
    for number in first..first + pairs {
        match if number == first { cursor.seek(key(first))? } else { cursor.next()? } {
            Some((key, value)) if is_value_of(number, value) => {
                copy[..16].copy_from_slice(key);
                copy[16..].copy_from_slice(value);
                black_box(&copy);
            }
            _ => return Ok(false),
        }
    }
    Ok(true)
}

pub fn run(options: &Options) -> Result<()> {
    let (keys, memtable_bytes, repeats) =
        if options.quick { (20_000, 1 << 20, 100) } else { (4_000_000, 256 << 20, 50_000) };
    let folder = tempfile::tempdir_in(options.folder.clone().unwrap_or_else(std::env::temp_dir))?;
    let db = DbOptions::new().memtable_bytes(memtable_bytes).open(&folder)?;
    let put_nanoseconds = load(&db, keys)?;
    ensure!(read_from(&db, 0, keys)?, "a scan of the whole store is wrong");

    let mut random = Rng::with_seed(2);
    let mut time = |name: &str, read: Read, repeats: u32| -> Result<f64> {
        let start = Instant::now();
        for _ in 0..repeats {
            ensure!(read(&db, keys, &mut random)?, "{name}: a result is wrong");
        }
        Ok(start.elapsed().as_nanos() as f64 / f64::from(repeats))
    };
    let mut reads = READS.map(|_| Sample::default());
    let mut shortcuts = SHORTCUTS.map(|_| (Sample::default(), Sample::default()));
    for _ in 0..options.rounds {
        for ((name, read), sample) in READS.iter().zip(&mut reads) {
            sample.push(time(name, *read, repeats)?);
        }
        for ((name, by_index, by_scan), samples) in SHORTCUTS.iter().zip(&mut shortcuts) {
            samples.0.push(time(name, *by_index, repeats)?);
            samples.1.push(time(name, *by_scan, 1)?);
        }
    }

    let stats = db.stats();
    let keyspace = stats.keyspaces.first().context("there is no keyspace")?;
    println!("{}; kernel {}.", machine(), stats.kernel);
    println!(
        "{keys} keys in {} tables and {} partitions, with {:.2} index bytes a key.\n",
        keyspace.tables,
        keyspace.partitions,
        keyspace.index_bytes_per_key()
    );
    let put =
        vec!["put, until flushed and idle (one load)".into(), format!("{put_nanoseconds:.0}")];
    let rows =
        READS.iter().zip(&reads).map(|((name, _), time)| vec![(*name).into(), time.to_string()]);
    print_table("Operations", &["", "ns"], [put].into_iter().chain(rows));
    let rows = SHORTCUTS.iter().zip(&shortcuts).map(|((name, ..), (index, scan))| {
        let scan_milliseconds = format!("{:.0}", scan.median() / 1e6);
        vec![(*name).into(), index.to_string(), scan_milliseconds, scan.over(index).times()]
    });
    print_table("Counts and skips", &["", "by the index, ns", "by a scan, ms", "ratio"], rows);
    Ok(db.close()?)
}

/// Returns the nanoseconds for each put.
fn load(db: &Db, keys: u64) -> Result<f64> {
    let mut numbers = Vec::from_iter(0..keys);
    Rng::with_seed(1).shuffle(&mut numbers);
    let start = Instant::now();
    for number in numbers {
        db.put(key(number), value(number))?;
    }
    db.flush()?;
    db.wait_idle()?;
    Ok(start.elapsed().as_nanos() as f64 / keys as f64)
}
