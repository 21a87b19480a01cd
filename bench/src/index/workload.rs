//! The operations, and the loop that times and checks them.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::data::{self, Key};

pub const SCAN_PAIRS: usize = 50;

/// A batch that took this many times the lower quartile was descheduled, and does not count.
const INTERRUPTED: u32 = 4;

/// However long the thread is descheduled, a turn has this many batches.
const MIN_BATCHES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Operation {
    Seek,
    SeekAbsent,
    Scan,
    Get,
    GetAbsent,
}

impl Operation {
    pub const ALL: [Self; 5] =
        [Self::Seek, Self::SeekAbsent, Self::Scan, Self::Get, Self::GetAbsent];

    pub fn name(self) -> &'static str {
        match self {
            Self::Seek => "seek",
            Self::SeekAbsent => "seek, absent key",
            Self::Scan => "seek and 50 nexts",
            Self::Get => "get",
            Self::GetAbsent => "get, absent key",
        }
    }

    /// Enough to hide the cost of the clock, and few enough that the output stays in the cache
    /// and that most batches run undisturbed.
    fn batch_size(self) -> usize {
        if self == Self::Scan { 4 } else { 32 }
    }

    fn key(self, pair: u64) -> Key {
        match self {
            Self::SeekAbsent | Self::GetAbsent => data::absent_key(pair),
            Self::Seek | Self::Scan | Self::Get => data::stored_key(pair),
        }
    }

    fn expect(self, pair: u64, pairs: u64, out: &mut Vec<u8>) {
        match self {
            Self::Seek | Self::SeekAbsent => out.extend_from_slice(&data::stored_key(pair)),
            Self::Scan => {
                for pair in pair..pairs.min(pair + SCAN_PAIRS as u64) {
                    out.extend_from_slice(&data::stored_key(pair));
                    out.extend_from_slice(&data::value(pair));
                }
            }
            Self::Get => out.extend_from_slice(&data::value(pair)),
            Self::GetAbsent => {}
        }
    }
}

/// A way to read the runs. Each method appends what it finds to `out`.
pub trait Reader {
    /// The first key at or after `key`.
    fn seek(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()>;

    /// [`SCAN_PAIRS`] pairs from `key` on, with a step to the next after each.
    fn scan(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()>;

    /// The value of `key`.
    fn get(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()>;
}

/// Asks for random keys, and compares every byte of the answers while the clock is stopped.
pub struct Driver {
    pairs: u64,
    random: fastrand::Rng,
    keys: Vec<Key>,
    expected: Vec<u8>,
    found: Vec<u8>,
}

impl Driver {
    pub fn new(pairs: u64) -> Self {
        let random = fastrand::Rng::with_seed(2);
        Self { pairs, random, keys: Vec::new(), expected: Vec::new(), found: Vec::new() }
    }

    /// Reads every pair, so that no page fault or checksum is left for the timed rounds.
    pub fn read_all(&mut self, reader: &mut dyn Reader) -> Result<()> {
        for first in (0..self.pairs).step_by(SCAN_PAIRS) {
            self.ask(Operation::Scan, first);
            self.run_batch(reader, Operation::Scan)?;
        }
        Ok(())
    }

    /// Runs for about `duration`, and returns the mean nanoseconds of an operation.
    pub fn time(
        &mut self,
        reader: &mut dyn Reader,
        operation: Operation,
        duration: Duration,
    ) -> Result<f64> {
        let start = Instant::now();
        let mut batches = Vec::new();
        while batches.len() < MIN_BATCHES || start.elapsed() < duration {
            for _ in 0..operation.batch_size() {
                let pair = self.random.u64(..self.pairs);
                self.ask(operation, pair);
            }
            batches.push(self.run_batch(reader, operation)?);
        }
        batches.sort_unstable();
        let limit = batches[batches.len() / 4] * INTERRUPTED;
        batches.retain(|&batch| batch <= limit);
        let operations = batches.len() * operation.batch_size();
        Ok(batches.iter().sum::<Duration>().as_nanos() as f64 / operations as f64)
    }

    fn ask(&mut self, operation: Operation, pair: u64) {
        self.keys.push(operation.key(pair));
        operation.expect(pair, self.pairs, &mut self.expected);
    }

    fn run_batch(&mut self, reader: &mut dyn Reader, operation: Operation) -> Result<Duration> {
        let start = Instant::now();
        for key in &self.keys {
            match operation {
                Operation::Seek | Operation::SeekAbsent => reader.seek(key, &mut self.found)?,
                Operation::Scan => reader.scan(key, &mut self.found)?,
                Operation::Get | Operation::GetAbsent => reader.get(key, &mut self.found)?,
            }
        }
        let elapsed = start.elapsed();
        ensure!(
            self.found == self.expected,
            "{}: wrong result in the batch that starts with key {}",
            operation.name(),
            self.keys[0].escape_ascii()
        );
        self.keys.clear();
        self.expected.clear();
        self.found.clear();
        Ok(elapsed)
    }
}
