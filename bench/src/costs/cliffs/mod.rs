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
use super::options::{Cliff, Options};
use super::scaling::GROWTH;
use crate::markdown::{figure, table};
use crate::sample::Sample;

type Measure = fn(&Trial) -> Result<Vec<Figure>>;

/// The larger size, what it counts, and how to measure it.
fn case(cliff: Cliff) -> (usize, &'static str, Measure) {
    match cliff {
        Cliff::FirstKey => (200_000, "jobs", queue::first_key),
        Cliff::FlushedQueue => (200_000, "jobs", queue::flushed),
        Cliff::BothEnds => (200_000, "jobs", queue::both_ends),
        Cliff::Claim => (200_000, "jobs", queue::claim),
        Cliff::OneTransaction => (200_000, "jobs", queue::one_transaction),
        Cliff::EmptyQueue => (200_000, "jobs", queue::poll_when_empty),
        Cliff::RangeDelete => (1_000_000, "covered keys", deletes::seek_over_range),
        Cliff::Snapshot => (1_000_000, "later writes", snapshots::in_snapshot),
        Cliff::Transaction => (1_000_000, "later writes", snapshots::in_transaction),
        Cliff::CountMemtable => (320_000, "keys in the memtable", counts::in_memtable),
        Cliff::CountLevel => (320_000, "keys in upper levels", counts::in_upper_level),
        Cliff::Refresh => (1_200_000, "pairs in the log", refresh::quiet_writer),
        Cliff::RefreshBusy => (1_200_000, "pairs in the log", refresh::busy_writer),
        Cliff::DeleteAll => (4_000_000, "keys", deletes::delete_every_key),
    }
}

pub fn run(options: &Options) -> Result<String> {
    let mut rows = Vec::new();
    for cliff in &options.cliffs {
        let (size, counted, measure) = case(*cliff);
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
