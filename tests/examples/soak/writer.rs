//! The process that writes to a store at a steady rate, and its parent's handle on it.

use std::io::{BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use remix_tests::Outcome;

use crate::series::quantile;
use crate::work::Store;

pub(crate) const FLAG: &str = "--write-to";
const ROUNDS_PER_SECOND: u32 = 200;

/// Reports about once a second, until it is killed or nobody reads its reports.
pub(crate) fn run(folder: &Path) -> Outcome {
    let mut store = Store::open(folder)?;
    let mut rounds = store.check()?;
    println!("{rounds} 0 0");
    loop {
        let (start, mut writes, mut reads) = (Instant::now(), Vec::new(), Vec::new());
        for step in 1..=ROUNDS_PER_SECOND {
            rounds += 1;
            writes.push(microseconds(|| store.write(rounds))?);
            reads.push(microseconds(|| store.read())?);
            let due = Duration::from_secs(1) * step / ROUNDS_PER_SECOND;
            thread::sleep(due.saturating_sub(start.elapsed()));
        }
        if store.check()? != rounds {
            return Err(format!("the writer does not see its round {rounds}").into());
        }
        println!("{rounds} {} {}", quantile(&mut writes, 0.99), quantile(&mut reads, 0.99));
    }
}

fn microseconds(work: impl FnOnce() -> Outcome) -> Outcome<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64() * 1e6)
}

pub(crate) struct Report {
    /// How many rounds have returned, over the store's whole life.
    pub(crate) rounds: u64,
    /// The 99th percentile of a round's writes, and of its reads, in microseconds.
    pub(crate) latencies: [f64; 2],
}

/// Its drop is a `kill -9`.
pub(crate) struct Writer {
    process: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Writer {
    /// Its first report is of what it found.
    pub(crate) fn start(folder: &Path) -> Outcome<Self> {
        let mut command = Command::new(env::current_exe()?);
        let mut process = command.arg(FLAG).arg(folder).stdout(Stdio::piped()).spawn()?;
        let lines = BufReader::new(process.stdout.take().ok_or("no pipe")?).lines();
        Ok(Self { process, lines })
    }

    pub(crate) fn id(&self) -> u32 {
        self.process.id()
    }

    pub(crate) fn next_report(&mut self) -> Outcome<Report> {
        let line = self.lines.next().ok_or("a writer has ended by itself")??;
        let [rounds, writes, reads] = Vec::from_iter(line.split(' '))[..] else {
            return Err(format!("a writer said {line:?}").into());
        };
        Ok(Report { rounds: rounds.parse()?, latencies: [writes.parse()?, reads.parse()?] })
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
