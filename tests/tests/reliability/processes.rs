//! Real processes on real folders. The child is this test binary, run again.

use std::io::{BufRead, BufReader, Lines, Read};
use std::path::Path;
use std::process::{self, ChildStdout, Command, Stdio};
use std::time::Duration;
use std::{env, io, thread};

use fastrand::Rng;
use remix_db::{Access, Durability, Error, Options};
use remix_tests::for_each_seed;

use crate::harness::deadline::within_deadline;
use crate::harness::load::{Load, Progress, options};
use crate::harness::{Outcome, require};

const FOLDER_VARIABLE: &str = "REMIX_CHILD_FOLDER";

/// Writes, reads and compacts until it is killed, and prints each batch whose write has returned.
#[test]
#[ignore = "it is the child process of the other tests"]
fn child() -> Outcome {
    let Some(folder) = env::var_os(FOLDER_VARIABLE) else { return Ok(()) };
    fn keep_on(mut work: impl FnMut() -> Outcome + Send + 'static) {
        thread::spawn(move || {
            let failure = std::iter::repeat_with(&mut work).find_map(Result::err);
            eprintln!("the child failed: {failure:?}");
            process::exit(1);
        });
    }
    println!("\nstarted");
    let load = Load::new(options().open(folder)?)?;
    let mut seen = load.check(Progress::default())?;
    for (writer, mut number) in seen.into_iter().enumerate() {
        let (load, level) =
            (load.clone(), if writer == 0 { Durability::Sync } else { Durability::Os });
        keep_on(move || {
            number += 1;
            load.write(writer, number, level)?;
            println!("wrote {writer} {number}");
            Ok(())
        });
    }
    let db = load.db.clone();
    keep_on(move || {
        thread::sleep(Duration::from_millis(20));
        Ok(db.compact(..)?)
    });
    keep_on(move || {
        thread::sleep(Duration::from_millis(2));
        load.check(seen).map(|progress| seen = progress)
    });
    // It must not outlive its parent, whose end closes this pipe.
    io::stdin().read_to_end(&mut Vec::new())?;
    process::exit(1)
}

struct Child {
    process: process::Child,
    lines: Lines<BufReader<ChildStdout>>,
    returned: Progress,
}

impl Child {
    /// Returns when it is about to open the store.
    fn start(folder: &Path) -> Outcome<Self> {
        let mut process = Command::new(env::current_exe()?)
            .args(["--exact", "processes::child", "--ignored", "--nocapture"])
            .env(FOLDER_VARIABLE, folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let lines = BufReader::new(process.stdout.take().ok_or("no pipe")?).lines();
        let mut child = Self { process, lines, returned: Progress::default() };
        while child.lines.next().ok_or("the child did not start")?? != "started" {}
        Ok(child)
    }

    /// Waits for up to `count` writes, and returns how many there were.
    fn await_writes(&mut self, count: usize) -> Outcome<usize> {
        let mut writes = 0;
        for line in self.lines.by_ref().take(count) {
            if let ["wrote", writer, number] = Vec::from_iter(line?.split(' '))[..] {
                self.returned[writer.parse::<usize>()?] = number.parse()?;
                writes += 1;
            }
        }
        Ok(writes)
    }

    /// With `SIGKILL` on Unix. Returns every write that had returned.
    fn kill(mut self) -> Outcome<Progress> {
        self.process.kill()?;
        self.await_writes(usize::MAX)?;
        let status = self.process.wait()?;
        require!(!cfg!(unix) || status.code().is_none(), "the child ended by itself: {status}");
        Ok(self.returned)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn open(options: &Options, folder: &Path) -> Outcome<Load> {
    Ok(Load::new(options.open(folder)?)?)
}

fn latest(a: Progress, b: Progress) -> Progress {
    std::array::from_fn(|writer| a[writer].max(b[writer]))
}

#[test]
fn a_killed_process_leaves_every_write_that_had_returned() {
    const KILLS: u64 = 24;
    let (mut kills, mut batches) = (0, 0);
    for_each_seed(1, |seed| {
        let progress = within_deadline(move || {
            let (folder, mut rng) = (tempfile::tempdir()?, Rng::with_seed(seed));
            let mut promised = Progress::default();
            for kill in 0..KILLS {
                let mut child = Child::start(folder.path())?;
                // Some die in creation or in recovery.
                if kill % 4 > 0 {
                    child.await_writes(rng.usize(1..1500))?;
                }
                thread::sleep(Duration::from_micros(rng.u64(..5000)));
                promised = latest(promised, child.kill()?);
                // And some leave their recovery to the next child.
                if rng.bool() {
                    let access = if rng.bool() { Access::Map } else { Access::Pread };
                    promised = open(&options().access(access), folder.path())?.check(promised)?;
                }
            }
            open(&options(), folder.path())?.check(promised)
        })?;
        require!(progress.iter().all(|&count| count > 0), "a writer never wrote");
        (kills, batches) = (kills + KILLS, batches + progress.iter().sum::<u64>());
        Ok(())
    });
    println!("processes: {kills} kills, in {batches} batches");
}

#[test]
fn a_second_process_is_locked_out_but_can_read_beside_the_writer() {
    const READS: u64 = 40;
    let mut reads = 0;
    for_each_seed(1, |_| {
        reads += READS;
        within_deadline(|| {
            let folder = tempfile::tempdir()?;
            let mut child = Child::start(folder.path())?;
            for _ in 0..READS {
                require!(child.await_writes(200)? > 0, "the child has stopped");
                let second = options().open(&folder);
                require!(
                    matches!(second, Err(Error::Locked { .. })),
                    "a second writer: {second:?}"
                );
                open(&options().read_only(true), folder.path())?.check(child.returned)?;
            }
            let returned = child.kill()?;
            open(&options(), folder.path())?.check(returned).map(drop)
        })
    });
    println!("processes: {reads} openings beside a writer");
}

/// Whichever thread is last drops the store, often in the middle of a flush.
fn open_and_drop(folder: &Path, promised: Progress, rng: &mut Rng) -> Outcome<Progress> {
    let load = open(&options().background_threads(rng.usize(..3)), folder)?;
    let mut progress = load.check(promised)?;
    require!(progress == promised, "there are batches that were never written");
    let mut threads = Vec::new();
    for (writer, last) in progress.iter_mut().enumerate() {
        let (load, first) = (load.clone(), *last + 1);
        *last += rng.u64(..60);
        let mut numbers = first..=*last;
        threads.push(thread::spawn(move || {
            Ok(numbers.try_for_each(|number| load.write(writer, number, Durability::Buffered))?)
        }));
    }
    threads.push(thread::spawn(move || load.check(promised).map(drop)));
    threads.into_iter().try_for_each(|thread| thread.join().unwrap())?;
    Ok(progress)
}

#[test]
fn a_store_that_is_dropped_under_load_is_free_and_whole_at_once() {
    const OPENINGS: u64 = 300;
    let mut openings = 0;
    for_each_seed(1, |seed| {
        openings += OPENINGS;
        let (folder, mut rng) = (tempfile::tempdir()?, Rng::with_seed(seed));
        let again = |promised, _| {
            let (path, mut rng) = (folder.path().to_owned(), rng.fork());
            within_deadline(move || open_and_drop(&path, promised, &mut rng))
        };
        (0..OPENINGS).try_fold(Progress::default(), again).map(drop)
    });
    println!("processes: {openings} openings and drops");
}
