//! Figures by case and engine, gathered round by round.

use anyhow::Result;

use crate::engine::Kind;
use crate::markdown::{self, figure};
use crate::sample::Sample;
use crate::store::{Limit, Store};
use crate::work::{Pattern, Read};

/// The peers that the tables give RemixDB's ratios to.
const YARDSTICKS: [&str; 4] = ["RocksDB", "fjall", "SurrealKV", "LMDB"];

#[derive(Clone, Copy)]
pub enum Unit {
    /// Recorded as operations a second.
    Rate,
    Ratio,
    Microseconds,
    Milliseconds,
    KibRead,
    /// Memory, disk or bytes written, over the size of the keys and values.
    TimesSize,
    PercentOfSize,
}

impl Unit {
    pub fn caption(self) -> &'static str {
        match self {
            Self::Rate => "Thousands of operations a second; more is better.",
            Self::Ratio => "A ratio of rates; more is better.",
            Self::Microseconds => "Microseconds; less is better.",
            Self::Milliseconds => "Milliseconds; less is better.",
            Self::PercentOfSize => "Percent of the size of the keys and values; less is better.",
            Self::TimesSize => "Times the size of the keys and values; less is better.",
            Self::KibRead => "KiB read from the disk for an operation; less is better.",
        }
    }
}

pub struct Row {
    pub case: String,
    /// Each with the heading of its column, which is usually an engine's name.
    pub cells: Vec<(&'static str, Sample)>,
}

pub struct Table {
    pub title: String,
    pub unit: Unit,
    pub rows: Vec<Row>,
    /// The column whose ratios to the yardsticks are given, and which a chart highlights.
    pub subject: &'static str,
    yardsticks: &'static [&'static str],
}

impl Table {
    pub fn new(title: impl Into<String>, unit: Unit) -> Self {
        let (subject, yardsticks) = (Kind::Remix.name(), &YARDSTICKS);
        Self { title: title.into(), unit, rows: Vec::new(), subject, yardsticks }
    }

    /// For a table whose columns are not engines.
    pub fn comparing(self, subject: &'static str, yardsticks: &'static [&'static str]) -> Self {
        Self { subject, yardsticks, ..self }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Adds one round's figure. Rows and columns come in the order of their first figures.
    pub fn record(&mut self, case: &str, kind: Kind, figure: f64) {
        self.record_in(case, kind.name(), figure);
    }

    /// As [`record`](Self::record), in a column with any heading.
    pub fn record_in(&mut self, case: &str, column: &'static str, figure: f64) {
        let is_case = |row: &Row| row.case == case;
        let row =
            find_or_push(&mut self.rows, is_case, Row { case: case.into(), cells: Vec::new() });
        let (_, sample) =
            find_or_push(&mut row.cells, |cell| cell.0 == column, (column, Sample::default()));
        sample.push(if let Unit::Rate = self.unit { figure / 1000.0 } else { figure });
    }

    /// Gives each store one turn at a read. All are asked for the same keys.
    pub fn record_reads(
        &mut self,
        case: &str,
        stores: &[Store],
        (read, pattern): (Read, Pattern),
        turn: Limit,
    ) -> Result<()> {
        // Keys that an earlier turn read might still be in the processor's cache.
        let seed = self.rows.iter().flat_map(|row| &row.cells).map(|cell| cell.1.rounds()).sum();
        for store in stores {
            self.record(case, store.kind, store.read(read, pattern, turn, seed)?);
        }
        Ok(())
    }

    pub fn markdown(&self) -> String {
        let names = Vec::from_iter(self.rows[0].cells.iter().map(|&(name, _)| name));
        let column_of = |name: &str| names.iter().position(|&it| it == name);
        let ratios: Vec<(usize, usize)> = match (self.unit, column_of(self.subject)) {
            (Unit::Ratio, _) | (_, None) => Vec::new(),
            (_, Some(ours)) => {
                self.yardsticks.iter().filter_map(|it| Some((ours, column_of(it)?))).collect()
            }
        };

        let headings = Vec::from_iter(ratios.iter().map(|&(_, peer)| format!("× {}", names[peer])));
        let columns = [""].into_iter().chain(names.clone()).chain(headings.iter().map(|it| &**it));
        let rows = self.rows.iter().map(|Row { case, cells }| {
            let figures = cells.iter().map(|(_, sample)| {
                let (least, most) = sample.extremes();
                let spread = 50.0 * (most - least) / sample.median().max(f64::MIN_POSITIVE);
                format!("{} ±{spread:.0}%", figure(sample.median()))
            });
            let ratios = ratios.iter().map(|&(ours, peer)| {
                let ratio = cells[ours].1.over(&cells[peer].1);
                let (least, most) = ratio.extremes();
                format!("**{}** ({}–{})", figure(ratio.median()), figure(least), figure(most))
            });
            [case.clone()].into_iter().chain(figures).chain(ratios).collect()
        });
        let table = markdown::table(&self.title, &Vec::from_iter(columns), rows);
        format!("{table}{} Medians, ± half the range of the rounds.\n\n", self.unit.caption())
    }
}

fn find_or_push<T>(items: &mut Vec<T>, is_wanted: impl Fn(&T) -> bool, new: T) -> &mut T {
    match items.iter().position(is_wanted) {
        Some(index) => &mut items[index],
        None => items.push_mut(new),
    }
}
