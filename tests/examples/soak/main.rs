//! A soak on Linux: mixed work for `SECONDS`, under which memory, descriptors, disk and latency must
//! level off. `docs/reliability.md` gives the command.
//!
//! It has two stores, since a kill would hide a leak: the writer of one lives throughout, and that of
//! the other is killed every few seconds. This process follows both.

mod series;
mod work;
mod writer;

use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{env, process, thread};

use remix_db::Options;
use remix_tests::Outcome;

use crate::series::Series;
use crate::work::Store;
use crate::writer::Writer;

/// In a shorter soak the stores are still filling, so it checks only their contents.
const LEAST_JUDGED: Duration = Duration::from_mins(10);

fn main() -> Outcome {
    match &Vec::from_iter(env::args().skip(1))[..] {
        [flag, folder] if flag == writer::FLAG => writer::run(Path::new(folder)),
        [seconds] => soak_both(Duration::from_secs(seconds.parse()?)),
        _ => Err("usage: soak SECONDS".into()),
    }
}

fn soak_both(length: Duration) -> Outcome {
    let series = Mutex::new(Series::default());
    thread::scope(|scope| {
        let killed = scope.spawn(|| soak(length, true, &series));
        soak(length, false, &series).and(killed.join().unwrap())
    })?;
    let series = series.into_inner().unwrap();
    match &series.report()[..] {
        growing @ [_, ..] if length >= LEAST_JUDGED => Err(format!("growing: {growing:?}").into()),
        _ => Ok(()),
    }
}

fn soak(length: Duration, is_killed: bool, series: &Mutex<Series>) -> Outcome {
    let name = if is_killed { "killed writer" } else { "lasting writer" };
    let (folder, start) = (tempfile::tempdir()?, Instant::now());
    let mut writer = Writer::start(folder.path())?;
    let (mut promised, mut kills) = (writer.next_report()?.rounds, 0);
    let mut follower = Store::follow(folder.path())?;
    while start.elapsed() < length {
        let report = writer.next_report()?;
        follower.db.refresh()?;
        follower.read()?;
        promised = at_least(report.rounds, follower.check()?, "the follower")?;
        {
            let mut series = series.lock().unwrap();
            series.add_process(name, writer.id())?;
            series.add_process("followers", process::id())?;
            series.add_folder(name, folder.path())?;
            for (kind, latency) in ["writes", "reads"].into_iter().zip(report.latencies) {
                series.add(format!("{name}: p99 of a round's {kind}, µs"), latency, 2.0);
            }
        }
        if is_killed && fastrand::u8(..5) == 0 {
            thread::sleep(Duration::from_millis(fastrand::u64(..1000)));
            drop(writer);
            writer = Writer::start(folder.path())?;
            promised = at_least(promised, writer.next_report()?.rounds, "the next writer")?;
            kills += 1;
        }
    }
    drop(writer);
    let rounds = at_least(promised, Store::open(folder.path())?.check()?, "the last writer")?;
    if let [problem, ..] = &Options::new().verify(folder.path())?.problems[..] {
        return Err(format!("the store of the {name} is damaged: {problem:?}").into());
    }
    println!("{name}: {rounds} rounds, {kills} kills");
    Ok(())
}

fn at_least(promised: u64, found: u64, finder: &str) -> Outcome<u64> {
    if found < promised {
        return Err(format!("{finder} has {found} rounds of {promised}").into());
    }
    Ok(found)
}
