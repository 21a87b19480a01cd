//! One set of runs: writes its files, and times every contender on them in turn.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::baseline::{self, BaselineReader, Seeks};
use super::data::{self, KEY_BYTES, Locality, VALUE_BYTES};
use super::remix::{RemixReader, Tables, Variant};
use super::workload::{Driver, Operation, Reader};
use crate::sample::Sample;

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    Baseline(Seeks),
    Remix(Variant),
}

pub struct Experiment<'a> {
    pub runs: usize,
    pub run_bytes: usize,
    pub locality: Locality,
    pub contenders: Vec<Contender>,
    pub operations: &'a [Operation],
    pub rounds: u32,
    /// How long a contender is timed in a round. It first runs as long untimed, since the one
    /// before it has filled the processor's caches with other files.
    pub turn: Duration,
}

pub struct Outcome {
    pub runs: usize,
    pub locality: Locality,
    scores: Vec<Score>,
}

pub struct Score {
    contender: Contender,
    pub index_bytes_per_key: f64,
    nanoseconds: [Option<Sample>; Operation::ALL.len()],
}

impl Outcome {
    pub fn score(&self, contender: Contender) -> Option<&Score> {
        self.scores.iter().find(|score| score.contender == contender)
    }

    pub fn nanoseconds(&self, contender: Contender, operation: Operation) -> Option<&Sample> {
        self.score(contender)?.nanoseconds[operation as usize].as_ref()
    }
}

impl Experiment<'_> {
    /// Its files go in a new folder under `parent`, which is removed afterwards.
    pub fn run(&self, parent: &Path) -> Result<Outcome> {
        let folder = tempfile::tempdir_in(parent)
            .with_context(|| format!("cannot make a folder in {}", parent.display()))?;
        let pairs = (self.runs * self.run_bytes / (KEY_BYTES + VALUE_BYTES)) as u64;
        let runs = data::deal(pairs, self.runs, self.locality);
        let our_tables = Tables::write(folder.path(), &runs)?;
        let baseline_files = baseline::write(folder.path(), &runs)?;
        let baseline_tables = baseline::open(&baseline_files)?;

        let view_of = |contender: &Contender| match *contender {
            Contender::Remix(variant) => our_tables.index(variant).map(Some),
            Contender::Baseline(_) => Ok(None),
        };
        let views = self.contenders.iter().map(view_of).collect::<Result<Vec<_>>>()?;

        let mut driver = Driver::new(pairs);
        let (mut readers, mut scores) = (Vec::new(), Vec::new());
        for (&contender, view) in self.contenders.iter().zip(&views) {
            let (index_bytes, mut reader): (_, Box<dyn Reader>) = match contender {
                Contender::Baseline(seeks) => {
                    let reader = BaselineReader::new(&baseline_tables, seeks);
                    (reader.index_bytes(), Box::new(reader))
                }
                Contender::Remix(variant) => {
                    let view = view.as_ref().context("a variant has no view")?;
                    (view.source().len(), Box::new(RemixReader::new(view, variant)))
                }
            };
            driver.read_all(&mut *reader)?;
            readers.push(reader);
            let index_bytes_per_key = index_bytes as f64 / pairs as f64;
            scores.push(Score { contender, index_bytes_per_key, nanoseconds: Default::default() });
        }

        for &operation in self.operations {
            for _ in 0..self.rounds {
                for (reader, score) in readers.iter_mut().zip(&mut scores) {
                    driver.time(&mut **reader, operation, self.turn)?;
                    let nanoseconds = driver.time(&mut **reader, operation, self.turn)?;
                    score.nanoseconds[operation as usize].get_or_insert_default().push(nanoseconds);
                }
            }
        }
        Ok(Outcome { runs: self.runs, locality: self.locality, scores })
    }
}
