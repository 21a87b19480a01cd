//! Patterns whose cost could grow with all that came before. Each is measured at two sizes.

mod counts;
mod deletes;
mod queue;
mod refresh;
mod snapshots;
mod trial;

use anyhow::{Context, Result};
use clap::ValueEnum;

use self::trial::{Figure, Trial};
use super::options::Options;
use super::scaling::GROWTH;
use crate::markdown::{figure, table};
use crate::sample::Sample;

#[derive(Clone, Copy, ValueEnum)]
pub enum Cliff {
    /// Take the first key and delete it, until none is left.
    FirstKey,
    /// The same, with the keys in tables.
    FlushedQueue,
    /// The same, from both ends in turn.
    BothEnds,
    /// The same, with a transaction for each key.
    Claim,
    /// The same, all inside one transaction.
    OneTransaction,
    /// Ask for the first key once all are deleted.
    EmptyQueue,
    /// Seek over keys that a range delete covers in the same memtable.
    RangeDelete,
    /// A short scan and a count in a snapshot, after many later writes.
    Snapshot,
    /// The same, in a transaction.
    Transaction,
    /// `count` and `nth` with keys in the memtable, and a put between calls.
    CountMemtable,
    /// The same, with keys in an upper level.
    CountLevel,
    /// `refresh` with nothing new, and with little.
    Refresh,
    /// `refresh` beside a writer that commits often.
    RefreshBusy,
    /// The disk that is used after every key is deleted singly.
    DeleteAll,
}

type Measure = fn(&Trial) -> Result<Vec<Figure>>;

impl Cliff {
    /// The larger size, what it counts, and how to measure it.
    fn case(self) -> (usize, &'static str, Measure) {
        match self {
            Self::FirstKey => (200_000, "jobs", queue::first_key),
            Self::FlushedQueue => (200_000, "jobs", queue::flushed),
            Self::BothEnds => (200_000, "jobs", queue::both_ends),
            Self::Claim => (200_000, "jobs", queue::claim),
            Self::OneTransaction => (200_000, "jobs", queue::one_transaction),
            Self::EmptyQueue => (200_000, "jobs", queue::poll_when_empty),
            Self::RangeDelete => (1_000_000, "covered keys", deletes::seek_over_range),
            Self::Snapshot => (1_000_000, "later writes", snapshots::in_snapshot),
            Self::Transaction => (1_000_000, "later writes", snapshots::in_transaction),
            Self::CountMemtable => (320_000, "keys in the memtable", counts::in_memtable),
            Self::CountLevel => (320_000, "keys in upper levels", counts::in_upper_level),
            Self::Refresh => (1_200_000, "pairs in the log", refresh::quiet_writer),
            Self::RefreshBusy => (1_200_000, "pairs in the log", refresh::busy_writer),
            Self::DeleteAll => (4_000_000, "keys", deletes::delete_every_key),
        }
    }
}

pub fn run(options: &Options) -> Result<String> {
    let mut rows = Vec::new();
    for cliff in &options.cliffs {
        let (size, counted, measure) = cliff.case();
        // Debug builds would spend most of a quick run on the largest cases.
        let size = options.scaled(size).min(if options.is_quick() { 800 } else { usize::MAX });
        let name = cliff.to_possible_value().context("a cliff has no name")?;
        eprintln!("measuring {}", name.get_name());
        let at = |size| measure(&Trial { options, size }).context(name.get_name().to_owned());
        let mut lines = Vec::<Line>::new();
        for _ in 0..options.rounds {
            let (small, large) = (at(size / GROWTH as usize)?, at(size)?);
            lines.resize_with(small.len(), Line::default);
            for (line, (small, large)) in lines.iter_mut().zip(small.into_iter().zip(large)) {
                line.push([small, large]);
            }
            // Another round would only use up the budget again.
            if lines.iter().any(|line| line.is_cut_short.contains(&true)) {
                break;
            }
        }
        rows.extend(
            lines.iter().map(|line| line.row(format!("{} {counted}", figure(size as f64)))),
        );
    }
    let columns = ["", "size", "at a sixteenth of that", "at that size", "ratio"];
    Ok(table("Costs at sixteen times the size", &columns, rows))
}

/// One figure at both sizes, over the rounds.
#[derive(Default)]
struct Line {
    name: String,
    samples: [Sample; 2],
    is_cut_short: [bool; 2],
}

impl Line {
    fn push(&mut self, figures: [Figure; 2]) {
        for (index, Figure { name, value, is_cut_short }) in figures.into_iter().enumerate() {
            self.name = name;
            self.samples[index].push(value);
            self.is_cut_short[index] |= is_cut_short;
        }
    }

    fn row(&self, size: String) -> Vec<String> {
        let [small, large] = &self.samples;
        let cell = |index: usize| match figure(self.samples[index].median()) {
            so_far if self.is_cut_short[index] => format!("did not end ({so_far} by then)"),
            median => median,
        };
        let has_ratio = self.is_cut_short == [false; 2] && small.extremes().0 > 0.0;
        let ratio = if has_ratio { large.over(small).times() } else { String::new() };
        vec![self.name.clone(), size, cell(0), cell(1), ratio]
    }
}
