//! `demo`: a store of made-up sensor readings, with queries and their measured rates.

use std::hint::black_box;
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use indicatif::HumanCount;
use remix_db::{Db, Options, Prefix};

use crate::format::{Format, TableWriter, WriteOptions};
use crate::stats;

const SENSORS: u32 = 1000;
const MINUTES: u32 = 1000;
const READINGS: u32 = SENSORS * MINUTES;

/// Small, so that the readings end up in several overlapping runs.
const MEMTABLE_BYTES: u64 = 12 << 20;

const TIME_FOR_EACH_RATE: Duration = Duration::from_millis(500);

fn key(reading: u32) -> String {
    format!("sensor/{:03}/{:04}", reading / MINUTES, reading % MINUTES)
}

fn value(reading: u32) -> String {
    format!("{:.1} °C", 15.0 + 10.0 * Rng::with_seed(reading.into()).f64())
}

pub(crate) fn run(out: &mut impl Write) -> Result<()> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let db = Options::new().memtable_bytes(MEMTABLE_BYTES).open(&folder)?;
    load(&db, out)?;
    stats::print(&db, out)?;
    show_queries(&db, out)?;
    show_rates(&db, out)?;
    db.close()?;
    folder.close().context("cannot delete the temporary folder")
}

fn load(db: &Db, out: &mut impl Write) -> Result<()> {
    writeln!(
        out,
        "Putting {} readings, one at a time, in random order...",
        HumanCount(READINGS.into())
    )?;
    out.flush()?;
    let mut readings = Vec::from_iter(0..READINGS);
    Rng::with_seed(1).shuffle(&mut readings);
    let start = Instant::now();
    for reading in readings {
        db.put(key(reading), value(reading))?;
    }
    db.flush()?;
    let rate = HumanCount((f64::from(READINGS) / start.elapsed().as_secs_f64()) as u64);
    Ok(writeln!(out, "{rate} puts a second, logged, flushed and indexed\n")?)
}

fn show_queries(db: &Db, out: &mut impl Write) -> Result<()> {
    let mut lines = TableWriter::new(Format::Tsv, &WriteOptions::default());
    let wanted = "sensor/042/0500";
    writeln!(out, "\nget({wanted:?})")?;
    lines.pair(out, wanted.as_bytes(), &db.get(wanted)?.context("a reading is missing")?)?;

    let (range, prefix) = ("sensor/042/0998".."sensor/043/0002", Prefix("sensor/007/"));
    let queries: [(_, Vec<_>); 3] = [
        (format!("range({range:?})"), db.range(range).collect()),
        (format!("range({prefix:?}).rev().take(2)"), db.range(prefix).rev().take(2).collect()),
        ("range(..).nth(765_432)".into(), db.range(..).nth(765_432).into_iter().collect()),
    ];
    for (query, pairs) in queries {
        writeln!(out, "\n{query}")?;
        for pair in pairs {
            let (key, value) = pair?;
            lines.pair(out, &key, &value)?;
        }
    }
    let prefix = Prefix("sensor/1");
    Ok(writeln!(out, "\ncount({prefix:?})\n{}", db.count(prefix)?)?)
}

fn show_rates(db: &Db, out: &mut impl Write) -> Result<()> {
    // Made ahead, so that formatting them is not what is measured.
    let mut random = Rng::with_seed(2);
    let readings = (0..200_000).map(|_| random.u32(..READINGS - 50));
    let probes: Vec<_> = readings
        .map(|n| Probe { number: n.into(), key: key(n), value: value(n), absent: key(n) + "x" })
        .collect();

    writeln!(out, "\nRandom reads on one thread, each result checked:")?;
    rate(out, "gets", &probes, |probe| Ok(db.get(&probe.key)?.is_some_and(|v| v == probe.value)))?;
    rate(out, "gets of missing keys", &probes, |probe| Ok(db.get(&probe.absent)?.is_none()))?;
    rate(out, "seeks", &probes, |probe| {
        Ok(db
            .cursor(..)
            .seek(&probe.key)?
            .is_some_and(|(_, value)| value == probe.value.as_bytes()))
    })?;
    rate(out, "ranges of 50 pairs", &probes, |probe| {
        let pairs = db.range(probe.key.as_str()..).take(50).collect::<Result<Vec<_>, _>>()?;
        Ok(black_box(&pairs).len() == 50 && pairs[0].1 == probe.value)
    })?;
    rate(out, "exact counts", &probes, |probe| Ok(db.count(..probe.key.as_str())? == probe.number))
}

struct Probe {
    number: u64,
    key: String,
    value: String,
    absent: String,
}

/// `read` returns whether its result was right.
fn rate(
    out: &mut impl Write,
    what: &str,
    probes: &[Probe],
    read: impl Fn(&Probe) -> remix_db::Result<bool>,
) -> Result<()> {
    let (start, mut reads) = (Instant::now(), 0);
    for group in probes.chunks(1000).cycle().take_while(|_| start.elapsed() < TIME_FOR_EACH_RATE) {
        for probe in group {
            ensure!(read(probe)?, "one of the {what} gave a wrong result at {}", probe.key);
        }
        reads += group.len();
    }
    let rate = HumanCount((reads as f64 / start.elapsed().as_secs_f64()) as u64);
    writeln!(out, "{:>12} {what} a second", rate.to_string())?;
    Ok(out.flush()?)
}
